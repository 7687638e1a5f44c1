"""How work is spread over threads, so that results do not depend on their number."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba

from pp_netsafe.simd.compiled import LANES

# Below this many node-scenarios, starting threads costs more than it saves.
_WORK_FOR_THREADS = 400_000


def workers_for(n_items: int, work_each: int, unit: int = LANES) -> int:
    """Return how many threads are worth starting, up to numba's number of threads.

    A block of `unit` items takes as long in either precision, and as long when it is part empty.
    """
    n_blocks = -(-n_items // unit)
    if n_blocks * LANES * work_each < _WORK_FOR_THREADS:
        return 1
    return min(thread_count(), n_blocks)


def thread_count() -> int:
    """Return numba's number of threads, without starting its own pool of them.

    We never use that pool, and once its OpenMP has started, a forked child's parallel code aborts.
    """
    try:
        numba.threading_layer()
    except ValueError:  # not started, so `set_num_threads` has not been called either
        return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return int(numba.get_num_threads())


def spread(
    task: Callable[[int, int, int], object], n_items: int, work_each: int, unit: int = LANES
) -> None:
    """Call `task(worker, start, stop)` on ranges that together cover all items.

    Ranges begin at multiples of `unit`, so results need not depend on the number of threads. A
    thread takes the next range when it is free, and ranges shrink, so that all end together.
    """
    n_workers = workers_for(n_items, work_each, unit)
    if n_workers == 1:
        task(0, 0, n_items)
        return
    ranges: deque[tuple[int, int]] = deque()
    start, least = 0, _WORK_FOR_THREADS // (4 * work_each)
    while start < n_items:
        size = max((n_items - start) // (2 * n_workers), least, unit) // unit * unit
        ranges.append((start, start := min(start + size, n_items)))

    def work(worker: int) -> None:
        try:
            while span := _next(ranges):
                task(worker, *span)
        finally:
            ranges.clear()  # an error or an interrupt stops the others too

    with ThreadPoolExecutor(n_workers - 1) as pool:
        others = [pool.submit(work, worker) for worker in range(1, min(n_workers, len(ranges)))]
        work(0)
        for other in others:
            other.result()


def _next(ranges: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return ranges.popleft()
    except IndexError:
        return None
