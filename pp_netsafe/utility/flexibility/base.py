"""The seam between the certificate and the thing that it limits.

A *flexibility* is a family of sets of nodal power, with one number from −1 to 1 for its *size*. The
size of a broadcast command is u. That of a box of power ranges would run from the least box at −1
to the largest at 1. The certificate finds the sizes at which few enough scenarios are unproven.

A flexibility is a named tuple of its own arrays. It has the members of `Flexibility`, and the two
kernels below as static methods. docs/architecture.md says how to add one.
"""

from typing import Any, Protocol

from pp_netsafe.common.arrays import Ints, Records
from pp_netsafe.simd.compiled import dispatched
from pp_netsafe.utility.sampling import DrawBuffers


class Flexibility(Protocol):
    """What the aggregators may do. It also has `set_sizes` and `add_flexible_power`."""

    @property
    def n_ticks(self) -> int:
        """The steps from size 0 to size 1 that are worth telling apart: a power of 2, from 1024."""

    @property
    def n_words(self) -> int:
        """The random words that it needs in a scenario, from `sampling.first_free_word` on."""

    @property
    def work(self) -> int:
        """The time that it adds to a scenario, in units of one node's part of the flow."""

    def new_buffers(self) -> Any:
        """Return one thread's working memory, as an array or a named tuple of arrays."""


@dispatched
def set_sizes(flexibility: Any, buffers: Any, low: float, high: float) -> None:
    """Prepare `buffers`, so that the blocks which follow cover every size from `low` to `high`."""
    flexibility.set_sizes(flexibility, buffers, low, high)


@dispatched
def add_flexible_power(
    flexibility: Any, buffers: Any, words: Ints, drawn: DrawBuffers, block: Records, spread: Records
) -> None:
    """Add a range of power at each node to a block of scenarios, whose other load is `drawn`.

    `block[input]` and `spread[input]` already hold the middle and the half-width of that load, in
    MW and Mvar of consumption. The certificate is true only if each scenario's range holds all
    that the aggregators may do at any of the sizes, by random `words` that do not depend on those.
    """
    flexibility.add_flexible_power(flexibility, buffers, words, drawn, block, spread)
