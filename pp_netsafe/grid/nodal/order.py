"""The order in which a net's places are eliminated: leaves first, and sources last."""

import heapq
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Ints
from pp_netsafe.grid.nodal.network import Network

_PLAIN, _PORT, _SOURCE = range(3)


class Order(NamedTuple):
    """An order of elimination. The *passive* places come first, and the others are the *core*.

    A passive place draws no power, and lies on a dead end or on a chain between two others.
    """

    rank: Ints  # (places,) each one's position in the order
    later: sparse.csr_array  # (ranks, ranks) the neighbours that each has left when its turn comes
    n_passive: int


def elimination_order(network: Network, ports: Ints) -> Order:
    """Return the order of least degree, if only these `ports` draw power."""
    size, place_of = len(network.topology.parent), network.place_of_node
    here, there = (place_of[nodes].astype(np.int64) for nodes in network.admittance.nonzero())
    edges = np.unique((size * np.minimum(here, there) + np.maximum(here, there))[here != there])
    kinds = np.full(size, _PLAIN, np.int8)
    kinds[place_of[network.incidence[ports].indices]] = _PORT
    kinds[: len(network.topology.source_pu)] = _SOURCE
    return _least_degree(edges.tobytes(), kinds.tobytes())


@lru_cache(maxsize=8)  # a tap or a capacitor that moves leaves the order as it is
def _least_degree(edges: bytes, kinds: bytes) -> Order:
    size = len(kinds)
    around: list[set[int]] = [set() for _ in range(size)]
    for a, b in np.transpose(np.divmod(np.frombuffer(edges, np.int64), size)).tolist():
        around[a].add(b)
        around[b].add(a)

    order: dict[int, None] = {}

    def eliminate(may_go: Callable[[int], bool]) -> None:
        waiting = sorted((len(around[p]), -p) for p in range(size) if p not in order and may_go(p))
        while waiting:
            degree, negated = heapq.heappop(waiting)
            if (place := -negated) not in order and degree == len(around[place]):
                order[place] = None
                for other in around[place]:
                    around[other] |= around[place]
                    around[other] -= {other, place}
                    if may_go(other):
                        heapq.heappush(waiting, (len(around[other]), -other))

    eliminate(lambda place: kinds[place] == _PLAIN and len(around[place]) <= 2)
    n_passive = len(order)
    eliminate(lambda place: kinds[place] != _SOURCE)
    eliminate(lambda place: True)
    rank = np.argsort(list(order))
    left = rank[[other for place in order for other in around[place]]]
    first = np.cumsum([0, *(len(around[place]) for place in order)])
    later = sparse.csr_array((np.ones(len(left)), left, first), (size, size))
    return Order(rank, later, n_passive)
