"""Operating envelopes as a flexibility: nested boxes of power, beside fleets under set commands.

The least box has the size −1. From there each side grows in proportion to a *shape*, which it has
at the size 0, until it has all that was asked for. From the size 1/2 on, the rest is added evenly.
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.loads import FlexibleRows
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import larger, load, smaller, store
from pp_netsafe.utility.flexibility.base import add_flexible_power, set_sizes
from pp_netsafe.utility.flexibility.broadcast import Broadcast
from pp_netsafe.utility.sampling import DrawBuffers

# Of one link: its input, its p and q per MW, and below and above its `Family`.
LINK = np.dtype(
    [
        ("node", "i8"), ("p", "f8"), ("q", "f8"), ("is_optional", "?"), ("least", "f8", (2,)),
        ("shape", "f8", (2,)), ("most", "f8", (2,)),
    ],
    align=True,
)  # fmt: skip


@inlined
def _width(shape: float, most: float, size: float) -> float:
    grown = smaller(shape * (1 + smaller(size, 0.5)), most)
    return grown + (most - grown) * larger(2 * size - 1, 0.0)


class Family(NamedTuple):
    """Nested boxes. Each field is (rows, [below, above]), in MW of consumption."""

    least: Floats  # the least box
    shape: Floats  # the widths beyond it
    most: Floats  # the widths of the largest

    def box(self, size: float) -> Floats:
        """Return the box of one size."""
        pairs = zip(self.shape.ravel().tolist(), self.most.ravel().tolist(), strict=True)
        widths = np.reshape([_width(*pair, size) for pair in pairs], (-1, 2))
        return self.least + widths * [-1, 1]


class Buffers(NamedTuple):
    """One thread's working memory."""

    thresholds: Records  # the fleets'
    ranges: Floats  # (links, [middle, half-width]) in MW


@kernel
def _set_sizes(boxes: "Boxes", buffers: Buffers, low: float, high: float) -> None:
    set_sizes(boxes.fleets, buffers.thresholds, boxes.u_min, boxes.u_max)
    for index in range(len(boxes.links)):
        link = boxes.links[index]
        least = link.least[0] - _width(link.shape[0], link.most[0], high)
        most = link.least[1] + _width(link.shape[1], link.most[1], high)
        if link.is_optional:
            least, most = smaller(least, 0.0), larger(most, 0.0)
        buffers.ranges[index, 0], buffers.ranges[index, 1] = (least + most) / 2, (most - least) / 2


@kernel
def _add_flexible_power(
    boxes: "Boxes", buffers: Buffers, words: Ints, drawn: DrawBuffers, block: Records,
    spread: Records,
) -> None:  # fmt: skip
    add_flexible_power(boxes.fleets, buffers.thresholds, words, drawn, block, spread)
    for index in range(len(boxes.links)):
        link, middle, half = boxes.links[index], buffers.ranges[index, 0], buffers.ranges[index, 1]
        power, width = block[link.node], spread[link.node]
        store(power.p, load(power.p) + middle * link.p)
        store(power.q, load(power.q) + middle * link.q)
        store(width.p, load(width.p) + half * abs(link.p))
        store(width.q, load(width.q) + half * abs(link.q))


class Boxes(NamedTuple):
    """A `Family`, and fleets that may get any command in a range. It is a `Flexibility`."""

    links: Records  # of LINK: those that are supplied
    fleets: Broadcast
    u_min: float
    u_max: float

    n_ticks = 1024  # type: ignore[misc]
    set_sizes = staticmethod(_set_sizes)  # type: ignore[misc]
    add_flexible_power = staticmethod(_add_flexible_power)  # type: ignore[misc]

    @classmethod
    def of(
        cls, rows: FlexibleRows, family: Family, fleets: Broadcast, commands: tuple[float, float]
    ) -> "Boxes":
        """Lay a family out."""
        links = np.zeros(len(rows.row), LINK)
        links["node"], links["is_optional"] = rows.node, rows.is_optional
        links["p"], links["q"] = rows.per_mw.real, rows.per_mw.imag
        links["least"], links["shape"], links["most"] = (part[rows.row] for part in family)
        return cls(links[rows.node >= 0], fleets, *map(float, commands))  # type: ignore[call-arg]

    @property
    def n_words(self) -> int:
        """Those of the fleets. A box draws nothing."""
        return self.fleets.n_words

    @property
    def work(self) -> int:
        """Eight links cost about as much as a node."""
        return self.fleets.work + len(self.links) // 8

    def new_buffers(self) -> Buffers:
        """Return room for the fleets' thresholds and the links' ranges."""
        return Buffers(self.fleets.new_buffers(), np.zeros((len(self.links), 2)))
