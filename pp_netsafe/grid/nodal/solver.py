"""The nodal solver as a `MarginSolver`: the walk over a net's factors, and its checks.

The walk has two parts. The first goes over the Jacobian's factors, from the ports' inputs to the
core's voltages and the ports' outputs. The second goes over those of Y, from the ports' currents to
whatever else the checks read. Both take time and memory in proportion to the factors' entries.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.grid import model
from pp_netsafe.grid.model import MarginBuffers
from pp_netsafe.grid.nodal import centre, enclosure
from pp_netsafe.grid.nodal.batch import equations_near
from pp_netsafe.grid.nodal.checks import lay_out_checks
from pp_netsafe.grid.nodal.equations import reached
from pp_netsafe.grid.nodal.factors import by_pairs
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.reduction import Reduction, without_noise
from pp_netsafe.grid.nodal.walk import Walk
from pp_netsafe.simd.compiled import lane_floats, single_precision


class NodalSolver(NamedTuple):
    """A net and its limits, with the walk all in double precision or all in single."""

    ports: Records  # of ports.PORT: those that can carry power
    slopes: Ints  # (ports,) the term of the walk that is each one's G
    walk: Walk
    sizes: Walk  # for the radii
    checks: Records  # these three as in `checks.Checks`
    groups: Records
    sources: Records
    jacobian: centre.Jacobian
    centre: Complexes
    idle_voltage: Complexes  # the centre with no load
    rounding: float  # of one operation
    blur: float  # of the longest chain of sums, as a share of the inputs' sizes
    n_inputs: int
    first_output: int  # the row at which the ports' outputs begin. They end the walk's first part.
    n_rows: int

    find_margins = staticmethod(enclosure.enclose)  # type: ignore[misc]
    mean_voltage = staticmethod(centre.find_centre)  # type: ignore[misc]
    set_centre = staticmethod(centre.move_centre)  # type: ignore[misc]

    def new_buffers(self) -> MarginBuffers:
        is_single, n_ports = self.walk.terms["xx"].dtype == np.float32, len(self.ports)
        found = model.margin_buffers(self.n_inputs, self.n_inputs, is_single=is_single)
        sizes = *[self.n_rows] * 2, *[n_ports] * 3
        rows = (lane_floats(size, "x", "y", is_single=is_single) for size in sizes)
        return found._replace(progress=enclosure.Work(found.progress, *rows))


class _Rows(NamedTuple):
    """Where each kind of row begins before they are put in turn, after the ports' inputs and the shifts."""

    outputs: int  # y
    gathered: int  # z of the Jacobian's factors
    currents: int  # w, and the shifts again
    voltages: int  # x
    flows: int  # z of Y's factors
    components: int  # x again, by sequence
    stop: int


def nodal_solvers(
    network: Network, usual: Complexes, active: Bools, low: Floats, high: Floats
) -> tuple[NodalSolver, NodalSolver]:
    """Return the solver in single and in double precision, for inputs like the `usual` ones.

    Only the `active` inputs carry power. `low` and `high` limit the `result_columns`, or are NaN.
    """
    equations = equations_near(network, usual)
    used = np.flatnonzero(active[: len(network.held_vm_pu)] | (network.held_vm_pu > 0))
    core, ports = Reduction(network, equations, used), equations.ports[used]
    ports["idle"], idle = core.idle_outputs, equations.idle[: 2 * network.n_nodes].view(complex)
    checks, groups, sources, sums = lay_out_checks(network, core, idle, low, high)
    n_given, n_core = len(used) + len(sources), len(core.rank_of_pair)
    at = _Rows(*np.cumsum([n_given, len(used), n_core, n_given, n_core, n_core, n_core]).tolist())
    walk, entries, slopes, row_of = _lay_out_walk(core, at, sums)
    n_rows = int(row_of[at.stop])
    checks["row"] += n_rows
    checks["base"] += n_rows * (checks["base"] >= 0)
    groups["row"] += n_rows
    no_slope = ports["start"] * (ports["vm"] == 0)  # with no power, G is 0 at these outputs
    idle_centre = np.concatenate([ports["start"], no_slope, np.zeros(len(used))])
    jacobian = centre.Jacobian(core.factors, core.reduced, core.first_place, _stamps(core), entries)
    depth = _depth(core, np.append(np.diff(walk.first).astype(int), 0)[row_of], at)

    def solver(rounding: float, *records: Records) -> NodalSolver:
        ports, terms, *limits = records
        own = jacobian._replace(factors=core.factors._replace(
            values=core.factors.values.copy(), scratch=core.factors.scratch.copy()
        ))  # fmt: skip
        own_walk = Walk(walk.first, terms)
        return NodalSolver._make([
            ports, slopes, own_walk, own_walk.sizes(), *limits, own,
            idle_centre.copy(), idle_centre, rounding, depth * rounding, network.n_inputs,
            int(row_of[at.outputs]) if len(used) else n_given, n_rows,
        ])  # fmt: skip

    records = ports, walk.terms, checks, groups, sources
    single = (one.astype(single_precision(one.dtype)) for one in records)
    return solver(2.0**-23, *single), solver(2.0**-46, *records)


