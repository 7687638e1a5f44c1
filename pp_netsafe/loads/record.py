"""What a table of meters says of each site's power: of loads, of plants, and of both together."""

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.loads import meters
from pp_netsafe.loads.model import LoadModel
from pp_netsafe.loads.plants import plants_of

METER, NET_METER, PROFILE, NONE = "meter", "net meter", "profile", "none"
# A load's meter is net if this share of its readings export this share of the plants' rating.
_LEAST_EXPORT = 0.01
_MOST_SHARE = 1.5  # of its rating that a plant can give


class Record:
    """A table of meters, laid over a model's sites.

    `plants` is as `plants_of` returns it, with the `source` of each one's power. `sites` are those
    of which anything is known, and `net_buses` those whose load meters have the plants behind them.

    Args:
        net_buses: given, or for None, those at which a load's meter exports.
        profile: the name of a metered plant, or a share of the rating by time, that stands for the
            PV plants without a meter.
    """

    def __init__(
        self, net: pandapowerNet, model: LoadModel, table: pd.DataFrame, way: str | None, *,
        net_buses: list[int] | None = None, profile: str | pd.Series | None = None,
    ) -> None:  # fmt: skip
        self._table, self._model, plants = table, model, plants_of(net, model)
        labels = table.columns.tolist()
        self.site_of_meter = site = meters.match(net, model, labels, way)
        self._plant = plant = meters.plant_of_meter(net, model, labels)
        self._sign = np.append(plants.sign, 1.0)[plant] * meters.is_in_service(
            net, model, labels, way
        )
        bus, of_load = model.bus[site], plant < 0
        rated = plants.groupby("bus").rated_mw.sum()
        if net_buses is None:
            exports = [
                (_values(table, at) < -_LEAST_EXPORT * rated[bus[at]]).mean() > _LEAST_EXPORT
                for at in np.flatnonzero(of_load & np.isin(bus, rated.index))
            ]
            net_buses = bus[of_load & np.isin(bus, rated.index)][np.array(exports, bool)].tolist()
        self.net_buses = np.intersect1d(net_buses, np.intersect1d(bus[of_load], rated.index))
        self._share = self._checked_share(plants, profile)
        source = np.where(plants.is_pv & (profile is not None), PROFILE, NONE).astype(object)
        source[plants.bus.isin(self.net_buses)], source[plant[~of_load]] = NET_METER, METER
        self.plants = plants.assign(source=source)[plants.in_service]
        self.sites = np.union1d(site, self.plants.site[self.plants.source == PROFILE]).astype(int)
        for at in np.flatnonzero(~of_load & (self._sign != 0)):
            _check_plant(labels[at], _values(table, at), plants.iloc[plant[at]])

    def _checked_share(self, plants: pd.DataFrame, profile: str | pd.Series | None) -> Floats:
        """Return the profile as a share of the rating in each row of the table."""
        if profile is None:
            return np.zeros(0)
        if isinstance(profile, pd.Series):
            index = self._table.index
            return meters.share_at("sgen_profile", profile, index + (index[1] - index[0]) / 2)
        at = np.flatnonzero((self._table.columns == profile) & (self._plant >= 0))
        if not len(at) or not (rated := plants.rated_mw[self._plant[at[0]]]):
            raise InputError(
                f"sgen_profile is {profile!r}. Name a column that is the meter of a plant with a "
                "rating, or give a Series of shares of the rating by time."
            )
        return _values(self._table, at[0]) / rated

    def labels(self, site: int) -> str:
        """Return words for the meters of a site."""
        own = self._table.columns[self.site_of_meter == site]
        return f"meter {listed(own)}" if len(own) else "sgen_profile"

    def power(self, site: int, *, with_pv: bool = True) -> Floats:
        """Return the known part of a site's power in each row, in its own sign. NaN is a gap."""
        model, plants = self._model, self.plants
        is_pv = np.isin(self._plant, plants.index[plants.is_pv])
        chosen = (self.site_of_meter == site) & (with_pv | ~is_pv)
        power = self._sum(chosen)
        if model.is_sgen[site]:
            scaled = plants.rated_mw[(plants.site == site) & (plants.source == PROFILE)].sum()
            return power + scaled * self._share if scaled and with_pv else power
        # A plant that has a meter of its own is taken out of the net meter's reading.
        at_bus = model.bus[self.site_of_meter] == model.bus[site]
        if (
            model.bus[site] in self.net_buses
            and site == self.site_of_meter[at_bus & (self._plant < 0)].min()
        ):
            power = power + self._sum(at_bus & (self._plant >= 0))
        return power

    def _sum(self, chosen: np.ndarray) -> Floats:
        if not chosen.any():
            return np.zeros(len(self._table))
        return meters.total(self._table.iloc[:, np.flatnonzero(chosen)], self._sign[chosen])


def _values(table: pd.DataFrame, column: int | np.integer) -> Floats:
    return meters.total(table.iloc[:, [column]])


def _check_plant(label: object, power: Floats, plant: pd.Series) -> None:
    """Refuse a generator's meter in the sign of a load, and warn of one beyond its rating."""
    power, where = power[~np.isnan(power)], f"net.{plant.table} row {plant.row}"
    peak = abs(power).max(initial=0)
    if (
        plant.sign > 0
        and plant.stated_mw >= 0
        and -power.min(initial=0) > max(power.max(initial=0), _LEAST_EXPORT * plant.rated_mw)
    ):
        raise InputError(
            f"Meter {label!r} is mostly negative, and {where} generates. Give its generation as "
            "positive."
        )
    if peak > _MOST_SHARE * plant.rated_mw > 0:
        warnings.warn(
            f"Meter {label!r} reaches {peak:.3g} MW, and {where} is rated {plant.rated_mw:.3g} MW. "
            "Check the file's unit, and the rating.",
            NetSafeWarning,
            stacklevel=4,
        )
