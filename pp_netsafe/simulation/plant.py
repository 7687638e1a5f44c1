"""The simulated devices of a net, and where they draw their power."""

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from pp_netsafe.aggregator import Aggregator
from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.common.seeds import Stream, generator
from pp_netsafe.fleet import Devices, Thermal, device_columns, device_phases, device_rows
from pp_netsafe.loads import Sites
from pp_netsafe.messages import fleet_table


class Plant:
    """The devices of a net's active fleets, and where they draw their power.

    Without `true_phases`, a device of unknown phase is spread evenly, as the utility expects.
    """

    def __init__(
        self,
        net: pandapowerNet,
        sites: Sites,
        dt_s: float,
        outdoor: Floats | None,
        *,
        true_phases: bool = True,
    ) -> None:
        fleets = sites.fleets
        self.sites, self._outdoor = sites, outdoor
        self.rows = device_rows(net.tcl, net.get("tcl_device"), fleets.row)
        columns = device_columns(net.tcl_device, self.rows)
        self.fleet_of_device = np.repeat(np.arange(len(fleets)), fleets.n_devices)
        phase = fleets.phase[self.fleet_of_device]
        if true_phases:
            phase = device_phases(fleets, net.tcl_device, self.rows)
        self.connection = fleet_table.CONNECTION_OF_PHASE[phase]  # -1 if it is on all its fleet's
        is_placed = sites.three_phase & (self.connection >= 0)
        n_sites = np.where(is_placed, 1, sites.n_links[self.fleet_of_device])
        ends = np.append(0, np.cumsum(n_sites))
        link = sites.first_link[self.fleet_of_device] - ends[:-1]
        earlier = np.cumsum(fleets.connections, axis=1) - 1
        link += is_placed * earlier[self.fleet_of_device, self.connection]
        site = sites.site_of_link[np.repeat(link, n_sites) + np.arange(ends[-1])]
        # (sites, devices) the share of each device's power that it draws at each site
        self.to_sites = sparse.csc_array(
            (np.repeat(1 / n_sites, n_sites), site, ends), (len(sites), len(self.rows))
        ).tocsr()
        self.devices = Devices(
            Thermal(columns, fleets.scaling[self.fleet_of_device]), columns, dt_s
        )

    def outdoor_c(self, time_s: float) -> float | None:
        """Return the outdoor temperature, if the run has one."""
        return None if self._outdoor is None else float(np.interp(time_s, *self._outdoor))

    def settle(self, seed: int) -> None:
        """Put the devices in the steady state of the run's first outdoor temperature."""
        thermal = self.devices.thermal
        state = thermal.steady_state(generator(seed, Stream.START), self.outdoor_c(0.0))
        self.devices = Devices(thermal, state, self.devices.dt_s)

    def by_site(self, weight: Floats | Bools) -> Floats:
        """Return the power at each site when each device draws `weight` of its rating."""
        return np.array([self.to_sites @ (part * weight) for part in self.devices.thermal.rated])

    def power(self) -> Floats:
        """Return the fleets' power at each site now."""
        return self.by_site(self.devices.on)

    def own_aggregator(self, net: pandapowerNet) -> Aggregator:
        """Return the built-in aggregator for these devices."""
        fleets = self.sites.fleets
        return Aggregator(
            net.tcl.iloc[fleets.row],
            net.tcl_device.iloc[self.rows],
            dt_s=self.devices.dt_s,
            scaling=fleets.scaling,
        )

    def fleet_duty(self, time_s: float) -> Floats:
        """Return the share of each fleet's rating that is on at the baseline."""
        thermal, fleet = self.devices.thermal, self.fleet_of_device
        duty = thermal.cycle(self.outdoor_c(time_s))[0]
        return np.bincount(fleet, duty * thermal.rated[0]) / np.bincount(fleet, thermal.rated[0])
