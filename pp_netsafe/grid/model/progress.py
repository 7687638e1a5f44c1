"""The working memory of a fixed-point iteration over lanes, and when it has converged."""

import numpy as np

from pp_netsafe.common.arrays import Records
from pp_netsafe.simd.compiled import inlined, lane_floats
from pp_netsafe.simd.lanes import Lanes, larger, load, store, where

TOLERANCE_PU = 1e-9
MAX_SWEEPS = 2000
_PATIENCE = 8  # sweeps within which a converging lane's step must shrink


def new_block(n_rows: int, *, is_single: bool = False) -> tuple[Records, Records]:
    """Return one thread's working memory: a block, and the record of its progress.

    A row holds a node's power, voltage and load current. The progress holds each lane's last two
    steps in voltage, and one from a while ago.
    """
    block = lane_floats(n_rows, "p", "q", "vr", "vi", "jr", "ji", is_single=is_single)
    return block, lane_floats(1, "step", "previous", "earlier", is_single=is_single)[0]


@inlined
def note_step(progress: Records, most: Lanes, total: Lanes, number: int) -> None:
    """Note how far sweep `number` moved the voltages. A diverging lane gets the step NaN."""
    previous = load(progress.step)
    store(progress.previous, previous)
    step = where(previous == previous, most + 0 * total, np.nan)  # `total` has kept any NaN
    store(progress.step, step)
    if number % _PATIENCE == 0:
        shrinks = (step < load(progress.earlier)) & (number < MAX_SWEEPS)
        store(progress.step, where(shrinks | is_settled(progress), step, np.nan))
        store(progress.earlier, step)


@inlined
def is_settled(progress: Records) -> Lanes:
    """Which lanes have diverged, or have all their further steps add up to within tolerance."""
    step = load(progress.step)
    ratio = larger(0.2, step / load(progress.previous))
    still = (step >= 1e-13) ^ True  # or NaN
    return still | (step * ratio < TOLERANCE_PU * (1 - ratio))
