"""A table of meters, as `read_meter_history` returns it, and the sites that its columns are for."""

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.common.labels import find_rows, named_rows
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.loads.model import LoadModel, uncontrolled_rows
from pp_netsafe.loads.plants import plants_of

_WAYS = {"load_name": "load", "bus_name": "bus", "bus": "bus", "load": "load"}
# A net's loads are set for the peak or for one moment, so meters may well differ by a few times.
_MOST_TIMES_NET, _LEAST_SHARE_OF_NET = 20.0, 0.002


def plant_of_meter(net: pandapowerNet, model: LoadModel, labels: list[object]) -> Ints:
    """Return the row of `plants_of` that each meter is named after, or -1. A load's name wins."""
    plant = named_rows(plants_of(net, model), labels)
    for table in (_loads(net, model), net.bus):
        plant[named_rows(table, labels) >= 0] = -1
    if model.storage_bus is None and (lost := named_rows(net.storage, labels) >= 0).any():
        lost &= (named_rows(_loads(net, model), labels) < 0) & (named_rows(net.bus, labels) < 0)
        if lost.any():
            raise InputError(
                f"Meter {listed(np.array(labels)[lost])} is for a battery, and the load model does "
                "not cover net.storage. Use a FittedLoads."
            )
    return plant


def match(net: pandapowerNet, model: LoadModel, labels: list[object], way: str | None) -> Ints:
    """Return each meter's site. Unmetered loads are named in a warning.

    A meter that is labelled by bus is for its rows of `net.load`, or else its asymmetric loads.
    """
    plant = plant_of_meter(net, model, labels)
    site = np.append(plants_of(net, model).site, -1).astype(int)[plant]
    others = [label for label, at in zip(labels, plant, strict=True) if at < 0]
    site[plant < 0] = _match_loads(net, model, others, way if others else "load_name")
    return site


def _match_loads(
    net: pandapowerNet, model: LoadModel, labels: list[object], way: str | None
) -> Ints:
    own = _loads(net, model)
    table, index = find_rows({"load": own, "bus": net.bus}, labels, _WAYS, way, "meters_by")
    if table == "load":
        site = own.site.loc[index].to_numpy(int)
    else:
        site = own.groupby("bus").site.min().reindex(index, fill_value=-1).to_numpy(int)
    if (site < 0).any():
        raise InputError(
            f"Meter {listed(np.array(labels)[site < 0])} is at bus {listed(index[site < 0])}, "
            "which has no load. Add a load there, or drop the meter."
        )
    active = own[own.in_service]
    if table == "load" and len(left := active[active.site.isin(site) & ~active.index.isin(index)]):
        name = left.table.iloc[0]
        raise InputError(
            f"net.{name} row {listed(left.row[left.table == name])} has no meter, but another load "
            "at its bus has. Add its meter, or label the meters by bus."
        )
    if len(unmetered := np.unique(active.bus[~active.site.isin(site)])):
        warnings.warn(
            f"Bus {listed(unmetered)} has load but no meter; it stays at the net's power.",
            NetSafeWarning,
            stacklevel=5,
        )
    return site


def matched_loads(
    net: pandapowerNet, model: LoadModel, labels: list[object], way: str | None
) -> list[pd.DataFrame]:
    """Return each meter's loads or its plant, with their `table`, `row`, `name` and `bus`."""
    own, plants, plant = (
        _loads(net, model),
        plants_of(net, model),
        plant_of_meter(net, model, labels),
    )
    others = [label for label, at in zip(labels, plant, strict=True) if at < 0]
    table, index = find_rows({"load": own, "bus": net.bus}, others, _WAYS, way, "meters_by")
    loads = (
        own.loc[[at]] if table == "load" else own[own.site == own.site[own.bus == at].min()]
        for at in index
    )
    return [plants.iloc[[at]] if at >= 0 else next(loads) for at in plant]


def is_in_service(
    net: pandapowerNet, model: LoadModel, labels: list[object], way: str | None
) -> Bools:
    """Return which meters measure anything that is in service."""
    if _loads(net, model).in_service.all():
        plants = np.append(plants_of(net, model).in_service, True).astype(bool)
        return plants[plant_of_meter(net, model, labels)]
    return np.array([own.in_service.any() for own in matched_loads(net, model, labels, way)], bool)