def _lay_out_walk(
    core: Reduction, at: _Rows, sums: sparse.csr_array
) -> tuple[Walk, Ints, Ints, Ints]:
    """Return the walk with no load, `Jacobian.entries`, `NodalSolver.slopes`, and each row's turn."""
    parts = [
        (at.gathered, 0, core.given),
        (at.outputs, at.voltages, core.outputs),
        (at.currents, 0, sparse.eye_array(core.given.shape[1])),
        (at.flows, at.currents, core.given),
        (at.flows, at.flows, core.lower),
        (at.stop, at.voltages, sums),
    ]
    if sums.nnz and sums.indices.max() >= 2 * (at.components - at.voltages):
        turn = core.from_sequences()
        parts.append((at.components, at.flows, without_noise(turn.T @ core.diagonal)))
        parts.append((at.components, at.components, without_noise(turn.T @ core.upper @ turn)))
    fixed = [(row, column, *by_pairs(matrix)) for row, column, matrix in parts]
    terms = [(row + own_row, column + own, values) for row, column, own_row, own, values in fixed]

    pattern, first = core.pattern, core.first_pair
    entry = np.flatnonzero((pattern.row >= first) & (pattern.column >= first))
    side, port = pattern.side[entry], np.arange(at.gathered - at.outputs)
    row = pattern.row[entry] - first + np.where(side < 0, at.gathered, at.voltages)
    source = pattern.column[entry] - first + np.where(side > 0, at.voltages, at.gathered)
    terms.append((row, source, core.factors.values[entry]))
    terms.append((at.currents + port, at.outputs + port, np.zeros((len(port), 2, 2))))
    row, source, values = map(np.concatenate, zip(*terms, strict=True))
    row_of = _turns(row, source, at, at.stop + sums.shape[0] // 2)
    is_kept = (row_of[row] >= 0) & (row_of[source] >= 0)
    row, n_sums = row_of[row], int(row_of.max())
    position = np.full(len(row), -1)
    walk, position[is_kept] = Walk.of(
        row[is_kept], row_of[source[is_kept]], values[is_kept], n_sums
    )
    of_entries, of_slopes = np.split(position[len(row) - len(entry) - len(port) :], [len(entry)])
    return walk, np.column_stack([entry, of_entries]), of_slopes.astype(np.uint32), row_of


def _turns(row: Ints, source: Ints, at: _Rows, n_sums: int) -> Ints:
    """Return the position of each sum in the walk, or -1 if it is always 0 or nothing reads it.

    There is one more for the end. The first part has only what the ports' outputs need.
    """
    reads = sparse.csr_array((np.ones(len(row)), (row, source)), (n_sums + 1, n_sums + 1))
    given, outputs = np.arange(at.outputs), np.arange(at.outputs, at.gathered)
    currents, ends = np.arange(at.currents, at.voltages), np.arange(at.stop, n_sums + 1)
    is_live = reached(reads.T, given)
    is_first = reached(reads, np.append(outputs, 0)) & is_live
    is_second = reached(reads, ends) & is_live & ~is_first
    core = np.arange(at.flows - at.voltages)
    jacobian = np.concatenate([at.gathered + core, at.voltages + core[::-1]])
    admittance = np.concatenate([at.flows + core, at.components + core[::-1]])
    in_turn = np.concatenate([
        given, jacobian[is_first[jacobian]], outputs, jacobian[is_second[jacobian]], currents,
        admittance[is_second[admittance]], ends,
    ])  # fmt: skip
    found = np.full(n_sums + 1, -1)
    found[in_turn] = np.arange(len(in_turn))
    return found


def _stamps(core: Reduction) -> Records:
    """Return where each port's slope enters the Jacobian A − B·G·C."""
    (row, port, left), (seen, column, right) = by_pairs(core.given), by_pairs(core.outputs)
    first, stop = (np.searchsorted(seen, port, side) for side in ("left", "right"))
    one = np.repeat(np.arange(len(port)), stop - first)
    other = first[one] + np.arange(len(one)) - np.searchsorted(one, one)
    stamps = np.zeros(len(one), centre.STAMP)
    stamps["port"], stamps["left"], stamps["right"] = port[one], left[one], right[other]
    stamps["position"] = core.pattern.find(
        row[one] + core.first_pair, column[other] + core.first_pair
    )
    return stamps


def _depth(core: Reduction, n_terms: Ints, at: _Rows) -> int:
    """Return at least half the number of roundings between an input and any sum that it enters."""
    there_and_back = n_terms[at.gathered : at.currents] + n_terms[at.voltages : at.flows] + 4
    own = np.zeros(len(core.pattern.fronts), int)
    np.maximum.at(own, core.rank_of_pair, there_and_back)
    above, later = own.tolist(), core.order.later
    first, others = later.indptr.tolist(), later.indices.tolist()
    for index in range(len(above) - 1, core.first_place - 1, -1):
        above[index] += max((above[i] for i in others[first[index] : first[index + 1]]), default=0)
    return max(above) + int(n_terms.max()) + 16
