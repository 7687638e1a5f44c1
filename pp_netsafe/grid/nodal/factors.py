"""The factors of a sparse matrix A, by blocks of one place. The elimination is compiled.

Unknowns come in *pairs*, the two parts of a phasor, so an entry is a 2×2 matrix. The factors take
the place of A's entries: L below the blocks on the diagonal, D on them, and U above. They solve
A·x = b in one walk towards the sources and one back:

    z = b + L·z,    x = D·z + U·x.

Along a line without shunts, L and U are the identity, z is the line's current and D its impedance.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.errors import InputError
from pp_netsafe.grid.nodal.order import Order
from pp_netsafe.simd.compiled import inlined, kernel

MAX_ENTRIES = 5_000_000  # that the elimination touches. A radial net has up to 36 for each bus.
# A place's front is its `own` pairs, and those of its later neighbours: `size` in all. From `first`
# on, `Factors.positions` says where each of their size² entries is.
FRONT = np.dtype([("own", "i4"), ("size", "i4"), ("first", "i8")])


class Factors(NamedTuple):
    """A matrix that `eliminate` turns into its factors, in place."""

    fronts: Records  # of FRONT, in the order of elimination
    positions: Ints
    values: Floats  # (entries, 2, 2)
    scratch: Floats  # room for the largest front, and a column for its pivots


class Pattern:
    """The entries that the factors can have. `rank_of_pair` is sorted, as in the `order`."""

    def __init__(self, order: Order, rank_of_pair: Ints) -> None:
        self.rank_of_pair, self.size = rank_of_pair, len(rank_of_pair)
        n_places = len(order.rank)
        own = np.bincount(rank_of_pair, minlength=n_places)
        first_pair = np.append(0, np.cumsum(own))
        members = sparse.csr_array((np.ones(self.size), np.arange(self.size), first_pair))
        fronts = sparse.csr_array(members + order.later @ members).sorted_indices()
        sizes = np.diff(fronts.indptr).astype(np.int64)
        if (n_entries := int(sizes @ sizes)) > MAX_ENTRIES:
            raise InputError(
                f"This net is so large and so meshed that a bound needs {n_entries:,} entries to "
                f"factorise it, and the limit is {MAX_ENTRIES:,}. Split it, or open some loops."
            )
        self.fronts = np.zeros(n_places, FRONT)
        self.fronts["own"], self.fronts["size"] = own, sizes
        self.fronts["first"] = np.cumsum(sizes**2) - sizes**2
        place = np.repeat(np.arange(n_places), sizes**2)
        within = np.divmod(np.arange(n_entries) - self.fronts["first"][place], sizes[place])
        row, column = (fronts.indices[fronts.indptr[place] + i].astype(np.int64) for i in within)
        self._keys, self.positions = np.unique(row * self.size + column, return_inverse=True)
        self.row, self.column = np.divmod(self._keys, self.size)
        # Of each entry: -1 if it belongs to L, 0 if to D, and 1 if to U.
        self.side = np.sign(rank_of_pair[self.column] - rank_of_pair[self.row])

    def find(self, row: Ints, column: Ints) -> Ints:
        """Return the positions of entries."""
        return np.searchsorted(self._keys, row.astype(np.int64) * self.size + column)

    def filled(self, matrix: sparse.sparray) -> Factors:
        """Return a real matrix of this pattern, not yet eliminated."""
        row, column, entries = by_pairs(matrix)
        values, most = np.zeros((len(self.row), 2, 2)), 2 * int(self.fronts["size"].max())
        values[self.find(row, column)] = entries
        return Factors(self.fronts, self.positions, values, np.zeros((most, most + 1)))

    def matrix(self, values: Floats, side: int) -> sparse.csr_array:
        """Return L, D or U as a real matrix."""
        chosen = self.side == side
        first = np.searchsorted(self.row[chosen], np.arange(self.size + 1))
        parts = values[chosen], self.column[chosen], first
        found = sparse.csr_array(sparse.bsr_array(parts, (2 * self.size, 2 * self.size)))
        found.eliminate_zeros()
        return found


def by_pairs(matrix: sparse.sparray) -> tuple[Ints, Ints, Floats]:
    """Return the row, the column and the 2×2 values of a real matrix's entries, sorted."""
    found = sparse.csr_array(matrix).tobsr((2, 2))
    found.sort_indices()
    row = np.repeat(np.arange(matrix.shape[0] // 2), np.diff(found.indptr))
    return row, found.indices.astype(np.int64), found.data


@inlined
def _sweep(front: Floats, n_own: int, size: int) -> None:
    """Do the first `n_own` steps of a Gauss-Jordan inversion, with pivots from among those rows."""
    for step in range(n_own):
        best = step
        for row in range(step + 1, n_own):
            best = row if abs(front[row, step]) > abs(front[best, step]) else best
        front[step, size], inverse = best, 1 / front[best, step]
        front[best, step] = 1.0
        for column in range(size):
            scaled = front[best, column] * inverse
            front[best, column] = front[step, column]
            front[step, column] = scaled
        for row in range(size):
            factor = front[row, step]
            if row != step and factor != 0:
                front[row, step] = 0.0
                for column in range(size):
                    front[row, column] -= factor * front[step, column]
    for step in range(n_own - 1, -1, -1):  # rows were swapped, so swap the inverse's columns back
        other = int(front[step, size])
        for row in range(size * (other != step)):
            front[row, step], front[row, other] = front[row, other], front[row, step]


@kernel
def eliminate(factors: Factors, first: int, stop: int) -> None:
    """Eliminate the places from `first` to `stop`. The later ones are left with the reduced net."""
    fronts, positions, values, front = factors
    for place in range(first, stop):
        own, size, start = fronts[place].own, fronts[place].size, fronts[place].first
        for row in range(2 * size):
            for pair in range(size):
                at = positions[start + (row >> 1) * size + pair]
                front[row, 2 * pair] = values[at, row & 1, 0]
                front[row, 2 * pair + 1] = values[at, row & 1, 1]
        _sweep(front, 2 * own, 2 * size)
        for row in range(2 * size):
            for pair in range(size):
                at = positions[start + (row >> 1) * size + pair]
                sign = -1.0 if row < 2 * own and pair >= own else 1.0
                values[at, row & 1, 0] = sign * front[row, 2 * pair]
                values[at, row & 1, 1] = sign * front[row, 2 * pair + 1]
