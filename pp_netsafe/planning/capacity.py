"""How much regulation a feeder can carry, hour by hour."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.seeds import checked_seed
from pp_netsafe.common.series import timeline
from pp_netsafe.fleet import with_fleet_tables
from pp_netsafe.grid import Limits, warn_if_unbalanced
from pp_netsafe.loads import LoadModel, NormalLoads, Sites, require_fleets
from pp_netsafe.planning.hold import MAX_HOLD_S, Endurance
from pp_netsafe.simulation import Plant
from pp_netsafe.utility import Settings, steady_state_bound

MAX_HOURS = 24 * 366
_MOMENTS = np.linspace(0, 3600, 5)  # within each hour; the tightest one counts
UNNAMED_LIMIT = "a risk too near epsilon to certify"


def regulation_capacity(
    net: pandapowerNet,
    loads: LoadModel | None = None,
    *,
    hours: int = 24,
    limits: Limits | None = None,
    epsilon: float = 0.05,
    beta: float = 1e-3,
    ambient_c: float | pd.Series | None = None,
    seed: int | None = 0,
    three_phase: bool | None = None,
    hold_s: float | None = None,
) -> pd.DataFrame:
    """Return, for each hour, how far the fleets may leave their baseline at risk `epsilon`.

    `up_mw` is more consumption and `down_mw` less, and `offer_mw` is the smaller of the two.
    `up_limit` and `down_limit` name what ends each. The `worst_case_` columns are what remains if
    every load must be assumed at its extreme. Where the baseline itself is too risky,
    `baseline_safe` is False and nothing can be offered. `three_phase` is as in `Utility`.

    In such an hour, `mend_down_mw` is the least reduction of consumption that the bound certifies
    throughout it, or `mend_up_mw` the least rise, and `mend_limit` names the limit that calls for
    it. Both are NaN if no change is certified, and 0 where the baseline is safe.

    Without `hold_s`, the figures are limits on power. With it, no room is more than the devices can
    keep up for that many seconds within their dead-bands, which is `hold_up_mw` and `hold_down_mw`.
    """
    checks.net(net)
    hours = checks.whole("hours", hours, 1, MAX_HOURS)
    settings = Settings(
        epsilon=epsilon, beta=beta, seed=checked_seed(seed), three_phase=three_phase
    )
    loads = NormalLoads(net) if loads is None else loads
    planner = Planner(net, loads, limits or Limits(), settings, ambient_c=ambient_c, hold_s=hold_s)
    return planner.table(hours)


class Planner:
    """Applies the live bound to fleets in steady state, of which no meter has told anything."""

    def __init__(
        self,
        net: pandapowerNet,
        loads: LoadModel,
        limits: Limits,
        settings: Settings,
        *,
        ambient_c: float | pd.Series | None = None,
        hold_s: float | None = None,
    ) -> None:
        self.net, self.limits, self.settings = net, limits, settings
        fleets = require_fleets(net, settings.three_phase)
        self.sites = sites = Sites(net, loads, fleets, limits, settings.three_phase)
        if settings.three_phase is None and not sites.three_phase:
            warn_if_unbalanced(net)
        outdoor = None if ambient_c is None else timeline("ambient_c", ambient_c)
        with_devices = with_fleet_tables(net)
        self._plant = Plant(with_devices, sites, settings.dt_s, outdoor, true_phases=False)
        self._endurance = None
        if hold_s is not None:
            hold_s = checks.number("hold_s", checks.positive("hold_s", hold_s), 0, MAX_HOLD_S)
            self._endurance = Endurance(with_devices, self._plant, hold_s, settings.seed)

    def varied(self, loads: LoadModel, limits: Limits | None = None) -> "Planner":
        """Return a planner for the same fleets, with another load on the same sites."""
        other = copy.copy(self)
        other.limits = limits or self.limits
        other.sites = Sites(
            self.net, loads, self.sites.fleets, other.limits, self.sites.three_phase
        )
        return other

    def table(self, hours: int) -> pd.DataFrame:
        """Return the table of `regulation_capacity`."""
        rows = [self._hour(hour) for hour in range(hours)]
        return pd.DataFrame(rows, pd.RangeIndex(hours, name="hour"))

    def offer_mw(self, hour: int) -> float:
        """Return one hour's offer."""
        return float(self._hour(hour)["offer_mw"])

    def tightest_time_s(self, hour: int) -> float:
        """Return the hour's moment with the least room, and of equals the most heavily loaded."""
        moments = self._moments(hour)
        moments["room"] = moments[["up", "down"]].min(axis=1).clip(lower=0)
        moments["lightness"] = [-abs(self.net_load_mw(time_s)) for time_s in moments.time_s]
        return float(moments.sort_values(["safe", "room", "lightness"]).time_s.iloc[0])

    def net_load_mw(self, time_s: float) -> float:
        """Return the median load and the fleets' baseline, less the median generation."""
        return float((self.sites.median(time_s) + self._baseline(time_s))[0].sum())

    def duty(self, time_s: float) -> Floats:
        """Return the share of each site's devices that is on at the baseline."""
        rated_mw = self.sites.rated[0] * self.sites.n_devices
        return np.clip(self._baseline(time_s)[0] / np.maximum(rated_mw, 1e-30), 0, 1)

    def _baseline(self, time_s: float) -> Floats:
        plant = self._plant
        return plant.by_site(plant.devices.thermal.cycle(plant.outdoor_c(time_s))[0])

    def _hour(self, hour: int) -> dict[str, Any]:
        moments = self._moments(hour)
        up, down = (moments.loc[moments[name].idxmin()] for name in ("up", "down"))
        safe, worst_safe = moments.safe.all(), moments.worst_safe.all()
        free = np.array([max(up.up, 0.0), max(down.down, 0.0)]) * safe
        worst = np.array([moments.worst_up.min(), moments.worst_down.min()]) * worst_safe
        ends, held_columns = [up.up_limit, down.down_limit], {}
        if endurance := self._endurance:
            outdoor = [self._plant.outdoor_c(time_s) for time_s in moments.time_s]
            # The mildest and the harshest weather of the hour limit the two directions.
            extremes = {pick(outdoor, key=lambda c: c or 0.0) for pick in (min, max)}
            held = np.min([endurance.held_mw(outdoor_c) for outdoor_c in extremes], axis=0)
            ends = np.where(held < free, f"dead-bands over {endurance.hold_s:g} s", ends).tolist()
            free, worst = np.minimum(free, held), np.minimum(worst, held)
            held_columns = {"hold_up_mw": held[0], "hold_down_mw": held[1]}
        # Adding 0.0 turns a negative zero into a plain one.
        free, worst = free + 0.0, worst + 0.0
        return {
            "baseline_mw": moments.baseline.mean(),
            "baseline_safe": bool(safe),
            "up_mw": free[0],
            "down_mw": free[1],
            "offer_mw": free.min(),
            "up_limit": ends[0],
            "down_limit": ends[1],
            "worst_case_up_mw": worst[0],
            "worst_case_down_mw": worst[1],
            "worst_case_offer_mw": worst.min(),
            **held_columns,
            **_mend(moments),
        }

    def _moments(self, hour: int) -> pd.DataFrame:
        """Return the hour's moments. They share random numbers, so equal ones are bounded once."""
        found: dict[tuple[bytes, bytes, float | None], dict[str, object]] = {}
        rows = []
        for time_s in (3600.0 * hour + _MOMENTS).tolist():
            load, corners = self.sites.table(time_s), self._corners(time_s)
            key = load.tobytes(), corners.tobytes(), self._plant.outdoor_c(time_s)
            if key not in found:
                found[key] = self._moment(time_s, hour)
            rows.append(found[key] | {"time_s": time_s})
        return pd.DataFrame(rows)

    def _moment(self, time_s: float, hour: int) -> dict[str, object]:
        sites, baseline = self.sites, self._baseline(time_s)
        rated = sites.rated * sites.n_devices
        allowed = steady_state_bound(
            sites, self.settings, time_s, self._plant.fleet_duty(time_s), hour
        )
        room_up, room_down = (rated - baseline)[0].sum(), baseline[0].sum()
        safe = allowed.status != "infeasible" and allowed.u_min <= 0 <= allowed.u_max
        corners = self._corners(time_s)
        least, most = (
            u * (room_up if u > 0 else room_down) if allowed.status != "infeasible" else math.nan
            for u in (allowed.u_min, allowed.u_max)
        )
        ends = allowed.binding_min, allowed.binding_max
        broken = ends[0] or ends[1] if allowed.u_min > 0 else ends[1] or ends[0]
        return {
            "baseline": room_down,
            "safe": safe,
            "up": allowed.u_max * room_up,
            "down": -allowed.u_min * room_down,
            "up_limit": str(allowed.binding_max or "every device on"),
            "down_limit": str(allowed.binding_min or "every device off"),
            "least": least,  # the certified changes of power run from here to "most"
            "most": most,
            "broken": str(broken or UNNAMED_LIMIT),
            "worst_safe": sites.limits.safe(sites.solve(corners, fleets=baseline[:, None])).all(),
            "worst_up": self._worst_case(corners, baseline, rated - baseline) * room_up,
            "worst_down": self._worst_case(corners, baseline, -baseline) * room_down,
        }

    def _corners(self, time_s: float) -> Floats:
        """Return the extremes of the load: (2, corners, sites). Each phase may be at either."""
        sites = self.sites
        ends = sites.padded(sites.view.extremes(time_s))
        is_least = np.arange(8 if sites.three_phase else 2)[:, None] >> sites.connection % 3 & 1
        return np.where(is_least, ends.min(axis=2)[:, None], ends.max(axis=2)[:, None])

    def _worst_case(self, corners: Floats, baseline: Floats, change: Floats) -> float:
        """Return the largest share of `change` that is safe at all extremes of the load."""
        low, width = 0.0, 1.0
        for _ in range(2):
            shares = low + width * np.linspace(0, 1, 32)
            fleets = baseline[:, None, None] + shares[:, None] * change[:, None, None]
            flow = self.sites.solve(corners[:, :, None], fleets=fleets)
            safe = self.sites.limits.safe(flow).reshape(-1, len(shares)).all(axis=0)
            if safe.all():
                return float(shares[-1])
            low, width = float(shares[max(int(np.argmin(safe)) - 1, 0)]), width / 31
        return low


def _mend(moments: pd.DataFrame) -> dict[str, Any]:
    """Return the `mend_` columns: the smallest change that is certified at all the moments."""
    if moments.safe.all():
        return {"mend_down_mw": 0.0, "mend_up_mw": 0.0, "mend_limit": ""}
    unsafe = moments[~moments.safe]
    needed = np.maximum(unsafe.least, -unsafe.most).fillna(np.inf)
    least, most = moments.least.max(skipna=False), moments.most.min(skipna=False)
    down, up = (max(0.0, -most), max(0.0, least)) if least <= most else (math.nan, math.nan)
    return {"mend_down_mw": down, "mend_up_mw": up, "mend_limit": unsafe.broken[needed.idxmax()]}
