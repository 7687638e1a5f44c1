"""Bad-data detection: values in the wrong unit or with the wrong sign, and a dead meter's zeros.

An implausible value is kept out of the memory. Unless it cannot be true, the step's bound covers
it all the same, so a wrong guess here costs flexibility and not safety. Arrays of power are
([p_mw, q_mvar], sites).
"""

from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.loads import SCORE_STEP, SCORES, Sites

_LARGE = 50.0  # times the site's size
_WRONG_UNIT = 200.0  # times the site's usual power
_NEAR_ZERO, _REVERSED = 0.005, -0.5  # times the expected power nearest to zero
_DUSK = 0.1  # of its stated power, below which a forecast generator may stop
_MODEL_SCORE, _FORECAST_SCORE, _UNUSUAL_SCORE = 5.0, 1.5, 3.0  # the ends of an expected range
_LEAST_SHARING = 3  # sites, for a fault to count as common to the meters
_LASTING_STEPS, _LEARNT_STEPS = 3, 10
_FLOWS_AT_ONCE = 64
_MEDIAN = len(SCORES) // 2


@dataclass(frozen=True)
class History:
    """What the screening of one step leaves for the next."""

    stated: Floats | None = None  # the net's own power at that step
    run: Ints | None = None  # (sites,) steps in a row with an implausible value, if any has one


@dataclass(frozen=True)
class Findings:
    """The implausible values of one reading. The masks are (sites,)."""

    history: History
    rejected: Bools  # to be taken as not read
    possible: Bools  # rejected, but perhaps true
    notes: tuple[str, ...] = ()


def unusual(sites: Sites, table: Floats, power: Floats) -> Bools:
    """Return the sites whose p or q is outside the usual range of their load and devices."""
    low, high = _range(table, _UNUSUAL_SCORE)
    all_on = sites.rated * sites.n_devices
    outside = (power < low + np.minimum(all_on, 0)) | (power > high + np.maximum(all_on, 0))
    return outside[0] | outside[1]


def _range(table: Floats, score: float) -> tuple[Floats, Floats]:
    reach = round(score / SCORE_STEP)
    ends = table[..., _MEDIAN - reach], table[..., _MEDIAN + reach]
    return np.minimum(*ends), np.maximum(*ends)


