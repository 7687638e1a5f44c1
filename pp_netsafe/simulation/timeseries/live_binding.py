"""Gets live envelopes from a utility that reads the net's meters or sensors after each step."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Complexes, Floats, Ints
from pp_netsafe.errors import InputError
from pp_netsafe.grid import PinnedLimits
from pp_netsafe.loads import LoadModel, Sites, active_fleets
from pp_netsafe.messages import FleetTable
from pp_netsafe.simulation.sensors import EveryBus, FewSensors
from pp_netsafe.utility import Memory, Settings, UtilityCore


class LiveBinding:
    """Builds the utility from the net when first needed, and again when the indices change."""

    def __init__(
        self, settings: Settings, loads: LoadModel | None, pinned: PinnedLimits, fairness: str,
        saved: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.settings, self.loads, self.pinned, self.fairness = settings, loads, pinned, fairness
        self._saved = saved
        self._utility: UtilityCore | None = None
        self._sensors: FewSensors | None = None
        self._load: Floats = np.zeros(0)  # the uncontrolled power by site at the last step

    def check(self, net: pandapowerNet) -> None:
        """Raise if the utility cannot be built on this net, which is left as it is."""
        self._new_utility(net)
        self.pinned = self.pinned.on(net)

    def _new_utility(self, net: pandapowerNet) -> UtilityCore:
        fleets, pinned = self._no_fleets(net), self.pinned
        return UtilityCore(net, fleets, self.loads, pinned.limits, self.settings, pinned.sensors)

    def _no_fleets(self, net: pandapowerNet) -> FleetTable:
        if len(fleets := active_fleets(net, self.settings.three_phase)):
            raise InputError(
                "The net has fleets in service, and a live EnvelopeController does not run them. "
                "Give it only a schedule, or call bound and envelopes on one Utility."
            )
        return fleets

    def start_afresh(self) -> None:
        """Forget all that has been read."""
        self._utility = self._saved = None

    def envelopes(
        self, net: pandapowerNet, step: int, asked_mw: Floats, firm_mw: Floats, drawn: Complexes,
        *, is_reported: bool,
    ) -> pd.DataFrame:  # fmt: skip
        """Return the envelopes of a step, from the reading of the one before.

        `asked_mw` and `firm_mw` are (rows, [least, most]), and the latter is NaN where there is no
        schedule. `drawn` is the rows' power in that step: (rows, CONNECTIONS), in their own signs.
        """
        utility, dt_s = self._utility_for(net), self.settings.dt_s
        sites, rows = utility.sites, utility.sites.flexible
        drawn_mw, sign = drawn.real.sum(axis=1), rows.table.sign[rows.row]
        by_link = sign * np.where(
            rows.is_optional, drawn[rows.row, rows.connection], rows.per_mw * drawn_mw[rows.row]
        )
        meters = self._sensors or EveryBus(sites)
        reading = meters.read((step - 1) * dt_s, self._load, None, flexible=by_link)
        self._load = np.full_like(self._load, np.nan)
        requests, firm = (
            rows.table.keys.to_frame(index=False).assign(min_p_mw=least, max_p_mw=most)
            for least, most in (asked_mw.T, firm_mw.T)
        )
        requests["p_mw"] = drawn_mw if is_reported else np.nan
        found = utility.envelopes(reading, requests, firm.dropna(), self.fairness, (-1.0, 1.0))
        found["start_s"], found["end_s"] = step * dt_s, (step + 1) * dt_s
        return found

    def read_meters(self, net: pandapowerNet) -> None:
        """Note the uncontrolled power that the step ended with."""
        if self._utility:
            sites = self._utility.sites
            self._load = sites.padded(sites.view.site_power(net))

    def _utility_for(self, net: pandapowerNet) -> UtilityCore:
        """Bring the utility and the sensors up to date with the net."""
        pinned = self.pinned.on(net)
        if pinned.limits is not self.pinned.limits:
            self._saved, self._utility = self.progress(), None
        self.pinned = pinned
        if self._utility is None:
            self._utility = self._new_utility(net)
        else:
            before = self._utility.sites
            self._utility.update_net(net, self._no_fleets(net))
            if self._utility.sites is before:
                if self._sensors:
                    self._sensors.update_net(net)
                return self._utility
        utility, settings, table = self._utility, self.settings, pinned.sensors
        if table is not None:
            self._sensors = FewSensors(net, utility.sites, table, settings.dt_s, settings.seed)
        self.read_meters(net)
        saved, self._saved = self._saved, None
        if saved and np.array_equal(saved["layout"], _layout(utility.sites)):
            utility.memory, self._load = Memory.from_state(saved["memory"]), saved["load"]
            if self._sensors:
                self._sensors.restore(saved["sensors"])
        elif saved:
            utility.inherit(Memory.from_state(saved["memory"]))
        return utility

    def progress(self) -> dict[str, Any] | None:
        """Return the state of the run."""
        if self._utility is None:
            return self._saved
        return {
            "layout": _layout(self._utility.sites),
            "memory": self._utility.memory.to_state(),
            "load": self._load,
            "sensors": self._sensors and self._sensors.state(),
        }


def _layout(sites: Sites) -> Ints:
    return np.concatenate([sites.key, sites.is_sgen])
