"""The utility's options, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pp_netsafe.common import checks
from pp_netsafe.common.seeds import checked_seed
from pp_netsafe.errors import InputError
from pp_netsafe.loads import LoadModel
from pp_netsafe.utility.certificate import (
    ChanceConstraint,
    chernoff_bound,
    chernoff_scenarios,
    default_cap,
    default_scenarios,
    exact_bound,
)
from pp_netsafe.utility.sharing import RULES

METHODS = {"exact": exact_bound, "chernoff": chernoff_bound}
FAIRNESS = tuple(RULES)
ESTIMATORS = ("filter", "flat")
MAX_SCENARIOS = 5_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The utility's options, checked. `Utility` documents them."""

    epsilon: float = 0.05
    beta: float = 1e-3
    method: str = "exact"
    estimator: str = "filter"
    seed: int = 0
    dt_s: float = 10.0
    n_scenarios: int | None = None
    forecast_std: float | None = None
    source_std_pu: float = 0.0
    three_phase: bool | None = None

    @classmethod
    def of_arguments(cls, arguments: Mapping[str, Any]) -> "Settings":
        """Return the options among a public call's `locals()`, which must have every one."""
        options = {field.name: arguments[field.name] for field in fields(cls)}
        options["seed"] = checked_seed(options["seed"])
        return cls(**options)

    def __post_init__(self) -> None:
        checked = {
            "epsilon": checks.probability("epsilon", self.epsilon),
            "beta": checks.probability("beta", self.beta),
            "method": checks.choice("method", self.method, tuple(METHODS)),
            "estimator": checks.choice("estimator", self.estimator, ESTIMATORS),
            "dt_s": checks.positive("dt_s", self.dt_s),
            "source_std_pu": checks.number("source_std_pu", self.source_std_pu, 0, 0.1),
        }
        if self.n_scenarios is not None:
            checked["n_scenarios"] = checks.whole("n_scenarios", self.n_scenarios, 1, MAX_SCENARIOS)
        if self.forecast_std is not None:
            checked["forecast_std"] = checks.number("forecast_std", self.forecast_std, 0)
        if self.three_phase is not None:
            if not isinstance(self.three_phase, bool | np.bool_):
                raise InputError(f"three_phase is {self.three_phase!r}; give True, False or None.")
            checked["three_phase"] = bool(self.three_phase)
        vars(self).update(checked)

        asked = f"epsilon={self.epsilon:g} at beta={self.beta:g}"
        if self.most_scenarios > MAX_SCENARIOS:
            raise InputError(
                f"{asked} needs {self.most_scenarios:.1e} scenarios a step, and the limit is "
                f"{MAX_SCENARIOS:,}. Raise epsilon."
            )
        least = np.log(self.beta / 4) / np.log1p(-self.epsilon)
        if self.method == "chernoff":
            least = chernoff_scenarios(1.0, self.epsilon, self.beta)
        if self.most_scenarios <= least:
            raise InputError(
                f"n_scenarios is {self.most_scenarios:,}, too few to prove {asked}. "
                f"Use more than {least:,.0f}."
            )

    @property
    def constraint(self) -> ChanceConstraint:
        """What the certificate must prove."""
        return ChanceConstraint(self.epsilon, self.beta, self.n_scenarios)

    @property
    def most_scenarios(self) -> int:
        """The most scenarios that are solved at one command."""
        if self.method == "chernoff":
            return self.n_scenarios or default_cap(self.epsilon, self.beta)
        return self.n_scenarios or default_scenarios(self.epsilon, self.beta)

    def refuse_clash(self, loads: LoadModel | None, *, has_sensors: bool) -> None:
        """Raise if an option does not go with the load model or the sensors, or their lack."""
        if has_sensors and self.estimator == "flat":
            raise InputError(
                "estimator='flat' needs every bus metered. With sensors, use 'filter'."
            )
        if loads is not None and self.forecast_std is not None:
            raise InputError("forecast_std is for loads=None. Give one or the other.")
        if loads is None and self.estimator == "flat":
            raise InputError("estimator='flat' needs a load model. Pass loads, or use 'filter'.")
