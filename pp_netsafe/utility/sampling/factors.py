"""The compiled correction that ties the sites' draws together, as `Factors` defines it."""

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import Lanes, converted, larger, load, smaller, store, viewed
from pp_netsafe.simd.random import I32, U32, bell
from pp_netsafe.utility.sampling.forecast import COIN_BITS, N_PICKS, PICKS_PER_SCORE

_SITES_AT_ONCE = 32  # whose draws stay in the first cache while every factor reads them


@inlined
def _loaded(loading: Records, row: Records, total: Lanes) -> Lanes:
    own = loading.first * load(row.first) + loading.second * load(row.second)
    return total + (own + loading.third * load(row.third))


@kernel
def correct(loadings: Records, gains: Floats, own: Records, factors: Records) -> None:
    """Add Q·diag(gains)·Qᵀ·z to each site's three normals z."""
    for index in range(len(loadings)):
        store(own[index].third, bell(load(own[index].pick)))
    for factor in range(len(gains)):
        store(factors[factor].value, 0)
    for begin in range(0, len(loadings), _SITES_AT_ONCE):
        for factor in range(0, len(gains), 2):  # two at once read each draw half as often
            one, two = load(factors[factor].value), load(factors[factor + 1].value)
            for index in range(begin, smaller(begin + _SITES_AT_ONCE, len(loadings))):
                one = _loaded(loadings[index, factor], own[index], one)
                two = _loaded(loadings[index, factor + 1], own[index], two)
            store(factors[factor].value, one)
            store(factors[factor + 1].value, two)
    for factor in range(len(gains)):
        store(factors[factor].value, load(factors[factor].value) * gains[factor])
    for index in range(len(loadings)):
        row = own[index]
        first, second, third = load(row.first), load(row.second), load(row.third)
        for factor in range(len(gains)):
            loading, value = loadings[index, factor], load(factors[factor].value)
            first += loading.first * value
            second += loading.second * value
            third += loading.third * value
        store(row.first, first)
        store(row.second, second)
        store(row.third, third)


@kernel
def mix(members: Ints, mixing: Floats, own: Records) -> None:
    """Turn each site's normals into the scores of its p and its q, and the pick of its count.

    A site's first record comes before its others, which read its normals, so it goes last.
    """
    for index in range(len(members) - 1, -1, -1):
        row, leader, weights = own[index], own[members[index, 0]], mixing[index]
        first, second = load(leader.first), load(leader.second)
        p = weights[0, 0] * first + weights[0, 1] * second
        q = weights[1, 0] * first + weights[1, 1] * second
        count = weights[2, 0] * first + weights[2, 1] * second
        for slot in range(members.shape[1]):
            third = load(own[members[index, slot]].third)
            p, q = p + weights[0, 2 + slot] * third, q + weights[1, 2 + slot] * third
            count += weights[2, 2 + slot] * third
        pick = smaller(larger(count * PICKS_PER_SCORE + N_PICKS // 2, 0), N_PICKS - 1)
        store(row.first, p)
        store(row.second, q)
        store(row.pick, viewed(converted(pick, I32) << COIN_BITS, U32))
