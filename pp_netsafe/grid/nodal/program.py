"""A net's flow as one walk, which both the plain flows and the proof take.

The walk has two parts. The first goes over the Jacobian's factors, from the ports' inputs to their
outputs. The second goes over those of Y, from the ports' currents to whatever else the results
read. Both take time and memory in proportion to the factors' entries.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.grid.nodal.factors import Factors, by_pairs, eliminate
from pp_netsafe.grid.nodal.reduction import Reduction, without_noise
from pp_netsafe.grid.nodal.walk import Walk
from pp_netsafe.simd.compiled import single_precision

# A port's slope G adds −left·G·right to the entry at `position`.
STAMP = np.dtype(
    [("port", "i4"), ("position", "i4"), ("left", "f8", (2, 2)), ("right", "f8", (2, 2))]
)
# A `term` of a wide program's currents is `start`·I, plus left·(entry − idle) for each of its blends.
BLEND = np.dtype(
    [
        ("term", "i4"),
        ("position", "i4"),
        ("start", "f8"),
        ("left", "f8", (2, 2)),
        ("idle", "f8", (2, 2)),
    ]
)


class Jacobian(NamedTuple):
    """What turns the ports' slopes into factors, and where in the walk those go."""

    factors: Factors
    reduced: Floats  # the values that the factors start from
    first_place: int  # of the core
    stamps: Records  # of STAMP
    entries: Ints  # (the core's entries, 2) each one's position in the factors, and its term or -1
    blends: Records  # of BLEND, in the order of their terms


class Program(NamedTuple):
    """The walk's rows begin with the ports' w − G·y and the shifts. The results' sums come last."""

    ports: Records  # of ports.PORT: those that can carry power
    slopes: Ints  # (ports,) the term of the walk that is each one's G
    walk: Walk
    sizes: Walk  # for the radii
    jacobian: Jacobian
    centre: Complexes  # as in `centre`
    idle_centre: Complexes  # with no load
    source_inputs: Ints
    first_output: int  # the row at which the ports' outputs begin. They end the walk's first part.
    n_rows: int
    depth: int  # at least half the roundings between an input and any sum that it enters
    physical: Ints  # the rows that hold voltages and currents, whatever the slopes G are

    @classmethod
    def of(cls, core: Reduction, sums: sparse.csr_array, *, is_wide: bool = False) -> "Program":
        """Return the program with no load, for results that are `sums` as in `Phasors`.

        One that `is_wide` takes its currents from the Jacobian's factors too. That has more terms,
        but does not lose that a port's current falls as its own voltage rises.
        """
        ports, n_given, n_core = core.ports, core.given.shape[1] // 2, len(core.rank_of_pair)
        at = _Rows(*np.cumsum([n_given, len(ports), n_core, n_given, *[n_core] * 3]).tolist())
        walk, entries, slopes, turn, blends = _lay_out_walk(core, at, sums, is_wide)
        physical = np.append(turn[at.outputs : at.gathered], turn[at.voltages : at.stop])
        no_slope = ports["start"] * (ports["vm"] == 0)  # with no power, G is 0 at these outputs
        centre = np.concatenate([ports["start"], no_slope, np.zeros(len(ports))])
        return cls(
            ports, slopes, walk, walk.sizes(),
            Jacobian(core.factors, core.reduced, core.first_place, _stamps(core), entries, blends),
            centre, centre, np.arange(core.n_inputs - n_given + len(ports), core.n_inputs),
            int(turn[at.outputs]) if len(ports) else n_given, int(turn[at.stop]),
            _depth(core, np.append(np.diff(walk.first).astype(int), 0)[turn], at),
            np.sort(physical[physical >= 0]).astype(np.uint32),
        )  # fmt: skip

    def copy(self, *, is_single: bool = False) -> "Program":
        """Return a program whose centre can be moved without changing this one."""
        ports, terms = (
            one.astype(single_precision(one.dtype) if is_single else one.dtype)
            for one in (self.ports, self.walk.terms)
        )
        factors, walk = self.jacobian.factors, Walk(self.walk.first, terms)
        factors = factors._replace(values=factors.values.copy(), scratch=factors.scratch.copy())
        return self._replace(
            ports=ports, walk=walk, sizes=walk.sizes(), centre=self.centre.copy(),
            jacobian=self.jacobian._replace(factors=factors),
        )  # fmt: skip


class _Rows(NamedTuple):
    """Where each kind of row begins, after the inputs and the shifts, until they get their turn."""

    outputs: int  # y
    gathered: int  # z of the Jacobian's factors
    currents: int  # w, and the shifts again
    voltages: int  # x
    flows: int  # z of Y's factors
    components: int  # x again, by sequence
    stop: int


