"""The compiled draw of scenarios: the other load at every node at the next step.

At each site it draws the on-count now from the posterior, the paper's equation (13), and the next
uncontrolled load that goes with it. Each part is a loop of its own over the sites, short enough for
its values to stay in the processor's registers. The sites take their turns in tiles, which stay in
its cache from one loop to the next.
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
from pp_netsafe.utility.estimation import MAX_FACTORS
from pp_netsafe.utility.sampling import factors
from pp_netsafe.utility.sampling.forecast import COIN_BITS, Forecast
from pp_netsafe.utility.sampling.words import LOAD, PICK, SHARED, site_bits, site_normals

_TILE = 64  # sites
Power = tuple[Lanes, Lanes]  # p and q


class Scenarios(NamedTuple):
    """An endless, numbered sample. After a degraded input, a scenario is a range of power."""

    low: Forecast  # with each such input taken at the least load
    high: Forecast
    is_range: bool  # whether the two differ
    key: np.uint32
    words: Ints  # from `words.new_words`


class DrawBuffers(NamedTuple):
    """One thread's working memory, for drawing one block. A flexibility may read the first two."""

    labels: Records  # (1,) each scenario's `value`, from which its random numbers are made
    now: Records  # (sites,) the on-count now, at the `low` and at the `high` end of the range
    own: Records  # (sites,) each one's own three normals, and the bits that pick its count
    low: Records  # (_TILE,) the on-count `now` and the next `p` and `q`, at one end of the range
    high: Records
    factors: Records  # (MAX_FACTORS,)


def new_draw_buffers(n_sites: int, *, is_single: bool) -> DrawBuffers:
    """Return working memory with the lanes of a solver in single or in double precision."""

    def rows(size: int, **fields: str) -> Records:
        return lane_records(size, fields, is_single=is_single)

    low, high = (rows(_TILE, now="i4", p="f4", q="f4") for _ in range(2))
    return DrawBuffers(
        rows(1, value="u4"), rows(n_sites, low="i4", high="i4"),
        rows(n_sites, first="f4", second="f4", third="f4", pick="u4"), low, high,
        rows(MAX_FACTORS, value="f4"),
    )  # fmt: skip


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
    count = filled(pick, outcome.count)
    p = filled(like, outcome.score[0])
    q = filled(like, outcome.score[1])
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
def _draw_sites(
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


@inlined
def _add(row: Records, p: Lanes, q: Lanes) -> None:
    store(row.p, load(row.p) + converted(p, row.p))
    store(row.q, load(row.q) + converted(q, row.q))


@inlined
def add_range(low: Power, high: Power, middle: Records, spread: Records) -> None:
    """Add the power between two ends to one node's rows of a solver's block and spread."""
    _add(middle, 0.5 * (low[0] + high[0]), 0.5 * (low[1] + high[1]))
    _add(spread, 0.5 * magnitude(high[0] - low[0]), 0.5 * magnitude(high[1] - low[1]))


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
    sites: Records, low: Records, high: Records, now: Records, block: Records, spread: Records
) -> None:
    for index in range(len(sites)):
        node, below, above = sites[index].node, low[index], high[index]
        store(now[index].low, load(below.now))
        store(now[index].high, load(above.now))
        if node >= 0:
            least, most = (load(below.p), load(below.q)), (load(above.p), load(above.q))
            add_range(least, most, block[node], spread[node])


@kernel
def draw_loads(
    scenarios: Scenarios, buffers: DrawBuffers, numbers: Ints, begin: int, block: Records,
    spread: Records,
) -> None:  # fmt: skip
    """Draw the scenarios `numbers[begin:]` that fit, and repeat the last, into a solver's rows."""
    low, high, words = scenarios.low, scenarios.high, scenarios.words
    label = buffers.labels[0].value
    for lane in range(len(label)):
        label[lane] = keyed(scenarios.key, numbers[smaller(begin + lane, len(numbers) - 1)])
    labels, above = load(label), buffers.high
    below = buffers.low if scenarios.is_range else above
    if high.is_joint:
        _draw_own(high.sites, 0, True, labels, words, buffers.own)
        factors.correct(high.loadings, high.gains, buffers.own, buffers.factors)
        factors.mix(high.members, high.mixing, buffers.own)
    _set_fixed(low.fixed, high.fixed, block, spread)
    for first in range(0, len(high.sites), _TILE):
        tile = slice(first, first + _TILE)
        sites, own = high.sites[tile], buffers.own[first * high.is_joint :]
        if not high.is_joint:
            _draw_own(sites, first, False, labels, words, own)
        _draw_sites(sites, high.outcomes, high.curves[tile], labels, words, own, above)
        if scenarios.is_range:
            _draw_sites(low.sites[tile], low.outcomes, low.curves[tile], labels, words, own, below)
        _add_sites(sites, below, above, buffers.now[tile], block, spread)
