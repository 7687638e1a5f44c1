"""The pictures of a schedule. Both take the table of `Schedule.by_direction`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

_COLOURS = {"import": "#0b62a4", "export": "#b45309"}
MOST_DEVICES = 60


def day_limits(sides: pd.DataFrame, interval_s: float, ax: Axes) -> Axes:
    """Draw what all devices together asked for and may use, over minutes. Export is below 0."""
    totals = sides.groupby(["direction", "start_s"])[["kw", "asked_kw"]].sum()
    is_infeasible = (sides.status == "infeasible").groupby(sides.start_s).any()
    edges = np.arange(len(is_infeasible) + 1) * interval_s / 60
    label: str | None = "asked for"
    for direction, sign in (("import", 1), ("export", -1)):
        if (own := sign * totals.loc[direction]).asked_kw.any():
            ax.stairs(
                own.kw, edges, fill=True, color=_COLOURS[direction], alpha=0.6,
                label=f"may {direction}",
            )  # fmt: skip
            ax.stairs(own.asked_kw, edges, baseline=None, color="0.2", ls="--", label=label)
            label = None
    for number, at in enumerate(np.flatnonzero(is_infeasible)):
        label = None if number else "infeasible"
        ax.axvspan(edges[at], edges[at + 1], color="#dc2626", alpha=0.2, lw=0, label=label)
    ax.axhline(0, color="0.2", lw=0.6)
    ax.set(xlim=(0, edges[-1]), ylabel="All devices together, kW")
    return ax


def shares(sides: pd.DataFrame, names: pd.Series, interval_s: float, ax: Axes) -> Axes:
    """Draw the share of its request that each device gets, over minutes, with the lowest on top."""
    sums = sides.groupby(["at", "start_s"])[["kw", "asked_kw"]].sum()
    share = (100 * sums.kw / sums.asked_kw.where(sums.asked_kw > 0)).unstack()
    share = share.loc[share.mean(axis=1).sort_values(kind="stable").index[:MOST_DEVICES]]
    extent = (0, share.shape[1] * interval_s / 60, len(share) - 0.5, -0.5)
    ax.set_facecolor("0.85")
    image = ax.imshow(
        share, cmap="YlOrRd_r", vmin=0, vmax=100, aspect="auto", extent=extent,
        interpolation="nearest",
    )  # fmt: skip
    labels = [name if len(name) < 19 else f"{name[:17]}…" for name in names[share.index]]
    ax.set_yticks(range(len(share)), labels, fontsize=7, parse_math=False)
    ax.figure.colorbar(image, ax=ax, location="top", label="Granted, in % of the request")
    return ax
