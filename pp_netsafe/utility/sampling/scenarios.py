"""The compiled draw of scenarios: the power at every node at the next step.

One scenario is one pass through the paper's Section IV-B. At each site it draws the on-count now
from the posterior (13), the next uncontrolled load, the switching (6, 7) that gives the next
on-count (8), and the fleet's power (5). Each of those is a loop of its own over the sites, short
enough for its values to stay in the processor's registers. The sites take their turns in tiles,
which stay in its cache from one loop to the next. A group of unknown phase reads the counts of two
other sites, so a net with one is a single tile.
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Ints, Records
from pp_netsafe.loads import SCORE_LIMIT, SCORE_STEP
from pp_netsafe.simd.compiled import inlined, kernel, lane_records
from pp_netsafe.simd.lanes import (
    Lanes,
    converted,
    filled,
    larger,
    load,
    magnitude,
    smaller,
    store,
    taken,
    viewed,
    where,
)
from pp_netsafe.simd.random import F32, I32, keyed
from pp_netsafe.utility.sampling import devices, factors
from pp_netsafe.utility.sampling.layout import COIN_BITS, MAX_FACTORS, NextStepDistribution
from pp_netsafe.utility.sampling.words import (
    LOAD,
    PICK,
    SHARED,
    WHICH,
    first_device_word,
    site_bits,
    site_normals,
)

_TILE = 64  # sites


class Scenarios(NamedTuple):
    """An endless, numbered sample. Where an input is in doubt, a scenario is a range of power."""

    low: NextStepDistribution  # with every doubt taken at the least load
    high: NextStepDistribution
    is_doubtful: bool  # whether the two differ
    key: np.uint32
    words: Ints  # from `words.new_words`


class DrawBuffers(NamedTuple):
    """One thread's working memory, for drawing one block."""

    labels: Records  # (1,)
    own: Records  # (sites,) each one's own three normals, and the bits that pick its count
    # (sites,) for one tile: the on-count `now`, the next `count`, and the next uncontrolled `p` and
    # `q`, at the two ends of their ranges. Without a doubt, `low` has only its `count`.
    low: Records
    high: Records
    factors: Records  # (MAX_FACTORS,)
    thresholds: Records  # (sites,) of devices.THRESHOLDS


def new_draw_buffers(n_sites: int, *, is_single: bool) -> DrawBuffers:
    """Return working memory with the lanes of a solver in single or in double precision."""

    def rows(size: int, **fields: str) -> Records:
        return lane_records(size, fields, is_single=is_single)

    low, high = (rows(n_sites, now="i4", count="i4", p="f4", q="f4") for _ in range(2))
    return DrawBuffers(
        rows(1, value="u4"), rows(n_sites, first="f4", second="f4", third="f4", pick="u4"),
        low, high, rows(MAX_FACTORS, value="f4"), np.zeros(n_sites, devices.THRESHOLDS),
    )  # fmt: skip


@kernel
def set_commands(scenarios: Scenarios, u_low: float, u_high: float, thresholds: Records) -> None:
    """Let the blocks that are drawn next cover every command from `u_low` to `u_high`."""
    devices.set_thresholds(scenarios.low.shares, u_low, 0, scenarios.is_doubtful, thresholds)
    devices.set_thresholds(scenarios.high.shares, u_high, 1, scenarios.is_doubtful, thresholds)


@kernel
def _draw_own(
    sites: Records, offset: int, is_joint: bool, labels: Lanes, words: Ints, own: Records
) -> None:
    """Draw the own numbers of `sites`, the first of which has the index `offset`.

    The groups of one site pick their counts together, and so do sites that have the same devices.
    But if `is_joint`, the factors need a record's three normals to be its own.
    """
    for index in range(len(sites)):
        row, picker = own[index], offset + index if is_joint else sites[index].picker
        first, second = site_normals(labels, words, offset + index, LOAD)
        store(row.first, first)
        store(row.second, second)
        store(row.pick, site_bits(labels, words, picker, PICK))


