"""Which random number is whose.

A scenario has a label, and each of its random numbers has a word; `random.bits` makes the number
from those two. The first words are those that all sites share. Each site's own follow, and then
those of the flexibility.
"""

from functools import lru_cache

import numpy as np

from pp_netsafe.common.arrays import Ints
from pp_netsafe.simd.compiled import inlined
from pp_netsafe.simd.lanes import Lanes
from pp_netsafe.simd.random import U32, bits, mixed, normals

# A site has two words for its load, one for its count now, and one that a flexibility may use.
LOAD, PICK, SPARE, _PER_SITE = 0, 2, 3, 4
SHARED = -1  # in place of a site


def new_words(key: np.uint32, n_sites: int, n_free: int) -> Ints:
    """Return the words of one sample. They are `random.keyed` for each number from 0."""
    return mixed(_mixed_numbers(first_free_word(n_sites) + n_free) ^ key)


@lru_cache(maxsize=4)
def _mixed_numbers(size: int) -> Ints:
    return mixed(np.arange(size, dtype=U32))


@inlined
def first_free_word(n_sites: int) -> int:
    """Return the place among the words from which they are the flexibility's."""
    return (n_sites + 1) * _PER_SITE


@inlined
def site_bits(labels: Lanes, words: Ints, site: int, purpose: int) -> Lanes:
    """Return a site's random bits for one purpose."""
    return bits(labels, words[np.uint64((site + 1) * _PER_SITE + purpose)])


@inlined
def site_normals(labels: Lanes, words: Ints, site: int, purpose: int) -> tuple[Lanes, Lanes]:
    """Return a site's two standard normals for one purpose."""
    return normals(
        site_bits(labels, words, site, purpose), site_bits(labels, words, site, purpose + 1)
    )
