"""Plots. Each function draws on `ax`, or on a new figure, and returns the axes.

For a run on three phases, each voltage and loading is that of the worst phase.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.errors import InputError
from pp_netsafe.grid import RATED_TABLES, Grid, grid_of
from pp_netsafe.messages import is_from_opendss
from pp_netsafe.simulation import SimulationResult
from pp_netsafe.study import promise

__all__ = [
    "capacity",
    "command",
    "feeder",
    "fractions",
    "loading",
    "power",
    "safety_curve",
    "unbalance",
    "voltage",
]

Results = SimulationResult | Sequence[SimulationResult]
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_BY_POLICY = {"tracking": "#E69F00", "opf": "#CC79A7"}
BLUE, _GREEN, _RED = "#0072B2", "#009E73", "#D55E00"
_NETSAFE = (BLUE, _GREEN, "#56B4E9", "#555555")
_LIMIT: dict[str, Any] = {"color": _RED, "linestyle": "--", "linewidth": 1}
_BAND: dict[str, Any] = {"color": BLUE, "linewidth": 0}
_DOTS: dict[str, Any] = {"marker": ".", "linestyle": "none", "markersize": 3}
_RING: dict[str, Any] = {"s": 220, "facecolors": "none", "edgecolors": "0.1"}
_POINTER = {"arrowstyle": "-", "linestyle": ":", "color": "0.15"}  # not to be taken for a line
_KINDS = {"trafo": "transformer", "trafo3w": "three-winding transformer"}
_LONGEST_LABEL = 32


def _axes(ax: Axes | None, height: float = 3.0) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here: it starts a window system

        ax = pyplot.subplots(figsize=(8, height), layout="constrained")[1]
    return ax


def _legend(ax: Axes, **style: Any) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small", **style)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Give the axes their labels, their legend and the look of all our plots."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.margins(x=0)
    _legend(ax, ncols=4, borderaxespad=0.2)
    return ax


def _listed(results: Results) -> list[SimulationResult]:
    return [results] if isinstance(results, SimulationResult) else list(results)


def is_three_phase(result: SimulationResult) -> bool:
    """Return whether the run was on three phases."""
    return "max_unbalance_percent" in result.steps


def _of_phases(results: Results) -> str:
    return "\nof any phase" * any(map(is_three_phase, _listed(results)))


def _lines(
    ax: Axes, results: Results, column: str, scale: float = 1.0, labelled: bool = True
) -> None:
    n_netsafe = 0
    for result in _listed(results):
        colour = _BY_POLICY.get(result.policy, _NETSAFE[n_netsafe % len(_NETSAFE)])
        n_netsafe += result.policy not in _BY_POLICY
        steps, label = result.steps, result.label if labelled else None
        ax.plot(steps.time_s / 60, steps[column] * scale, color=colour, linewidth=0.9, label=label)


def power(results: Results, ax: Axes | None = None) -> Axes:
    """Plot the fleets' power against the reference."""
    ax, steps = _axes(ax), _listed(results)[0].steps
    reference_kw = steps.reference_mw * 1e3
    ax.plot(steps.time_s / 60, reference_kw, color="0.75", linewidth=3, label="reference")
    _lines(ax, results, "p_mw", 1e3)
    return finish(ax, "Time, min", "Fleet power, kW")


def voltage(results: Results, ax: Axes | None = None) -> Axes:
    """Plot the lowest voltage, and the highest where it nears its limit, against the limits."""
    ax, first = _axes(ax), _listed(results)[0]
    buses = first.elements.loc["bus"]
    _lines(ax, results, "min_vm_pu")
    limits = [buses.lower_limit.max()]
    highest = np.fmax.reduce([result.elements.loc["bus"].highest for result in _listed(results)])
    if (buses.upper_limit - highest).min() < 0.02:
        _lines(ax, results, "max_vm_pu", labelled=False)
        limits.append(buses.upper_limit.min())
    for number, limit in enumerate(filter(np.isfinite, limits)):
        ax.axhline(limit, **_LIMIT, label=None if number else "tightest limit")
    shown = "Lowest" if len(limits) == 1 else "Lowest and highest"
    return finish(ax, "Time, min", f"{shown} voltage{_of_phases(results)}, pu")