@inlined
def _draw_count(
    site: Records, outcomes: Records, own: Lanes, shared: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the count now, and the mean of the next scores that goes with it."""
    joins = viewed(own & (1 << COIN_BITS) - 1, I32) < site.joins
    pick = viewed(where(joins, (shared >> COIN_BITS) ^ site.mirror, own >> COIN_BITS), I32)
    outcome, like = outcomes[np.uint64(site.first_outcome)], viewed(own, F32)
    count, p, q = (
        filled(pick, outcome.count),
        filled(like, outcome.score[0]),
        filled(like, outcome.score[1]),
    )
    for index in range(site.first_outcome + 1, site.stop_outcome):
        outcome = outcomes[np.uint64(index)]
        reached = pick >= outcome.below
        count = where(reached, outcome.count, count)
        p, q = where(reached, outcome.score[0], p), where(reached, outcome.score[1], q)
    return count, p, q


@inlined
def _read_curve(curve: Records, score: Lanes) -> Lanes:
    place = (score + SCORE_LIMIT) * (1 / SCORE_STEP)
    place = smaller(larger(place, 0), len(curve) - 1.001)  # NaN becomes 0, so it stays in range
    knot = converted(place, I32)
    left, right = taken(curve, knot)
    return left + (place - converted(knot, F32)) * (right - left)


@kernel
def _draw_loads(
    sites: Records, outcomes: Records, curves: Records, labels: Lanes, words: Ints, own: Records,
    drawn: Records,
) -> None:  # fmt: skip
    """Draw each site's on-count now, and its uncontrolled p and q at the next step."""
    of_loads, of_sgens = site_normals(labels, words, SHARED, LOAD)
    of_counts = site_bits(labels, words, SHARED, PICK)
    for index in range(len(sites)):
        site, row, first = sites[index], drawn[index], load(own[index].first)
        count, p, q = _draw_count(site, outcomes, load(own[index].pick), of_counts)
        shared = site.with_load * of_loads + site.with_sgen * of_sgens
        store(row.now, count)
        store(row.p, p + shared + site.own_p * first)
        store(row.q, q + shared + site.tied_q * first + site.own_q * load(own[index].second))
    for index in range(len(sites)):
        row, curve = drawn[index], curves[index]
        now, per_now = converted(load(row.now), F32), sites[index].per_now
        store(row.p, _read_curve(curve.p, load(row.p)) + now * per_now[0])
        store(row.q, _read_curve(curve.q, load(row.q)) + now * per_now[1])


@kernel
def _draw_counts(
    sites: Records, thresholds: Records, labels: Lanes, words: Ints, is_joint: bool,
    least: Records, low: Records, high: Records,
) -> None:  # fmt: skip
    """Draw each site's next on-count, at both ends. `words` are those of the devices.

    Where the phases are unknown, a joint distribution has the count on each. Any other has only
    their total, in all three records.
    """
    for index in range(len(sites)):
        site, now = sites[index], (load(least[index].now), load(high[index].now))
        if site.phase_range[1]:
            placed, n_on, n_placed = filled(now[1], 0), now[1], filled(now[1], 0)
            if is_joint:
                for phase in range(3):
                    n_placed += load(high[site.phase_records[phase]].now)
                placed, n_on = now[1], n_placed
            fewest, most = devices.switch_unplaced(
                labels, words, site, sites[site.owner].first_device, placed, n_on, n_placed,
                thresholds[index],
            )  # fmt: skip
        else:
            fewest, most = devices.switch_devices(
                labels, words, site.first_device, site.n, now, thresholds[index]
            )
        store(low[index].count, fewest)
        store(high[index].count, most)


@inlined
def _add(row: Records, p: Lanes, q: Lanes) -> None:
    store(row.p, load(row.p) + converted(p, row.p))
    store(row.q, load(row.q) + converted(q, row.q))


@kernel
def _set_fixed(low: Complexes, high: Complexes, block: Records, spread: Records) -> None:
    for node in range(len(high)):
        half_p = 0.5 * (high[node].real - low[node].real)
        half_q = 0.5 * (high[node].imag - low[node].imag)
        store(block[node].p, low[node].real + half_p)
        store(block[node].q, low[node].imag + half_q)
        store(spread[node].p, abs(half_p))
        store(spread[node].q, abs(half_q))


@kernel
def _add_sites(
    sites: Records, labels: Lanes, words: Ints, least: Records, low: Records, high: Records,
    block: Records, spread: Records,
) -> None:  # fmt: skip
    """Add the middle of each site's range of power to `block`, and its half-width to `spread`."""
    for index in range(len(sites)):
        site, below, above = sites[index], least[index], high[index]
        if site.node < 0:
            continue
        low_p, low_q, high_p, high_q = load(below.p), load(below.q), load(above.p), load(above.q)
        p, q = low_p + high_p, low_q + high_q
        width_p, width_q = magnitude(high_p - low_p), magnitude(high_q - low_q)
        if site.n:
            counts = load(low[index].count), load(above.count)
            which = devices.which_are_on(site, site_bits(labels, words, site.owner, WHICH))
            low_p, low_q = devices.fleet_power(site, counts[0], which)
            high_p, high_q = devices.fleet_power(site, counts[1], which)
            p, q = p + low_p + high_p, q + low_q + high_q
            width_p += magnitude(high_p - low_p)
            width_q += magnitude(high_q - low_q)
        _add(block[site.node], 0.5 * p, 0.5 * q)
        _add(spread[site.node], 0.5 * width_p, 0.5 * width_q)


@kernel
def draw_block(
    scenarios: Scenarios, buffers: DrawBuffers, numbers: Ints, begin: int, block: Records,
    spread: Records,
) -> None:  # fmt: skip
    """Draw the scenarios `numbers[begin:]` that fit, and repeat the last, into a solver's rows."""
    low, high, words = scenarios.low, scenarios.high, scenarios.words
    label = buffers.labels[0].value
    for lane in range(len(label)):
        label[lane] = keyed(scenarios.key, numbers[smaller(begin + lane, len(numbers) - 1)])
    labels, below, above = load(label), buffers.low, buffers.high
    least = below if scenarios.is_doubtful else above
    of_devices = words[first_device_word(len(high.sites)) :]
    if high.is_joint:
        _draw_own(high.sites, 0, True, labels, words, buffers.own)
        factors.correct(high.loadings, high.gains, buffers.own, buffers.factors)
        factors.mix(high.members, high.mixing, buffers.own)
    _set_fixed(low.fixed, high.fixed, block, spread)
    size = len(high.sites) if high.has_unknown_phases else _TILE
    for first in range(0, len(high.sites), size):
        tile = slice(first, first + size)
        sites, own = high.sites[tile], buffers.own[first * high.is_joint :]
        if not high.is_joint:
            _draw_own(sites, first, False, labels, words, own)
        _draw_loads(sites, high.outcomes, high.curves[tile], labels, words, own, above)
        if scenarios.is_doubtful:
            _draw_loads(low.sites[tile], low.outcomes, low.curves[tile], labels, words, own, below)
        thresholds = buffers.thresholds[tile]
        _draw_counts(sites, thresholds, labels, of_devices, high.is_joint, least, below, above)
        _add_sites(sites, labels, words, least, below, above, block, spread)
