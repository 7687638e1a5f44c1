"""Joins the closed loop to the tables of a net that other controllers may change."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.aggregator import Aggregator, AnyAggregator
from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.errors import NetSafeWarning, listed
from pp_netsafe.fleet import restore_lost_fleets, with_fleet_tables
from pp_netsafe.grid import Grid, PinnedLimits, by_element, warn_if_unbalanced
from pp_netsafe.loads import LoadModel, Sites, active_fleets, require_fleets
from pp_netsafe.messages import CommandSet, FleetTable, complete_tcl, read_fleets
from pp_netsafe.simulation.loop import UNBOUNDED, ClosedLoop, warn_if_hopeless
from pp_netsafe.simulation.plant import Plant
from pp_netsafe.simulation.sensors import FewSensors
from pp_netsafe.simulation.timeseries.interference import BoundBasis
from pp_netsafe.simulation.timeseries.rows import write_devices, write_loads
from pp_netsafe.simulation.true_load import LoadProcess
from pp_netsafe.utility import Memory, Settings, UtilityCore

# Of net.res_tcl. From reference_mw on, every fleet has the same values.
_COLUMNS = ["p_mw", "q_mvar", "n_on", "reference_mw", "command", "u_min", "u_max", "risk_bound"]


class NetBinding:
    """Builds the loop from the net when first needed, and again when the fleets change."""

    def __init__(
        self,
        settings: Settings,
        loads: LoadModel | None,
        pinned: PinnedLimits,
        outdoor: Floats | None,
        aggregator: AnyAggregator | None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.settings, self.loads, self.pinned = settings, loads, pinned
        self.outdoor, self.aggregator, self._saved = outdoor, aggregator, saved
        self.command_set: CommandSet | None = None
        self._utility: UtilityCore | None = None
        self._loop: ClosedLoop | None = None
        self._sensors: FewSensors | None = None
        self._process: LoadProcess | None = None
        self._load: Floats | None = None  # the uncontrolled power by site at the last step
        self._basis: BoundBasis | None = None
        self._has_warned = False

    def check(self, net: pandapowerNet) -> None:
        """Raise if the loop cannot be built on this net, which is left as it is."""
        utility = self._new_utility(net, require_fleets(net, self.settings.three_phase))
        Plant(with_fleet_tables(net), utility.sites, self.settings.dt_s, self.outdoor)
        self.settings = utility.settings
        if self.settings.three_phase is None:
            warn_if_unbalanced(net)

    def _new_utility(self, net: pandapowerNet, fleets: FleetTable) -> UtilityCore:
        pinned = self.pinned
        return UtilityCore(net, fleets, self.loads, pinned.limits, self.settings, pinned.sensors)

    def prepare(self, net: pandapowerNet) -> None:
        """Give the net every column that an OutputWriter may be asked to log."""
        self.pinned = self.pinned.on(net)
        restore_lost_fleets(net)
        net["res_tcl"] = net.get("res_tcl", pd.DataFrame()).reindex(net.tcl.index, columns=_COLUMNS)

    def step(self, net: pandapowerNet, step: int, reference_mw: float, in_turn: bool) -> Grid:
        """Do closed-loop step `step`, and return the grid that it was done on.

        A step that is not `in_turn` starts the parties afresh.
        """
        time_s = step * self.settings.dt_s
        self._follow_elements(net)
        if not in_turn:
            self._utility = self._saved = self._process = None
        sites = self._sites(net, step)
        assert self._load is not None
        command, self.command_set = np.nan, UNBOUNDED
        if self._loop:
            decision = self._loop.step(step, time_s, reference_mw, self._load)
            command, self.command_set = decision.command, decision.command_set
        if self._process:
            self._process.advance(step)
            write_loads(net, sites, self._process.power(sites, time_s))
        allowed = self.command_set
        self._write_fleets(
            net, [reference_mw, command, allowed.u_min, allowed.u_max, allowed.risk_bound]
        )
        self._load = np.full_like(self._load, np.nan)
        self._basis = None
        if self._loop and len(net.controller) > 1:
            self._basis = BoundBasis(net, sites, has_load_model=self.loads is not None)
        return sites.grid

    def check_basis(self, net: pandapowerNet, step: int) -> None:
        """Withdraw the step's risk bound if the net has changed since the bound was made."""
        changes = self._basis.changes(net) if self._basis else []
        if not changes or (allowed := self.command_set) is None:
            return
        note = f"another controller changed {listed(changes)} after the bound was made"
        notes = (*allowed.notes, note)
        self.command_set = replace(allowed, risk_bound=1.0, degraded=True, notes=notes)
        net.res_tcl["risk_bound"] = 1.0
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"In time step {step}, {note}. The promise does not cover such steps, and "
                "net.res_tcl.risk_bound is 1 in each of them. Make the change in the other "
                "controller's time_step, or tighten the limits by as much as it can do.",
                NetSafeWarning,
                stacklevel=2,
            )

    def read_meters(self, net: pandapowerNet) -> None:
        """Note the uncontrolled power that the step ended with."""
        if self._utility:
            sites = self._utility.sites
            self._load = sites.padded(sites.view.site_power(net))

    def _follow_elements(self, net: pandapowerNet) -> None:
        """Move the limits with their elements. If any has moved, have the utility built again."""
        if self._saved and self.pinned.elements is None and by_element(self.pinned.limits):
            _warn_if_fleets_moved(net)
        pinned = self.pinned.on(net)
        if pinned.limits is not self.pinned.limits:
            self._saved, self._utility = self.progress(), None
        self.pinned = pinned

    def _sites(self, net: pandapowerNet, step: int) -> Sites:
        """Bring the utility and the loop up to date with the net."""
        is_new, fleets = self._utility is None, active_fleets(net, self.settings.three_phase)
        if self._utility is None:
            self._utility = self._new_utility(net, fleets)
        else:
            before = self._utility.sites
            self._utility.update_net(net, fleets)
            if self._utility.sites is before:
                if self._sensors:
                    self._sensors.update_net(net)
                return before
        sites, dt_s = self._utility.sites, self.settings.dt_s
        if self._utility.settings.three_phase != self.settings.three_phase:
            self.settings, self._process, self._saved = self._utility.settings, None, None
        if self.loads is not None and self._process is None:
            self._process = LoadProcess(sites.view, dt_s, self.settings.seed, step)
        restore_lost_fleets(net)
        self._loop, seed, table = None, self.settings.seed, self.pinned.sensors
        self._sensors = None if table is None else FewSensors(net, sites, table, dt_s, seed)
        if len(sites.fleets):
            plant = Plant(net, sites, dt_s, self.outdoor)
            if is_new and self._saved is None and self.outdoor is not None:
                plant.settle(self.settings.seed)
            aggregator = self.aggregator or plant.own_aggregator(net)
            self._loop = ClosedLoop(
                plant, aggregator, self._utility.bound, seed, sensors=self._sensors
            )
        if not self._resume(sites):
            self.read_meters(net)
            if self._process:
                self._load = self._process.power(sites, (step - 1) * dt_s)
            if is_new:
                load = sites.median(step * dt_s) if self._process else self._load
                warn_if_hopeless(sites, [(step * dt_s, load)])  # type: ignore[list-item]
        return sites

    def progress(self) -> dict[str, Any] | None:
        """Return the state of the run, other than that of the devices, which is on the net."""
        if self._utility is None:
            return self._saved
        aggregator = self._loop.aggregator if self._loop and not self.aggregator else None
        return {
            "layout": _layout(self._utility.sites),
            "memory": self._utility.memory.to_state(),
            "aggregator": aggregator.state() if isinstance(aggregator, Aggregator) else None,
            "scores": self._process and self._process.scores,
            "load": self._load,
            "sensors": self._sensors and self._sensors.state(),
        }

    def _resume(self, sites: Sites) -> bool:
        """Go on from a saved state, unless the net's fleets or loads have changed since."""
        saved, self._saved = self._saved, None
        if saved and self._process:
            self._process.scores = saved["scores"]
        if not saved or not self._utility:
            return False
        memory = Memory.from_state(saved["memory"])
        if not np.array_equal(saved["layout"], _layout(sites)):
            self._utility.inherit(memory)
            return False
        self._utility.memory = memory
        self._load = saved["load"]
        if self._sensors:
            self._sensors.restore(saved["sensors"])
        if saved["aggregator"] and self._loop and isinstance(self._loop.aggregator, Aggregator):
            self._loop.aggregator.restore(saved["aggregator"])
        return True

    def _write_fleets(self, net: pandapowerNet, step_values: list[float]) -> None:
        results = np.zeros((len(net.tcl), len(_COLUMNS)))
        results[:, 3:] = step_values
        if self._loop:
            plant = self._loop.plant
            results[plant.sites.fleets.row, :3] = write_devices(net, plant)
        net["res_tcl"] = pd.DataFrame(results, net.tcl.index, _COLUMNS)


def _warn_if_fleets_moved(net: pandapowerNet) -> None:
    """Warn of the one sign of a reindexing that needs no record of the elements."""
    fleets = read_fleets(net)
    if not np.array_equal(complete_tcl(net).bus.to_numpy()[fleets.row], fleets.bus):
        warnings.warn(
            "The fleets are no longer at the buses in net.tcl, and this controller was saved "
            "without a record of the elements that its limits are for. If the net was reindexed, "
            "make a new controller with limits under the present indices.",
            NetSafeWarning,
            stacklevel=2,
        )


def _layout(sites: Sites) -> Ints:
    places = sites.key if sites.three_phase else sites.bus
    return np.concatenate([places, sites.n_devices, sites.fleets.row])
