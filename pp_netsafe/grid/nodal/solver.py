"""The nodal solver as a `MarginSolver`: the net's response to each port, as one table.

A proof over a range of power needs the size of each entry of Y⁻¹, which the sparse factors do not
give. So they are used once, to tabulate the ports' outputs and the limited phasors.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.errors import InputError
from pp_netsafe.grid import model
from pp_netsafe.grid.model import MarginBuffers
from pp_netsafe.grid.nodal import enclosure
from pp_netsafe.grid.nodal.batch import equations_near
from pp_netsafe.grid.nodal.columns import RATIO, result_columns
from pp_netsafe.grid.nodal.equations import in_reals
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.simd.compiled import single_precision

MAX_ENTRIES = 6_000_000
_NO_LIMIT = 10.0
# How far a row may differ from its group's first, as a share of the largest row of its kind.
_GROUP_WIDTH = 0.04


class NodalSolver(NamedTuple):
    """A net and its limits, all in double precision or all in single."""

    ports: Records  # of equations.PORT: those that can carry power
    table: Records  # (ports and phasors, ports and sources and 1) of enclosure.ENTRY
    checks: Records  # of enclosure.CHECK
    groups: Ints  # (groups + 1,) the first check of each
    differences: Floats  # (groups, columns) the most that a margin differs from its group's first
    sources: Records  # of enclosure.SOURCE
    centre: Complexes  # (2, ports) the outputs that iterations start from: now, and at first
    rounding: float
    n_inputs: int

    find_margins = staticmethod(enclosure.enclose)  # type: ignore[misc]
    mean_voltage = staticmethod(enclosure.average_outputs)  # type: ignore[misc]
    set_centre = staticmethod(enclosure.move_centre)  # type: ignore[misc]

    @property
    def idle_voltage(self) -> Complexes:
        return self.centre[1]

    def new_buffers(self) -> MarginBuffers:
        is_single, size = self.centre.dtype == np.complex64, self.n_inputs + self.table.shape[1]
        return model.margin_buffers(size, size + 2 * len(self.ports), is_single=is_single)


def nodal_solvers(
    network: Network, usual: Complexes, active: Bools, low: Floats, high: Floats
) -> tuple[NodalSolver, NodalSolver]:
    """Return the solver in single and in double precision, for inputs like the `usual` ones.

    Only the `active` inputs carry power. `low` and `high` limit the `result_columns`, or are NaN.
    """
    equations, n_ports = equations_near(network, usual), len(network.held_vm_pu)
    used = np.flatnonzero(active[:n_ports] | (network.held_vm_pu > 0))
    low, high, sources = _without_held_nodes(network, low, high)
    checks, forms, kind = _checks(network, low, high)
    n_columns, n_rows = len(used) + len(sources) + 1, len(used) + forms.shape[0]
    if max(n_rows, network.n_nodes) * n_columns > MAX_ENTRIES:
        raise InputError(
            f"On this net a bound needs a table of {n_rows:,} voltages and currents by "
            f"{len(used):,} loads, and the limit is {MAX_ENTRIES:,} entries. Split the net at its "
            "transformers, or switch some limits off."
        )
    pairs = (2 * used[:, None] + [0, 1]).ravel()
    response: Floats = np.zeros((len(equations.order), n_columns, 2))
    solved = equations.solve(np.append(pairs, np.arange(2 * n_ports, equations.given.shape[1])))
    response[:, : len(used)] = solved[:, : len(pairs)].reshape(len(solved), -1, 2)
    response[:, len(used) :, 0] = solved[:, len(pairs) :]
    response = response.reshape(len(solved), -1)
    # Each phasor is seen in the frame of the voltage at the node that it depends on most.
    idle = response[: 2 * network.n_nodes, -2].copy().view(complex)
    frame = np.exp(-1j * np.angle(idle[abs(forms).argmax(axis=1)] if len(checks) else idle[:0]))
    phasors = in_reals(sparse.diags_array(frame) @ forms) @ response[: 2 * network.n_nodes]
    rows = np.vstack([equations.outputs[pairs] @ response, phasors]).reshape(-1, 2, n_columns, 2)
    table = np.ascontiguousarray(rows.transpose(0, 2, 1, 3)).reshape(-1, n_columns, 4)
    checks["row"] += len(used)
    checks["base"] += len(used) * (checks["base"] >= 0)
    groups, differences = _grouped(table, checks, kind)

    ports = equations.ports[used]
    parts = (ports, table.view(enclosure.ENTRY)[..., 0], checks, groups, differences, sources)
    single = [p.astype(single_precision(p.dtype)) if p.dtype.names else p for p in parts]
    centre = np.array([ports["start"]] * 2)
    return (
        NodalSolver._make([*single, centre.astype("c8"), 2.0**-23, network.n_inputs]),
        NodalSolver._make([*parts, centre, 2.0**-46, network.n_inputs]),
    )


def _without_held_nodes(
    network: Network, low: Floats, high: Floats
) -> tuple[Floats, Floats, Records]:
    """Take out the limits of voltages that are held, and return the range of each source's shift.

    Such a voltage may lie exactly on its limit, where rounding must not count as a breach.
    """
    topology, low, high = network.topology, low.copy(), high.copy()
    sources = np.zeros(len(topology.source_pu), enclosure.SOURCE)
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


def _checks(network: Network, low: Floats, high: Floats) -> tuple[Records, sparse.csr_array, Ints]:
    """Return the checks, with neighbours in the net side by side, and their phasors and kinds."""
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

    checks = np.zeros(np.count_nonzero(wanted), enclosure.CHECK)
    checks["row"] = np.arange(len(checks))
    checks["base"] = np.where(is_ratio[wanted], checks["row"] + 1, -1)
    checks["low"], checks["high"] = np.nan_to_num(low[wanted], nan=-1.0), high[wanted]
    ends = np.column_stack([np.full(len(kind), model.UNDER_VOLTAGE), kind])
    checks["numbers"] = (model.N_KINDS * column[:, None] + ends)[wanted]
    if not len(checks):
        return checks, forms, kind[wanted]
    last_node = np.maximum.reduceat(forms.indices, forms.indptr[:-1])
    phase, kind = (column % network.n_phases * ~is_ratio)[wanted], kind[wanted]
    order = np.lexsort([last_node // network.n_phases, phase, kind])
    order = order[~is_base[wanted][order]]
    return checks[order], forms, kind[order]


def _grouped(table: Floats, checks: Records, kind: Ints) -> tuple[Ints, Floats]:
    """Return runs of checks that are nearly alike, and how far their margins can differ."""
    size = np.array([abs(table[row, :-1]).max(axis=1).sum() for row in checks["row"]])
    width = {one: _GROUP_WIDTH * size[kind == one].max() for one in set(kind.tolist())}
    firsts: list[int] = []
    differences: list[Floats] = []
    for index, check in enumerate(checks):
        if firsts and kind[index] == kind[firsts[-1]]:
            gap = _difference(table, check, checks[firsts[-1]])
            if gap[:-1].sum() <= width[kind[index]] and gap[-1] <= 0.005:
                np.maximum(differences[-1], gap, out=differences[-1])
                continue
        firsts.append(index)
        differences.append(np.zeros(table.shape[1]))
    found = np.reshape(differences, (len(firsts), table.shape[1]))
    return np.array([*firsts, len(checks)]), 1.001 * found


def _difference(table: Floats, check: Records, first: Records) -> Floats:
    """Return by how much two checks' margins can differ, per unit of |w| at each column."""

    def apart(one: int, other: int) -> Floats:
        """Only sizes count, so a phasor may be compared with the other's opposite."""
        gaps = [table[one] + sign * table[other] for sign in (-1, 1)]
        sizes = [np.maximum(np.hypot(g[:, 0], g[:, 2]), np.hypot(g[:, 1], g[:, 3])) for g in gaps]
        return min(sizes, key=np.sum)

    gap = apart(check["row"], first["row"])
    if check["base"] >= 0:
        gap += first["high"] * apart(check["base"], first["base"])
    gap[-1] += max(abs(check["low"] - first["low"]), 2 * abs(check["high"] - first["high"]))
    return gap
