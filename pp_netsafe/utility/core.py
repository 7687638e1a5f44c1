"""The utility's step: estimate, sample, certify. `Utility` and the closed loop both call it."""

import warnings
from dataclasses import replace

import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.grid import Limits
from pp_netsafe.loads import LoadModel, Sites
from pp_netsafe.messages import CommandSet, FleetReport, FleetTable, MeterReading
from pp_netsafe.utility.certificate import (
    ChanceConstraint,
    ScenarioFlows,
    Workspace,
)
from pp_netsafe.utility.estimation import (
    Assumptions,
    BusMeters,
    Memory,
    Screen,
    SensorChannels,
    StateUpdate,
    Tracker,
    claimed_time,
)
from pp_netsafe.utility.sampling import next_step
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
        self._constraint = ChanceConstraint(settings.epsilon, settings.beta, settings.n_scenarios)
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
        settings, has_model = self.settings, self._loads is not None
        assumed = Assumptions(
            settings.dt_s, has_model, settings.source_std_pu, settings.forecast_std
        )
        meters: BusMeters | SensorChannels
        if self._sensors is None:
            meters = BusMeters(sites, Screen(sites, _stated(net, sites), is_forecast=not has_model))
        else:
            meters = SensorChannels(net, sites, assumed, self._sensors)
        return Tracker(sites, meters, assumed, flat=settings.estimator == "flat")

    def update_net(self, net: pandapowerNet, fleets: FleetTable) -> None:
        """Use the net as it now is. If its active `fleets` have changed, start tracking afresh."""
        if fleets.same_as(self.sites.fleets) and (
            self._loads is not None or self.sites.view.fits(net)
        ):
            grid = self.sites.grid
            self.sites.update_net(net)
            if self.sites.grid is not grid:
                self.tracker = self._tracker(net, self.sites)
            elif isinstance(self.tracker.meters, BusMeters):
                self.tracker.meters.screen.stated = _stated(net, self.sites)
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
        found = METHODS[self.settings.method](flows, self._keys(before), self._constraint)
        self._before = before
        self.memory = replace(update.memory, allowed=(found.u_min, found.u_max))
        now = update.memory.time_s or 0.0
        if (steps := update.memory.watchdog.distrust) and not before.watchdog.distrust:
            warnings.warn(
                f"At {now:g} s {'; '.join(update.doubts)}. For the next {steps} steps the "
                "bound takes no credit for the aggregator's reports.",
                NetSafeWarning,
                stacklevel=3,
            )
        due_s, notes = now + self.settings.dt_s, update.doubts + update.remarks
        if found.status == "infeasible" and (n_learnt := update.memory.n_learnt) <= _LEARNING_STEPS:
            notes += (
                f"the utility is still learning the feeder's state, from {n_learnt} "
                f"reading{'s' * (n_learnt > 1)} so far, and that alone may leave no command safe",
            )
        return replace(
            found, time_s=due_s, degraded=bool(update.doubts), notes=notes,
            account=update.memory.account,
        )  # fmt: skip

    def preview(self, reading: MeterReading, report: FleetReport) -> tuple[ScenarioFlows, Ints]:
        """Return the next step's flows and that step's keys, and remember nothing."""
        before, _, flows = self._look_ahead(reading, report)
        return flows, self._keys(before)

    def _look_ahead(
        self, reading: MeterReading, report: FleetReport
    ) -> tuple[Memory, StateUpdate, ScenarioFlows]:
        """Return the memory that this step starts from, its update, and the next step's flows."""
        if not isinstance(reading, MeterReading) or not isinstance(report, FleetReport):
            raise InputError("Pass a MeterReading and then a FleetReport.")
        now = claimed_time(reading.time_s, report.time_s)
        before = self._before if now == self.memory.time_s else self.memory
        update = self.tracker.update(before, reading, report)
        sites, meters = self.sites, self.tracker.meters
        low, high = next_step(sites, self.tracker.filter, update, self.settings.source_std_pu)
        if isinstance(meters, BusMeters) and (stray := meters.stray(reading)):
            sites.allow_for(stray.by_input)
            is_doubtful, high = low is not high, high._replace(fixed=high.fixed + stray.by_input)
            low = low._replace(fixed=low.fixed + stray.by_input) if is_doubtful else high
            update = replace(update, remarks=update.remarks + stray.remarks)
        return before, update, ScenarioFlows(sites.limits, low, high, self._workspace)

    def _keys(self, memory: Memory) -> Ints:
        """Return this step's keys: for the sample, for a pilot, and for the safety curve."""
        entropy = sequence(self.settings.seed, Stream.UTILITY, memory.step)
        return entropy.generate_state(6).reshape(3, 2)


def _stated(net: pandapowerNet, sites: Sites) -> Floats:
    """Return the uncontrolled power that the net's tables give each site."""
    return sites.padded(sites.view.site_power(net))
