"""The paper's Table I and its Figs. 3 to 5, as files and on one page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.errors import listed
from pp_netsafe.io import write_bytes, write_table, write_text
from pp_netsafe.pages import pictures, plots, template
from pp_netsafe.simulation import SimulationResult
from pp_netsafe.study import BUILT_IN, SYNTHETIC, is_reference_feeder, paper

PAGE, _TABLE = "paper.html", "table1.csv"
_FIGURES = {number: f"figure{number}.png" for number in (3, 4, 5)}
FILES = [PAGE, _TABLE, *_FIGURES.values()]
HEADERS = ("Algorithm", "RMSE, kW", "Published", "Safety", "Published")


def cells(row: paper.Row) -> tuple[str, ...]:
    """Return a row of Table I as text, in the order of HEADERS."""
    algorithm = row.algorithm
    return (
        algorithm.name,
        f"{row.rmse_kw:.1f}", algorithm.published_rmse_kw or "",
        f"{row.safety:.3f}", algorithm.published_safety or "",
    )  # fmt: skip


def figures(row: paper.Row) -> dict[str, Any]:
    """Return a row of Table I as plain values, with None where there is none."""
    found: dict[str, Any] = {"algorithm": row.algorithm.name, "n_runs": len(row.runs)}
    for name in ("rmse_kw", "safety"):
        ours, published = getattr(row, name), getattr(row.algorithm, f"published_{name}")
        found |= {name: ours.value, f"{name}_half_width": ours.half_width}
        found[f"published_{name}"] = published and float(published)
    return found


def what_was_run(asked: paper.Paper, rows: list[paper.Row]) -> str:
    """Return the sentences that stand under the table."""
    n_runs, steps = len(rows[0].runs), rows[0].runs[0].result.steps
    signals = listed(
        "a synthetic signal" if name == SYNTHETIC else Path(name).name
        for name in dict.fromkeys(asked.signals)
    )
    each = (
        f"{asked.run.hours:g} h from {asked.start} in {len(steps):,} step{'s' * (len(steps) > 1)} "
        f"of {asked.run.dt_s:g} s, on {Path(asked.net).name} with {signals}"
    )
    if n_runs == 1:
        return f"Each row is one run of {each}. One run gives no interval, and --seeds adds more."
    return (
        f"Each row is the mean of {n_runs} runs of {each}. Each run has its own seed, and ± gives "
        f"the mean's {100 * paper.CONFIDENCE:g} % confidence interval."
    )


def write(path: Path, asked: paper.Paper, rows: list[paper.Row], command_line: str) -> None:
    """Write the table, the three figures and then the page into the folder `path`."""
    published = [row for row in rows if row.algorithm.published_safety]
    first, start_s = published[-1].runs[0], seconds_of_day("--start", asked.start)
    drawn = {
        3: pictures.png(partial(plots.safety_curve, paper.safety_curve(first.run)), width=5.6),
        4: _fractions(first.result, start_s),
        5: _comparison(published, start_s),
    }
    opf = next(row for row in rows if row.algorithm.policy == "opf")
    page = template.fill(
        "paper.html",
        command_line,
        [done for row in rows for done in row.runs],
        asked=asked,
        paper=paper,
        headers=HEADERS,
        rows=[cells(row) for row in rows],
        what_was_run=what_was_run(asked, rows),
        pictures=drawn,
        first=first.run,
        is_built_in=asked.net == BUILT_IN,
        is_like_papers=is_reference_feeder(first.run.case.net),
        is_synthetic=SYNTHETIC in asked.signals,
        opf_infeasible=pd.concat([d.result.steps.status for d in opf.runs]).eq("infeasible").mean(),
    )
    write_table(pd.DataFrame(map(figures, rows)), path / _TABLE)
    for number, name in _FIGURES.items():
        write_bytes(drawn[number], path / name)
    write_text(page, path / PAGE)


def _fractions(result: SimulationResult, start_s: float) -> bytes:
    """Return Fig. 4, with a panel for the thermostats' switching on and one for off."""

    def panel(way: str, ax: Axes) -> None:
        steps = result.steps
        ax.plot(steps.time_s / 60, steps[f"actual_w_{way}"], "0.6", linewidth=0.9, label="actual")
        ax.plot(steps.time_s / 60, steps[f"w_{way}"], plots.BLUE, label="estimated")
        pictures.clock_axis(plots.finish(ax, "", f"Fraction switched {way.upper()}"), start_s)

    return pictures.png(partial(panel, "on"), partial(panel, "off"), columns=2, width=9)


def _comparison(rows: list[paper.Row], start_s: float) -> bytes:
    """Return Fig. 5: a column for each algorithm, with its power above its lowest voltage."""

    def panel(plot: Callable[..., Axes], label: str, row: paper.Row, ax: Axes) -> None:
        result = row.runs[0].result
        pictures.clock_axis(plot(result, ax), start_s)
        pictures.relabel(ax, {result.label: label, "tightest limit": "limit"})
        if plot is plots.power:
            ax.set_title(row.algorithm.name, pad=20, fontsize="medium", fontweight="bold")
        ax.label_outer()

    kinds = ((plots.power, "devices"), (plots.voltage, "voltage"))
    panels = [partial(panel, plot, label, row) for plot, label in kinds for row in rows]
    return pictures.png(*panels, columns=len(rows), width=12)
