"""The utility's step: estimate, sample, certify. `Utility` and the closed loop both call it."""

import warnings
from dataclasses import replace

import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Ints
from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.grid import Limits
from pp_netsafe.loads import LoadModel, Sites
from pp_netsafe.messages import CommandSet, FleetReport, FleetTable, MeterReading
from pp_netsafe.utility.certificate import ScenarioFlows, Workspace
from pp_netsafe.utility.commands import broadcast_flows, command_set
from pp_netsafe.utility.estimation import Assumptions, Findings, Memory, Tracker, claimed_time
from pp_netsafe.utility.settings import METHODS, Settings

MAX_WORK = 2e10  # scenarios × (nodes + devices) in one pass
_LEARNING_STEPS = 30  # in which a start's wide prior still narrows the set much


class UtilityCore:
    """The utility's sites and memory."""

    def __init__(
        self,
        net: pandapowerNet,
        fleets: FleetTable,
        loads: LoadModel | None,
        limits: Limits,
        settings: Settings,
        sensors: pd.DataFrame | None = None,
    ) -> None:
        settings.refuse_clash(loads, has_sensors=sensors is not None)
        self._sensors = sensors
        self.settings, self._loads, self._limits = settings, loads, limits
        self._workspace = Workspace()
        self._start(net, fleets, step=0)

    def _start(self, net: pandapowerNet, fleets: FleetTable, step: int) -> None:
        """Begin with no knowledge of the on-counts."""
        settings, model = self.settings, LoadModel(net) if self._loads is None else self._loads
        sites = Sites(net, model, fleets, self._limits, settings.three_phase)
        if sites.groups.is_unknown_phase.any() and settings.estimator == "flat":
            raise InputError("estimator='flat' needs every fleet's phase. Use 'filter'.")
        work = settings.most_scenarios * (sites.grid.n_nodes + int(sites.n_devices.sum()))
        if work > MAX_WORK:
            raise InputError(
                f"{settings.most_scenarios:,} scenarios of this net hold {work:.1e} buses and "
                f"devices, and the limit is {MAX_WORK:.0e}. Raise epsilon, or split the net."
            )
        if sites.three_phase:  # the readings keep their form when the last such fleet goes
            self.settings = replace(settings, three_phase=True)
        self.sites, self.tracker = sites, self._tracker(net, sites)
        self.memory = self._before = self.tracker.first_memory(step, settings.epsilon)

    def _tracker(self, net: pandapowerNet, sites: Sites) -> Tracker:
        settings = self.settings
        assumed = Assumptions(
            dt_s=settings.dt_s, has_model=self._loads is not None,
            source_std_pu=settings.source_std_pu, forecast_std=settings.forecast_std,
            is_flat=settings.estimator == "flat",
        )  # fmt: skip
        return Tracker(net, sites, assumed, self._sensors)

    def update_net(self, net: pandapowerNet, fleets: FleetTable) -> None:
        """Use the net as it now is. If its active `fleets` have changed, start tracking afresh."""
        if fleets.same_as(self.sites.fleets) and (
            self._loads is not None or self.sites.view.fits(net)
        ):
            grid = self.sites.grid
            self.sites.update_net(net)
            if self.sites.grid is not grid:
                self.tracker = self._tracker(net, self.sites)
            else:
                self.tracker.update_net(net)
        else:
            earlier = self.memory
            self._start(net, fleets, earlier.step)
            self.inherit(earlier)

    def inherit(self, earlier: Memory) -> None:
        """Take over how the load swings, from a utility that had other fleets or indices."""
        if earlier.kalman:
            self.memory = self._before = replace(self.memory, kalman=earlier.kalman.restarted())

    def bound(self, reading: MeterReading, report: FleetReport) -> CommandSet:
        """Return the commands that are safe one step after the reading."""
        before, update, flows = self._look_ahead(reading, report)
        certified = METHODS[self.settings.method](
            flows, self._keys(before), self.settings.constraint
        )
        found = command_set(certified, self.sites.limits)
        self._before = before
        self.memory = replace(update.memory, allowed=(found.u_min, found.u_max))
        now = update.memory.time_s or 0.0
        if (steps := update.memory.watchdog.distrust) and not before.watchdog.distrust:
            warnings.warn(
                f"At {now:g} s {'; '.join(update.faults)}. For the next {steps} steps the "
                "bound takes no credit for the aggregator's reports.",
                NetSafeWarning,
                stacklevel=3,
            )
        due_s, notes = now + self.settings.dt_s, update.faults + update.remarks
        if found.status == "infeasible" and (n_learnt := update.memory.n_learnt) <= _LEARNING_STEPS:
            notes += (
                f"the utility is still learning the feeder's state, from {n_learnt} "
                f"reading{'s' * (n_learnt > 1)} so far, and that alone may leave no command safe",
            )
        return replace(
            found, time_s=due_s, degraded=bool(update.faults), notes=notes,
            account=update.memory.account,
        )  # fmt: skip

    def preview(self, reading: MeterReading, report: FleetReport) -> tuple[ScenarioFlows, Ints]:
        """Return the next step's flows and that step's keys, and remember nothing."""
        before, _, flows = self._look_ahead(reading, report)
        return flows, self._keys(before)

    def _look_ahead(
        self, reading: MeterReading, report: FleetReport
    ) -> tuple[Memory, Findings, ScenarioFlows]:
        """Return the memory that this step starts from, its update, and the next step's flows."""
        if not isinstance(reading, MeterReading) or not isinstance(report, FleetReport):
            raise InputError("Pass a MeterReading and then a FleetReport.")
        now = claimed_time(reading.time_s, report.time_s)
        before = self._before if now == self.memory.time_s else self.memory
        update = self.tracker.update(before, reading, report)
        shares, is_trusted = update.memory.shares, not update.memory.watchdog.distrust
        assert shares is not None
        flows = broadcast_flows(
            self.sites, update.outlooks, shares, self._workspace, is_trusted=is_trusted
        )
        return before, update, flows

    def _keys(self, memory: Memory) -> Ints:
        """Return this step's keys: for the sample, for a pilot, and for the safety curve."""
        entropy = sequence(self.settings.seed, Stream.UTILITY, memory.step)
        return entropy.generate_state(6).reshape(3, 2)
