"""The paper's flexibility: thermostats that obey one broadcast command u, which is its size.

Each scenario has drawn every group's on-count now. This adds the switching (6, 7) that gives the
next on-count (8), and the fleets' power (5).
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.loads import Sites
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import filled, load
from pp_netsafe.utility.estimation import Outlook
from pp_netsafe.utility.flexibility import devices
from pp_netsafe.utility.flexibility.phases import tie_phases
from pp_netsafe.utility.sampling import (
    SPARE,
    DrawBuffers,
    Forecast,
    add_range,
    first_free_word,
    site_bits,
)

_EFFECT = np.array([[1], [-1], [-1], [1]])  # of each of the report's shares on the next step's load
# The ratings' noise is near enough to normal for so many devices, if the ratings' deviation is less
# than this share of their mean.
_MANY, _ALIKE = 12, 0.2


@kernel
def _set_sizes(broadcast: "Broadcast", thresholds: Records, low: float, high: float) -> None:
    devices.set_thresholds(broadcast.low_shares, low, 0, broadcast.is_range, thresholds)
    devices.set_thresholds(broadcast.high_shares, high, 1, broadcast.is_range, thresholds)


@kernel
def _add_flexible_power(
    broadcast: "Broadcast", thresholds: Records, words: Ints, drawn: DrawBuffers, block: Records,
    spread: Records,
) -> None:  # fmt: skip
    groups, now, labels = broadcast.groups, drawn.now, load(drawn.labels[0].value)
    for index in range(len(groups)):
        group = groups[index]
        if group.node < 0 or not group.n:
            continue
        n_on = load(now[index].low), load(now[index].high)
        if group.phase_range[1]:
            placed, in_all, n_placed = filled(n_on[1], 0), n_on[1], filled(n_on[1], 0)
            if broadcast.counts_by_phase:
                for phase in range(3):
                    if group.phase_records[phase] >= 0:
                        n_placed += load(now[group.phase_records[phase]].high)
                placed, in_all = n_on[1], n_placed
            fewest, most = devices.switch_unplaced(
                labels, words, group, groups[group.owner].first_word, placed, in_all, n_placed,
                thresholds[index],
            )  # fmt: skip
        else:
            fewest, most = devices.switch_devices(
                labels, words, group.first_word, group.n, n_on, thresholds[index]
            )
        which = devices.which_are_on(group, site_bits(labels, words, group.owner, SPARE))
        low = devices.fleet_power(group, fewest, which)
        high = devices.fleet_power(group, most, which)
        add_range(low, high, block[group.node], spread[group.node])


class Broadcast(NamedTuple):
    """The fleets under one command. It is a `Flexibility`."""

    groups: Records  # of `devices.DEVICES`, one for each of the forecast's records
    low_shares: Floats  # (4, groups) as `Groups.shares`, for the low end of each range of power
    high_shares: Floats
    is_range: bool  # whether the on-counts now, or the shares, differ between the two ends
    counts_by_phase: bool  # whether a group of unknown phase has its own count, or the bus's total

    set_sizes = staticmethod(_set_sizes)  # type: ignore[misc]
    add_flexible_power = staticmethod(_add_flexible_power)  # type: ignore[misc]

    @classmethod
    def of(
        cls, sites: Sites, outlook: Outlook, forecast: Forecast, shares: Floats, *,
        is_trusted: bool = True, is_range: bool = False,
    ) -> "Broadcast":  # fmt: skip
        """Return the fleets of an outlook, for which the aggregator has reported these `shares`.

        Unless it `is_trusted`, each end of a range keeps only the shares that push it further out.
        """
        given, records = outlook.groups, np.zeros(len(outlook.groups), devices.DEVICES)
        n, (rated, rated_std) = given["n"], (given[name] for name in ("rated", "rated_std"))
        node = np.append(sites.constant_node[sites.groups.site], -1)
        records["node"], records["n"] = node[outlook.group], n
        records["rated"], records["rated_std"] = rated, rated_std
        records["all_on"], records["per_pair"] = n[:, None] * rated, 1 / np.maximum(n - 1, 1)
        records["first_word"] = first_free_word(len(forecast.sites)) + np.cumsum(n + 1) - n - 1
        records["owner"], apart = np.arange(len(n)), np.sqrt(np.maximum(n - 1, 1))
        # The shape of the ratings' noise does not matter where the site's load hides one device's.
        is_hidden = rated_std[:, 0] * apart < forecast.step_std_mw()[outlook.site]
        is_normal = is_hidden | (n >= _MANY) & (rated_std[:, 0] < _ALIKE * rated[:, 0])
        records["most_apart"] = np.where(is_normal, 0, apart)
        tie_phases(records, sites.groups, outlook)
        low = high = np.ascontiguousarray(shares[:, outlook.group])
        if not is_trusted:
            low, high = low * (_EFFECT < 0), high * (_EFFECT > 0)
        flags = is_range or not is_trusted, outlook.n_off is not None
        return cls(records, low, high, *flags)  # type: ignore[call-arg]

    @property
    def n_ticks(self) -> int:
        """About two to a device: enough for a fine grid, and few enough for short bisections."""
        return 1 << min(max((2 * self.n_devices).bit_length(), 10), 16)

    @property
    def n_words(self) -> int:
        """One for each device, and one between two groups."""
        return self.n_devices + len(self.groups)

    @property
    def work(self) -> int:
        """Sixteen devices cost about as much as a node."""
        return self.n_devices // 16

    @property
    def n_devices(self) -> int:
        """The devices in all groups. On three phases, some are in three."""
        return int(self.groups["n"].sum())

    def new_buffers(self) -> Records:
        """Return room for each group's thresholds."""
        return np.zeros(len(self.groups), devices.THRESHOLDS)
