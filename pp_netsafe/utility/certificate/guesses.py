"""Guesses at where a walk will end, and at the stretches that get there with the least solving."""

from scipy import special

from pp_netsafe.utility.certificate.estimates import Estimates
from pp_netsafe.utility.certificate.start import moments

_FIRST = 32  # scenarios that give the margins' mean and deviation: two blocks
# One scenario in so many is a scout, and tries a long stretch before the rest do. Without scouts,
# two binding ends solve 20 % more scenarios.
SCOUT_EVERY = 12
# The share that a long stretch should leave unproven, in units of the allowed share: the least,
# the aim and the most. Too short a stretch costs a second pass through the whole sample, and too
# long a one only a part of a pass, so the aim is well past the walk's end.
_SHORT, _BEYOND, _FAR = 1.5, 2.3, 3.2
# Those shares suit a proof with the usual `excess`. A looser one, as on three phases, would stop
# short of the end pass after pass. It aims further, until this share of the sample is unproven.
_USUAL_EXCESS, _MOST_UNPROVEN = 1.3, 0.2
_MOST_LOOKS = 10  # ends a search that does not settle


def guess_end(estimates: Estimates) -> int:
    """Return a position a little past the walk's end, and set the first slope and deviation.

    It takes the margins as normal, and finds by the secant method where their quantile is 0.
    """
    ledger, top = estimates.ledger, estimates.ledger.top
    risk = (max(ledger.allowed, 0) + 1) / ledger.n_scenarios
    n_deviations = -float(special.ndtri(min(_BEYOND * risk, 0.5)))

    def quantile(position: float) -> float:
        margins = estimates.margins(min(_FIRST, ledger.n_scenarios), position)
        mean, estimates.deviation = moments(margins)
        return mean - n_deviations * estimates.deviation

    # The secant begins with a step outwards from a safe position, or back from an unsafe one.
    before = float(0 if ledger.start == -top else ledger.start)
    value_before = quantile(before)
    position = before + (top / 16 if value_before > 0 and before < 0.9 * top else -top / 8)
    for _ in range(_MOST_LOOKS):
        value = quantile(position)
        estimates.slope = max((value_before - value) / (position - before), 1e-9 / top)
        before, value_before = position, value
        position = min(max(position + value / estimates.slope, ledger.start), top)
        if abs(value) <= 1.5 * estimates.deviation or position == before:  # scouts do the rest
            break
    return round(position)


def scout(estimates: Estimates, guess: int) -> int:
    """Return the guess, moved until the right share of scouts is unproven up to it."""
    ledger, low = estimates.ledger, estimates.ledger.front
    n_scouts, n_allowed = ledger.n_scenarios // SCOUT_EVERY, (ledger.allowed + 1) / SCOUT_EVERY
    if n_allowed < 3:  # so few failures are mostly chance
        return guess
    is_measured = False
    for look in range(_MOST_LOOKS):
        estimates.try_stretch(n_scouts, guess, retry_all=True)
        n_unproven = ledger.n_unproven(guess, n_scouts)
        if not is_measured and n_unproven > _SHORT * n_allowed:
            estimates.measure_excess(n_scouts, guess)
            is_measured = True
        n_aimed = min(
            n_allowed * estimates.excess / _USUAL_EXCESS, _MOST_UNPROVEN * n_scouts / _BEYOND
        )
        n_aimed = max(n_aimed, n_allowed)
        ratio = (n_unproven + 0.5) / n_aimed
        is_far = ratio >= _FAR
        if _SHORT < ratio < _FAR or guess == (low if is_far else ledger.top):
            break
        aim = estimates.reach(n_scouts, round(_BEYOND * n_aimed))
        if is_far:  # the stretch at most halves
            guess = min(max(aim, (low + guess) // 2), guess - 1)
        else:  # it at most doubles, and grows ever faster if the estimates see no room
            most = min(2 * guess - low + round(estimates.width) + 1, ledger.top)
            guess = min(max(aim, guess + 4**look), most)
        if _SHORT / 2 < ratio < 1.5 * _FAR:  # a small correction needs no second look
            break
    return guess


class Course:
    """Chooses the end of each next stretch, from the estimates and from the stretches tried."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates, self._ledger = estimates, estimates.ledger
        self._n_passes = 0  # in a row
        self._failed: tuple[int, int] | None = None  # the latest failed stretch, while it is ahead
        self._furthest = self._ledger.start  # the end of any stretch tried

    @property
    def shortest(self) -> int:
        """The ticks of the shortest stretch, fewer for a loose proof.

        Single ticks widen the sets by only 0.3 %.
        """
        return max(int(self._estimates.width / 32 / self._estimates.excess), 1)

    def after(self, low: int, high: int) -> int:
        """Return where the next stretch ends, now that the one from `low` to `high` was tried."""
        ledger, front, width = self._ledger, self._ledger.front, self._estimates.width
        self._furthest = max(self._furthest, high)
        if ledger.passed < high:
            self._failed, self._n_passes = (low, high), 0
        else:
            self._n_passes += 1
            self._failed = self._failed if self._failed and front < self._failed[1] else None
        aim = self._estimates.reach(ledger.n_scenarios, ledger.allowed)
        if aim - front > width:  # a long stretch that only just fails is wasted
            aim -= round(width / 8)
        # Going past the furthest stretch solves the whole sample again.
        most = self._furthest if front < self._furthest else ledger.top
        if self._failed:
            began, most = self._failed
            # A failure is trusted only near where its stretch began: its length may be the cause.
            if front - began <= max(width / 2, most - front):
                return self._short_of(most, aim)
        # Where the estimates keep falling short, the least step doubles with each pass.
        return min(max(aim, front + (self.shortest << max(self._n_passes - 2, 0))), most)

    def _short_of(self, failed: int, aim: int) -> int:
        """Return the `aim`, kept to the middle half of the gap up to a position that `failed`."""
        front = self._ledger.front
        if (gap := failed - front) <= self.shortest:  # after a failure, this narrows to the start
            return failed if self._n_passes else front + gap // 2
        return min(max(aim, front + max(gap // 4, self.shortest)), failed - max(gap // 4, 1))