def _lay_out_walk(
    core: Reduction, at: _Rows, sums: sparse.csr_array, is_wide: bool
) -> tuple[Walk, Ints, Ints, Ints, Records]:
    """Return the walk, `Jacobian.entries`, `Program.slopes`, each row's turn, and the blends."""
    parts = [
        (at.gathered, 0, core.given),
        (at.outputs, at.voltages, core.outputs),
        (at.currents, 0, sparse.eye_array(core.given.shape[1])),
        (at.stop, at.voltages, sums),
    ]
    if not is_wide:
        parts += [(at.flows, at.currents, core.given), (at.flows, at.flows, core.lower)]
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
    upper = np.flatnonzero((side >= 0) & is_wide)
    start = 1.0 * (pattern.row == pattern.column)[entry[upper]]
    terms.append(
        (row[upper] - at.voltages + at.flows, source[upper], start[:, None, None] * np.eye(2))
    )
    terms.append((row, source, core.factors.values[entry]))
    terms.append((at.currents + port, at.outputs + port, np.zeros((len(port), 2, 2))))
    row, source, values = map(np.concatenate, zip(*terms, strict=True))
    turn = _turns(row, source, at, at.stop + sums.shape[0] // 2)
    is_kept = (turn[row] >= 0) & (turn[source] >= 0)
    row, n_sums = turn[row], int(turn.max())
    position = np.full(len(row), -1)
    walk, position[is_kept] = Walk.of(row[is_kept], turn[source[is_kept]], values[is_kept], n_sums)
    _, of_flows, of_entries, of_slopes = np.split(
        position, len(row) - np.cumsum([len(port), len(entry), len(upper)])[::-1]
    )
    blends = _blends(core, entry[upper], of_flows)
    return walk, np.column_stack([entry, of_entries]), of_slopes.astype(np.uint32), turn, blends


def _blends(core: Reduction, entry: Ints, term: Ints) -> Records:
    """Return how the currents z = D₀⁻¹·(x − U₀·x) follow the Jacobian's D and U, entry by entry."""
    pattern, idle = core.pattern, core.factors.values
    entry, term = entry[term >= 0], term[term >= 0]
    if not len(entry):
        return np.zeros(0, BLEND)
    pivots = core.factors._replace(values=idle * (pattern.side == 0)[:, None, None])
    eliminate(pivots, core.first_place, len(pattern.fronts))
    place = pattern.rank_of_pair[pattern.row[entry]]
    one = np.repeat(np.arange(len(entry)), pattern.fronts["own"][place])
    pair = (
        np.searchsorted(pattern.rank_of_pair, place)[one]
        + np.arange(len(one))
        - np.searchsorted(one, one)
    )
    blends, row, column = (
        np.zeros(len(one), BLEND),
        pattern.row[entry[one]],
        pattern.column[entry[one]],
    )
    blends["term"], blends["start"], blends["position"] = (
        term[one],
        row == column,
        pattern.find(pair, column),
    )
    blends["left"], blends["idle"] = (
        pivots.values[pattern.find(row, pair)],
        idle[blends["position"]],
    )
    return blends


def _turns(row: Ints, source: Ints, at: _Rows, n_sums: int) -> Ints:
    """Return the position of each sum in the walk, or -1 if it is always 0 or nothing reads it.

    There is one more for the end. The first part has only what the ports' outputs need.
    """
    reads = sparse.csr_array((np.ones(len(row)), (row, source)), (n_sums + 1, n_sums + 1))
    given, outputs = np.arange(at.outputs), np.arange(at.outputs, at.gathered)
    currents, ends = np.arange(at.currents, at.voltages), np.arange(at.stop, n_sums + 1)
    is_live = _reached(reads.T, given)
    is_first = _reached(reads, np.append(outputs, 0)) & is_live
    is_second = _reached(reads, ends) & is_live & ~is_first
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


def _reached(graph: sparse.sparray, starts: Ints) -> Bools:
    """Return the rows that a path of entries, from row to column, leads to from any of `starts`."""
    return np.isfinite(csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True))


def _stamps(core: Reduction) -> Records:
    """Return where each port's slope enters the Jacobian A − B·G·C."""
    (row, port, left), (seen, column, right) = by_pairs(core.given), by_pairs(core.outputs)
    first, stop = (np.searchsorted(seen, port, side) for side in ("left", "right"))
    one = np.repeat(np.arange(len(port)), stop - first)
    other = first[one] + np.arange(len(one)) - np.searchsorted(one, one)
    stamps = np.zeros(len(one), STAMP)
    stamps["port"], stamps["left"], stamps["right"] = port[one], left[one], right[other]
    stamps["position"] = core.pattern.find(
        row[one] + core.first_pair, column[other] + core.first_pair
    )
    return stamps


def _depth(core: Reduction, n_terms: Ints, at: _Rows) -> int:
    """Return `Program.depth`: the terms of all sums on the longest way to a source and back."""
    there_and_back = n_terms[at.gathered : at.currents] + n_terms[at.voltages : at.flows] + 4
    own = np.zeros(len(core.pattern.fronts), int)
    np.maximum.at(own, core.rank_of_pair, there_and_back)
    above, later = own.tolist(), core.order.later
    first, others = later.indptr.tolist(), later.indices.tolist()
    for index in range(len(above) - 1, core.first_place - 1, -1):
        above[index] += max((above[i] for i in others[first[index] : first[index + 1]]), default=0)
    return max(above) + int(n_terms.max()) + 16
