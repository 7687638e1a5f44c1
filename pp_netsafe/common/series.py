"""Values over time, as users give them: a number, a sequence or a Series indexed by seconds."""

import datetime
import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError, listed

MAX_STEPS = 5_000_000
_START = re.compile(r"(?:(\d{4}-\d\d-\d\d)(?:[ T]+|$))?(?:(\d+):(\d+)(?::(\d+))?)?")


def timeline(name: str, value: Any) -> Floats:
    """Return a number or a Series as [times, values], to interpolate in. The ends are held."""
    if not isinstance(value, pd.Series):
        return np.array([[0.0], [checks.number(name, value)]])
    index = value.index
    if isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds()
    if not pd.api.types.is_numeric_dtype(index) or not len(index):
        raise InputError(f"{name} must have values, indexed by seconds from the start of the run.")
    times = index.to_numpy(float)
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"The times of {name} must rise. Sort it, and drop repeated times.")
    return np.array([times, _finite(name, value, times, "s")])


def _finite(name: str, values: Any, labels: Floats | None, unit: str) -> Floats:
    try:
        cells = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None
    if cells.ndim != 1 or not len(cells):
        raise InputError(f"{name} must be a Series indexed by seconds, or one value a step.")
    if len(bad := np.flatnonzero(~np.isfinite(cells))):
        where = f"step {listed(bad)}" if labels is None else f"{listed(labels[bad])} {unit}"
        raise InputError(f"{name} is NaN or infinite at {where}. Fill or drop those values.")
    return cells


def per_step(name: str, value: Any, dt_s: float) -> Floats:
    """Return the value at each step k, at time k·dt_s. A Series' samples hold until the next."""
    if not isinstance(value, pd.Series):
        cells = _finite(name, value, None, "")
        checks.whole(f"The number of steps in {name}", len(cells), 1, MAX_STEPS)
        return cells
    times, cells = timeline(name, value)
    if times[0] > 0 or times[-1] < 0:
        raise InputError(
            f"{name} runs from {times[0]:g} s to {times[-1]:g} s, and time starts at 0. "
            "Shift its index."
        )
    n_steps = math.floor(times[-1] / dt_s + 1e-9) + 1
    checks.whole(f"The number of steps in {name}", n_steps, 1, MAX_STEPS)
    return cells[np.searchsorted(times, (np.arange(n_steps) + 1e-9) * dt_s, side="right") - 1]


def seconds_of_day(name: str, clock: Any) -> float:
    """Return a clock time, "HH:MM", "HH:MM:SS" or seconds, as seconds since midnight.

    A date may go before it, as in "2024-07-15 13:00".
    """
    return date_and_clock(name, clock)[1]


def date_and_clock(name: str, start: Any) -> tuple[str | None, float]:
    """Return the ISO date of a time, if it has one, and its seconds since midnight."""
    if isinstance(start, datetime.date):
        start = f"{start:%Y-%m-%d %H:%M:%S}"
    if not isinstance(start, str):
        return None, checks.number(name, start, 0)
    found = _START.fullmatch(start.strip())
    with suppress(ValueError):
        if found and any(found.groups()):
            day, *parts = found.groups()
            clock = datetime.time(*(int(part or 0) for part in parts))  # type: ignore[arg-type]
            seconds = 3600.0 * clock.hour + 60 * clock.minute + clock.second
            return day and datetime.date.fromisoformat(day).isoformat(), seconds
    raise InputError(
        f"{name} is {start!r}; it must be a clock time such as '13:00', with or without a date "
        "before it, as in '2024-07-15 13:00'."
    )
