"""A checksum of all that goes into a kernel's machine code, for the names of its cache files.

numba checks a cached kernel against its own file only, so it would miss a change to a helper, a
constant or a named tuple in another file.
"""

import inspect
import re
import zlib
from collections.abc import Callable, Iterator
from enum import EnumMeta
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# These files set the compiler's options and the operators on lanes, which no name leads to.
_COMPILER = zlib.crc32(
    b"".join(
        Path(__file__).with_name(name).read_bytes()
        for name in ("compiled.py", "lanes.py", "linking.py")
    )
)


def checksum(function: Callable[..., Any], classes: tuple[Any, ...]) -> str:
    """Return eight hex digits for `function`, when it is passed named tuples of these `classes`."""
    packages, seen = {"pp_netsafe", _package(function)}, set()

    def describe(value: Any, names: tuple[str, ...] = ()) -> Iterator[object]:
        """Yield what compiled code can see of `value`. Of a module it sees only the `names`."""
        value = inspect.unwrap(value)
        names = names if isinstance(value, ModuleType | tuple) else ()
        if isinstance(value, ModuleType | FunctionType | type):
            yield _package(value), value.__name__
            if _package(value) not in packages or (value, names) in seen:
                return
            seen.add((value, names))
        if isinstance(value, ModuleType):
            for name in filter(vars(value).__contains__, names):
                yield from describe(vars(value)[name], names)
        elif isinstance(value, FunctionType):
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
            parts = value.__code__, value.__defaults__, cells, inspect.getmodule(value)
            yield from describe(parts, _names(value.__code__))
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names, value.co_varnames
            yield from describe(value.co_consts)
        elif isinstance(value, type):  # its static methods are the kernels that it dispatches to
            yield list(value) if isinstance(value, EnumMeta) else getattr(value, "_fields", None)
            for name, member in vars(value).items():
                if isinstance(member, staticmethod) and name != "__new__":
                    yield from describe((name, member))
        elif isinstance(value, tuple):
            yield len(value), getattr(value, "_fields", None)
            for item in value:
                yield from describe(item, names)
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.tolist()
        elif isinstance(value, frozenset):
            yield sorted(map(repr, value))
        elif not isinstance(value, dict | list | set):  # a kernel cannot read those
            yield re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))

    return f"{zlib.crc32(repr(list(describe((function, classes)))).encode(), _COMPILER):08x}"


def _package(value: Any) -> str:
    return getattr(value, "__module__", value.__name__).partition(".")[0]


def _names(code: CodeType) -> tuple[str, ...]:
    """Return the global names and the attributes that `code` mentions, also in inner functions."""
    inner = (_names(one) for one in code.co_consts if isinstance(one, CodeType))
    return sum(inner, code.co_names)
