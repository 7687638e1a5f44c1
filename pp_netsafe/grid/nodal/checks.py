"""The limits as checks on phasors, each a short sum over the proof's workspace.

A voltage is read from the core's voltages x. A current would be lost in the difference of two of
those, so it is read from the currents z that the walk gathers. Unbalance is read from the core's
symmetrical components, so that the zero sequence does not widen it.

A long cable has many checks that are nearly alike. They form a group, and where the first keeps its
limits by more than any other can differ from it, the others are proven too.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.grid import model
from pp_netsafe.grid.nodal.columns import RATIO, result_columns
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.reduction import Reduction, by_phasor, without_noise

# The size of a phasor, which is `idle` plus the sum `row`, must lie from `low` to `high`. If `base`
# is a sum too, `high` is a share of that phasor's size. The numbers are those of the two limits.
CHECK = np.dtype(
    [
        ("row", "u4"), ("base", "i4"), ("idle", "c16"), ("idle_base", "c16"), ("low", "f8"),
        ("high", "f8"), ("numbers", "i4", (2,)),
    ],
    align=True,
)  # fmt: skip
# The checks from `first` to `stop`. Their margins are at most `gap` below the first one's, and the
# sum `row` of the workspace's sizes more.
GROUP = np.dtype([("first", "u4"), ("stop", "u4"), ("row", "u4"), ("gap", "f8")], align=True)
# The range of a source's shift, and the numbers of the limits at its ends.
SOURCE = np.dtype([("shift", "f8", (2,)), ("numbers", "i4", (2,))], align=True)
_NO_LIMIT = 10.0


class Checks(NamedTuple):
    """The checks, and the sums that their `row` and `base` count among."""

    checks: Records  # of CHECK
    groups: Records  # of GROUP
    sources: Records  # of SOURCE
    sums: sparse.csr_array  # as those of `reduction.Phasors`


def lay_out_checks(network: Network, core: Reduction, low: Floats, high: Floats) -> Checks:
    """Return the checks that hold the `result_columns` from `low` to `high`. NaN is no limit."""
    low, high, sources = _without_held_nodes(network, low, high)
    checks, forms, kind, phase = _phasors(network, low, high)
    size, n_phasors = core.upper.shape[0], forms.shape[0]
    if not n_phasors:
        return Checks(checks, np.zeros(0, GROUP), sources, sparse.csr_array((0, 3 * size)))
    # A voltage is seen along its own direction, and any other phasor along its node's voltage.
    idle, main_node = forms @ core.idle_voltage, _main_nodes(forms)
    is_voltage = (kind != model.OVERLOAD) & (abs(idle) > 0.1)
    frame = np.exp(-1j * np.angle(np.where(is_voltage, idle, core.idle_voltage[main_node])))
    checks["idle"] = idle * frame
    checks["idle_base"] = checks["idle"][checks["base"]] * (checks["base"] >= 0)
    direct, local, place = core.phasors(sparse.diags_array(frame) @ forms)
    sums = (
        by_phasor(kind == model.OVERLOAD) @ local + by_phasor(kind == model.OVER_VOLTAGE) @ direct
    )
    if (is_ratio := kind == model.UNBALANCE).any():
        of_components = without_noise(
            by_phasor(is_ratio) @ direct[:, :size] @ core.from_sequences()
        )
        sums += sparse.hstack([sparse.csr_array((2 * n_phasors, 2 * size)), of_components])

    # A group begins with its most loaded branch, or with the voltage that is quickest to read.
    precedence = np.where(kind == model.OVERLOAD, -_dots(local, local), np.diff(direct.indptr[::2]))
    order = np.lexsort([precedence, phase, kind, place])
    order = order[~np.isin(order, checks["base"])]
    keys = np.column_stack([phase, kind, place])[order]
    checks = checks[order]
    groups, differences = _groups(checks, np.append(True, np.diff(keys, axis=0).any(axis=1)), local)
    groups["row"] = n_phasors + np.arange(len(groups))
    return Checks(checks, groups, sources, sparse.vstack([sums, differences], format="csr"))


def _main_nodes(forms: sparse.csr_array) -> Ints:
    """Return the node that each form depends on most. None may be empty."""
    row = np.repeat(np.arange(forms.shape[0]), np.diff(forms.indptr))
    return forms.indices[np.lexsort([-abs(forms.data), row])[forms.indptr[:-1]]]


def _dots(one: sparse.csr_array, other: sparse.csr_array) -> Floats:
    """Return the scalar product of two matrices' rows, for each phasor."""
    return (one * other).sum(axis=1).reshape(-1, 2).sum(axis=1)


