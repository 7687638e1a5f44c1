"""The report's sentences: the finding, the verdict, the limits, and when and where they broke."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from pp_netsafe.errors import listed
from pp_netsafe.loads import DAY_S
from pp_netsafe.pages import plots
from pp_netsafe.simulation import SimulationResult
from pp_netsafe.study import Finished, Outcome, grouped, outcome, outcomes, promise

_GRADES = {"broken": "bad", "doubtful": "bad", "unknown": "none", "likely": "good", "held": "good"}
_UNBOUNDED = {"tracking": "without the bound", "opf": "under central control"}


def figure(value: float) -> str:
    """Return a value to two digits or one decimal, so that a small one never reads as 0."""
    if 0 < value < 1:
        return np.format_float_positional(value, 2, fractional=False, trim="-")
    return f"{value:.1f}".removesuffix(".0")


def megawatts(value_mw: float | None, offered_mw: float) -> str:
    """Return a power with the decimals that give the offer three digits."""
    decimals = max(2 - math.floor(math.log10(offered_mw)), 0) if offered_mw > 0 else 0
    return "–" if value_mw is None else f"{value_mw:,.{decimals}f} MW"


def clock(time_s: float, with_seconds: bool = False) -> str:
    """Return seconds after a midnight as a time of day."""
    minutes, seconds = divmod(round(time_s) % round(DAY_S), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * with_seconds


def policy_name(run: Outcome | SimulationResult) -> str:
    """Return a policy and its ε in plain words."""
    if run.epsilon is None:
        return _UNBOUNDED[run.policy]
    return f"with the bound at {100 * run.epsilon:g} % risk"


def depth(found: Outcome) -> str:
    """Return how far the limits were broken, or "" if no solved step broke one."""
    past = {
        "% of nominal voltage": 100 * found.past_voltage_pu,
        "% of a line or transformer rating": found.past_loading_percent,
        "percentage points of unbalance": found.past_unbalance_percent,
    }
    return listed(f"{figure(value)} {unit}" for unit, value in past.items() if value > 0)


def _clause(found: Outcome) -> str:
    broke = "no checked limit was broken"
    if found.n_unsafe:
        broke = f"a limit was broken {figure(100 * found.unsafe_share)} % of the time"
    if how_far := depth(found):
        broke += f", by up to {how_far}"
    if found.n_diverged:
        broke += (
            f" (this counts {found.n_diverged:,} of {found.n_steps:,} steps in which the power "
            "flow had no solution, so the worst is unknown)"
        )
    if found.delivered_mw is None:
        return f"{policy_name(found)}, {broke}"
    delivered = megawatts(found.delivered_mw, found.offered_mw)
    return f"{policy_name(found)}, they delivered {delivered} and {broke}"


def findings(finished: list[Finished]) -> list[str]:
    """Return each net's finding in one sentence, with the least safe net first.

    It compares the run without the bound and the first with it, as far as they were run.
    """
    nets = grouped(finished, lambda done: done.run.inputs["net"])
    ranked = []
    for net, runs in nets.items():
        every = outcomes(runs)
        shown = [found for found in every if found.policy == "tracking"]
        shown += [found for found in every if found.epsilon][:1]
        shown = shown or every
        who = f"On {Path(net).name}, the" if len(nets) > 1 else "The"
        offer = f"{who} devices offered {megawatts(shown[0].offered_mw, shown[0].offered_mw)}"
        offer += " and were asked for nothing" * (shown[0].delivered_mw is None)
        ranked.append((-shown[-1].unsafe_share, f"{offer}: {'; '.join(map(_clause, shown))}."))
    return [sentence for _, sentence in sorted(ranked)]


def verdict(finished: list[Finished]) -> tuple[str, str, list[str]]:
    """Return a grade ("good", "bad" or "none"), a headline, and the sentences that qualify it."""
    if found := promise.findings(finished):
        answers = {finding.answer for finding in found}
        worst = next(answer for answer in promise.ANSWERS if answer in answers)
        headline = f"{promise.ANSWERS[worst]} on this feeder"
        if len(answers) > 1 or len({finding.net for finding in found}) > 1:
            weakest = next(finding for finding in found if finding.answer == worst)
            where = f"on {Path(weakest.net).name} at {100 * weakest.epsilon:g} % risk"
            headline = f"{promise.ANSWERS[worst]} {where}"
        return _GRADES[worst], headline, promise.sentences(found)
    bounded, sentences = [done.result for done in finished if done.result.epsilon], []
    if not bounded:
        return "none", "No run used the bound, so this study does not say what it would do", []
    if n_infeasible := sum(int((result.steps.status == "infeasible").sum()) for result in bounded):
        sentences.append(
            f"In {n_infeasible:,} of the steps with the bound, no command was safe enough, and "
            "the least risky one was sent."
        )
    if not (missed := [result for result in bounded if result.safety < 1 - (result.epsilon or 0)]):
        return "good", "Every run with the bound stayed within the accepted risk", sentences
    if all(_within_chance(result) for result in missed):
        sentences.append("The excess is small enough to be chance, in runs of this length.")
    share = f"{len(missed)} of {len(bounded)}"
    return "bad", f"The accepted risk was exceeded in {share} runs with the bound", sentences


def _within_chance(result: SimulationResult) -> bool:
    n_unsafe = int((~result.steps.safe).sum())
    return bool(stats.binom.sf(n_unsafe - 1, len(result.steps), result.epsilon) > 0.05)


def limits(done: Finished) -> tuple[list[str], list[str]]:
    """Return the limits that a run checked, and the kinds of limit that it did not."""
    elements = done.result.elements
    tables = elements.index.get_level_values("table")
    buses, lines = elements[tables == "bus"], elements[tables == "line"]
    trafos = elements[tables.str.startswith("trafo")]
    kinds = [
        ("low voltage", "voltage of at least {} % of nominal", 100 * buses.lower_limit, "buses"),
        ("high voltage", "voltage of at most {} % of nominal", 100 * buses.upper_limit, "buses"),
        ("line loading", "loading of at most {} % of the rating", lines.upper_limit, "lines"),
        (
            "transformer loading",
            "loading of at most {} % of the rating",
            trafos.upper_limit,
            "transformers",
        ),
    ]
    checked, unchecked = [], []
    for kind, words, values, plural in kinds:
        if len(given := values[np.isfinite(values)]):
            span = " to ".join(dict.fromkeys(f"{end:.5g}" for end in (given.min(), given.max())))
            checked.append(f"{words.format(span)} ({len(given):,} of {len(values):,} {plural})")
        elif len(values):
            unchecked.append(kind)
    if most := done.run.case.limits.max_unbalance_percent:
        checked.append(f"unbalance between the phases of at most {most:g} %")
    else:
        unchecked.append("unbalance between the phases")
    return checked, unchecked


def worst_moments(done: Finished, start_s: float | None) -> str:
    """Say when and where a run was furthest past each kind of limit."""
    steps, elements, net = done.result.steps, done.result.elements, done.run.case.net
    found, parts = outcome([done]), []

    def when(excess: pd.Series) -> str:
        time_s = steps.time_s[excess.idxmax()]
        if start_s is None:
            return f"{time_s // 3600:.0f}{clock(time_s, True)[2:]} into the run"
        return f"at {clock(start_s + time_s, True)}"

    is_bus = elements.index.get_level_values("table") == "bus"
    if found.past_voltage_pu:
        buses = elements[is_bus]
        under, over = buses.lower_limit - buses.lowest, buses.highest - buses.upper_limit
        row = buses.loc[key := np.fmax(under, over).idxmax()]
        verb, value, limit = "rose", row.highest, row.upper_limit
        if row.lowest < row.lower_limit and not over[key] > under[key]:
            verb, value, limit = "fell", row.lowest, row.lower_limit
        parts.append(
            f"{plots.element_name(net, *key)} {verb} to {100 * value:.2f} % of nominal voltage "
            f"{when(steps.violation_pu)}, against a limit of {100 * limit:.5g} %"
        )
    if found.past_loading_percent:
        row = elements.loc[key := (elements.highest - elements.upper_limit)[~is_bus].idxmax()]
        parts.append(
            f"{plots.element_name(net, *key)} carried {row.highest:.1f} % of its rating "
            f"{when(steps.overload_percent)}, against a limit of {row.upper_limit:.5g} %"
        )
    if found.past_unbalance_percent:
        unbalance = steps.max_unbalance_percent
        parts.append(f"the unbalance reached {unbalance.max():.2f} % {when(unbalance)}")
    if found.n_diverged:
        parts.append(f"the power flow first had no solution {when(steps.violation_pu.isna())}")
    words = f"{policy_name(found)}, {'; '.join(parts) or 'no checked limit was broken'}."
    return words[0].upper() + words[1:]
