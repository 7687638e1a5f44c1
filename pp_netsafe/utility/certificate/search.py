"""The walk along the sizes, from a start until too many scenarios are unsafe.

It only proposes stretches, and the ledger decides which of them pass. A wrong guess can therefore
cost time or shorten the walk, but cannot make the certificate false.
"""

import numpy as np

from pp_netsafe.common.arrays import Records
from pp_netsafe.utility.certificate.estimates import Estimates
from pp_netsafe.utility.certificate.guesses import SCOUT_EVERY, Course, guess_end, scout
from pp_netsafe.utility.certificate.ledger import Ledger

# Where the risk stays near its limit, only short stretches pass. To bound the time, the walk then
# ends after so many of them, or after it has solved the sample so many times over.
_MOST_STRETCHES, _MOST_PASSES = 400, 24
# The quick test saves a tenth of the work where one end binds. It aims so many widths short of the
# guessed end, where hardly a scenario fails, and ends when only short stretches pass.
# Where the proof's `excess` shows it to be loose, going on in fine stretches saves up to half.
_QUICK_STRETCHES, _QUICK_GAP, _COARSE, _FINE, _LOOSE = 32, 2.5, 2.0, 0.04, 2.0
# One pass for two walks saves 6 % of their work, if it proves at least half of so many on trial.
_TRIAL = 64


class Walk:
    """Proposes stretches to a `ledger`. Making one guesses its end and runs the quick test."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._estimates = ledger, Estimates(ledger)
        estimates, guess = self._estimates, guess_end(self._estimates)
        has_quick_test = 4 * ledger.n_quick < ledger.n_scenarios  # else it saves little
        if has_quick_test and guess < ledger.top:
            self._quick_test(guess - round(_QUICK_GAP * estimates.width) - 1, _COARSE)
        self._guess = scout(estimates, guess)
        if has_quick_test and estimates.excess > _LOOSE:
            self._quick_test(max(guess, self._guess) - 1, _FINE)
            self._guess = scout(estimates, max(self._guess, ledger.front + 1))

    def _quick_test(self, goal: int, shortest: float) -> None:
        """Pass what the first few scenarios all pass, in stretches of at least `shortest` widths.

        A proof over a long stretch is less sharp, so this leaves the whole sample a short one.
        """
        ledger, estimates = self._ledger, self._estimates
        step, slope, least = goal - ledger.front, estimates.slope, shortest * estimates.width
        for _ in range(_QUICK_STRETCHES):
            if (high := min(ledger.front + step, goal)) <= ledger.front:
                break
            estimates.try_stretch(ledger.n_quick, high, retry_all=True)
            has_passed = ledger.passes_quick_test(high)
            aim = estimates.reach(ledger.n_quick, 0) - ledger.front - round(estimates.width)
            step = max(aim, step) if has_passed else max(min(aim, step - 1), step // 2)
            if min(step, goal - ledger.front) < least:
                break
        estimates.slope = slope  # these stretches would teach too flat a one

    def share_first_pass(self, other: "Walk") -> None:
        """Prove scenarios safe between the guessed ends of this walk and the opposite one."""
        n_scenarios, ends = self._ledger.n_scenarios, (self._guess, other._guess)
        numbers = np.arange(n_scenarios // SCOUT_EVERY, n_scenarios)
        if 2 * self._estimates.try_both_ways(other._estimates, numbers[:_TRIAL], *ends) >= _TRIAL:
            self._estimates.try_both_ways(other._estimates, numbers[_TRIAL:], *ends)

    def advance(self) -> None:
        """Walk on the whole sample, until the shortest stretch fails with no scenario left out."""
        ledger, estimates, n_scenarios = self._ledger, self._estimates, self._ledger.n_scenarios
        course, high = Course(estimates), self._guess
        for _ in range(_MOST_STRETCHES):
            low, has_started = ledger.front, ledger.passed >= ledger.start
            is_shortest = high - low <= (course.shortest if has_started else 0)
            estimates.try_stretch(n_scenarios, high, retry_all=is_shortest)
            if not ledger.passes(high) and is_shortest:
                if not estimates.switch_to_double_precision(high, ledger.allowed):
                    return
                course = Course(estimates)
                continue
            if ledger.passed == ledger.top or estimates.n_solved > _MOST_PASSES * n_scenarios:
                return
            if (high := course.after(low, high)) > self._guess:
                high = self._guess = max(scout(estimates, high), ledger.front + 1)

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
