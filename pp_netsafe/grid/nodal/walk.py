"""Sums of 2×2 entries over the rows of a workspace. Compiled.

The proof holds each phasor as a rectangle: a middle, and a radius for each of its two parts. The
middles go through the sums, and the radii through the sums of the entries' sizes. The rectangles
that come out then hold every phasor that those which went in can give.
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import Lanes, filled, load, store

# How the two parts of a sum follow those of the row `source`.
TERM = np.dtype([*((name, "f8") for name in ("xx", "xy", "yx", "yy")), ("source", "u4")], True)
_ONE = np.uint64(1)


class Walk(NamedTuple):
    """Sum i gives row i of the workspace, from earlier rows. Further sums are stored nowhere."""

    first: Ints  # (sums + 1,) where the terms of each begin
    terms: Records  # of TERM

    @classmethod
    def of(cls, row: Ints, source: Ints, values: Floats, n_sums: int) -> tuple["Walk", Ints]:
        """Return the sums that have these terms, and the position that each term has got."""
        order, terms = np.lexsort([source, row]), np.zeros(len(row), TERM)
        terms["source"] = source[order]
        terms["xx"], terms["xy"], terms["yx"], terms["yy"] = values[order].reshape(-1, 4).T
        first = np.searchsorted(row[order], np.arange(n_sums + 1))
        return cls(first.astype(np.uint64), terms), np.argsort(order)

    def sizes(self) -> "Walk":
        """Return the walk for the radii."""
        terms = self.terms.copy()
        for name in ("xx", "xy", "yx", "yy"):
            terms[name] = abs(terms[name])
        return Walk(self.first, terms)


@inlined
def pair(row: Records) -> tuple[Lanes, Lanes]:
    """Return the two parts of a row."""
    return load(row.x), load(row.y)


@inlined
def put(row: Records, x: Lanes, y: Lanes) -> None:
    """Set the two parts of a row."""
    store(row.x, x)
    store(row.y, y)


@inlined
def summed(walk: Walk, number: int, rows: Records) -> tuple[Lanes, Lanes]:
    """Return one sum."""
    x = y = x2 = y2 = filled(load(rows[0].x), 0)
    at, stop = walk.first[np.uint64(number)], walk.first[np.uint64(number) + _ONE]
    while at != stop:
        term = walk.terms[at]
        along, across = pair(rows[term.source])
        x, x2 = x + term.xx * along, x2 + term.xy * across
        y, y2 = y + term.yx * along, y2 + term.yy * across
        at += _ONE
    return x + x2, y + y2


@kernel
def run(walk: Walk, first: int, stop: int, rows: Records) -> None:
    """Work out the rows from `first` to `stop`, in turn."""
    for number in range(first, stop):
        x, y = summed(walk, number, rows)
        put(rows[np.uint64(number)], x, y)
