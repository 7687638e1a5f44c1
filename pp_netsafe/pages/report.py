"""A study's report: its page, its summary as a table, and a plot of each case."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.errors import listed
from pp_netsafe.io import write_bytes, write_table, write_text
from pp_netsafe.loads import FittedLoads, ProfileLoads
from pp_netsafe.pages import pictures, plots, tables, template, wording
from pp_netsafe.simulation import SimulationResult
from pp_netsafe.study import Finished, Run, grouped, outcomes, promise

PAGE, _SUMMARY = "report.html", "summary.csv"
_CASES_IN_FULL, _MOST_PLACES = 4, 6
_MAY_BE_SYNTHETIC = {"Fleets": "devices", "Load": "other load", "Signal": "signal"}


def files(runs: list[Run]) -> list[str]:
    """Return the names of the files that a study of these runs gets."""
    return [PAGE, _SUMMARY, *(f"{run.case_name}.png" for run in runs)]


def write(path: Path, finished: list[Finished], page: str) -> None:
    """Write the summary, each case's plot of power and voltage, and then the rendered `page`."""
    write_table(pd.DataFrame([done.summary() for done in finished]), path / _SUMMARY)
    for name, runs in grouped(finished, lambda done: done.run.case_name).items():
        results = [done.result for done in runs]
        picture = pictures.png(partial(plots.power, results), partial(plots.voltage, results))
        write_bytes(picture, path / f"{name}.png")
    write_text(page, path / PAGE)


def render(
    finished: list[Finished],
    failures: list[dict[str, Any]],
    command_line: str,
    *,
    start: str | None = None,
) -> str:
    """Return the report. `start` is the clock time at which the user began the runs, if any."""
    cases = list(grouped(finished, lambda done: done.run.case_name).values())
    in_full = sorted(cases, key=lambda runs: _featured(runs).safety)[:_CASES_IN_FULL]
    nets = {done.run.inputs["net"]: done for done in finished}
    replayed = grouped(promise.findings(finished), lambda finding: finding.net)
    return template.fill(
        "report.html",
        command_line,
        finished,
        wording=wording,
        findings=wording.findings(finished),
        verdict=wording.verdict(finished),
        nets=list(dict.fromkeys(Path(net).name for net in nets)),
        limits={net: wording.limits(done) for net, done in nets.items()},
        policies={done.result.policy for done in finished},
        three_phases=any(plots.is_three_phase(done.result) for done in finished),
        synthetic=listed(_synthetic(finished)),
        glance=[(_title(runs[0]), outcomes(runs)) for runs in cases],
        replays=[_replay(net, found) for net, found in replayed.items()],
        accounts=promise.accounts(finished),
        cases=[_case(runs, _start_s(runs[0], start)) for runs in in_full],
        failures=failures,
        options=finished[0].run.options,
    )


def _synthetic(finished: list[Finished]) -> list[str]:
    """Return the inputs that are synthetic in any run."""
    return [
        name
        for key, name in _MAY_BE_SYNTHETIC.items()
        if any("synthetic," in done.run.case.assumptions.get(key, "") for done in finished)
    ]


def _start_s(done: Finished, start: str | None) -> float | None:
    """Return the time of day at which a run begins, or None if nothing ties it to a clock."""
    if isinstance(loads := done.run.case.loads, FittedLoads | ProfileLoads):
        return loads.start_s
    return None if start is None else seconds_of_day("start", start)


def _replay(net: str, found: list[promise.Finding]) -> dict[str, Any]:
    """Return one net's findings, with their plot if any step was binding."""
    was_binding = any(finding.by_day for finding in found)
    picture = pictures.narrow(partial(plots.promised_risk, found), {}, 3.8) if was_binding else b""
    return {"net": net, "findings": found, "picture": picture, "risks": tables.risks(found)}


def _title(done: Finished) -> str:
    net, signal = (Path(done.run.inputs[key]).name for key in ("net", "signal"))
    day = f", {done.run.inputs['day']}" if "day" in done.run.inputs else ""
    return f"{net}, {signal} signal, seed {done.run.inputs['seed']}{day}"


def _featured(runs: list[Finished]) -> SimulationResult:
    """Return the run that the map and the command plot show: the first with the bound."""
    return next((done.result for done in runs if done.result.epsilon), runs[0].result)


def _case(runs: list[Finished], start_s: float | None) -> dict[str, Any]:
    featured, case = _featured(runs), runs[0].run.case
    weak = featured.elements.query("n_binding > 0 or n_violations > 0")
    worst = weak.sort_values(["n_binding", "n_violations"], ascending=False)[:_MOST_PLACES]
    return {
        "title": _title(runs[0]),
        "moments": [wording.worst_moments(done, start_s) for done in runs],
        "pictures": pictures.of_case(runs, featured, start_s),
        "featured": wording.policy_name(featured),
        "places": [(plots.element_name(case.net, *row.Index), row) for row in worst.itertuples()],
        "figures": tables.figures(runs),
        "assumptions": case.assumptions,
    }
