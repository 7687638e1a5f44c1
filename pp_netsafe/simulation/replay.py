"""Measured load as the truth of a run."""

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.loads import DAY_S, NONE, FittedLoads, Record, Sites, as_series, meters

_LONGEST_GAP_S = 3600.0  # that is bridged by a straight line


class ReplayedLoad:
    """The load that a table of meters recorded. It has the methods of `LoadProcess` that runs use.

    The run starts at the table's first row, or for a `FittedLoads` when its clock first shows that
    model's `start`. Each meter's q follows its p at the net's power factor. Plants' meters, net
    meters and a profile are read as that model read them. A load or a plant of which the table says
    nothing stays at the net's power. On three phases, a meter's power is split as the net has it.
    """

    def __init__(
        self, net: pandapowerNet, sites: Sites, actual: pd.DataFrame, dt_s: float, n_steps: int
    ) -> None:
        model, interval_s = sites.loads, meters.interval_s(actual, "actual")
        is_fitted = isinstance(model, FittedLoads)
        record = Record(
            net, model, actual, getattr(model, "meters_by", None),
            net_buses=getattr(model, "net_buses", None),
            profile=as_series(getattr(model, "sgen_profile", None)),
        )  # fmt: skip
        site = record.site_of_meter
        if not sites.three_phase and (uneven := model.is_asymmetric[site]).any():
            raise InputError(
                f"actual: meter {listed(actual.columns[uneven])} is for an asymmetric load, which "
                "stays at the net's power on a balanced net. Pass three_phase=True."
            )
        first_s = 0.0
        if is_fitted:
            clock_s = (actual.index[0] - actual.index[0].normalize()).total_seconds()
            first_s = (model.start_s - clock_s) % DAY_S
        if first_s + (n_steps - 1) * dt_s > len(actual) * interval_s:
            begin = actual.index[0] + pd.Timedelta(seconds=first_s)
            other = ", or set start in FittedLoads" * is_fitted
            raise InputError(
                f"actual ends at {actual.index[-1]}, and the run needs {n_steps * dt_s:g} s from "
                f"{begin}. Give more rows or a shorter reference{other}."
            )
        if interval_s > dt_s:
            warnings.warn(
                f"actual has means over {interval_s:g} s, and a step is {dt_s:g} s. The replay "
                "lacks the faster swings of the real load, so it may understate the risk.",
                NetSafeWarning,
                stacklevel=4,
            )
        # A row is the mean from its time on, and so stands for the middle of its interval.
        self._times = (np.arange(len(actual)) + 0.5) * interval_s - first_s - dt_s / 2
        reach = _LONGEST_GAP_S + interval_s
        used = (self._times > -reach) & (self._times < n_steps * dt_s + reach)
        self._times, self._metered = self._times[used], record.sites
        needed = (self._times > -interval_s) & (self._times < (n_steps - 1) * dt_s + interval_s)
        self._power = np.zeros((len(self._times), len(model.bus)))
        for at in self._metered:
            power = record.power(at)[used]
            known = self._times[~np.isnan(power)]
            around, times = np.r_[-np.inf, known, np.inf], self._times[needed]
            after = np.searchsorted(around, times)
            distance = np.minimum(around[after] - times, times - around[after - 1])
            if distance.max() > max(_LONGEST_GAP_S / 2, interval_s):
                raise InputError(
                    f"actual: {record.labels(at)} has a gap of over an hour "
                    "in the run. Fill it, or replay another time."
                )
            self._power[:, at] = np.interp(self._times, known, power[~np.isnan(power)])
        self._stated, plants = np.array([model.p_mw, model.q_mvar]), record.plants
        p_mw, q_mvar = self._stated
        self._q_per_p = np.divide(q_mvar, p_mw, out=np.zeros(len(p_mw)), where=p_mw != 0)
        self._q_per_p = getattr(model, "q_per_p", self._q_per_p)
        # At a site with any known plant, the others keep their own stated power.
        self._metered = np.union1d(self._metered, plants.site[plants.source != NONE]).astype(int)
        others = plants[plants.source == NONE]
        self._power += np.bincount(others.site.to_numpy(int), others.stated_mw, len(p_mw))

    def advance(self, step: int) -> None:
        """Do nothing, as the table holds every step."""

    def power(self, sites: Sites, time_s: float) -> Floats:
        """Return the uncontrolled power by site at `time_s`."""
        place = float(np.interp(time_s, self._times, np.arange(len(self._times))))
        before, after = self._power[[int(place), int(np.ceil(place))]]
        power, p_mw = self._stated.copy(), before + place % 1 * (after - before)
        power[:, self._metered] = np.array([p_mw, p_mw * self._q_per_p])[:, self._metered]
        return sites.padded(sites.view.seen(power))

    def replays(self, sites: Sites, time_s: float, rng: np.random.Generator, size: int) -> Floats:
        """Return the next step's power, which is the same in every replay: (2, size, sites)."""
        return np.repeat(self.power(sites, time_s)[:, None], size, axis=1)
