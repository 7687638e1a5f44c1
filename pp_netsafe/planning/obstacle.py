"""Why an hour offers nothing, and what would have to change.

Flows sampled at the fleets' baseline say which limits break. Each remedy is then put to the bound
itself, so that it is one under which an offer does begin.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.seeds import Stream, generator
from pp_netsafe.grid import Limits
from pp_netsafe.loads import SCORES
from pp_netsafe.planning.capacity import Planner
from pp_netsafe.planning.scaled import ScaledLoads

_BLOCK = 250
_RISK_SHARES = (0.9, 0.8, 0.65, 0.5, 0.25, 0.1, 0.0)  # of epsilon, at which limits are tried
_WORD_OF_TABLE = {"trafo": "transformer", "trafo3w": "three-winding transformer"}


@dataclass(frozen=True)
class Breach:
    """A limit that breaks with the fleets at their baseline, and where it breaks most often."""

    limit: str  # a field of Limits
    table: str
    index: int
    element: str  # in words, with its name
    allowed: float
    reached: float  # or worse, in a share epsilon of the steps
    excess: float  # negative where the risk is below epsilon, but too near to certify
    risk: float  # the share of steps in which an element of this table breaks the limit


@dataclass(frozen=True)
class Obstacle:
    """What keeps an hour from an offer. Each remedy suffices by itself, and None has none."""

    breaches: list[Breach]
    diverged_share: float
    load_level: float | None
    sgen_level: float | None
    limits: dict[str, float] | None


def element_words(net: pandapowerNet, table: str, index: int) -> str:
    """Return an element's kind and index, and its name if it has one."""
    name, words = net[table].at[index, "name"], f"{_WORD_OF_TABLE.get(table, table)} {index}"
    return words if pd.isna(name) or str(name) in ("", str(index)) else f'{words} "{name}"'


def find_obstacle(
    planner: Planner, hour: int, load_level: float = 1.0, sgen_level: float = 1.0
) -> Obstacle:
    """Explain an hour without an offer. The levels are those that the planner's model stands at."""
    sample = _Sample(planner, planner.tightest_time_s(hour))
    breaches = sample.breaches()

    def offers(limits: Limits | None = None, **scale: float) -> bool:
        return planner.varied(ScaledLoads(planner.sites.loads, **scale), limits).offer_mw(hour) > 0

    load = _highest(load_level, lambda level: offers(load=level / load_level))
    sgen = None
    if load is None and planner.sites.is_sgen.any():
        sgen = _highest(sgen_level, lambda level: offers(sgen=level / sgen_level))
    tried = [sample.limits_kept(share * planner.settings.epsilon) for share in _RISK_SHARES]
    wider = (one for at, one in enumerate(tried) if one and one not in tried[:at])
    limits = next((one for one in wider if offers(_with(planner.limits, one))), None)
    return Obstacle(breaches, sample.diverged_share, load, sgen, limits)


def _highest(level: float, offers: Callable[[float], bool]) -> float | None:
    """Return the highest hundredth below `level` that has an offer."""
    high = math.ceil(round(100 * level, 6))
    # Down in strides first: with generation, the lowest load may have no offer either.
    for low in sorted({int(high * share) for share in (0.9, 0.75, 0.5, 0.25, 0)} - {high})[::-1]:
        if offers(low / 100):
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offers(middle / 100) else (low, middle)
            return low / 100
        high = low
    return None


def _with(limits: Limits, values: dict[str, float]) -> Limits:
    changes: dict[str, Any] = dict(values)
    if "max_loading_percent" in values:
        changes |= {f"max_{t}_loading_percent": None for t in ("line", "trafo", "trafo3w")}
    return replace(limits, **changes)


class _Sample:
    """The worst element of each table in flows at the baseline, by limit and table."""

    def __init__(self, planner: Planner, time_s: float) -> None:
        self._planner, sites = planner, planner.sites
        self._epsilon = planner.settings.epsilon
        rng = generator(planner.settings.seed, Stream.START)
        blocks: dict[tuple[str, str], list[Floats]] = {}
        converged = []
        for _ in range(math.ceil(np.clip(200 / self._epsilon, 2000, 20_000) / _BLOCK)):
            load, fleets = self._power(time_s, rng)
            flow = sites.solve(load, fleets=fleets)
            converged.append(flow.converged)
            for key, excess in sites.limits.excess(flow).items():
                if np.isfinite(allowed := self._allowed(*key)).any():
                    past = np.nan_to_num(excess[flow.converged], nan=-np.inf)
                    # Negated for a lower limit, so that more is always worse.
                    value = past + np.nan_to_num(allowed) * _sign(key[0])
                    worst = [past.max(axis=1), past.argmax(axis=1), value.max(axis=1)]
                    blocks.setdefault(key, []).append(np.array(worst))
        self.diverged_share = 1 - float(np.mean(converged))
        self._worst = {key: np.hstack(own) for key, own in blocks.items() if np.any(converged)}

    def _power(self, time_s: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw the sites' other power, and their fleets': each (2, scenarios, sites)."""
        sites = self._planner.sites
        rho, tie = sites.correlations(time_s), sites.loads.pq_correlation
        common = rng.standard_normal((2, _BLOCK, 2))[..., sites.is_sgen.astype(int)]
        score = rho**0.5 * common + (1 - rho) ** 0.5 * rng.standard_normal(common.shape)
        score[1] = tie * score[0] + (1 - tie**2) ** 0.5 * score[1]
        power = np.empty(score.shape)
        for part, site in np.ndindex(2, len(sites)):
            curve = sites.table(time_s)[part, site]
            power[part, :, site] = np.interp(score[part, :, site], SCORES, curve)
        n_on = rng.binomial(sites.n_devices, self._planner.duty(time_s), (_BLOCK, len(sites)))
        return power, sites.rated[:, None] * n_on[:, sites.twin]

    def _allowed(self, limit: str, table: str) -> Floats:
        allowed = getattr(self._planner.sites.limits, limit)
        return allowed[table] if isinstance(allowed, dict) else allowed

    def breaches(self) -> list[Breach]:
        """Return the limits that break at all often, the riskiest first."""
        net, found = self._planner.net, []
        for (limit, table), (excess, row, _) in self._worst.items():
            if (risk := float((excess > 0).mean())) > self._epsilon / 5:
                at = int(np.bincount(row[excess > 0].astype(int)).argmax())
                index, allowed = int(net[table].index[at]), float(self._allowed(limit, table)[at])
                past = float(np.quantile(excess, 1 - self._epsilon))
                reached, words = allowed + _sign(limit) * past, element_words(net, table, index)
                found.append(Breach(limit, table, index, words, allowed, reached, past, risk))
        return sorted(found, key=lambda breach: -breach.risk)

    def limits_kept(self, risk: float) -> dict[str, float]:
        """Return round values, kept at this risk, for the limits that break more often."""
        found = {}
        for limit in dict.fromkeys(limit for limit, _ in self._worst):
            own = [worst for key, worst in self._worst.items() if key[0] == limit]
            excess, _, value = np.quantile(np.max(own, axis=0), 1 - risk, axis=1)
            if excess > 0:
                per_unit = {"max_loading_percent": 1, "max_unbalance_percent": 100}.get(limit, 1000)
                found[limit] = _sign(limit) * math.ceil(value * per_unit) / per_unit
        return found


def _sign(limit: str) -> int:
    return -1 if limit == "min_vm_pu" else 1
