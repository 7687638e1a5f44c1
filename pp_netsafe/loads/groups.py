"""The devices at each site, sorted into groups whose on-counts the utility tracks apart.

A meter sees only the sum of the fleets at its site. But one device of 8 kW is not two of 4 kW, so
fleets are pooled only if their ratings are alike, or if there are too many to tell apart.

Group k is the first group of site k, and is empty if that site has no devices. The further groups
of all sites follow.
"""

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.errors import InputError, rows
from pp_netsafe.messages import UNKNOWN, FleetReport, FleetTable, as_floats

SHARES = ("w_on", "w_off", "held_off", "held_on")
_ONE_PHASE, _BALANCED, _UNKNOWN_PHASE = range(3)
_ALIKE = 0.2  # the log of a ratio of ratings. The fleets of one preset differ by less.
# What the filters can afford at one site: groups, and combinations of their on-counts. A site may
# also have four combinations for each device, so that two large devices stay apart from many small.
_MOST_GROUPS, _MOST_COMBINATIONS = 3, 256
_SLOWEST_RATE = 1e-6  # a share in a step, below which a report says nothing of the duty


def natural_duty(shares: Floats) -> Floats:
    """Return the share of devices on at which the thermostats switch as many on as off."""
    return (shares[0] + _SLOWEST_RATE / 2) / (shares[0] + shares[1] + _SLOWEST_RATE)


class Groups:
    """The groups of a net. Arrays are (groups,), and ratings are ([p_mw, q_mvar], groups).

    Attributes:
        site, slot: each group's site, and its place among that site's groups.
        n_devices: on three phases, a device of unknown phase is in a group at each phase's site.
        rated, rated_std: of what a device draws at the site while it is on.
        is_unknown_phase: whether each device is at this site only by chance, and else at a twin.
        twin: the first group that has the very same devices, on another phase or on this one.
        n_ways: the number of phases on one of which each device is, or 1 if that is known.
    """

    def __init__(self, fleets: FleetTable, fleet: Ints, site: Ints, n_sites: int) -> None:
        """Each link joins a `fleet` to a `site`. A fleet has one link, or one for each phase."""
        self._fleets = fleets
        self._order: tuple[pd.Index, Ints] | None = None
        kind = np.where(fleets.phase[fleet] == UNKNOWN, _UNKNOWN_PHASE, _BALANCED)
        kind = np.where(np.bincount(fleet, minlength=len(fleets))[fleet] > 1, kind, _ONE_PHASE)
        part = np.where(kind == _BALANCED, 1 / 3, 1.0)
        link, count, rated, std = _with_pairs_split(
            fleets.n_devices[fleet], part * fleets.rated[fleet].T, part * fleets.rated_std[fleet].T
        )
        fleet, site, kind = fleet[link], site[link], kind[link]
        slot = _slots(site, kind, count, rated[0])
        further = np.unique(np.column_stack([site, slot])[slot > 0], axis=0)
        self.site = np.append(np.arange(n_sites), further[:, 0])
        self.slot = np.append(np.zeros(n_sites, int), further[:, 1])
        self.by_slot = np.full((n_sites, self.slot.max(initial=0) + 1), -1)  # -1 for none
        self.by_slot[self.site, self.slot] = np.arange(len(self))
        self._fleet, self._group = fleet, self.by_slot[site, slot]

        self.n_devices = self._sum(count).astype(int)
        weight = count / self.n_devices[self._group]
        self.rated = np.array([self._sum(weight * mean) for mean in rated])
        variance = std**2 + (rated - self.rated[:, self._group]) ** 2
        self.rated_std = np.sqrt([self._sum(weight * each) for each in variance])
        self._power = count * rated[0]
        self.is_unknown_phase = self._sum(kind == _UNKNOWN_PHASE) > 0

        # The groups of a bus's phases have the same devices if they have the same fleets.
        lowest = np.full(len(self), np.inf)
        np.minimum.at(lowest, self._group, 2 * fleet + (np.diff(link, prepend=-1) == 0))
        shared = np.flatnonzero((self._sum(kind == _ONE_PHASE) == 0) & (self.n_devices > 0))
        keys = np.column_stack([lowest, self.n_devices])[shared]
        _, first, same = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        self.twin = np.arange(len(self))
        self.twin[shared] = shared[first[same.ravel()]]
        self.n_ways = np.where(self.is_unknown_phase, np.bincount(self.twin)[self.twin], 1)

    def __len__(self) -> int:
        return len(self.site)

    def _sum(self, by_link: np.ndarray) -> Floats:
        return np.bincount(self._group, by_link, len(self)).astype(float)

    def mean(self, by_fleet: Floats, weight: Floats | None = None) -> Floats:
        """Return each group's mean of its fleets' values, weighted by their power and `weight`."""
        power = self._power if weight is None else self._power * weight[self._fleet]
        return self._sum(power * by_fleet[self._fleet]) / (self._sum(power) + 1e-300)

    def shares(self, report: FleetReport) -> Floats:
        """Return the report's SHARES for each group: (4, groups)."""
        given = [getattr(report, name) for name in SHARES]
        shares = np.empty((len(SHARES), len(self)))
        if any(isinstance(value, pd.Series) for value in given):
            by_fleet = np.array([self.by_fleet(*each) for each in zip(SHARES, given, strict=True)])
            # Each is a share of the devices that are off, or of those that are on.
            duty = natural_duty(by_fleet)
            for row, weight in enumerate((1 - duty, duty, 1 - duty, duty)):
                shares[row] = self.mean(by_fleet[row], weight)
        else:
            shares.T[:] = given
        shares[:2] = np.minimum(shares[:2], 1.0)
        shares[2:] = np.minimum(shares[2:], 1 - shares[:2])
        return shares

    def by_fleet(self, name: str, value: float | pd.Series) -> Floats:
        """Return a report's values in the fleets' order. That order is kept for the next step."""
        if not isinstance(value, pd.Series):
            return np.full(len(self._fleets), float(value))
        if self._order is None or not value.index.equals(self._order[0]):
            at = value.index.get_indexer(self._fleets.index)
            if (at < 0).any():
                absent = rows("tcl", self._fleets.index[at < 0])
                raise InputError(f"{name} has no value for {absent}. Index it like net.tcl.")
            self._order = value.index, at
        return as_floats(value)[self._order[1]]


