"""The walk along the sizes, from a start until too many scenarios are unsafe.

It passes a stretch only if all but `allowed` scenarios are proven safe on the whole of it, or all
of the first `n_quick` are. That alone makes the certificate. Which stretches it tries, and which
scenarios it solves on them, is guesswork. A wrong guess can only cost time, or shorten the walk.
"""

import numpy as np

from pp_netsafe.common.arrays import Records
from pp_netsafe.utility.certificate.estimates import Estimates
from pp_netsafe.utility.certificate.guesses import SCOUTS, Course, Stretch, guess_end, scout
from pp_netsafe.utility.certificate.ledger import Ledger

# Where the risk stays near its limit, only short stretches pass. The walk then ends after so many
# of them, or after it has solved the sample so many times over.
_MOST_STRETCHES, _MOST_PASSES = 400, 24
_QUICK_STRETCHES, _QUICK_GAP = 6, 2.5  # the second in widths, short of the guessed end
_TRIAL, _WORTH_SHARING = 64, 0.5  # one pass for two walks must prove this share of so many


class Walk:
    """Chooses the stretches that a `ledger` tries. It is made with the quick test done."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._estimates = ledger, Estimates(ledger)
        self._risk = (max(ledger.allowed, 0) + 1) / ledger.n_scenarios
        guess = guess_end(self._estimates, self._risk)
        if guess < ledger.top and 4 * ledger.n_quick < ledger.n_scenarios:
            self._quick_test(guess - round(_QUICK_GAP * self._estimates.width) - 1)
        self._guess = scout(self._estimates, guess, self._risk)

    def _quick_test(self, goal: int) -> None:
        """Pass what the first few scenarios all pass, up to `goal` or not far short of it.

        A proof over a long stretch is less sharp, so this leaves the whole sample a short one.
        """
        ledger, estimates, n_quick = self._ledger, self._estimates, self._ledger.n_quick
        high, slope, back = goal, estimates.slope, 1
        for _ in range(_QUICK_STRETCHES):
            if high <= (low := ledger.front):
                break
            estimates.try_stretch(n_quick, high)
            if not ledger.passes_quick_test(high):
                aim = (
                    min(estimates.reach(n_quick, 0, low), high) - round(back * estimates.width) - 1
                )
                high, back = max(aim, (low + high) // 2), 3 * back
                continue
            back = 1
            if high < goal:
                high = min(estimates.reach(n_quick, 0, high) - round(estimates.width), goal)
            if high - ledger.passed < 2 * estimates.width:
                break
        estimates.slope = slope  # the one near the end

    def share_first_pass(self, other: "Walk") -> None:
        """Prove scenarios safe between the guessed ends of this walk and the opposite one."""
        numbers, ends = np.arange(SCOUTS, self._ledger.n_scenarios), (self._guess, other._guess)
        for some in (numbers[:_TRIAL], numbers[_TRIAL:]):
            n_safe = self._estimates.try_both_ways(other._estimates, some, *ends)
            if n_safe < _WORTH_SHARING * _TRIAL:
                return

    def advance(self) -> None:
        """Walk on the whole sample, until a very short stretch fails."""
        ledger, estimates, n_scenarios = self._ledger, self._estimates, self._ledger.n_scenarios
        course, high, retried_at = Course(estimates), self._guess, -np.inf
        for _ in range(_MOST_STRETCHES):
            low, has_started = ledger.front, ledger.passed >= ledger.start
            is_last = high - ledger.passed <= (estimates.finest if has_started else 1)
            if retry_all := is_last and low - retried_at > 8 * estimates.finest:
                retried_at = low
            estimates.try_stretch(n_scenarios, high, retry_all=retry_all)
            if not ledger.passes(high) and is_last:
                if estimates.use_double_precision(n_scenarios, high, ledger.allowed):
                    course = Course(estimates)
                    continue
                return
            if ledger.passed == ledger.top or estimates.n_solved > _MOST_PASSES * n_scenarios:
                return
            high = course.after(Stretch(low, high, ledger.n_unproven(high)))
            if high > self._guess:
                high = self._guess = max(scout(estimates, high, 1.3 * self._risk), ledger.front + 1)

    def stopped_by(self) -> Records:
        """Return the verdicts on the scenarios that ended the walk, or none if it went to the end.

        These are the ones that turned unsafe on the way, or if there are none, all unsafe ones.
        """
        ledger = self._ledger
        if ledger.passed == ledger.top:
            return ledger.verdicts[:0]
        safe_to, is_unsafe = ledger.safe_to, ledger.verdicts["margin"] < 0
        turned = is_unsafe & (ledger.start <= safe_to) & (safe_to <= ledger.passed)
        return ledger.verdicts[(turned if turned.any() else is_unsafe).nonzero()[0]]
