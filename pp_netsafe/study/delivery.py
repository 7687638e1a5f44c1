"""What some runs offered and delivered, and how often and how far they broke a limit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_netsafe.study.folder import Finished, grouped


@dataclass(frozen=True)
class Outcome:
    """The pooled runs of one policy and ε. Each `past_` field is 0 where its limit held."""

    policy: str
    epsilon: float | None
    offered_mw: float
    delivered_mw: float | None  # None if the signal asked for nothing
    n_steps: int
    n_unsafe: int
    n_diverged: int  # of the unsafe steps
    past_voltage_pu: float
    past_loading_percent: float
    past_unbalance_percent: float

    @property
    def unsafe_share(self) -> float:
        """The share of steps that broke a limit, or had no power flow solution."""
        return self.n_unsafe / self.n_steps


def outcomes(finished: list[Finished]) -> list[Outcome]:
    """Return an outcome for each policy and ε, in the order of the runs."""
    return [outcome(runs) for runs in grouped(finished, lambda done: done.result.label).values()]


def outcome(runs: list[Finished]) -> Outcome:
    """Pool runs of one policy and ε.

    offered = capacity × mean baseline
    delivered = offered × max(0, 1 − mean |power − reference| / mean |reference − baseline|)
    """
    steps = pd.concat([done.result.steps for done in runs], ignore_index=True)
    baseline = np.concatenate(
        [done.run.case.baseline_mw(len(done.result.steps), done.result.dt_s) for done in runs]
    )
    offered_mw = runs[0].run.options.capacity * float(baseline.mean())
    asked_mw = float((steps.reference_mw - baseline).abs().mean())
    missed_mw = float((steps.p_mw - steps.reference_mw).abs().mean())
    was_asked = asked_mw > 1e-9 * baseline.mean()
    most_unbalance = runs[0].run.case.limits.max_unbalance_percent
    return Outcome(
        policy=runs[0].result.policy,
        epsilon=runs[0].result.epsilon,
        offered_mw=offered_mw,
        delivered_mw=offered_mw * max(1 - missed_mw / asked_mw, 0.0) if was_asked else None,
        n_steps=len(steps),
        n_unsafe=int((~steps.safe).sum()),
        n_diverged=int(steps.violation_pu.isna().sum()),
        past_voltage_pu=_most(steps.violation_pu),
        past_loading_percent=_most(steps.overload_percent),
        past_unbalance_percent=(
            _most(steps.max_unbalance_percent - most_unbalance) if most_unbalance else 0.0
        ),
    )


def _most(excess: pd.Series) -> float:
    return float(np.fmax.reduce(excess.to_numpy(float), initial=0.0))
