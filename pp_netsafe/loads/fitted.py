"""A load model fitted to meter history.

Each site's power is mean(time of day) + spread(time of day) · shape(score). The shape is the site's
own empirical distribution, so skew is kept; beyond what the history shows, it goes on in a
straight line. Meters give active power only, so q follows p at the net's power factor.
"""

import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.common.series import date_and_clock
from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.loads import meters, plants
from pp_netsafe.loads.model import SCORES, LoadModel, unknown_share
from pp_netsafe.loads.normal import truncated_normal
from pp_netsafe.loads.pattern import DAY_S, SLOTS, Calendar, Dependence, Pattern, is_day_off
from pp_netsafe.loads.record import NET_METER, NONE, Record
from pp_netsafe.messages import read_fleets

LEAST_HISTORY_DAYS = 3
_UNMETERED_STD = 0.1
_TWILIGHT = 0.1  # of the rating, below which a forecast's error shrinks with it
_TOGETHER = 0.999  # the correlation of generation where the history cannot tell it


class FittedLoads(LoadModel):
    """The uncontrolled load, generation and storage as their history shows them.

    Args:
        history: mean power in MW, with a regular DatetimeIndex and a column per meter, as
            `read_meter_history` returns. NaN marks a gap. Meters at one bus are added up. A column
            that is named after a row of `sgen`, `asymmetric_sgen` or `storage` is that plant's
            meter, in the element's own sign.
        start: the clock time at which the run starts. With a date, as in "2024-07-15 00:00", each
            day is fitted to working days or to days off, and to recent ones more than to old ones.
        meters_by: what the labels of the loads' columns are: "load_name", "bus_name", "bus" or
            "load" (the last two are indices). Needed only where several fit. Asymmetric loads count
            as loads.
        fleet_duty: where the history includes the fleets, their mean share of devices on. That much
            of their rated power is taken out: one number, or 24, one for each hour.
        net_meters: whether the plants at a bus are behind its loads' meters. With `None`, they are
            at each bus where such a meter exports.
        sgen_profile: stands for each PV plant without a meter, scaled to its rating. It is the
            column of a metered plant, or a Series of shares of the rating, indexed by time.
        sgen_level: puts the generators that are still unknown at this share of the net's power,
            give or take 10 %.
        sgen_forecast: a Series of shares of the rating by time, in place of the history of every PV
            plant that is not behind a net meter. `start` must have a date.
        sgen_forecast_std: the forecast's error by day, as a share of the rating.
        holidays: dates that count as days off, besides Saturdays and Sundays.

    A load without a meter stays at the net's power, give or take 10 %. A plant of which nothing is
    known may be anywhere in its range, and `unknown_plants` names those.
    """

    # Each of these has this value in a model that was saved without it.
    plant_sources: Mapping[str, str] = MappingProxyType(
        {}
    )  # by what is known of them, which plants
    net_buses: Sequence[int] | None = None
    sgen_profile: str | Floats | None = None  # a Series is kept as [seconds since 1970, shares]
    holidays: Sequence[str] = ()
    steady: Floats | None = None  # ([p_mw, q_mvar], sites) of what is at a stated level
    middle_mw: Floats | float = 0.0  # (sites,) of the range `unknown_mw`
    bounds_mw: Floats | None = None  # (2, metered) the least and the most that a site can do
    forecast_mw: Floats | None = None  # (sites,) the rating that follows the forecast
    correlation_by_slot: Floats | None = None

    def __init__(
        self,
        net: pandapowerNet,
        history: pd.DataFrame,
        *,
        start: Any = "00:00",
        meters_by: str | None = None,
        fleet_duty: float | list[float] = 0.0,
        net_meters: bool | None = None,
        sgen_profile: str | pd.Series | None = None,
        sgen_level: float | None = None,
        sgen_forecast: pd.Series | None = None,
        sgen_forecast_std: float = 0.15,
        holidays: Sequence[Any] = (),
    ) -> None:
        step_s = meters.interval_s(history, "history")
        super().__init__(net, persistence_s=step_s, pq_correlation=1.0, storage=True)
        (self.date, self.start_s), self.meters_by = date_and_clock("start", start), meters_by
        self.holidays = [_date("holidays", day) for day in holidays]
        self.period = [str(history.index[0]), str(history.index[-1] + pd.Timedelta(seconds=step_s))]
        buses = None if net_meters is None else net.bus.index.tolist() * bool(net_meters)
        record = Record(net, self, history, meters_by, net_buses=buses, profile=sgen_profile)
        self.net_buses, self.sgen_profile = record.net_buses.tolist(), _kept(sgen_profile)
        # Batteries and net meters may cancel the stated power, so q follows that of the others.
        p_mw, q_mvar = self.p_mw.copy(), self.q_mvar
        batteries = record.plants[record.plants.sign < 0]
        np.subtract.at(p_mw, batteries.site.to_numpy(int), batteries.stated_mw.to_numpy(float))
        self.q_per_p = np.divide(q_mvar, p_mw, out=np.zeros(len(p_mw)), where=abs(p_mw) > 1e-12)

        calendar = Calendar(history.index, step_s, self.date, self.holidays)
        self._fit(record, calendar, with_pv=sgen_forecast is None)
        meters.compare_with_net(self, history, record.site_of_meter)
        loads = ~self.is_sgen[self.metered]
        fleet_mw = _fleet_power(net, self.bus[self.metered[loads]], fleet_duty)
        self.mean[loads] -= np.tile(fleet_mw, len(calendar.kinds))
        assert self.bounds_mw is not None
        self.bounds_mw[0, loads] -= fleet_mw.max(axis=1, initial=0)

        found = record.plants
        if sgen_forecast is not None:
            forecast = found.is_pv & (found.source != NET_METER)
            self.forecast_mw = self._by_site(found[forecast], "rated_mw")
            self._keep_forecast(sgen_forecast, sgen_forecast_std)
            found = found.assign(source=found.source.mask(forecast, "forecast"))
        self._cover(found, sgen_level)

    def _fit(self, record: Record, calendar: Calendar, *, with_pv: bool) -> None:
        self.metered, found = record.sites, record.plants
        self.mean, self.spread = np.empty((2, len(self.metered), SLOTS * len(calendar.kinds)))
        self.shape = np.empty((len(self.metered), len(SCORES)))
        self.bounds_mw = bounds = np.empty((2, len(self.metered)))
        known = found[found.source != NONE]
        ratings = self._by_site(known, "low_mw"), self._by_site(known, "high_mw")
        has_battery = self._by_site(known[known.sign < 0], "rated_mw") > 0
        of_loads, of_sgens, factors = Dependence(calendar), Dependence(calendar), []
        for row, site in enumerate(self.metered):
            power, is_sgen = record.power(site, with_pv=with_pv), self.is_sgen[site]
            if np.count_nonzero(~np.isnan(power)) * calendar.step_s < LEAST_HISTORY_DAYS * DAY_S:
                raise InputError(
                    f"{record.labels(site).replace('meter', 'Meter', 1)} has under "
                    f"{LEAST_HISTORY_DAYS} days of readings, too few to fit. Give more history, or "
                    "drop it."
                )
            pattern = Pattern(power, calendar, has_weekends=not is_sgen or has_battery[site])
            self.mean[row], self.spread[row] = pattern.mean, pattern.spread
            self.shape[row] = pattern.shape
            least, most = np.nanmin(power), np.nanmax(power)
            if is_sgen:
                bounds[:, row] = min(least, ratings[0][site]), max(most, ratings[1][site])
            else:  # a load that has never exported will not, unless a plant is behind its meter
                may_export = least < 0 or self.bus[site] in record.net_buses
                bounds[:, row] = -np.inf if may_export else 0.0, np.inf
            # A battery that takes up one plant's power hides how the plants move together.
            if not has_battery[site]:
                (of_sgens if is_sgen else of_loads).add(pattern)
            factors.append(pattern.widening)
        self.widening = float(np.mean(factors))
        self.persistence = of_loads.persistence() or of_sgens.persistence() or 0.0
        self.correlation, self.correlation_by_slot = of_loads.correlation() or (0.0, None)
        self.sgen_correlation = (of_sgens.correlation() or (_TOGETHER,))[0]

    def _by_site(self, found: pd.DataFrame, column: str) -> Floats:
        sums = np.bincount(found.site.to_numpy(int), found[column].to_numpy(float), len(self.bus))
        return sums.astype(float)

    def _keep_forecast(self, forecast: pd.Series, std: float) -> None:
        if self.date is None:
            raise InputError("sgen_forecast needs a date in start, as in '2024-07-15 00:00'.")
        self.forecast_std = checks.number("sgen_forecast_std", std, 0, 1)
        self.forecast = _kept(forecast, "sgen_forecast")
        self._forecast_at(0.0)

    def _forecast_at(self, time_s: float) -> float:
        now = pd.DatetimeIndex([self.date]) + pd.Timedelta(seconds=self.start_s + time_s)
        given = as_series(self.forecast)
        # A run's first reading is from a step before its start.
        now = now.where((now >= given.index[0]) | (time_s >= 0), given.index[0])
        if np.isnan(share := meters.share_at("sgen_forecast", given, now)[0]):
            raise InputError(
                f"sgen_forecast has no value for {now[0]}. Extend it, or fill the gap."
            )
        return float(share)

    def _cover(self, every: pd.DataFrame, level: float | None) -> None:
        """Place the plants of which the history says nothing, and the loads without a meter."""
        unknown = every[every.source == NONE]
        if (unknown.sign > 0).any() or self.forecast_mw is not None:
            self.sgen_correlation = _TOGETHER
        is_open = ~self.is_sgen & ~np.isin(np.arange(len(self.bus)), self.metered)
        self.steady = steady = np.array([self.p_mw, self.q_mvar]) * is_open
        if level is not None:
            stated = self._by_site(unknown[unknown.sign > 0], "stated_mw")
            steady += (
                checks.number("sgen_level", level, 0)
                * stated
                * [np.ones(len(stated)), self.q_per_p]
            )
            is_placed = (every.source == NONE) & (every.sign > 0)
            every, unknown = (
                every.assign(source=every.source.mask(is_placed, "level")),
                unknown[unknown.sign < 0],
            )
        self.plant_sources = {name: plants.names(own) for name, own in every.groupby("source")}
        low, high = self._by_site(unknown, "low_mw"), self._by_site(unknown, "high_mw")
        self.middle_mw, self.unknown_mw = (low + high) / 2, high - low
        self.unknown_plants = list(zip(unknown.table, unknown.row.tolist(), strict=True))
        if len(unknown):
            warnings.warn(
                f"Nothing is known of {plants.names(unknown)}, so the model covers the whole range "
                "of each, at every hour. Add their meters to the history, or see net_meters, "
                "sgen_profile and sgen_level.",
                NetSafeWarning,
                stacklevel=3,
            )

    def correlations(self, time_s: float | None = None) -> tuple[float, float]:
        of_loads, of_sgens = super().correlations()
        if time_s is not None and self.correlation_by_slot is not None:
            slot = int((self.start_s + time_s) * SLOTS // DAY_S) % SLOTS
            of_loads = max(of_loads, float(self.correlation_by_slot[slot]))
        return of_loads, of_sgens

    def quantiles(self, time_s: float, scores: Floats) -> tuple[Floats, Floats]:
        steady = np.array([self.p_mw, self.q_mvar]) if self.steady is None else self.steady
        p_mw, q_mvar = steady[..., None] * truncated_normal(
            scores, 1.0, _UNMETERED_STD, 0.0, np.inf
        )
        if self.steady is None:
            p_mw[self.metered] = q_mvar[self.metered] = 0
        more = np.zeros(p_mw.shape)
        more[self.metered] = self._fitted(time_s, scores)
        if self.forecast_mw is not None:
            share = self._forecast_at(time_s)
            error = self.forecast_std * min(share / _TWILIGHT, 1) * np.asarray(scores)
            more += np.outer(self.forecast_mw, np.clip(share + error, 0, max(share, 1)))
        p_mw, q_mvar = p_mw + more, q_mvar + more * self.q_per_p[:, None]
        if self.unknown_mw is not None:
            p_mw += np.reshape(self.middle_mw, (-1, 1)) + np.outer(
                self.unknown_mw, unknown_share(scores)
            )
        return p_mw, q_mvar

    def _fitted(self, time_s: float, scores: Floats) -> Floats:
        """Return the p of the metered sites: (metered, scores)."""
        days, place = divmod((self.start_s + time_s) / DAY_S, 1)
        place = place * SLOTS - 0.5
        slots, weight = np.floor([place, place + 1]).astype(int) % SLOTS, [1 - place % 1, place % 1]
        if self.date is not None:
            day = pd.DatetimeIndex([self.date]) + pd.Timedelta(days=days)
            slots += SLOTS * int(is_day_off(day, self.holidays)[0])
        # Each knot's weight at each score: one interpolation for all sites.
        knots = np.maximum(
            1 - abs(np.clip(scores, *SCORES[[0, -1]]) - SCORES[:, None]) / np.diff(SCORES)[0], 0
        )
        mean, spread = (part[:, slots] @ weight for part in (self.mean, self.spread))
        power = mean[:, None] + spread[:, None] * (self.shape @ knots)
        return power if self.bounds_mw is None else np.clip(power, *self.bounds_mw[..., None])


def _date(name: str, day: Any) -> str:
    if (found := date_and_clock(name, day)[0]) is None:
        raise InputError(f"{name} has {day!r}; it must be a date such as '2024-12-25'.")
    return found


def _kept(given: Any, name: str = "sgen_profile") -> Any:
    """Return a Series of shares in a form that can be saved, and a name or None as it is."""
    if name == "sgen_profile" and not isinstance(given, pd.Series):
        return given
    meters.share_at(name, given, pd.DatetimeIndex([]))
    seconds = (given.index.tz_localize(None) - pd.Timestamp(0)).total_seconds()
    return np.array([seconds, given.to_numpy(float, na_value=np.nan)])


def as_series(kept: Any) -> Any:
    """Undo `_kept`."""
    if not isinstance(kept, np.ndarray):
        return kept
    return pd.Series(kept[1], pd.to_datetime(kept[0], unit="s"))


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
    return np.outer(at_bus, np.repeat(shares, SLOTS // len(shares)))
