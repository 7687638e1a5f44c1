"""Plots as PNG. The report's are drawn narrow, so that their words can be read on a phone."""

import io
from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_netsafe.pages import plots, wording
from pp_netsafe.simulation import SimulationResult
from pp_netsafe.study import Finished

_PAGE_WIDTH = 4.4  # inches: on a 390 px screen, the smallest words are then over 9 px high
_TICKS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440)
_MOST_TICKS = 6


def png(
    *draws: Callable[[Axes], object],
    height: float = 2.9,
    width: float = 7.5,
    dpi: int = 150,
    columns: int = 1,
) -> bytes:
    """Return a picture with one panel for each of `draws`. The panels of a row share their scale.

    `height` is that of a row, and `width` that of the picture, both in inches.
    """
    n_rows = len(draws) // columns
    figure = Figure(figsize=(width, height * n_rows), layout="constrained")
    panels = figure.subplots(n_rows, columns, sharey="row", squeeze=False)
    for draw, ax in zip(draws, panels.flat, strict=True):
        draw(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def clock_axis(ax: Axes, start_s: float | None) -> Axes:
    """Mark an axis of minutes with round times of day, or with the time since the start."""
    offset = (start_s or 0.0) / 60
    left, right = (offset + end for end in ax.get_xlim())
    every = next((m for m in _TICKS_MIN if right - left <= m * _MOST_TICKS), None)
    every = every or 1440 * int((right - left) / 1440 / _MOST_TICKS + 1)
    first = int(max(left, offset) // every * every)
    marks = [mark for mark in range(first, int(right + 1e-6) + 1, every) if mark >= offset]
    elapsed = start_s is None
    labels = [f"{m // 60}:{m % 60:02}" if elapsed else wording.clock(60 * m) for m in marks]
    ax.set_xticks([mark - offset for mark in marks], labels)
    ax.set_xlabel("Time since the start, h:mm" if elapsed else "Time of day")
    return ax


def relabel(ax: Axes, names: dict[str, str]) -> None:
    """Make the legend narrow, with `names` in place of its labels."""
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(
        handles, [names.get(label, label) for label in labels], ncols=2, loc="lower right",
        bbox_to_anchor=(1, 1), frameon=False, fontsize="small", borderaxespad=0.1,
        handlelength=1.2, handletextpad=0.5, columnspacing=1,
    )  # fmt: skip


def narrow(plot: Callable[[Axes], Axes], names: dict[str, str], height: float = 3.1) -> bytes:
    """Return one plot at the page's width, with `names` in place of its legend's labels."""
    return png(lambda ax: relabel(plot(ax), names), height=height, width=_PAGE_WIDTH, dpi=200)


def of_case(
    runs: list[Finished], featured: SimulationResult, start_s: float | None
) -> list[tuple[str, str, bytes]]:
    """Return a title, a caption and a picture for each plot of one case."""
    results, case = [done.result for done in runs], runs[0].run.case
    names = {
        result.label: wording.policy_name(result).replace("with the ", "") for result in results
    }
    names |= {f"command, {featured.label}": "command", "allowed set": "allowed range"}
    which = wording.policy_name(featured)

    def over_time(plot: Callable[[Axes], Axes]) -> bytes:
        return narrow(lambda ax: clock_axis(plot(ax), start_s), names)

    def against(limits: bool) -> str:
        return "A dashed line is a limit." if limits else "No limit on it was checked."

    has_limit = featured.elements[["lower_limit", "upper_limit"]].notna().any(axis=1)
    shown = [
        (
            "Power against the reference",
            "The closer a line stays to the grey reference, the more was delivered.",
            over_time(partial(plots.power, results)),
        ),
        (
            "Voltage",
            f"The extreme of all buses, where 1 pu is nominal. {against(has_limit['bus'].any())}",
            over_time(partial(plots.voltage, results)),
        ),
    ]
    if featured.epsilon:
        caption = f"The run {which}. Above 0 the command switches devices on, and below 0 off."
        picture = over_time(partial(plots.command, featured))
        shown.append(("The command inside its allowed range", caption, picture))
    if featured.steps.max_loading_percent.notna().any():
        caption = f"The highest, as a share of the rating. {against(has_limit.drop('bus').any())}"
        picture = over_time(partial(plots.loading, results))
        shown.append(("Loading of lines and transformers", caption, picture))
    if plots.is_three_phase(featured):
        most = case.limits.max_unbalance_percent
        picture = over_time(partial(plots.unbalance, results, limit=most))
        caption = f"The highest of all buses. {against(most is not None)}"
        shown.append(("Unbalance of the voltages", caption, picture))
    caption = f"The run {which}. Each dot is a bus, and power comes in at the source."
    if (weakest := plots.weakest_bus(featured)) is not None:
        why = (
            "the least margin to a voltage limit"
            if has_limit["bus"].any()
            else "the lowest voltage"
        )
        caption += (
            f" The weakest is {plots.element_name(case.net, 'bus', weakest)}, which had {why}."
        )
    picture = narrow(partial(plots.feeder, case.net, featured), names, 4.2)
    return [*shown, ("Map of the feeder", caption, picture)]
