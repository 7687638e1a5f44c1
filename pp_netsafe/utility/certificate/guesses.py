"""Guesses at where a walk will end, and at the stretches that get there with the least solving."""

import math
from typing import NamedTuple

from scipy import special

from pp_netsafe.utility.certificate.estimates import Estimates
from pp_netsafe.utility.certificate.start import moments

SCOUTS = 256  # scenarios that check the guess, before the whole sample is solved up to it
_FIRST = 32  # scenarios from which it is made
# The risk at the guess, in units of that at the end: the least, the aim and the most. A guess that
# falls short costs a second pass through the sample, and one that goes too far only a part of one.
_SHORT, _BEYOND, _FAR = 1.5, 2.3, 3.2
_MOST_LOOKS = 10
_FEW = 48  # scenarios that cost less to solve again than a stretch does to spare them


def guess_end(estimates: Estimates, risk: float) -> int:
    """Return a position a little past that with this `risk`, and set the estimates' scales."""
    ledger, start = estimates.ledger, estimates.ledger.start
    top, deviations = ledger.top, -float(special.ndtri(min(_BEYOND * risk, 0.5)))

    def clearance(position: float) -> float:
        margins = estimates.margins(min(_FIRST, ledger.n_scenarios), position)
        mean, estimates.deviation = moments(margins)
        return mean - deviations * estimates.deviation

    before = float(0 if start == -top else start)
    value_before, ends = clearance(before), [float(start), float(top)]
    ends[value_before <= 0] = before
    position = before + top * (0.0625 if value_before > 0 and before < 0.9 * top else -0.125)
    for _ in range(_MOST_LOOKS):  # the secant method, kept between a safe and an unsafe position
        value = clearance(position)
        if ends[0] <= position <= ends[1]:
            ends[value <= 0] = position
        estimates.slope = max((value_before - value) / (position - before), 1e-9 / top)
        before, value_before = position, value
        position = min(max(position + value / estimates.slope, start), top)
        is_near = abs(value) <= 1.5 * estimates.deviation and abs(position - before) < top / 2
        if is_near or ends[1] - ends[0] <= 1 or position == before:
            break
        if not ends[0] + (ends[1] - ends[0]) / 32 < position < ends[1] + (ends[1] == top):
            position = min(sum(ends) / 2, ends[0] + top / 4)
    return round(position)


def scout(estimates: Estimates, guess: int, risk: float) -> int:
    """Return the guess, moved until about the right number of the first scenarios fail there."""
    ledger, low = estimates.ledger, estimates.ledger.front
    if ledger.n_scenarios < 4 * SCOUTS:
        return guess
    usual = risk * SCOUTS
    tried: dict[bool, tuple[int, float]] = {}  # the last that fell short, and that went too far
    for _ in range(_MOST_LOOKS):
        estimates.try_stretch(SCOUTS, guess)
        ratio = (estimates.n_unsafe(SCOUTS, guess) + 0.5) / usual
        is_far = ratio >= _FAR
        if _SHORT < ratio < _FAR or guess == (low if is_far else ledger.top):
            break
        tried[is_far] = guess, math.log(ratio / _BEYOND)
        aim = estimates.reach(SCOUTS, round(_BEYOND * usual), guess)
        if len(tried) == 2:
            (short, lack), (far, excess) = tried[False], tried[True]
            guess = math.ceil(short + (far - short) * lack / (lack - excess))
            if guess == far:
                break
        elif is_far:
            guess = min(max(aim, (low + guess) // 2), guess - 1)
        else:
            guess = min(
                max(aim, guess + 1), 2 * guess - low + round(estimates.width) + 1, ledger.top
            )
        if _SHORT / 2 < ratio < 1.5 * _FAR:
            break
    return guess


class Stretch(NamedTuple):
    """A stretch that was tried, by its positions."""

    low: int
    high: int
    n_unproven: int


class Course:
    """Chooses each next stretch of a walk that may leave `allowed` scenarios unproven."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates, self._ledger = estimates, estimates.ledger
        self._allowed = estimates.ledger.allowed
        self._streak = 0  # passes in a row, or if negative, failures
        self._passed: Stretch | None = None
        self._failed: Stretch | None = None  # the last that did, unless the walk has got past it
        self._furthest: Stretch | None = None

    def after(self, tried: Stretch) -> int:
        """Return where the next stretch ends."""
        ledger, estimates, low = self._ledger, self._estimates, tried.low
        if self._furthest is None or tried.high >= self._furthest.high:
            self._furthest = tried
        if tried.n_unproven <= self._allowed:
            low, self._passed, self._streak = tried.high, tried, max(self._streak, 0) + 1
            self._failed = self._failed if self._failed and low < self._failed.high else None
        else:
            self._failed, self._streak = tried, min(self._streak, 0) - 1
        failed, furthest = self._failed, self._furthest
        # A failure on a long stretch says little about a short one.
        if failed and low - failed.low <= max(estimates.width / 2, failed.high - low):
            return self._before(failed, low, furthest)
        # Going past the furthest solves the whole sample again.
        most = (failed or furthest).high if low < furthest.high else ledger.top
        least = low + (estimates.finest << min(max(self._streak - 2, 0), 20))
        return min(max(self._aim(low, furthest), least), most)

    def _before(self, failed: Stretch, low: int, furthest: Stretch) -> int:
        """Return a position between `low` and a failure, by interpolation or else by bisection."""
        gap, passed, finest = failed.high - low, self._passed, self._estimates.finest
        if gap <= finest:
            return failed.high if self._streak > 0 else low + gap // 2
        if passed and gap <= self._estimates.width / 2:
            room = self._allowed + 0.5 - passed.n_unproven
            aim = low + round(gap * room / (failed.n_unproven - passed.n_unproven))
        else:
            aim = self._aim(low, furthest)
        least = gap // (8 if abs(self._streak) == 1 else 3)
        most = failed.high - max(least * (self._streak < -1), 1)
        return min(max(aim, low + max(least, finest)), most)

    def _aim(self, low: int, furthest: Stretch) -> int:
        """Return the end of a stretch from `low`, by the scenarios' margins.

        A long stretch is meant to pass. A short one is meant to fail if there is much to solve on
        it, since the scenarios that it proves are then done with.
        """
        ledger, estimates, allowed = self._ledger, self._estimates, self._allowed
        aim = estimates.reach(ledger.n_scenarios, allowed, low)
        n_spare = ledger.n_unproven(aim) - allowed
        if n_spare > 4 * allowed and 0 < 1.5 * (furthest.high - low) < furthest.high - furthest.low:
            return max(aim, furthest.high)
        if aim - low > estimates.width:
            return aim - round(estimates.width / 8)
        if n_spare > _FEW:
            return estimates.reach(ledger.n_scenarios, allowed + min(n_spare // 4, allowed), low)
        return aim