def loading(results: Results, ax: Axes | None = None) -> Axes:
    """Plot the highest loading of any line or transformer, against the limit."""
    ax = _axes(ax)
    _lines(ax, results, "max_loading_percent")
    if np.isfinite(limit := _listed(results)[0].elements.drop("bus").upper_limit.min()):
        ax.axhline(limit, **_LIMIT, label="tightest limit")
    return finish(ax, "Time, min", f"Highest loading{_of_phases(results)}, %")


def unbalance(results: Results, ax: Axes | None = None, *, limit: float | None = None) -> Axes:
    """Plot the highest voltage unbalance of any bus, against `limit` in percent."""
    if not all(map(is_three_phase, _listed(results))):
        raise InputError("A balanced run has no unbalance. Simulate with three_phase=True.")
    ax = _axes(ax)
    _lines(ax, results, "max_unbalance_percent")
    if limit is not None:
        ax.axhline(limit, **_LIMIT, label="limit")
    return finish(ax, "Time, min", "Highest unbalance, %")


def command(result: SimulationResult, ax: Axes | None = None) -> Axes:
    """Plot the command inside the set that the utility allowed."""
    ax, steps = _axes(ax), result.steps
    minutes, cut = steps.time_s / 60, steps.cut
    ax.fill_between(minutes, steps.u_min, steps.u_max, **_BAND, alpha=0.18, label="allowed set")
    ax.plot(minutes, steps.command, color="0.15", linewidth=0.7, label=f"command, {result.label}")
    ax.plot(minutes[cut], steps.command[cut], **_DOTS, color=_RED, label="cut by the bound")
    reach = min(max(np.nan_to_num(steps.command.abs().max()) * 1.5, 0.1), 1.05)
    ax.set_ylim(-reach, reach)
    return finish(ax, "Time, min", "Command u")


def fractions(result: SimulationResult, ax: Axes | None = None) -> Axes:
    """Plot the thermostat switching that the aggregator reported, and what took place."""
    ax, steps = _axes(ax), result.steps
    minutes = steps.time_s / 60
    for name, colour in (("w_on", BLUE), ("w_off", _RED)):
        actual = steps[f"actual_{name}"]
        ax.plot(minutes, actual, **_DOTS, color=colour, alpha=0.3, label=f"{name}, actual")
        ax.plot(minutes, steps[name], color=colour, label=f"{name}, reported")
    return finish(ax, "Time, min", "Share of devices")


def safety_curve(
    curve: pd.DataFrame, ax: Axes | None = None, *, epsilon: float | None = None
) -> Axes:
    """Plot what `Utility.safety_curve` returned."""
    ax, u = _axes(ax), curve.index
    ax.fill_between(u, curve.low, curve.high, **_BAND, alpha=0.3, label="confidence limits")
    ax.plot(u, curve.safety, color=BLUE, label="ν(u)")
    if epsilon is not None:
        ax.axhline(1 - epsilon, **_LIMIT, label="1 − ε")
    return finish(ax, "Command u", "Chance of safety")


def promised_risk(findings: Sequence[promise.Finding], ax: Axes | None = None) -> Axes:
    """Plot the risk that a replay observed in binding steps against the risk that was promised."""
    ax, right = _axes(ax), 1.25 * max(finding.epsilon for finding in findings)
    ax.plot([0, right], [0, right], **_LIMIT, label="as promised")
    labels: dict[str, str] = {
        "day": "one day, sized by its steps",
        "all": f"all days, {100 * promise.CONFIDENCE:g} % interval",
        "few": "too few steps to tell",
    }
    for finding in findings:
        risk, epsilon = finding.binding, finding.epsilon
        if risk.mean is None:
            continue
        n_steps, by_day = np.array(list(finding.by_day.values())).T
        sizes = 8 + 40 * n_steps / n_steps.max()
        ax.scatter(
            [epsilon] * len(by_day),
            by_day,
            sizes,
            "0.6",
            linewidths=0,
            clip_on=False,
            label=labels.pop("day", None),
        )
        style: dict[str, Any] = {"color": BLUE, "marker": "D", "linestyle": "none"}
        if risk.low is None or risk.high is None:
            ax.plot(epsilon, risk.mean, **style, fillstyle="none", label=labels.pop("few", None))
        else:
            reach = [[risk.mean - risk.low], [risk.high - risk.mean]]
            ax.errorbar(
                epsilon, risk.mean, reach, **style, capsize=4, label=labels.pop("all", None)
            )
    ax.set_ylim(bottom=0)
    return finish(ax, "Promised risk ε", "Observed risk in binding steps")


