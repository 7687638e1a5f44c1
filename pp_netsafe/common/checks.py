"""Checks of users' options, shared so that every message reads alike."""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

from pandapower import pandapowerNet

from pp_netsafe.errors import InputError, listed


def net(value: Any) -> None:
    """Raise unless `value` is a pandapower net."""
    if not isinstance(value, pandapowerNet):
        raise InputError(
            f"net is a {type(value).__name__}; pass a pandapower net (read_network opens files)."
        )


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    is_real = type(value) is float or (isinstance(value, numbers.Real) and type(value) is not bool)
    if is_real and abs(value) <= sys.float_info.max and low <= value <= high:
        return float(value)
    if math.isfinite(high):
        wanted = f"a number from {low:g} to {high:g}"
    else:
        wanted = f"a number of at least {low:g}" if math.isfinite(low) else "a finite number"
    raise InputError(f"{name} is {value!r}; it must be {wanted}.")


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    if number(name, value) <= 0:
        raise InputError(f"{name} is {value!r}; it must be above 0.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}; it must lie strictly between 0 and 1.")
    return float(value)


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int in [low, high]."""
    if number(name, value) != int(value) or value < low:
        raise InputError(f"{name} is {value!r}; it must be a whole number of at least {low}.")
    if value > high:
        raise InputError(f"{name} is {int(value):,}, and the limit is {int(high):,}. Lower it.")
    return int(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}; the choices are {listed(map(repr, options))}.")
    return value
