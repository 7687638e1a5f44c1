"""The walk along the commands, from a starting command until too many scenarios are unsafe.

Commands lie on a grid of ticks, and a *position* is `direction · tick`, so that a walk always goes
up. It passes a stretch only if all but `allowed` scenarios are proven safe on the whole of it, or
all of the first `n_quick` are. That alone makes the certificate. All else here is guesswork about
which stretches to try and which scenarios are worth solving. A wrong guess can only cost time, or
shorten the walk.
"""

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Ints
from pp_netsafe.messages import Binding
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.start import top_tick
from pp_netsafe.utility.certificate.verdicts import VERDICT
from pp_netsafe.utility.sampling import Scenarios

_PILOT = 64  # scenarios from which the end of the walk is guessed
# Where the risk stays near its limit, only short stretches pass. The walk then ends after so many
# of them, or after it has solved the sample so many times over.
_MOST_STRETCHES, _MOST_PASSES = 400, 24
_OPEN_SHARE, _CLEAR_DEVIATIONS = 0.25, (2.0, 3.0, 4.0, 12.0, 36.0)
_FAR_DEVIATIONS = 10.0
_FINEST_SHARE = 1 / 64  # of the margins' deviation: a shorter stretch is not worth a pass
_WORTH_SHARING = 0.5  # of the pilot, which one pass for two walks must prove