class Screen:
    """Compares readings with the load model or forecast, and with the power that the net states."""

    def __init__(self, net: pandapowerNet, sites: Sites, *, is_forecast: bool) -> None:
        self._sites, self._is_forecast = sites, is_forecast
        self._all_on = sites.rated[0] * sites.n_devices
        self._nowhere = np.zeros(len(sites), bool)
        self.update_net(net)

    def update_net(self, net: pandapowerNet) -> None:
        """Read the uncontrolled power that the net's tables give each site."""
        self.stated = self._sites.padded(self._sites.view.site_power(net))

    def check(self, history: History, table: Floats, power: Floats) -> Findings:
        """Find the implausible values of `power`, which is NaN where it was not read."""
        # A reading may date from before the last `update_net`, so both stated powers count.
        stated = self.stated
        median, before = table[..., _MEDIAN], stated if history.stated is None else history.stated
        least = np.minimum(np.minimum(stated, before), median)
        most = np.maximum(np.maximum(stated, before), median)
        size = np.maximum(*np.maximum(most, -least)) + self._all_on
        expected = np.maximum(least[0], 0) + np.minimum(most[0] + self._all_on, 0)
        magnitude = np.maximum(*abs(power))
        large = magnitude > _LARGE * np.maximum(size, size.sum() / len(size))
        small = (power[0] - _NEAR_ZERO * expected) * expected < 0
        if not (large | small).any():
            return Findings(History(stated), self._nowhere, self._nowhere)

        large, impossible = self._too_large(table, power, large & size.any())
        zero, reverse, common = self._too_small(table, power, small & ~large, expected, size)
        run = ((0 if history.run is None else history.run) + 1) * (large | zero | reverse)
        if self._is_forecast and history.stated is None:
            # Before the first reading only the net's tables speak against these values.
            run = np.where(zero | reverse, _LASTING_STEPS, run)
        lasting = run >= _LASTING_STEPS
        # Lasting zeros or signs are never learnt: if false, they would hide load for good.
        large &= impossible | (run < _LEARNT_STEPS)
        rejected = large | zero | reverse
        names = self._sites.names
        faults = ((large, "implausibly large"), (zero, "implausibly near zero"))
        notes = [
            f"the reading is {words} at bus {names(found)}"
            for found, words in (*faults, (reverse, "of the wrong sign"))
            if found.any()
        ]
        if (stuck := lasting & (zero | reverse)).any():
            notes.append(
                f"if the reading at bus {names(stuck)} is right, set that power in the net "
                "and call update_net"
            )
        possible = rejected & ~impossible & (lasting | ~common)
        return Findings(History(stated, run), rejected, possible, tuple(notes))

    def _too_large(self, table: Floats, power: Floats, large: Bools) -> tuple[Bools, Bools]:
        """Return the values that are too large, and those of them that cannot be true.

        Those look like a wrong unit, and the net could not carry them: the flow has no solution.
        """
        sites, median, magnitude = self._sites, table[..., _MEDIAN], abs(power).max(axis=0)
        impossible = self._nowhere.copy()
        if not self._is_forecast:
            large = large & (magnitude > abs(table).max(axis=(0, 2)) + self._all_on)
        if not large.any():
            return large, impossible
        # A fleet runs at a quarter of its rating or so.
        usual = abs(median).max(axis=0) + self._all_on / 4
        wrong_unit = magnitude > _WRONG_UNIT * usual
        for kind in (~sites.is_sgen, sites.is_sgen):
            read = kind & (magnitude > 0)
            if _most(wrong_unit, read) and not sites.solve(np.where(read, power, median)).converged:
                large = large | read
                impossible |= read & (magnitude > _LARGE * usual)
        alone = np.flatnonzero(large & wrong_unit & ~impossible)
        for first in range(0, len(alone), _FLOWS_AT_ONCE):
            tried = alone[first : first + _FLOWS_AT_ONCE]
            one_each = np.arange(len(sites)) == tried[:, None]
            flows = sites.solve(np.where(one_each, power[:, None], median[:, None]))
            impossible[tried] = ~flows.converged
        return large, impossible

    def _too_small(
        self, table: Floats, power: Floats, small: Bools, expected: Floats, size: Floats
    ) -> tuple[Bools, Bools, Bools]:
        """Return the zeros, the wrong signs, and those of both that most load meters share."""
        p, is_sgen = power[0], self._sites.is_sgen
        if self._is_forecast:
            small = small & ~(is_sgen & (abs(expected) < _DUSK * abs(self.stated[0])))
        low, high = _range(table[0], _FORECAST_SCORE if self._is_forecast else _MODEL_SCORE)
        high = high + self._all_on
        near_zero = small & (abs(p) < _NEAR_ZERO * abs(expected))
        # A model that is flat at zero, such as one of a load that is often off, expects zeros.
        near_zero[near_zero] = (abs(table[0, near_zero]) < 1e-9).sum(axis=1) < 2
        opposite = small & ((p - _REVERSED * expected) * expected < 0)
        outside = (p < low) | (p > high)
        zero, reverse = near_zero & (outside | (p == 0)), opposite & outside

        read_loads = ~is_sgen & ~np.isnan(p)
        common = self._nowhere
        if _most(near_zero, read_loads & (expected != 0)):
            common = read_loads & (abs(p) < _NEAR_ZERO * size) & ((expected != 0) | (high > 0))
            zero, reverse = zero | common, reverse & ~common
        elif _most(opposite, read_loads & (expected != 0)):
            reverse = reverse | (read_loads & small & (p * expected < 0) & ~zero)
            reverse |= read_loads & (p < 0) & (p < low)
            common = read_loads & reverse & ~unusual(self._sites, table, -power)
        return zero, reverse, common


def _most(marked: Bools, among: Bools) -> bool:
    """Return whether several of the sites `among`, and more than half of them, are `marked`."""
    count = np.count_nonzero(marked & among)
    return bool(count >= _LEAST_SHARING and 2 * count > np.count_nonzero(among))
