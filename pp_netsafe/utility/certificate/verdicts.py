"""The compiled verdict on scenarios: proven safe over a range of sizes, or not.

The verdict is the paper's safety indicator X, equation (10). A screen in single precision settles
most. A scenario that it cannot prove safe, although more sweeps and more digits might, is *open*,
and can be solved again in double precision. Both give proofs.
"""

from typing import Any, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Ints, Records
from pp_netsafe.grid import MarginBuffers, MarginSolver, find_margins, mean_voltage, set_centre
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import count, load, smaller
from pp_netsafe.utility.flexibility import Flexibility, add_flexible_power, set_sizes
from pp_netsafe.utility.sampling import DrawBuffers, Scenarios, draw_loads

# The least margin in pu, the sum of the violations, and the limit that has the least margin.
VERDICT = np.dtype([("margin", "f8"), ("violation", "f8"), ("limit", "i4"), ("is_open", "?")], True)
_MOST_CENTRES = 4  # that a block is tried about. Only a heavily loaded feeder needs a second.


class Worker(NamedTuple):
    """A solver in one precision, and one thread's working memory for it."""

    solver: MarginSolver
    buffers: MarginBuffers
    draws: DrawBuffers


@kernel
def judge(
    solver: MarginSolver, buffers: MarginBuffers, draws: DrawBuffers, scenarios: Scenarios,
    flexibility: Flexibility, its_buffers: Any, numbers: Ints, low: float, high: float, effort: int,
    recentres: bool, voltage: Complexes, out: Records,
) -> None:  # fmt: skip
    """Write to `out[numbers]` the verdicts for all sizes from `low` to `high`.

    A call that `recentres` starts its first block from `voltage`, and moves that to its mean.
    Later blocks, on any thread, start from there.
    """
    result, block, spread = buffers.result, buffers.block, buffers.spread
    set_sizes(flexibility, its_buffers, low, high)
    if recentres:
        set_centre(solver, voltage)
    for begin in range(0, len(numbers), len(result.margin)):
        draw_loads(scenarios, draws, numbers, begin, block, spread)
        add_flexible_power(flexibility, its_buffers, scenarios.words, draws, block, spread)
        for _ in range(_MOST_CENTRES):
            find_margins(solver, buffers, effort)
            if begin or not recentres:
                break
            mean_voltage(solver, buffers, voltage)
            if not set_centre(solver, voltage) or not count(load(result.margin) <= -1):
                break
        for lane in range(smaller(len(result.margin), len(numbers) - begin)):
            verdict, margin = out[numbers[begin + lane]], result.margin[lane]
            verdict.margin, verdict.violation = margin, result.violation[lane]
            verdict.limit = result.limit[lane]
            verdict.is_open = -result.recoverable[lane] < margin < 0


@kernel
def draw(
    draws: DrawBuffers, scenarios: Scenarios, flexibility: Flexibility, its_buffers: Any,
    numbers: Ints, begin: int, block: Records, spread: Records,
) -> None:  # fmt: skip
    """Draw the scenarios `numbers[begin:]` that fit at the size 0, and solve nothing."""
    set_sizes(flexibility, its_buffers, 0.0, 0.0)
    draw_loads(scenarios, draws, numbers, begin, block, spread)
    add_flexible_power(flexibility, its_buffers, scenarios.words, draws, block, spread)
