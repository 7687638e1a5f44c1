"""How kernels are compiled, cached and spread over threads."""

import logging
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from pp_netsafe.arrays import Records

# Scenarios side by side in the innermost loop of every kernel.
LANES = 64
# Below this many node-scenarios, starting threads costs more than it saves.
_WORK_FOR_THREADS = 400_000
_KERNEL_FILES = (
    "grid/sweep.py",
    "utility/counts.py",
    "utility/search.py",
    "utility/pooling.py",
    "utility/draws.py",
    "utility/scenarios.py",
    "utility/verdicts.py",
)

Function = TypeVar("Function", bound=Callable[..., Any])


def _source_digest() -> str:
    """Return a checksum of every kernel's source.

    numba checks a cached kernel against its own file only, so an update to a kernel that it
    calls in another file would go unseen. The checksum goes into the cache files' names.
    """
    paths = [Path(__file__), *(Path(__file__).parent / name for name in _KERNEL_FILES)]
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in paths if path.exists())):08x}"


_DIGEST = _source_digest()


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it where a folder can be written."""
    function.__qualname__ += f"_{_DIGEST}"
    # No "nnan" among the fast-math flags: NaN is how divergence shows.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**options)(function)


def inlined(function: Function) -> Function:
    """Compile a scalar helper into its callers, so that their loops still vectorise."""
    return numba.njit(forceinline=True, error_model="numpy", fastmath={"contract", "nsz"})(function)


def aligned(size: int, dtype: np.dtype[Any]) -> Records:
    """Return zeroed records that start on a cache line."""
    raw = np.zeros(size * dtype.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size * dtype.itemsize].view(dtype)


def single(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return a record type in single precision. A kernel compiles for each type it gets."""
    narrow = {"f8": "f4", "c16": "c8"}
    parts = [(name, dtype[name].base.str[1:], dtype[name].shape) for name in dtype.names or ()]
    return np.dtype(
        [(name, narrow.get(kind, kind), shape) for name, kind, shape in parts], align=True
    )


def workers_for(n_scenarios: int, n_nodes: int) -> int:
    """Return how many threads this much work is worth, up to numba's number of threads."""
    if n_scenarios * n_nodes < _WORK_FOR_THREADS:
        return 1
    return min(numba.get_num_threads(), -(-n_scenarios // LANES))


def spread(task: Callable[[int, int, int], object], n_scenarios: int, n_nodes: int) -> None:
    """Call `task(worker, start, stop)` on ranges of scenarios that together cover all.

    Ranges begin at whole blocks, so results do not depend on the number of threads.
    """
    n_blocks, n_workers = -(-n_scenarios // LANES), workers_for(n_scenarios, n_nodes)
    if n_workers == 1:
        task(0, 0, n_scenarios)
        return
    cuts = [min(n_blocks * i // n_workers * LANES, n_scenarios) for i in range(n_workers + 1)]
    with ThreadPoolExecutor(n_workers - 1) as pool:
        others = [pool.submit(task, i, cuts[i], cuts[i + 1]) for i in range(1, n_workers)]
        task(0, 0, cuts[1])
        for other in others:
            other.result()


class _CompileNotice(event.Listener):
    """Says once that the wait is compilation. A load from the cache fires no event."""

    said = False

    def on_start(self, started: Any) -> None:
        module = getattr(started.data["dispatcher"].py_func, "__module__", None) or ""
        if not self.said and module.startswith("pp_netsafe."):
            self.said = True
            logging.getLogger("pp_netsafe").warning(
                "pp-netsafe is compiling its kernels for this machine; later runs use the cache."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
