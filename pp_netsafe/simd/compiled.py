"""How kernels are compiled and cached, and the records that they work on."""

import gc
import inspect
import logging
import re
import zlib
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from pp_netsafe.common.arrays import Records
from pp_netsafe.errors import NetSafeError
from pp_netsafe.simd.linking import KernelCompiler, link

# Scenarios side by side in single and in double precision: one cache line. Twice as many are no
# faster on a small net, and at 10,000 buses two threads' blocks would outgrow the cache.
LANES, WIDE_LANES = 16, 8
_KERNEL_MARKS = re.compile(rb"@kernel|@inlined|@intrinsic|# Kernels read")

Function = TypeVar("Function", bound=Callable[..., Any])


def _source_checksum() -> str:
    """Return a checksum of every file that has kernels, or constants that they read.

    numba checks a cached kernel against its own file only, so an update to a kernel that it
    calls in another file would go unseen. The checksum goes into the cache files' names.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return f"{zlib.crc32(b''.join(filter(_KERNEL_MARKS.search, sources))):08x}"


_CHECKSUM = _source_checksum()


def kernel(function: Function) -> Function:
    """Compile `function` when Python first calls it, or as a part of a kernel that does.

    A kernel cannot allocate an array or return one, so its caller hands it those.
    """

    function.__qualname__ += f"_{_CHECKSUM}"

    @cache
    def compiled() -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise NetSafeError(
                "NUMBA_DISABLE_JIT is set, and pp-netsafe's kernels run only as compiled code. "
                "Unset it, or set it to 0."
            )
        # No fast-math. With it, cached code differs from fresh code in the last bit.
        options = {"nogil": True, "error_model": "numpy", "pipeline_class": KernelCompiler}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the install nor the user's cache folder can be written
            return numba.njit(**options)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    call.compiled = compiled  # type: ignore[attr-defined]
    link(call, lambda *_: function, inline=False)
    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Compile a helper into the code of the kernels that call it. Python runs it as it is."""
    link(function, lambda *_: function, inline=True)
    return function


def dispatched(function: Function) -> Function:
    """Let `function` stand for the kernel of the same name on its first argument's class.

    Compiled code has no methods. That class is a named tuple with the kernel as a static method.
    """

    def choose(owner: Any, *others: Any) -> Callable[..., Any]:
        return inspect.unwrap(getattr(owner.instance_class, function.__name__))

    link(function, choose, inline=False)
    return function


def lane_records(size: int, fields: dict[str, str], *, is_single: bool) -> Records:
    """Return zeroed records that start on a cache line, each field with a value for every lane."""
    dtype = _lane_type(tuple(fields.items()), LANES if is_single else WIDE_LANES)
    raw = np.zeros(size * dtype.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size * dtype.itemsize].view(dtype)


@cache
def _lane_type(fields: tuple[tuple[str, str], ...], width: int) -> np.dtype[Any]:
    return np.dtype([(*field, (width,)) for field in fields])


def single_precision(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return a record type in single precision. A kernel compiles for each type it gets."""
    smaller = {"f8": "f4", "c16": "c8"}
    parts = [(name, dtype[name].base.str[1:], dtype[name].shape) for name in dtype.names or ()]
    return np.dtype(
        [(name, smaller.get(kind, kind), shape) for name, kind, shape in parts], align=True
    )


class _Progress(event.Listener):
    """Logs each kernel that compiles. A load from the cache fires no event.

    The garbage collector rests meanwhile, as the compiler's many objects would keep it busy.
    """

    def __init__(self) -> None:
        self._count, self._collects = 0, False

    def on_start(self, started: Any) -> None:
        if name := self._own_name(started):
            say = logging.getLogger("pp_netsafe").warning
            if not self._count:
                say("pp-netsafe is compiling its kernels, once for this machine.")
            self._count, self._collects = self._count + 1, gc.isenabled()
            say("  kernel %d: %s", self._count, name)
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if self._own_name(ended) and self._collects:
            gc.enable()

    @staticmethod
    def _own_name(compiling: Any) -> str:
        function = compiling.data["dispatcher"].py_func
        package, _, module = (getattr(function, "__module__", None) or "").partition(".")
        return f"{module}.{function.__name__}" if package == "pp_netsafe" else ""


event.register("numba:compile", _Progress())
