"""Whether the promise held in a replay: the observed risk against ε, and the utility's own account.

Steps of one day share its load, so they are not independent. The risk is a ratio of sums over
clusters of steps, which are days if there are several, and otherwise half-hours. Its interval is
Clopper and Pearson's, at the number of independent steps that would give the same standard error.
"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pp_netsafe.study.folder import Finished, grouped

CONFIDENCE = 0.95
_LEAST_STEPS, _LEAST_BLOCKS, _BLOCK_S = 30, 3, 1800
_VAGUE = 3.0  # times ε: an interval that reaches further is no evidence for the promise
# From the worst to the best.
ANSWERS = {
    "broken": "No, the promise would not have held",
    "doubtful": "The promise may not have held",
    "unknown": "There are too few binding steps to tell whether the promise would have held",
    "likely": "The promise would probably have held",
    "held": "Yes, the promise would have held",
}


@dataclass(frozen=True)
class Risk:
    """The mean risk of some steps. It has no interval if they are too few."""

    n_steps: int
    mean: float | None
    clusters: str  # "days" or "half-hours"
    n_clusters: int
    standard_error: float | None = None
    low: float | None = None
    high: float | None = None


def mean_risk(steps: pd.DataFrame) -> Risk:
    """Return the mean of the column `risk`, for steps that have a `day` and a `time_s`."""
    by_day = steps.day.nunique() > 1
    groups = steps.risk.groupby(steps.day if by_day else steps.time_s // _BLOCK_S)
    sums, sizes = groups.sum().to_numpy(), groups.size().to_numpy()
    n_steps, n_clusters, clusters = len(steps), len(sizes), "days" if by_day else "half-hours"
    mean = float(steps.risk.mean()) if n_steps else None
    if mean is None or n_steps < _LEAST_STEPS or not (by_day or n_clusters >= _LEAST_BLOCKS):
        return Risk(n_steps, mean, clusters, n_clusters)
    variance = ((sums - mean * sizes) ** 2).sum() / n_steps**2 * n_clusters / (n_clusters - 1)
    size = min(n_steps, mean * (1 - mean) / variance) if variance > 0 else n_steps
    # A standard error from few clusters is itself uncertain.
    tail = (1 - CONFIDENCE) / 2
    size *= (stats.t.isf(tail, n_steps - 1) / stats.t.isf(tail, n_clusters - 1)) ** 2
    unsafe, safe = mean * size, (1 - mean) * size
    low = stats.beta.ppf(tail, unsafe, safe + 1) if unsafe > 0 else 0.0
    high = stats.beta.isf(tail, unsafe + 1, safe) if safe > 0 else 1.0
    return Risk(n_steps, mean, clusters, n_clusters, float(variance**0.5), float(low), float(high))


@dataclass(frozen=True)
class Finding:
    """What the replayed days say of one net's bound at one ε."""

    net: str
    epsilon: float
    binding: Risk  # of the feasible steps in which the bound cut the command
    feasible: Risk  # of all feasible steps, by whether they broke a limit
    by_day: dict[str, tuple[int, float]]  # the binding steps' number and mean risk
    n_days: int
    infeasible_share: float
    interval_s: float  # of the meter data
    dt_s: float

    @property
    def answer(self) -> str:
        """A key of ANSWERS."""
        risk = self.binding
        if max(risk.low or 0, self.feasible.low or 0) > self.epsilon:
            return "broken"
        if self.feasible.high is not None and (self.feasible.mean or 0) > self.epsilon:
            return "doubtful"
        if risk.mean is None or risk.high is None:
            return "unknown"
        if risk.mean > self.epsilon:
            return "doubtful"
        if risk.high > _VAGUE * self.epsilon:
            return "unknown"
        # One day, or data that hides the fast swings, cannot give a plain yes.
        is_telling = risk.clusters == "days" and self.interval_s <= self.dt_s
        return "held" if is_telling and risk.high <= self.epsilon else "likely"

    @property
    def sentence(self) -> str:
        """The answer, with its evidence and its limits."""
        risk, days = self.binding, f"{self.n_days} replayed day{'s' * (self.n_days > 1)}"
        evidence = f"the bound cut {risk.n_steps:,} feasible steps of {days}"
        if risk.high is not None:
            evidence = (
                f"the risk was {risk.mean:.3f} in the {risk.n_steps:,} binding steps of {days} "
                f"({100 * CONFIDENCE:g} % interval {risk.low:.3f} to {risk.high:.3f}, over "
                f"{risk.n_clusters} {risk.clusters})"
            )
        elif risk.n_steps >= _LEAST_STEPS:
            evidence += f", all within {risk.n_clusters} of its half-hours"
        if (share := self.feasible.mean or 0) > self.epsilon:
            evidence += f", and a limit broke in {100 * share:.1f} % of all feasible steps"
        words = f"{ANSWERS[self.answer]} at ε = {self.epsilon:g}: {evidence}."
        if self.infeasible_share:
            words += (
                f" In {100 * self.infeasible_share:.3g} % of the steps no command was safe enough, "
                "so nothing was promised."
            )
        if self.interval_s > self.dt_s:
            words += (
                f" The meter data ({self.interval_s:g} s) is coarser than the step "
                f"({self.dt_s:g} s), so the real risk may be higher."
            )
        return words