def capacity(
    table: pd.DataFrame, ax: Axes | None = None, *, start: str | float | None = None
) -> Axes:
    """Plot what `regulation_capacity` returned, beside the worst-case limit.

    With `start`, the clock time of hour 0 such as "13:00", the axis shows the time of day.
    """
    ax, edges = _axes(ax), np.append(table.index, table.index[-1] + 1)
    styles: list[tuple[str, str, dict[str, Any]]] = [
        ("", "at risk ε", {"fill": True, "color": BLUE, "alpha": 0.35}),
        ("worst_case_", "worst-case limit", {"baseline": None, "color": _RED, "linewidth": 1.5}),
    ]
    for prefix, label, style in styles:
        up, down = (table[f"{prefix}{way}_mw"].to_numpy() * 1e3 for way in ("up", "down"))
        ax.stairs(up, edges, label=label, **style)
        ax.stairs(-down, edges, **style)
    if "mend_up_mw" in table:
        mend_kw = (table.mend_up_mw - table.mend_down_mw).to_numpy() * 1e3
        if np.nan_to_num(mend_kw).any():
            style = {"fill": True, "facecolor": "none", "edgecolor": "0.15", "hatch": "////"}
            ax.stairs(np.nan_to_num(mend_kw), edges, label="change needed", **style)
        for at, hour in enumerate(table.index[np.isnan(mend_kw)]):
            once = None if at else "no change mends it"
            ax.axvspan(hour, hour + 1, color="0.85", linewidth=0, zorder=0, label=once)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.use_sticky_edges = False
    if start is None:
        return finish(ax, "Hours from the start", "Change from baseline, kW")
    first, minute = divmod(int(seconds_of_day("start", start)) // 60, 60)
    every = next((h for h in (1, 2, 3, 4, 6, 12) if len(table) <= 6 * h), None)
    marks = edges[(edges + first) % (every or 24 * -(-len(table) // 144)) == 0]
    ax.set_xticks(marks, [f"{(first + mark) % 24:02}:{minute:02}" for mark in marks])
    return finish(ax, "Time of day", "Change from baseline, kW")


def element_name(net: pandapowerNet, table: str, index: int) -> str:
    """Return an element's kind and its name in quotes, or its index if it has no name."""
    checks.net(net)
    name, kind = net[table].at[index, "name"], _KINDS.get(table, table)
    words = "" if pd.isna(name) else " ".join(str(name).split())
    return f"{kind} “{words}”" if words else f"{kind} {index}"


def _voltage_margin(buses: pd.DataFrame) -> pd.Series:
    return np.fmin(buses.lowest - buses.lower_limit, buses.upper_limit - buses.highest)


def weakest_bus(result: SimulationResult) -> int | None:
    """Return the bus with the least margin to a voltage limit, or else with the lowest voltage.

    It is None if no step's flow converged.
    """
    buses = result.elements.loc["bus"]
    known = (values for values in (_voltage_margin(buses), buses.lowest) if values.notna().any())
    return next((int(values.idxmin()) for values in known), None)


def _label_bus(ax: Axes, net: pandapowerNet, place: Floats, bus: int, role: str, y: float) -> None:
    """Point at a bus from a label at the height `y` of the axes."""
    name = element_name(net, "bus", bus)
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties(weight="bold")))
    if not all(font.get_char_index(ord(letter)) for letter in name):
        name = f"bus {bus}"  # the font would draw empty boxes
    if len(name) > _LONGEST_LABEL:
        name = f"{name[: _LONGEST_LABEL // 2]}…{name[1 - _LONGEST_LABEL // 2 :]}"
    point = place[net.bus.index.get_loc(bus)]
    is_left = point[0] <= (np.nanmin(place[:, 0]) + np.nanmax(place[:, 0])) / 2
    ax.annotate(
        f"{role}: {name}", tuple(point), (0.02 if is_left else 0.98, y), textcoords="axes fraction",
        ha="left" if is_left else "right", va="center", fontsize="small", fontweight="bold",
        parse_math=False, arrowprops=_POINTER,
        zorder=6,
    )  # fmt: skip


def _label_ends(ax: Axes, net: pandapowerNet, place: Floats, weakest: int | None) -> None:
    """Label the source and the weakest bus, the higher one above the map and the other below."""
    slack = net.gen.bus[net.gen.slack & net.gen.in_service]
    sources = list(dict.fromkeys([*net.ext_grid.bus[net.ext_grid.in_service], *slack]))
    sources = [bus for bus in sources if np.isfinite(place[net.bus.index.get_loc(bus)]).all()]
    role = "Source" if len(sources) == 1 else f"Source 1 of {len(sources)}"
    ends = [(bus, role) for bus in sources[:1]] + [(weakest, "Weakest")] * (weakest is not None)
    ends.sort(key=lambda end: -place[net.bus.index.get_loc(end[0]), 1])
    ax.margins(0.06, 0.16)
    for (bus, role), y in zip(ends, (0.96, 0.03), strict=False):
        _label_bus(ax, net, place, bus, role, y)


def feeder(net: pandapowerNet, result: SimulationResult, ax: Axes | None = None) -> Axes:
    """Draw the feeder, with each bus coloured by how near it came to a voltage limit.

    The source and the weakest bus are labelled. Branches that were overloaded are red, and a ring
    marks each place that cut the command. Buses stand at their `geo` coordinates if all have them,
    and otherwise by their depth in the tree.
    """
    checks.net(net)
    ax, grid = _axes(ax, 5.0), grid_of(net, three_phase=is_from_opendss(net))
    place, is_geographic = _places(net, grid)
    rings = [place[result.elements.loc["bus"].n_binding.to_numpy() > 0]]
    for table, bus in grid.branch_bus.items():
        live = grid.topology.placed[table].node >= 0
        colours, widths = np.full(len(bus), "0.6", object), np.ones(len(bus))
        if table in RATED_TABLES and len(bus):
            branches = result.elements.loc[table]
            legs = bus.reshape(-1, len(branches), 2)  # a three-winding transformer has three
            over = np.tile(branches.n_violations.to_numpy() > 0, len(legs))
            colours[over], widths[over] = _RED, 3.5
            rings.append(place[legs[:, branches.n_binding.to_numpy() > 0]].mean(axis=(0, 2)))
        segments = list(place[bus[live]])
        lines = LineCollection(segments, colors=list(colours[live]), linewidths=widths[live])
        ax.add_collection(lines)

    buses = result.elements.loc["bus"]
    room = _voltage_margin(buses).to_numpy()
    x, y = place.T
    size, order = float(np.clip(3000 / len(buses), 2, 45)), np.argsort(-room)
    ax.scatter(x, y, s=size, color="0.6", zorder=2)
    if np.isfinite(room).any():
        norm = PowerNorm(0.6, min(np.nanmin(room), 0.0), max(np.nanmax(room), 0.005))
        dots = ax.scatter(
            x[order], y[order], c=room[order], s=size, cmap="RdYlBu", norm=norm, zorder=3
        )
        label = f"Least margin to a voltage limit{_of_phases(result)}, pu"
        ax.figure.colorbar(dots, ax=ax, shrink=0.8, label=label)
    sources = np.isin(grid.topology.node_of_bus, np.arange(len(grid.topology.source_pu)))
    label = "external grid" if net.ext_grid.in_service.any() else "slack generator"
    ax.scatter(x[sources], y[sources], marker="s", s=70, color="0.15", zorder=4, label=label)
    if len(ringed := np.vstack(rings)):
        ax.scatter(ringed[:, 0], ringed[:, 1], **_RING, zorder=5, label="cut the command")
    _label_ends(ax, net, place, weakest_bus(result))
    if is_geographic:
        ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    _legend(ax, ncols=2)
    return ax


def _places(net: pandapowerNet, grid: Grid) -> tuple[Floats, bool]:
    """Return a position for each bus, and whether they are its own coordinates."""
    try:
        points = [json.loads(geo) if isinstance(geo, str) else geo for geo in net.bus.geo]
        place = np.array([point["coordinates"][:2] for point in points], float)
        if np.isfinite(place).all() and np.ptp(place, axis=0).any():
            return place, True
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    # Nodes are in depth-first order: each leaf starts a row, and a parent takes its first child's.
    parent = grid.topology.parent
    is_leaf = ~np.isin(np.arange(len(parent)), parent)
    depth = np.zeros(len(parent))
    row: Ints = np.cumsum(is_leaf) - is_leaf
    for node in np.flatnonzero(parent >= 0):
        depth[node] = depth[parent[node]] + 1
    for node in np.flatnonzero(parent >= 0)[::-1]:
        row[parent[node]] = row[node]
    place = np.vstack([np.column_stack([depth, -row]), [np.nan, np.nan]])
    return place[grid.topology.node_of_bus], False
