"""How kernels are compiled and cached, and the records that they work on."""

import gc
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from pp_netsafe.common.arrays import Records
from pp_netsafe.errors import NetSafeError
from pp_netsafe.simd.checksum import checksum
from pp_netsafe.simd.linking import KernelCompiler, link

# Scenarios side by side in single and in double precision: one cache line. Twice as many are no
# faster on a small net, and at 10,000 buses two threads' blocks would outgrow the cache.
LANES, WIDE_LANES = 16, 8
# Cache files kept for each kernel. The one with the most needs six for one version of its code.
_MOST_FILES = 24

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` when Python first calls it, or as a part of a kernel that does.

    A kernel cannot allocate an array or return one, so its caller hands it those.
    """
    compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if (classes := _classes(arguments)) not in compiled:
            compiled[classes] = _cached(function, classes)
        return compiled[classes](*arguments)

    call.compiled = compiled  # type: ignore[attr-defined]
    link(call, lambda *_: function, inline=False)
    return cast(Function, call)


def _classes(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the classes of the tuples among `values`, at any depth."""
    found: tuple[Any, ...] = ()
    for value in values:
        if isinstance(value, tuple):
            found += (type(value), *_classes(value))
    return found


def _cached(function: Callable[..., Any], classes: tuple[Any, ...]) -> Callable[..., Any]:
    """Hand `function` to numba under its checksum, and delete the oldest of its cache files."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise NetSafeError(
            "NUMBA_DISABLE_JIT is set, and pp-netsafe's kernels run only as compiled code. "
            "Unset it, or set it to 0."
        )
    # numba names the cache files after the function, so each checksum gets a copy of it.
    named = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    named.__qualname__ = f"{function.__name__}_{checksum(function, classes)}"
    # No fast-math. With it, cached code differs from fresh code in the last bit.
    options = {"nogil": True, "error_model": "numpy", "pipeline_class": KernelCompiler}
    try:
        compiled = numba.njit(cache=True, **options)(named)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**options)(named)
    pattern = f"{Path(inspect.getfile(function)).stem}.{function.__name__}_????????-*.nb[ic]"
    with suppress(OSError):  # another process may be deleting the same files
        files = Path(compiled.stats.cache_path).glob(pattern)
        for old in sorted(files, key=lambda file: file.stat().st_mtime)[:-_MOST_FILES]:
            old.unlink()
    return compiled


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


def lane_floats(size: int, *names: str, is_single: bool) -> Records:
    """Return `lane_records` whose fields are all floats of the one precision."""
    fields = dict.fromkeys(names, "f4" if is_single else "f8")
    return lane_records(size, fields, is_single=is_single)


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