def _groups(
    checks: Records, is_first: np.ndarray, local: sparse.csr_array
) -> tuple[Records, sparse.csr_array]:
    """Return the groups, and for each the sum that bounds how far its margins can differ."""
    groups, group = np.zeros(np.count_nonzero(is_first), GROUP), np.cumsum(is_first) - 1
    groups["first"] = np.flatnonzero(is_first)
    groups["stop"] = np.append(groups["first"][1:], len(checks))
    group, others = group[~is_first], checks[~is_first]
    firsts = checks[groups["first"][group]]
    gap = np.maximum(others["low"] - firsts["low"], 0) + 2 * np.maximum(
        firsts["high"] - others["high"], 0
    )

    def of(row: Ints) -> sparse.csr_array:
        return local[(2 * row.astype(int).clip(0)[:, None] + [0, 1]).ravel()]

    def by_column(difference: sparse.csr_array) -> sparse.csr_array:
        return (difference[::2].power(2) + difference[1::2].power(2)).sqrt()

    # With no lower limit, a phasor that is a fraction of the first one is as safe as that.
    own, first = of(others["row"]), of(firsts["row"])
    share = (_dots(own, first) / (_dots(first, first) + 1e-300)).clip(-1, 1)
    share[(others["low"] >= 0) | (abs(others["idle"]) > 0.5)] = 1
    weight = np.where(others["base"] >= 0, others["high"], 0.0)
    gap += abs(others["idle"] - share * firsts["idle"])
    gap += weight * abs(others["idle_base"] - firsts["idle_base"])
    apart = by_column(own - by_phasor(share) @ first)
    apart += by_column(by_phasor(weight) @ (of(others["base"]) - of(firsts["base"])))
    np.maximum.at(groups["gap"], group, 1.001 * gap)
    entries, width = sparse.coo_array(apart), local.shape[1]
    keys, at = np.unique(group[entries.row] * width + entries.col, return_inverse=True)
    most = np.zeros(len(keys))
    np.maximum.at(most, at, 1.001 * entries.data)
    most[most < 1e-14] = 0
    found = sparse.csr_array((most, (2 * (keys // width), keys % width)), (2 * len(groups), width))
    found.eliminate_zeros()
    return groups, found


def _without_held_nodes(
    network: Network, low: Floats, high: Floats
) -> tuple[Floats, Floats, Records]:
    """Take out the limits of voltages that are held, and return the range of each source's shift.

    Such a voltage may lie exactly on its limit, where rounding must not count as a breach.
    """
    topology, low, high = network.topology, low.copy(), high.copy()
    sources = np.zeros(len(topology.source_pu), SOURCE)
    sources["shift"] = -_NO_LIMIT, _NO_LIMIT
    for bus, node in enumerate([] if network.three_phase else topology.node_of_bus.tolist()):
        if 0 <= node < len(sources):
            ends = (
                np.array([low[bus] - 1e-12, high[bus] + 1e-12]) / abs(topology.source_pu[node]) - 1
            )
            for end in np.flatnonzero((ends - sources["shift"][node]) * [1, -1] > 0):
                sources["shift"][node, end] = ends[end]
                sources["numbers"][node, end] = model.N_KINDS * bus + end
            low[bus] = high[bus] = np.nan
        elif node >= 0 and (vm := network.held_vm_pu[node]):
            is_broken = vm < low[bus] - 1e-12 or vm > high[bus] + 1e-12
            low[bus], high[bus] = (low[bus], high[bus]) if is_broken else (np.nan, np.nan)
    return low, high, sources


def _phasors(
    network: Network, low: Floats, high: Floats
) -> tuple[Records, sparse.csr_array, Ints, Ints]:
    """Return a check for each limited phasor and base, and their forms, kinds and phases."""
    records, forms = result_columns(network)
    column = np.repeat(np.arange(len(records)), records["stop"] - records["first"])
    is_ratio, n_voltages = records["mode"][column] == RATIO, network.sizes["bus"] * network.n_phases
    is_base = is_ratio & (np.arange(len(column)) > records["first"][column])
    kind = np.where(column < n_voltages, model.OVER_VOLTAGE, model.OVERLOAD)
    kind[is_ratio] = model.UNBALANCE
    low, high = low[column], high[column]
    scale = np.where(kind == model.OVERLOAD, model.LOADING_TO_PU / high, 1.0)
    scale[is_ratio & ~is_base] = 0.01
    wanted = ~(np.isnan(low) & np.isnan(high)) & (abs(forms).sum(axis=1) > 0)
    forms = sparse.csr_array(sparse.diags_array(np.nan_to_num(scale)) @ forms)[wanted]
    high = np.nan_to_num(high * np.where(is_ratio, 0.01, scale), nan=_NO_LIMIT)

    checks = np.zeros(np.count_nonzero(wanted), CHECK)
    checks["row"] = np.arange(len(checks))
    checks["base"] = np.where((is_ratio & ~is_base)[wanted], np.arange(len(checks)) + 1, -1)
    checks["low"], checks["high"] = np.nan_to_num(low[wanted], nan=-1.0), high[wanted]
    ends = np.column_stack([np.full(len(kind), model.UNDER_VOLTAGE), kind])
    checks["numbers"] = (model.N_KINDS * column[:, None] + ends)[wanted]
    return checks, forms, kind[wanted], (column % network.n_phases * ~is_ratio)[wanted]