def _bounded(finished: list[Finished]) -> dict[tuple[str, float], list[Finished]]:
    """Group the runs with the bound by net and ε."""
    bounded = (done for done in finished if done.run.epsilon)
    return grouped(bounded, lambda done: (done.run.inputs["net"], done.run.epsilon or 0.0))


def findings(finished: list[Finished]) -> list[Finding]:
    """Return a finding for each net and ε that was replayed with the bound."""
    found = []
    for (net, epsilon), runs in _bounded(finished).items():
        if (interval_s := runs[0].run.case.meter_interval_s) is None:
            continue
        steps = pd.concat(
            [done.result.steps.assign(day=done.run.inputs["day"]) for done in runs],
            ignore_index=True,
        )
        feasible = steps.assign(risk=1.0 - steps.safe)[steps.status != "infeasible"]
        # Without the audit, a step's one outcome stands for its risk.
        binding = feasible.assign(risk=feasible.true_risk.fillna(feasible.risk))[feasible.cut]
        by_day = {day: (len(risk), float(risk.mean())) for day, risk in binding.groupby("day").risk}
        found.append(
            Finding(
                net, epsilon, mean_risk(binding), mean_risk(feasible), by_day, steps.day.nunique(),
                1 - len(feasible) / len(steps), interval_s, runs[0].result.dt_s,
            )
        )  # fmt: skip
    return found


def sentences(found: list[Finding]) -> list[str]:
    """Return each finding in words, with its net if there are several."""
    several = len({finding.net for finding in found}) > 1
    return [f"{Path(finding.net).name}: " * several + finding.sentence for finding in found]


def accounts(finished: list[Finished]) -> list[dict[str, Any]]:
    """Return, for each net and ε, how the readings met their predictions, and the notes."""
    found = []
    for (net, epsilon), runs in _bounded(finished).items():
        steps = [done.result.steps for done in runs]
        n_readings, n_outside = np.sum([s[["n_readings", "n_outside"]].iloc[-1] for s in steps], 0)
        notes = _notes(pd.concat([s.notes for s in steps]))
        if n_readings or notes:
            counts = {"n_readings": int(n_readings), "n_outside": int(n_outside)}
            found.append({"net": net, "epsilon": epsilon, **counts, "notes": notes})
    return found


def _notes(by_step: pd.Series) -> dict[str, int]:
    """Count the steps that have each note. Notes that differ only in a factor count as one."""
    counts: Counter[str] = Counter()
    factors: dict[str, list[float]] = {}
    for notes, n_steps in by_step.value_counts().items():
        for note in filter(None, notes.split("; ")):
            if "outside their predicted range" in note:  # the account has its final figures
                continue
            factor = re.search(r"\d[\d.e+]*(?= times)", note)
            key = note.replace(f"{factor[0]} times", "{} times") if factor else note
            counts[key] += int(n_steps)
            if factor:
                factors.setdefault(key, []).append(float(factor[0]))
    spans = {
        key: " to ".join(dict.fromkeys(f"{end(seen):g}" for end in (min, max)))
        for key, seen in factors.items()
    }
    return {key.replace("{}", spans.get(key, "{}")): n for key, n in counts.most_common()}
