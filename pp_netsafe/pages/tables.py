"""The report's tables that set runs or findings side by side."""

from pp_netsafe.pages import wording
from pp_netsafe.study import Finished, promise

# A header for each column, and rows of a name, its meaning and the cells.
Comparison = tuple[list[str], list[tuple[str, str, list[str]]]]
# By key of a run's summary: the name, the format and the meaning.
_FIGURES = {
    "safety": ("Safe steps", ".1%", "The share of steps within every checked limit."),
    "longest_violation_s": ("Longest violation, s", ".0f", "The longest unbroken unsafe spell."),
    "min_vm_pu": (
        "Lowest voltage, pu",
        ".4f",
        "At any bus, which is a connection point of the feeder. 1 pu is the nominal voltage.",
    ),
    "max_vm_pu": ("Highest voltage, pu", ".4f", ""),
    "max_loading_percent": (
        "Highest loading, %",
        ".1f",
        "Of any line or transformer, as a share of its rating.",
    ),
    "max_unbalance_percent": (
        "Highest unbalance, %",
        ".2f",
        "How far the voltages of the three phases differ at one bus.",
    ),
    "rmse_kw": (
        "RMSE, kW",
        ".1f",
        "The root mean square error: the typical gap between the devices' power and the "
        "reference. Lower is better.",
    ),
    "pjm_score": (
        "PJM score",
        ".2f",
        "A mark from 0 to 1 for following the signal, after the grid operator PJM (Manual 12, "
        "revision 35, section 4.5.6). It is the mean of accuracy, delay and precision, and is not "
        "a settlement figure.",
    ),
    "pjm_precision": (
        "PJM precision",
        ".2f",
        "From 0 to 1, how much of the requested change was delivered. It is the only part of the "
        "grid operator PJM's score that sees the size of the response: one of 1 % of the signal "
        "still scores 0.67, with a precision of 0.01.",
    ),
    "cut_share": ("Steps cut", ".1%", "The share of steps in which the command was held back."),
    "n_infeasible": ("Infeasible steps", "d", "Steps in which no command was safe enough."),
    "true_risk": (
        "Audited risk",
        ".1%",
        "The chance of breaking a limit in a cut step, measured by repeating the step many times.",
    ),
}


def formatted(finished: list[Finished], forms: dict[str, str], blank: str) -> dict[str, list[str]]:
    """Return the summaries' figures as columns of text, without those that no run has."""
    summaries = [done.summary() for done in finished]
    return {
        key: [blank if s.get(key) is None else format(s[key], form) for s in summaries]
        for key, form in forms.items()
        if any(s.get(key) is not None for s in summaries)
    }


def figures(runs: list[Finished]) -> Comparison:
    """Return the figures of one case's runs."""
    cells = formatted(runs, {key: form for key, (_, form, _) in _FIGURES.items()}, "–")
    return (
        [wording.policy_name(done.result).capitalize() for done in runs],
        [(_FIGURES[key][0], _FIGURES[key][2], row) for key, row in cells.items()],
    )


def risks(found: list[promise.Finding]) -> Comparison:
    """Return the evidence for one net's findings in a replay."""
    columns = [_evidence(finding) for finding in found]
    return (
        [f"Promised ε = {finding.epsilon:g}" for finding in found],
        [(name, "", [column[name] for column in columns]) for name in columns[0]],
    )


def _evidence(finding: promise.Finding) -> dict[str, str]:
    risk, unsafe = finding.binding, finding.feasible.mean
    error, interval = "–", "too few binding steps to tell"
    if risk.high is not None:
        error = f"{risk.standard_error:.3f}, over {risk.n_clusters} {risk.clusters}"
        interval = f"{risk.low:.3f} to {risk.high:.3f}"
    return {
        "Observed risk": "–" if risk.mean is None else f"{risk.mean:.3f}",
        "Standard error": error,
        f"{100 * promise.CONFIDENCE:g} % interval": interval,
        "Binding steps": f"{risk.n_steps:,}",
        "Unsafe feasible steps": "–" if unsafe is None else f"{unsafe:.1%}",
        "Infeasible steps": f"{finding.infeasible_share:.1%}",
    }
