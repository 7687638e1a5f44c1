"""Tell a cumulative register from the energy of each interval, and take its differences."""

import re

import numpy as np
from numpy.typing import NDArray

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError

_MIN_PATTERN_LENGTH = 24
SAYS_REGISTER = re.compile(
    r"register|cumul|kumul|stand(?![a-z])|meterstand|odometer|lifetime|counter|[12]\.8\.\d"
)
_SAYS_INTERVAL = re.compile(r"interval")


def is_register(readings: Floats, heading: str) -> bool:
    """Tell whether readings of energy add up over time.

    Load falls about as often as it rises. A register hardly ever falls, and a short one shows
    itself by its heading, or by standing far above its own steps.
    """
    known = readings[~np.isnan(readings)]
    steps = np.diff(known)
    ups, downs = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not len(steps):
        return False
    if SAYS_REGISTER.search(heading):
        return bool(downs <= ups / 2)
    if ups < (2 if downs or len(steps) < _MIN_PATTERN_LENGTH else 1) or _SAYS_INTERVAL.search(
        heading
    ):
        return False
    if max(known[0], np.median(known)) > 200 * np.median(steps[steps > 0]):
        return bool(downs <= ups / 5)
    return bool(ups >= _MIN_PATTERN_LENGTH and downs <= ups / 10)


def never_falls(readings: Floats, heading: str) -> bool:
    """Tell whether the readings could be those of a register that moves little or not at all."""
    known = readings[~np.isnan(readings)]
    is_level = len(known) > 1 and known[-1] > 0 and np.diff(known).min() >= 0
    return bool(is_level and not _SAYS_INTERVAL.search(heading))


def marked_end(register: Floats, intervals: Floats) -> str | None:
    """Return the end that the stamps mark, if the register's steps are these intervals."""
    steps = np.diff(register)
    if np.nansum(steps) < 0:  # the newest row comes first
        steps, intervals = -steps[::-1], intervals[::-1]
    for stamps, beside in (("end", intervals[1:]), ("start", intervals[:-1])):
        if (
            len(set(steps[steps > 0].round(6))) > 2
            and np.isclose(steps, beside, rtol=0.02)[steps > 0].mean() > 0.9
        ):
            return stamps if (steps < 0).mean() < 0.1 else None
    return None


def differences(register: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Return the energy from each reading to the next, and the positions where it is unknown.

    A fall is a faulty reading, a reset or a new meter. It leaves a gap, and so does the jump that
    undoes it.
    """
    at = np.flatnonzero(~np.isnan(register))
    steps = np.diff(register[at])
    fall = np.where(steps < 0, -steps, np.inf)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    faulty = (steps < 0) | (steps >= fall[fall > 50 * usual].min(initial=np.inf))
    faulty[1:] |= steps[1:] >= fall[:-1]
    faulty[:-1] |= steps[:-1] >= fall[1:]
    faulty |= (register[at[:-1]] == 0) & (steps > 50 * usual)  # 0 stands for "not yet read"
    is_adjacent = np.diff(at) == 1
    faulty |= is_adjacent & (steps > 10_000 * usual)
    energy = np.full(len(register), np.nan)
    energy[at[:-1]] = np.where(faulty | ~is_adjacent, np.nan, steps)
    return energy, at[:-1][faulty]


def refuse_mixed_intervals(name: str, meter: str, energy: Floats, step_s: int) -> None:
    """Refuse energy that spans several of the file's intervals, as its power would be wrong."""
    steps = np.diff(np.flatnonzero(~np.isnan(energy)))
    edges = np.flatnonzero(np.diff(steps, prepend=0, append=0))
    sparse = steps[edges[:-1]][(np.diff(edges) >= _MIN_PATTERN_LENGTH) & (steps[edges[:-1]] > 1)]
    if len(sparse):
        raise InputError(
            f"{name}: meter {meter!r} has readings every {sparse[0] * step_s / 60:g} min, "
            f"and the file every {step_s / 60:g} min. Keep to one interval, or give power in kW."
        )
