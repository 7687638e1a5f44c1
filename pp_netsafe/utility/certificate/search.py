"""The walk along the commands, from a starting command until too many scenarios are unsafe.

It passes a stretch only if all but `allowed` scenarios are proven safe on the whole of it, or all
of the first `n_quick` are. That alone makes the certificate. Which stretches it tries, and which
scenarios it solves on them, is guesswork. A wrong guess can only cost time, or shorten the walk.
"""

import numpy as np

from pp_netsafe.utility.certificate.guesses import SCOUTS, Course, Stretch, guess_end, scout
from pp_netsafe.utility.certificate.ledger import Ledger

# Where the risk stays near its limit, only short stretches pass. The walk then ends after so many
# of them, or after it has solved the sample so many times over.
_MOST_STRETCHES, _MOST_PASSES = 400, 24
_QUICK_STRETCHES, _QUICK_GAP = 6, 2.5  # the second in widths, short of the guessed end
_TRIAL, _WORTH_SHARING = 64, 0.5  # one pass for two walks must prove this share of so many


class Walk:
    """A walk from the position `start`. Of the whole sample, `allowed` scenarios may be unsafe.

    It is made with the quick test done. `passed` is the furthest position so far, and is below the
    start if not even that has passed. `most` is the most unproven scenarios of a passed stretch.
    """

    def __init__(self, ledger: Ledger, start: int, allowed: int, n_quick: int) -> None:
        self._ledger, self.start, self._allowed = ledger, start, allowed
        self.passed, self.most = start - 1, 0
        self._risk = risk = (max(allowed, 0) + 1) / ledger.size
        guess = guess_end(ledger, start, risk)
        if guess < ledger.top and 4 * n_quick < ledger.size:
            self._quick_test(n_quick, guess - round(_QUICK_GAP * ledger.width) - 1)
        self._guess = scout(ledger, self._low, guess, risk)

    @property
    def _low(self) -> int:
        return max(self.passed, self.start)

    def _quick_test(self, size: int, goal: int) -> None:
        """Pass what the first `size` scenarios all pass, up to `goal` or not far short of it.

        A proof over a long stretch is less sharp, so this leaves the whole sample a short one.
        """
        ledger, high, slope, back = self._ledger, goal, self._ledger.slope, 1
        for _ in range(_QUICK_STRETCHES):
            if high <= (low := self._low):
                break
            if ledger.prove(size, low, high):
                aim = min(ledger.edge(size, 0, low), high) - round(back * ledger.width) - 1
                high, back = max(aim, (low + high) // 2), 3 * back
                continue
            self.passed, self.most, back = high, self._allowed, 1
            if high < goal:
                high = min(ledger.edge(size, 0, high) - round(ledger.width), goal)
            if high - self.passed < 2 * ledger.width:
                break
        ledger.slope = slope  # the one near the end

    def share_first_pass(self, other: "Walk") -> None:
        """Prove scenarios safe between the guessed ends of this walk and the opposite one."""
        numbers, ends = np.arange(SCOUTS, self._ledger.size), (-other._guess, self._guess)
        for some in (numbers[:_TRIAL], numbers[_TRIAL:]):
            if self._ledger.prove_both_ways(other._ledger, some, *ends) < _WORTH_SHARING * _TRIAL:
                return

    def advance(self) -> None:
        """Walk on the whole sample, until a very short stretch fails."""
        ledger, size, allowed = self._ledger, self._ledger.size, self._allowed
        course, high, checked = Course(ledger, allowed), self._guess, -np.inf
        for _ in range(_MOST_STRETCHES):
            low = self._low
            is_last = high - self.passed <= (ledger.finest if self.passed >= self.start else 1)
            if doubts := is_last and low - checked > 8 * ledger.finest:
                checked = low
            n_unproven = ledger.prove(size, low, high, doubts=doubts)
            if n_unproven <= allowed:
                self.passed, self.most = high, max(self.most, n_unproven)
            elif is_last:
                if ledger.sharpen(size, high, allowed):
                    course = Course(ledger, allowed)
                    continue
                return
            if self.passed == ledger.top or ledger.n_solved > _MOST_PASSES * size:
                return
            high = course.after(Stretch(low, high, n_unproven))
            if high > self._guess:
                high = self._guess = max(
                    scout(ledger, self._low, high, 1.3 * self._risk), self._low + 1
                )

    def binding(self) -> int | None:
        """Return the limit that the scenarios broke which ended the walk."""
        if self.passed == self._ledger.top:
            return None
        return self._ledger.binding(self.start, self.passed)
