"""Sums of 2×2 entries over the rows of a workspace, for values and for their radii. Compiled.

A row holds a phasor of each scenario as a rectangle: its middle (x, y), and the radii by which each
part may differ from that. The sizes of a sum's entries carry the radii along, so the rectangles
that come out hold every phasor that those which went in can give.
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import Lanes, filled, load, store

ROW_FIELDS = ("x", "y", "by_x", "by_y")
# How the two parts of a sum follow those of the row `source`.
TERM = np.dtype([*((name, "f8") for name in ("xx", "xy", "yx", "yy")), ("source", "u4")], True)


class Walk(NamedTuple):
    """A sum for each row of the workspace, and then further sums that are stored nowhere."""

    first: Ints  # (sums + 1,) where the terms of each begin
    terms: Records  # of TERM

    @classmethod
    def of(cls, row: Ints, source: Ints, values: Floats, n_sums: int) -> tuple["Walk", Ints]:
        """Return the sums that have these terms, and the position that each term has got."""
        order, terms = np.lexsort([source, row]), np.zeros(len(row), TERM)
        terms["source"] = source[order]
        terms["xx"], terms["xy"], terms["yx"], terms["yy"] = values[order].reshape(-1, 4).T
        first = np.searchsorted(row[order], np.arange(n_sums + 1))
        return cls(first.astype(np.uint32), terms), np.argsort(order)


@inlined
def middle(walk: Walk, number: int, rows: Records) -> tuple[Lanes, Lanes]:
    """Return the middle of one sum."""
    x = y = x2 = y2 = filled(load(rows[0].x), 0)
    for at in range(walk.first[np.uint64(number)], walk.first[np.uint64(number + 1)]):
        term = walk.terms[np.uint64(at)]
        along, across = load(rows[term.source].x), load(rows[term.source].y)
        x, x2 = x + term.xx * along, x2 + term.xy * across
        y, y2 = y + term.yx * along, y2 + term.yy * across
    return x + x2, y + y2


@inlined
def radii(walk: Walk, number: int, rows: Records) -> tuple[Lanes, Lanes]:
    """Return the radii of one sum."""
    x = y = x2 = y2 = filled(load(rows[0].x), 0)
    for at in range(walk.first[np.uint64(number)], walk.first[np.uint64(number + 1)]):
        term = walk.terms[np.uint64(at)]
        along, across = load(rows[term.source].by_x), load(rows[term.source].by_y)
        x, x2 = x + abs(term.xx) * along, x2 + abs(term.xy) * across
        y, y2 = y + abs(term.yx) * along, y2 + abs(term.yy) * across
    return x + x2, y + y2


@kernel
def walk_middles(walk: Walk, targets: Ints, rows: Records) -> None:
    """Work out the middles of the rows `targets`, in turn."""
    for index in range(len(targets)):
        x, y = middle(walk, targets[index], rows)
        store(rows[targets[index]].x, x)
        store(rows[targets[index]].y, y)


@kernel
def walk_radii(walk: Walk, targets: Ints, rows: Records) -> None:
    """Work out their radii."""
    for index in range(len(targets)):
        x, y = radii(walk, targets[index], rows)
        store(rows[targets[index]].by_x, x)
        store(rows[targets[index]].by_y, y)
