"""The compiled draw of the fleets: which devices are on at the next step, and their power.

Every device has one uniform draw per scenario, whatever the command, so within a scenario more
devices are on the higher the command. Over a range of commands, each node's power therefore lies
between its values at the two ends.
"""

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.simd.compiled import inlined
from pp_netsafe.simd.lanes import (
    Lanes,
    converted,
    filled,
    larger,
    magnitude,
    root,
    smaller,
    viewed,
    where,
)
from pp_netsafe.simd.random import F32, I16, I32, bell, bits
from pp_netsafe.utility.estimation import switch_chances

Ends = tuple[Lanes, Lanes]  # a value at the low and at the high end of a range
DEVICES = np.dtype(
    [
        ("node", "i4"),
        ("n", "i4"),
        ("first_word", "i4"),  # of its devices' random words
        ("rated", "f4", (2,)),  # p and q
        ("rated_std", "f4", (2,)),
        ("all_on", "f4", (2,)),
        ("per_pair", "f4"),  # 1 / (n − 1)
        ("most_apart", "f4"),  # the end of the tails of `which_are_on`, or 0 for normal ones
        # As `phases` sets them. The owner is the first group that has the same devices. A device
        # of unknown phase is on this one if its 16-bit draw is in a range, else empty.
        ("owner", "i4"),
        ("phase_range", "i4", (2,)),
        ("phase_records", "i4", (3,)),  # -1 for a phase that its bus lacks
    ]
)
# A device is on at the next step if its 15-bit draw is above the threshold of its mode now. Each
# has a value for the low and for the high end of a range.
THRESHOLDS = np.dtype([("if_on", "i2", (2,)), ("if_off", "i2", (2,))])
_DEVICES_AT_ONCE = 2**14  # so that their counts fit in 16 bits
_MOST_OF_MANY = 3.0  # deviations. A sum of ratings gets further only through one outlying device.


@inlined
def set_thresholds(
    shares: Floats, command: float, end: int, is_range: bool, thresholds: Records
) -> None:
    """Set each group's thresholds at the low (0) or the high (1) `end` of a range."""
    for group in range(shares.shape[1]):
        on, off = switch_chances(shares, group, command)
        if_on, if_off = int(off * 2**15 + 0.5) - 1, int((1 - on) * 2**15 + 0.5) - 1
        if is_range and if_on > if_off:  # then which devices are on now is open too
            if_on = if_off = if_off if end else if_on
        thresholds[group].if_on[end], thresholds[group].if_off[end] = if_on, if_off


@inlined
def _paired(count: Lanes) -> Lanes:
    """Split each lane in two for a pair of devices: the count, and the count less one."""
    count = smaller(larger(count, 0), _DEVICES_AT_ONCE)
    return viewed(count | count - 1 << 16, I16)


@inlined
def _switched(tally: Lanes, draws: Lanes, is_on: Lanes, if_on: int, if_off: int) -> Lanes:
    return where(draws > where(is_on, filled(draws, if_on), if_off), tally + 1, tally)


@inlined
def switch_devices(
    labels: Lanes, words: Ints, first: int, n: int, now: Ends, thresholds: Records
) -> Ends:
    """Count the devices that are on next: the paper's equation (8), at both ends of a stretch.

    The first `now` devices are on now. Each has its own draw, so the counts are the binomials of
    equation (7). Two devices share a random word.
    """
    low_on, low_off = thresholds.if_on[0], thresholds.if_off[0]
    high_on, high_off = thresholds.if_on[1], thresholds.if_off[1]
    fewest = most = filled(now[0], 0)
    for done in range(0, n, _DEVICES_AT_ONCE):
        low_now, high_now = _paired(now[0] - done), _paired(now[1] - done)
        low = high = filled(low_now, 0)
        for device in range(0, smaller(_DEVICES_AT_ONCE, n - done), 2):
            both = bits(labels, words[np.uint64(first + done + device)]) & 0x7FFF7FFF
            if done + device + 1 == n:
                both |= 0xFFFF0000  # no device: below every threshold
            draws = viewed(both, I16)
            low = _switched(low, draws, low_now > device, low_on, low_off)
            high = _switched(high, draws, high_now > device, high_on, high_off)
        low_pairs, high_pairs = viewed(low, I32), viewed(high, I32)
        fewest += (low_pairs & 0xFFFF) + (low_pairs >> 16)
        most += (high_pairs & 0xFFFF) + (high_pairs >> 16)
    return fewest, most


@inlined
def switch_unplaced(
    labels: Lanes, words: Ints, group: Records, first_shared: int, placed: Lanes, n_on: Lanes,
    n_placed: Lanes, thresholds: Records,
) -> Ends:  # fmt: skip
    """Count the devices of unknown phase that are on next, on this record's phase.

    Of the `n_on` that are on now, `n_placed` are known to be on some phase, and `placed` on this
    one. Each of the others draws its phase, by words that the three phases' records share.
    """
    low = high = filled(placed, 0)
    for device in range(group.n):
        own = viewed(bits(labels, words[np.uint64(group.first_word + device)]), I32) & 0x7FFF
        word = bits(labels, words[np.uint64(first_shared + device)])
        phase, shared = viewed(word >> 16, I32), viewed(word, I32) & 0x7FFF
        # A device that is elsewhere gets a draw below every threshold.
        here = where(
            phase >= group.phase_range[0], where(phase < group.phase_range[1], shared, -1), -1
        )
        draws = where(placed > device, own, where(n_placed > device, -1, here))
        low = _switched(low, draws, n_on > device, thresholds.if_on[0], thresholds.if_off[0])
        high = _switched(high, draws, n_on > device, thresholds.if_on[1], thresholds.if_off[1])
    return low, high


@inlined
def which_are_on(group: Records, word: Lanes) -> Lanes:
    """Return by how many deviations the devices that are on differ from the mean rating, in sum.

    The utility knows only the mean and the deviation of the ratings, and a few devices are far from
    normal. So each tail is the heaviest that any ratings can have: P(Z ≥ z) = 1 / (1 + z²) from
    z = 1 (Cantelli), up to z = √(n − 1) (Samuelson).
    """
    if not group.most_apart:
        return bell(word)
    uniform = (converted(word >> 1, F32) + 0.5) * 2.0**-31
    size = smaller(root(magnitude(2 / uniform - 1)), group.most_apart)
    return where((word & 1) == 1, size, 0 - size)


@inlined
def fleet_power(group: Records, count: Lanes, which: Lanes) -> tuple[Lanes, Lanes]:
    """Return the p and q of `count` devices. The paper's equation (5) is count·p̄ and count·q̄.

    `which` of the devices are on adds noise to that. Held within the fleet's range, both are
    monotone in the count.
    """
    on = converted(count, F32)
    std = root(on * (group.n - on) * group.per_pair)
    reach = larger(_MOST_OF_MANY * std, group.most_apart)
    noise = smaller(larger(which * std, 0 - reach), reach)
    p = on * group.rated[0] + noise * group.rated_std[0]
    q = on * group.rated[1] + noise * group.rated_std[1]
    return smaller(larger(p, 0), group.all_on[0]), smaller(larger(q, 0), group.all_on[1])
