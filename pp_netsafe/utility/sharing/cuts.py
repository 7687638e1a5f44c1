"""The limits as linear rows in the widths of a box, from plain flows at some of its corners.

Each limit is linearised at the corner that is worst for it. On a balanced net, that is where all
draw their most or all their least. On three phases, load on one phase raises the voltage of another,
so each phase is at either end.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats, Ints
from pp_netsafe.grid import solve, sum_at
from pp_netsafe.loads import Sites

_MOST_SLOPES = 12_000_000  # limits × links, which bounds the memory
_CELLS_AT_ONCE = 3_000_000  # results of the flows in one block
_NUDGE = 0.02  # of the mean width that was asked for
_LEAST_USE = 0.3  # of its room. A limit that the box uses less of is left out.


class Pilot(NamedTuple):
    """Scenarios of all other power, by the grid's inputs."""

    middle: Complexes  # (scenarios, inputs)
    half: Complexes  # (inputs,) how far a power of which nothing is known can be from that


class Cuts(NamedTuple):
    """Some limits. Each holds if cost·widths ≤ its room, less a multiple of its deviation."""

    limit: Ints  # as `NetLimits.margins` numbers them
    cost: Floats  # (limits, rows · [below, above]) of margin for each MW
    room: Floats  # with the least box, at the mean load


class Corners:
    """The flows at the corners of boxes that hold a `least` one."""

    def __init__(self, sites: Sites, pilot: Pilot, least: Floats, most: Floats) -> None:
        self._sites, self._least, self._most = sites, least, most
        rows, grid = sites.flexible, sites.grid
        ways = np.array(list(itertools.product((-1, 1), repeat=grid.n_phases)))
        n_links = np.bincount(rows.row)[rows.row]
        is_alone = (n_links == 1) | rows.is_optional
        # (corners, links): the end that each link is at. A row on several phases follows the most.
        self._way = np.where(is_alone, ways[:, rows.connection % 3], np.sign(ways.sum(1))[:, None])
        # What moves as one: a row, or one phase of a row of unknown phase.
        self._mover = np.unique(
            rows.row * 6 + rows.connection * rows.is_optional, return_inverse=True
        )[1]
        self._first_link = np.unique(self._mover, return_index=True)[1]
        phase = np.zeros(grid.n_inputs + 1, int)
        phase[sites.node] = sites.connection % 3
        self._other = pilot.middle.mean(axis=0) + ways[:, phase[:-1]] * pilot.half
        self._kept = np.zeros(0, int)  # the limits of earlier cuts
        self._nudge = _NUDGE * float(most[most > 0].mean())

        at_least = self._inputs(0 * most)
        self._floor = self._margins(at_least)
        # (scenarios, limits): how each margin differs from its mean, with the least box.
        offset = at_least.mean(axis=0) - pilot.middle.mean(axis=0)
        self.swings = self._margins(pilot.middle + offset, np.float32)
        self.swings = self.swings[np.isfinite(self.swings).all(axis=1)]
        self.swings -= self.swings.mean(axis=0) if len(self.swings) else 0
        self.deviation = np.sqrt((self.swings**2).sum(axis=0) / max(len(self.swings), 1))

    def _inputs(self, widths: Floats) -> Complexes:
        """Return the grid's inputs at each corner of the box that has these widths."""
        rows = self._sites.flexible
        ends = rows.by_link(self._least + widths * [-1, 1])
        power = rows.per_mw * np.where(self._way < 0, ends[:, 0], ends[:, 1])
        return self._other + [sum_at(rows.node, one, self._other.shape[1]) for one in power]

    def _margins(self, inputs: Complexes, kind: type = float) -> Floats:
        grid, size, found = self._sites.grid, inputs.shape[1], []
        for some in np.array_split(inputs, 1 + len(inputs) // self._block):
            flow = solve(grid, np.zeros(size, complex), np.arange(size), some.real, some.imag)
            found.append(self._sites.limits.margins(flow).astype(kind))
        return np.vstack(found)

    @property
    def _block(self) -> int:
        grid = self._sites.grid
        return 8 * max(_CELLS_AT_ONCE // (8 * grid.n_phases * sum(grid.sizes.values())), 4)

    def margins(self, widths: Floats) -> Floats:
        """Return each corner's margins at the mean load, or NaN where it has no flow."""
        return self._margins(self._inputs(widths))

    def cuts(self, widths: Floats, margins: Floats, n_deviations: float) -> Cuts:
        """Return the limits that may bind, linearised at the corners that have these `margins`."""
        rows, every, worst = (
            self._sites.flexible,
            np.arange(margins.shape[1]),
            margins.argmin(axis=0),
        )
        # A current may bind both ways, so the opposite corner gets a cut too.
        limit, worst = np.tile(every, 2), np.append(worst, len(margins) - 1 - worst)
        floor = self._floor.min(axis=0)[limit]
        used = floor - margins[worst, limit]
        share = used / np.maximum(floor - n_deviations * self.deviation[limit], 1e-9)
        # A limit that has done its work, and is now far from binding, must not be forgotten.
        share += _LEAST_USE * np.isin(limit, self._kept) * (share > 0.1 * _LEAST_USE)
        chosen = np.flatnonzero((share > _LEAST_USE) & (used > 1e-9))
        chosen = chosen[np.argsort(-share[chosen])[: _MOST_SLOPES // len(self._first_link)]]
        chosen = chosen[np.argsort(worst[chosen], kind="stable")]
        self._kept, limit, worst = limit[chosen], limit[chosen], worst[chosen]

        inputs, link = self._inputs(widths), self._first_link
        ends = rows.by_link(self._least + widths * [-1, 1])[link]
        least = rows.by_link(self._least)[link]
        cost, room = np.zeros((len(limit), len(rows), 2), "f4"), margins[worst, limit]
        for corner in np.unique(worst).tolist():
            own = slice(*np.searchsorted(worst, [corner, corner + 1]))
            slope = self._slopes(corner, inputs[corner], limit[own], margins[corner])
            at = np.where(self._way[corner, link] < 0, ends[:, 0], ends[:, 1])
            below, above = slope.clip(min=0), (-slope).clip(min=0)
            room[own] += below @ (least[:, 0] - at) - above @ (least[:, 1] - at)
            starts = np.flatnonzero(np.diff(rows.row[link], prepend=-1))
            for side, part in enumerate((below, above)):
                is_one_each = len(starts) == len(link)
                cost[own, :, side] = part if is_one_each else np.add.reduceat(part, starts, axis=1)
        return Cuts(limit, cost.reshape(len(limit), 2 * len(rows)), room)

    def _slopes(self, corner: int, inputs: Complexes, limits: Ints, margins: Floats) -> Floats:
        """Return (limits, movers) slopes of margin per MW, by a small step into the box."""
        rows, sites, size = self._sites.flexible, self._sites, len(self._first_link)
        found, step = np.empty((len(limits), size), "f4"), -self._nudge * self._way[corner]
        for first in range(0, size, self._block):
            links = np.flatnonzero((self._mover >= first) & (self._mover < first + self._block))
            power = np.zeros((min(self._block, size - first), len(links)), complex)
            power[self._mover[links] - first, np.arange(len(links))] = (rows.per_mw * step)[links]
            flow = solve(sites.grid, inputs, rows.node[links], power.real, power.imag)
            change = np.nan_to_num(sites.limits.margins(flow, limits) - margins[limits])
            change[abs(change) < 1e-8] = 0  # the flows' own tolerance
            some = slice(first, first + len(power))
            found[:, some] = change.T / step[self._first_link[some]]
        return found