class Walk:
    """A walk in one direction from the tick `start`, and what it knows of each scenario.

    Of the whole sample of `size`, `allowed` scenarios may be unsafe.
    """

    def __init__(
        self, flows: ScenarioFlows, sample: Scenarios, size: int, direction: int, start: int,
        allowed: int, n_quick: int,
    ) -> None:  # fmt: skip
        self._flows, self._sample, self._allowed, self._n_quick = flows, sample, allowed, n_quick
        self.direction, self.start, self.top = (
            direction,
            direction * start,
            top_tick(flows.n_devices),
        )
        # The position up to which each is proven safe, and that from which it is presumed unsafe.
        self._safe_to = np.full(size, self.start - 1, np.int32)
        self._failed_at = np.full(size, self.top + 1, np.int32)
        self._verdicts = np.empty(size, VERDICT)  # the last of each
        self._margins, self._pilot = self._verdicts["margin"], np.arange(min(_PILOT, size))
        self._probe, self._slope, self._width = self._guess()

    def _judge(self, numbers: Ints, low: float, high: float, thorough: bool = False) -> None:
        """Judge scenarios on the stretch between two positions."""
        ends = sorted((self.direction * low / self.top, self.direction * high / self.top))
        if len(numbers):
            self._flows.judge(self._sample, numbers, ends[0], ends[1], thorough, self._verdicts)

    def _undecided(self, position: int) -> Ints:
        """Return the scenarios that are neither proven safe at `position` nor presumed unsafe."""
        return ((self._safe_to < position) & (position < self._failed_at)).nonzero()[0]

    def _prove(self, numbers: Ints, low: int, high: int, thorough: bool = False) -> Ints:
        """Note which scenarios are proven safe on a stretch, and return the others."""
        self._judge(numbers, low, high, thorough)
        is_safe = self._margins[numbers] >= 0
        self._safe_to[numbers[is_safe]] = high
        return numbers[~is_safe]

    def _guess(self) -> tuple[int, float, float]:
        """Return a position just past the end, the margin lost per tick, and its spread in ticks.

        A first stretch that ends there proves most scenarios safe for the whole walk.
        """
        top, share = self.top, 2 * (max(self._allowed, 0) + 1) / len(self._margins)
        deviations = -float(special.ndtri(min(share, 0.5)))

        def clearance(position: float) -> tuple[float, float]:
            self._judge(self._pilot, position, position)
            margins = self._margins[: len(self._pilot)]
            mean = float(margins.sum()) / len(margins)
            deviation = max(float(margins @ margins) / len(margins) - mean * mean, 0.0) ** 0.5
            return mean - deviations * deviation, deviation

        before = float(max(self.start, 0))
        value_before = clearance(before)[0]
        position = before + top * (0.0625 if value_before > 0 and before < 0.9 * top else -0.125)
        for _ in range(4):
            value, deviation = clearance(position)
            slope = max((value_before - value) / (position - before), 1e-9 / top)
            before, value_before, width = position, value, min(deviation / slope, top / 4)
            position = min(max(position + value / slope, self.start), top)
            if abs(position - before) <= 1.5 * width:
                break
        return round(position), slope, width

    def share_first_pass(self, other: "Walk") -> None:
        """Prove scenarios safe between the guessed ends of this walk and the opposite one."""
        self._judge(self._pilot, -other._probe, self._probe)
        if np.count_nonzero(self._margins[self._pilot] >= 0) < _WORTH_SHARING * len(self._pilot):
            return
        self._judge(np.arange(len(self._pilot), len(self._margins)), -other._probe, self._probe)
        other._verdicts[:], is_safe = self._verdicts, self._margins >= 0
        self._safe_to[is_safe], other._safe_to[is_safe] = self._probe, other._probe

    def _quick_test(self) -> int:
        """Return the position that the first `n_quick` scenarios pass, somewhat short of the guess.

        A proof over a long stretch is less sharp, so this leaves the whole sample a short one.
        Those that fail try again on less. If they pass only far back, all try again from there.
        """
        passed = self.start - 1
        for _ in range(3):
            low = max(passed, self.start)
            for back in _CLEAR_DEVIATIONS:
                clear = self._probe - round(back * self._width) - 1
                if clear <= low:
                    return passed
                open_ = (self._safe_to[: self._n_quick] < clear).nonzero()[0]
                if not len(few := self._prove(open_, low, clear)):
                    passed = clear
                    break
            if len(few) or back < _FAR_DEVIATIONS:
                break
        return passed

    def _ticks_to_end(self) -> float:
        """Return about how far the end is, from the margin of the scenario that decides it."""
        rank = max(self._allowed, 0)
        return float(np.partition(self._margins, rank)[rank]) / self._slope

    def advance(self) -> tuple[int, int]:
        """Return the furthest position passed, and the most unproven scenarios of a passed stretch.

        If not even the start passes, the position is below it. The walk gallops from the guess, and
        then bisects. It ends where a very short stretch fails.
        """
        top, start, allowed, size = self.top, self.start, self._allowed, len(self._margins)
        probe, width, never = self._probe, self._width, top + 1
        passed, failed, furthest = start - 1, never, probe
        stride, most, n_solved, presumes, thorough = -1, 0, 0, False, False
        if probe < top and 4 * self._n_quick < size:
            passed = self._quick_test()
            most = allowed * (passed >= start)
        for _ in range(_MOST_STRETCHES):
            low, numbers = max(passed, start), self._undecided(probe)
            self._failed_at[self._prove(numbers, low, probe, thorough)] = probe
            n_unproven = int(np.count_nonzero(self._safe_to < probe))
            passes, furthest = n_unproven <= allowed, max(furthest, probe)
            finest = max(int(_FINEST_SHARE * width), 1) if passed >= start else 1
            n_solved += len(numbers)
            if not (passes or presumes) and probe - passed <= finest:
                # Double precision is slow, so it is used only if it may take the walk much further.
                if thorough or self._verdicts["is_open"][numbers].sum() <= _OPEN_SHARE * allowed:
                    break
                thorough, failed, stride = True, never, finest
                self._failed_at[:] = never
                continue
            if passes:
                passed, most = probe, max(most, n_unproven)
                failed = never if passed >= failed else failed
            else:
                failed = probe
            if passed == top or n_solved > _MOST_PASSES * size:
                break
            # Failures on a long stretch say little about a short one.
            was_long = passes and failed < never and probe - low > 4 * max(failed - passed, width)
            presumes = not was_long and failed - passed > finest
            if not presumes:
                self._failed_at[:] = never
                failed, stride = (never, furthest - passed) if was_long else (failed, finest)
            if stride < 0:
                stride = round(min(abs(self._ticks_to_end()) + passes * width / 2, top)) + 1
            elif passes and failed == never and 2 * n_unproven < allowed:  # the end is still far
                stride = max(stride, round(width / 2))
            probe, stride = probe + (stride if passes else -stride), 2 * stride
            if failed - passed <= finest:
                probe = failed
            elif failed == never:
                # Going past `furthest` solves the whole sample again, so it takes long strides.
                least = passed + finest + (passed == furthest) * round(width / 2)
                probe = min(max(probe, least), furthest if passed < furthest else top)
            elif not passed < probe < failed:
                probe, stride = (passed + failed) // 2, 0
        return passed, most

    def binding(self, passed: int) -> Binding | None:
        """Return the limit that the scenarios broke which ended the walk at `passed`."""
        if passed == self.top:
            return None
        turned = self._verdicts[(self.start <= self._safe_to) & (self._safe_to <= passed)]
        return self._flows.binding(turned) or self._flows.binding(self._verdicts)