def _with_pairs_split(count: Ints, rated: Floats, std: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Split each fleet of two unlike devices, whose ratings are its mean plus and less its spread.

    Returns the link that each part comes from, and its number of devices, rating and spread.
    """
    is_split = (count == 2) & (std[0] > _ALIKE / 2 * rated[0]) & (std[0] < rated[0])
    link = np.repeat(np.arange(len(count)), 1 + is_split)
    way = np.where(np.diff(link, prepend=-1), -1, 1) * is_split[link]
    rated = np.maximum(rated[:, link] + way * std[:, link], 0)
    return link, count[link] // (1 + is_split[link]), rated, std[:, link] * (way == 0)


def _slots(site: Ints, kind: Ints, count: Ints, rated: Floats) -> Ints:
    """Return which of its site's groups each link goes to."""
    slot, order = np.zeros(len(site), int), np.lexsort((rated, kind, site))
    _, first, size = np.unique(site[order], return_index=True, return_counts=True)
    for begin, end in zip(first[size > 1], (first + size)[size > 1], strict=True):
        links, used = order[begin:end], 0
        for own in (links[kind[links] != _UNKNOWN_PHASE], links[kind[links] == _UNKNOWN_PHASE]):
            if len(own):
                slot[own] = used + _pooled(kind[own], count[own], rated[own])
                used = slot[own[-1]] + 1
    return slot


def _pooled(kind: Ints, count: Ints, rated: Floats) -> Ints:
    """Return the group of each of some sorted links, having joined the most alike neighbours."""
    starts = np.arange(len(count))
    while len(starts) > 1:
        n = np.add.reduceat(count, starts)
        gaps = abs(np.diff(np.log(np.add.reduceat(count * rated, starts) / n)))
        gaps += 100 * np.diff(kind[starts])  # balanced devices and others join last
        is_small = len(n) <= _MOST_GROUPS and (
            np.prod(n + 1.0) <= max(_MOST_COMBINATIONS, 4 * n.sum())
        )
        if is_small and gaps.min() > _ALIKE:
            break
        starts = np.delete(starts, gaps.argmin() + 1)
    return np.searchsorted(starts, np.arange(len(count)), "right") - 1
