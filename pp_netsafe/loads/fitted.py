"""A load model fitted to meter history.

Each bus's load is mean(time of day) + spread(time of day) · shape(score). The shape is the bus's
own empirical distribution, so skew is kept; beyond what the history shows, it goes on in a
straight line. Meters give active power only, so q follows p at the net's power factor.
"""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import ndimage, special

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.errors import InputError, listed
from pp_netsafe.loads import meters
from pp_netsafe.loads.model import SCORES, LoadModel
from pp_netsafe.loads.normal import truncated_normal
from pp_netsafe.messages import read_fleets

DAY_S = 86400
_SLOTS = 48
LEAST_HISTORY_DAYS = 3
_LEAST_TAIL_SAMPLES = 5
_UNMETERED_STD = 0.1


class FittedLoads(LoadModel):
    """The uncontrolled load as its history shows it.

    Args:
        history: mean power in MW, with a regular DatetimeIndex and a column per meter, as
            `read_meter_history` returns. NaN marks a gap. Meters at one bus are added up.
        start: the clock time at which the run starts.
        meters_by: what the columns' labels are: "load_name", "bus_name", "bus" or "load" (the last
            two are indices). Needed only where several fit. Asymmetric loads count as loads.
        fleet_duty: where the history includes the fleets, their mean share of devices on. That much
            of their rated power is taken out: one number, or 24, one for each hour.

    A bus without a meter, and all generation, stays at the net's power, give or take 10 %.
    """

    def __init__(
        self,
        net: pandapowerNet,
        history: pd.DataFrame,
        *,
        start: str | float = "00:00",
        meters_by: str | None = None,
        fleet_duty: float | list[float] = 0.0,
    ) -> None:
        step_s = meters.interval_s(history, "history")
        super().__init__(net, persistence_s=step_s, pq_correlation=1.0)
        self.start_s = seconds_of_day("start", start)
        self.meters_by = meters_by
        self.period = [str(history.index[0]), str(history.index[-1] + pd.Timedelta(seconds=step_s))]
        site_of_meter = meters.match(net, self, history.columns.tolist(), meters_by)
        self.metered = np.unique(site_of_meter)
        fleet_mw = _fleet_power(net, self.bus[self.metered], fleet_duty)

        seconds = (history.index - history.index.normalize()).total_seconds().to_numpy()
        slot = ((seconds + step_s / 2) % DAY_S * _SLOTS // DAY_S).astype(int)
        self.mean, self.spread = np.empty((2, len(self.metered), _SLOTS))
        self.shape = np.empty((len(self.metered), len(SCORES)))
        dependence = _Dependence(len(history))
        for row, site in enumerate(self.metered):
            own = np.flatnonzero(site_of_meter == site)
            power = meters.total(history.iloc[:, own])
            if np.count_nonzero(~np.isnan(power)) * step_s < LEAST_HISTORY_DAYS * DAY_S:
                raise InputError(
                    f"Meter {listed(history.columns[own])} has under {LEAST_HISTORY_DAYS} days of "
                    "readings, too few to fit. Give more history, or drop it."
                )
            self.mean[row], self.spread[row] = _daily_pattern(power, slot)
            residual = (power - self.mean[row, slot]) / self.spread[row, slot]
            self.shape[row] = _shape(residual)
            dependence.add(residual, self.spread[row].mean())
        meters.compare_with_net(self, history, site_of_meter)
        self.mean -= fleet_mw
        self.persistence, self.correlation = dependence.result()
        self.q_per_p = np.divide(
            self.q_mvar, self.p_mw, out=np.zeros(len(self.bus)), where=self.p_mw != 0
        )

    def quantiles(self, time_s: float, scores: Floats) -> tuple[Floats, Floats]:
        share = truncated_normal(scores, 1.0, _UNMETERED_STD, 0.0, np.inf)
        p_mw, q_mvar = np.outer(self.p_mw, share), np.outer(self.q_mvar, share)
        place = (self.start_s + time_s) / DAY_S * _SLOTS - 0.5
        slots = np.floor([place, place + 1]).astype(int) % _SLOTS
        weight = [1 - place % 1, place % 1]
        # Each knot's weight at each score: one interpolation for all sites.
        knots = np.maximum(
            1 - abs(np.clip(scores, *SCORES[[0, -1]]) - SCORES[:, None]) / np.diff(SCORES)[0], 0
        )
        mean, spread = (part[:, slots] @ weight for part in (self.mean, self.spread))
        p_mw[self.metered] = mean[:, None] + spread[:, None] * (self.shape @ knots)
        q_mvar[self.metered] = p_mw[self.metered] * self.q_per_p[self.metered, None]
        return p_mw, q_mvar


def _fleet_power(net: pandapowerNet, buses: Ints, duty: float | list[float]) -> Floats:
    """Return the fleets' mean power at each bus, in each slot of the day."""
    shares = [checks.number("fleet_duty", share, 0, 1) for share in np.ravel(duty).tolist()]
    if len(shares) not in (1, 24):
        raise InputError(f"fleet_duty has {len(shares)} values; give one, or one for each hour.")
    fleets = read_fleets(net)
    if any(shares) and not len(fleets):
        raise InputError("fleet_duty is set, but the net has no fleets. Add them before the fit.")
    rated = pd.Series(fleets.n_devices * fleets.rated[:, 0]).groupby(fleets.bus).sum()
    # A bus's asymmetric loads may have meters too, and its fleets are taken out only once.
    at_bus = rated.reindex(buses, fill_value=0.0) * ~pd.Index(buses).duplicated()
    return np.outer(at_bus, np.repeat(shares, _SLOTS // len(shares)))


def _daily_pattern(power: Floats, slot: Ints) -> tuple[Floats, Floats]:
    """Return the mean and the spread in each slot, smoothed over the neighbouring ones."""
    read = ~np.isnan(power)
    power, slot = power[read], slot[read]

    def smooth(values: Floats, width: float) -> Floats:
        sums, counts = (
            ndimage.gaussian_filter1d(np.bincount(slot, part, _SLOTS), width, mode="wrap")
            for part in (values, np.ones(len(values)))
        )
        return (sums + 1e-6 * values.mean()) / (counts + 1e-6)

    mean = smooth(power, 0.7)
    # The mean absolute deviation, as a few peaks would sway a variance.
    spread = smooth(abs(power - mean[slot]), 2.0)
    return mean, np.maximum(spread, 0.1 * spread.mean() + 1e-12)


def _shape(residual: Floats) -> Floats:
    """Return the residual's quantiles at SCORES, extended in straight lines past the data."""
    ordered = np.sort(residual[~np.isnan(residual)])
    reach = max(-special.ndtri(_LEAST_TAIL_SAMPLES / len(ordered)), 1.0)

    def at(scores: Floats) -> Floats:
        return np.interp(
            special.ndtr(scores) * len(ordered) - 0.5, np.arange(len(ordered)), ordered
        )

    low, inner_low, inner_high, high = at(np.array([-reach, 1 - reach, reach - 1, reach]))
    beyond = np.maximum(abs(SCORES) - reach, 0) * np.where(
        SCORES > 0, high - inner_high, low - inner_low
    )
    return at(np.clip(SCORES, -reach, reach)) + beyond


class _Dependence:
    """Sums, a bus at a time, from which persistence and correlation follow."""

    def __init__(self, length: int) -> None:
        # Rows: Σ weight·score, Σ weight, Σ weight², Σ (weight·score)², over the buses read.
        self._sums = np.zeros((4, length))
        self._lagged = self._weight = 0.0

    def add(self, residual: Floats, weight: float) -> None:
        read = ~np.isnan(residual)
        score = np.zeros(len(residual))
        score[read] = special.ndtri(
            (pd.Series(residual[read]).rank().to_numpy() - 0.5) / read.sum()
        )
        if score.any():
            score /= score[read].std()
            self._sums += [weight * score, weight * read, weight**2 * read, (weight * score) ** 2]
            self._lagged += (
                weight * float(score[1:] @ score[:-1]) / max(int((read[1:] & read[:-1]).sum()), 1)
            )
            self._weight += weight

    def result(self) -> tuple[float, float]:
        """Return the mean lag-1 correlation, and the mean correlation between buses, by size."""
        total, weight, weight2, square = self._sums
        pairs = (weight**2 - weight2).sum()
        correlation = (total**2 - square).sum() / pairs if pairs > 1e-9 * weight2.sum() else 0.0
        persistence = self._lagged / self._weight if self._weight else 0.0
        return float(np.clip(persistence, 0, 0.999)), float(np.clip(correlation, 0, 0.999))