def compare_with_net(model: LoadModel, history: pd.DataFrame, site: Ints) -> None:
    """Warn of meters whose power is out of all proportion to the net's load at their site."""
    labels, net_mw = history.columns, np.abs(model.p_mw)
    means = np.nan_to_num([abs(power.mean()) for _, power in history.items()])
    peaks = np.nan_to_num([power.abs().max() for _, power in history.items()])
    mean_mw, peak_mw = (np.bincount(site, part, len(net_mw)) for part in (means, peaks))
    too_large = (mean_mw > _MOST_TIMES_NET * net_mw) | (peak_mw > _MOST_TIMES_NET**2 * net_mw)
    too_large &= ~model.is_sgen  # a plant is held against its rating
    too_small = ~model.is_sgen & (peak_mw > 0) & (peak_mw < _LEAST_SHARE_OF_NET * net_mw)
    doubts = [
        f"{listed(map(repr, labels[site == at]), 2)} (peak {peak_mw[at]:.3g} MW, against "
        f"{net_mw[at]:.3g} MW at bus {model.bus[at]})"
        for at in np.flatnonzero((too_large | too_small) & (net_mw > 0))
    ]
    if doubts:
        warnings.warn(
            f"Meter {listed(doubts, 3)} is out of proportion to the net's load. Check the file's "
            "unit, and that the meter belongs to that load.",
            NetSafeWarning,
            stacklevel=3,
        )


def _loads(net: pandapowerNet, model: LoadModel) -> pd.DataFrame:
    """Return the loads that a model covers. In a name or an index, `net.load` goes first."""
    found = None
    for table in ("load", "asymmetric_load")[: len(model.row_bus) // 2]:
        own = net[table].iloc[uncontrolled_rows(net, table)][["name", "bus", "in_service"]]
        own = own.assign(site=model.site_of_row(table), table=table, row=own.index)
        if found is None or not len(found):
            found = own
        elif len(own):
            own["name"] = own.name.mask(own.name.isin(found.name))
            found = pd.concat([found, own.set_axis(-1 - np.arange(len(own)))])
    return found


def interval_s(history: pd.DataFrame, name: str) -> float:
    """Return the time between the rows of the table that the user knows as `name`."""
    if not isinstance(history, pd.DataFrame) or not isinstance(history.index, pd.DatetimeIndex):
        raise InputError(
            f"{name} must be a DataFrame indexed by time, as read_meter_history returns."
        )
    steps = np.unique(np.diff(history.index.to_numpy("datetime64[ns]")) / np.timedelta64(1, "s"))
    if len(steps) != 1 or not 0 < steps[0] <= 3600 or not history.shape[1]:
        raise InputError(
            f"{name} must have meters, and rows at one regular interval of at most an hour. "
            f"Fill gaps with NaN rows, for example by {name}.asfreq('15min')."
        )
    return float(steps[0])


def share_at(name: str, given: pd.Series, times: pd.DatetimeIndex) -> Floats:
    """Return a plant's share of its rating at `times`, or NaN where the Series has none.

    Each of its values is the mean from its time on.
    """
    is_timed = isinstance(given, pd.Series) and isinstance(given.index, pd.DatetimeIndex)
    if not (is_timed and len(given) > 1 and given.index.is_monotonic_increasing):
        raise InputError(f"{name} must be a Series with several values, indexed by rising times.")
    share, starts = total(given.to_frame(name)), given.index.tz_localize(None)
    if (wrong := (share < -0.05) | (share > 1.5)).any():
        raise InputError(
            f"{name} is {share[wrong][0]:.3g} at {starts[wrong][0]}. Give the power as a share of "
            "the rating, from 0 to 1."
        )
    known, wanted = (
        (each - starts[0]).total_seconds() for each in (starts, times.tz_localize(None))
    )
    step_s = np.median(np.diff(known))
    inside = (wanted >= 0) & (wanted <= known[-1] + step_s)
    return np.where(inside, np.interp(wanted, known + step_s / 2, share), np.nan)


def total(meters: pd.DataFrame, signs: Floats | float = 1.0) -> Floats:
    """Return the meters' sum. Gaps take the meter's mean, up to a fifth of the usual load."""
    try:
        values = meters.to_numpy(float, na_value=np.nan) * signs
    except (TypeError, ValueError):
        raise InputError(f"Meter {listed(meters.columns)} must hold numbers.") from None
    gaps = ~np.isfinite(values)
    values[gaps] = 0.0
    usual = values.sum(axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    lacking = (
        (gaps @ abs(usual) > 0.2 * abs(usual).sum()) | gaps.all(axis=1) | gaps.all(axis=0).any()
    )
    return np.where(lacking, np.nan, values.sum(axis=1) + gaps @ usual)
