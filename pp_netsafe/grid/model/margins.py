"""The seam between the utility and the flow: a block of power goes in, and margins come out.

A *margin* is the distance from a limit in pu, and is negative if the limit may be broken. A solver
is a named tuple of its own arrays that has the members of `MarginSolver`, with the three kernels
below as static methods. Sampling and the certificate know nothing else about it.

docs/architecture.md says where a new kind of limit goes, and where a second solver does.
"""

from typing import Any, NamedTuple, Protocol

from pp_netsafe.common.arrays import Complexes, Records
from pp_netsafe.grid.model.progress import new_block
from pp_netsafe.simd.compiled import dispatched, inlined, lane_floats
from pp_netsafe.simd.lanes import Lanes, magnitude

# The kinds of limit. A limit is known by N_KINDS·place + kind, where the place is the solver's own:
# a node of the sweep, or a column of the nodal solver's results.
N_KINDS = 5
UNDER_VOLTAGE, OVER_VOLTAGE, OVERLOAD, DIVERGENCE, UNBALANCE = range(N_KINDS)
LOADING_TO_PU = 0.1  # so that a point of loading counts as much as 0.001 pu
# The effort for a margin: the least that proves most, enough near a limit, or to convergence.
ROUGH, SHARP, THOROUGH = range(3)


class MarginBuffers(NamedTuple):
    """One thread's working memory, for one block of scenarios. Each field has a lane for each.

    The caller gives every node a range of power: `p` and `q` of `block` are its middle, and those
    of `spread` its half-widths. After the nodes, `block` has a row for each source, whose `p` is
    the relative shift of its voltage. `result` then gets the least `margin` over that whole range,
    the `limit` that has it, the sum of all `violation`s, and the `recoverable` margin, which is
    about how much a thorough solution would give back.
    """

    block: Records  # (nodes + sources or more,)
    spread: Records  # the same
    result: Records
    progress: Any  # the solver's own


class MarginSolver(Protocol):
    """A net with its limits, in single or in double precision."""

    @property
    def idle_voltage(self) -> Complexes:
        """What `set_centre` takes for a net with no load."""

    def new_buffers(self) -> MarginBuffers:
        """Return one thread's working memory."""


def margin_buffers(n_block: int, n_spread: int, *, is_single: bool) -> MarginBuffers:
    """Return one thread's working memory, with so many rows in `block` and in `spread`."""
    block, progress = new_block(n_block, is_single=is_single)
    spread = lane_floats(n_spread, "p", "q", "radius", is_single=is_single)
    result = lane_floats(1, "margin", "limit", "violation", "recoverable", is_single=is_single)
    return MarginBuffers(block, spread, result[0], progress)


@inlined
def zip_sizes(current: float, impedance: float, vm: Lanes) -> tuple[Lanes, Lanes]:
    """Return the size of a ZIP load's factor at `vm`, and the sum of its three terms' sizes."""
    power, linear, square = 1 - current - impedance, current * vm, impedance * vm * vm
    return magnitude(linear + square + power), magnitude(linear) + magnitude(square) + abs(power)


@dispatched
def find_margins(solver: Any, buffers: MarginBuffers, effort: int) -> None:
    """Fill `buffers.result`. A margin of at least 0 is a proof, at any `effort`."""
    solver.find_margins(solver, buffers, effort)


@dispatched
def mean_voltage(solver: Any, buffers: MarginBuffers, voltage: Complexes) -> None:
    """Set `voltage` to a good start for scenarios like those last solved in `buffers`."""
    solver.mean_voltage(solver, buffers, voltage)


@dispatched
def set_centre(solver: Any, voltage: Complexes) -> bool:
    """Let later solutions start from `voltage`. Return whether that may find proofs that failed."""
    return solver.set_centre(solver, voltage)
