"""The `screen` of exact bus meters, which can also be held against one another and the flow.

Arrays of power are ([p_mw, q_mvar], sites).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.loads import SCORE_STEP, SCORES, Sites
from pp_netsafe.utility.estimation.checks import screen

_DUSK = 0.1  # of its stated power, below which a generator without a model may stop
# The scores that end the usual range: of a model, of a forecast that has no model's tails, and for
# a reading whose time is wrong.
_MODEL_SCORE, _FORECAST_SCORE, _MISTIMED_SCORE = 5.0, 1.5, 3.0
_LEAST_SHARING = 3  # sites, for a fault to count as common to the meters
_LASTING_STEPS = 3  # after which a common fault may be a real outage, and is covered
_FLOWS_AT_ONCE = 64
_MEDIAN = len(SCORES) // 2
_WORDS = "implausibly near zero", "of the wrong sign", "implausibly large"


@dataclass(frozen=True)
class History:
    """What the screening of one step leaves for the next."""

    stated: Floats | None = None  # the net's own power at that step
    run: Ints | None = None  # (sites,) steps in a row with an implausible value, if any has one


class Screened(NamedTuple):
    """The implausible values of one reading. The masks are (sites,)."""

    history: History
    rejected: Bools  # to be taken as not read
    possible: Bools  # rejected, but perhaps true
    notes: tuple[str, ...] = ()


class BusScreen:
    """Compares readings with the load model or forecast, and with the power that the net states."""

    def __init__(self, net: pandapowerNet, sites: Sites, *, is_forecast: bool) -> None:
        self._sites, self._is_forecast = sites, is_forecast
        self._all_on, self._nowhere = sites.rated * sites.n_devices, np.zeros(len(sites), bool)
        self.update_net(net)

    def update_net(self, net: pandapowerNet) -> None:
        """Read the uncontrolled power that the net's tables give each site."""
        self._stated = self._sites.padded(self._sites.view.site_power(net))

    def outside(self, table: Floats, power: Floats, score: float = _MISTIMED_SCORE) -> Bools:
        """Return the values that the load up to ±`score`, and the devices, cannot make."""
        reach = round(score / SCORE_STEP)
        ends = table[..., _MEDIAN - reach], table[..., _MEDIAN + reach]
        low = np.minimum(*ends) + np.minimum(self._all_on, 0)
        return (power < low) | (power > np.maximum(*ends) + np.maximum(self._all_on, 0))

    def check(self, history: History, table: Floats, power: Floats) -> Screened:
        """Find the implausible values of `power`, which is NaN where it was not read."""
        # A reading may date from before the last `update_net`, so both stated powers count.
        stated, is_sgen, all_on = self._stated, self._sites.is_sgen, self._all_on[0]
        median, before = table[..., _MEDIAN], stated if history.stated is None else history.stated
        least = np.minimum(np.minimum(stated, before), median)
        most = np.maximum(np.maximum(stated, before), median)
        size = np.maximum(*np.maximum(most, -least)) + all_on
        nearest = screen.nearest_to_zero(least, most + all_on) * [[1], [0]]  # q may be anything
        if self._is_forecast:
            nearest *= ~is_sgen | (abs(nearest[0]) >= _DUSK * abs(stated[0]))
        scale = np.maximum(size, size.sum() / len(size) or np.inf)
        looks = screen.implausible(power, nearest, scale, ~self._nowhere)
        if not (looks.zero | looks.reverse | looks.large).any():
            return Screened(History(stated), self._nowhere, self._nowhere)

        outside = self.outside(table, power, _FORECAST_SCORE if self._is_forecast else _MODEL_SCORE)
        zero, reverse, large = (
            each[0] | each[1] for each in screen.implausible(power, nearest, scale, outside)
        )
        # A model that is flat at zero, such as one of a load that is often off, expects zeros.
        is_never_off = (abs(table[0]) < 1e-9).sum(axis=1) < 2
        large, impossible = self._too_large(median, power, large)
        zero, reverse, common = zero & is_never_off & ~large, reverse & ~large, self._nowhere
        p, read = power[0], ~is_sgen & ~np.isnan(power[0])
        if _most(looks.zero[0] & is_never_off & ~large, read & (nearest[0] != 0)):
            common = read & (abs(p) < screen.NEAR_ZERO * size)
            zero, reverse = zero | common, reverse & ~common
        elif _most(looks.reverse[0] & ~large, read & (nearest[0] != 0)):
            reverse |= read & ~zero & ~large & ((p * nearest[0] < 0) | (p < 0) & outside[0])
            common = read & reverse & ~self.outside(table, -power).any(axis=0)

        run = ((0 if history.run is None else history.run) + 1) * (large | zero | reverse)
        if self._is_forecast and history.stated is None:
            # Before the first reading only the net's tables speak against these values.
            run = np.where(zero | reverse, _LASTING_STEPS, run)
        found, lasting = screen.Implausible(zero, reverse, large), run >= _LASTING_STEPS
        rejected, names = screen.set_aside(found, impossible, run), self._sites.names
        notes = [
            f"the reading is {words} at bus {names(each & rejected)}"
            for each, words in zip(found, _WORDS, strict=True)
            if (each & rejected).any()
        ]
        if (stuck := lasting & (zero | reverse)).any():
            notes.append(
                f"if the reading at bus {names(stuck)} is right, set that power in the net "
                "and call update_net"
            )
        possible = rejected & ~impossible & (lasting | ~common)
        return Screened(History(stated, run), rejected, possible, tuple(notes))

    def _too_large(self, median: Floats, power: Floats, large: Bools) -> tuple[Bools, Bools]:
        """Return the values that are too large, and those of them that cannot be true.

        Those look like a wrong unit, and the net could not carry them: the flow has no solution.
        """
        sites, magnitude, impossible = self._sites, abs(power).max(axis=0), self._nowhere.copy()
        if not large.any():
            return large, impossible
        usual = abs(median).max(axis=0) + self._all_on[0] / 4  # a fleet runs at a quarter or so
        wrong_unit = magnitude > screen.WRONG_UNIT * usual
        for kind in (~sites.is_sgen, sites.is_sgen):
            read = kind & (magnitude > 0)
            if _most(wrong_unit, read) and not sites.solve(np.where(read, power, median)).converged:
                large = large | read
                impossible |= read & (magnitude > screen.LARGE * usual)
        alone = np.flatnonzero(large & wrong_unit & ~impossible)
        for first in range(0, len(alone), _FLOWS_AT_ONCE):
            tried = alone[first : first + _FLOWS_AT_ONCE]
            one_each = np.arange(len(sites)) == tried[:, None]
            flows = sites.solve(np.where(one_each, power[:, None], median[:, None]))
            impossible[tried] = ~flows.converged
        return large, impossible


def _most(marked: Bools, among: Bools) -> bool:
    """Return whether several of the sites `among`, and more than half of them, are `marked`."""
    count = np.count_nonzero(marked & among)
    return bool(count >= _LEAST_SHARING and 2 * count > np.count_nonzero(among))
