"""The utility's step: estimate, sample, certify. `Utility` and the closed loop both call it."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.grid import Limits
from pp_netsafe.loads import NO_FLEXIBLE_ROWS, LoadModel, Sites
from pp_netsafe.messages import CommandSet, FleetReport, FleetTable, MeterReading, Ranges
from pp_netsafe.utility.certificate import ScenarioFlows, Workspace
from pp_netsafe.utility.commands import broadcast_flows, command_set
from pp_netsafe.utility.envelopes import Fleets
from pp_netsafe.utility.estimation import Assumptions, Findings, Memory, Tracker, claimed_time
from pp_netsafe.utility.live_envelopes import Commanded, Issued, live_envelopes, standing_box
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
        self._issued: Issued | None = None
        self._commanded: Commanded | None = None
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
        self._commanded = None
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
        before, update, flows, box = self._look_ahead(reading, report)
        certified = METHODS[self.settings.method](
            flows, self._keys(before), self.settings.constraint
        )
        found = command_set(certified, self.sites.limits)
        self._before = before
        self.memory = replace(update.memory, allowed=(found.u_min, found.u_max))
        now = update.memory.time_s or 0.0
        self._commanded = Commanded(now, update, found, box) if len(box) else None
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

    def envelopes(
        self, reading: MeterReading, requests: pd.DataFrame | None, schedule: pd.DataFrame | None,
        fairness: str, commands: tuple[float, float],
    ) -> pd.DataFrame:  # fmt: skip
        """Return the envelopes for the step after the reading. `Utility` documents the rest."""
        if not isinstance(reading, MeterReading):
            raise InputError("Pass a MeterReading.")
        sites, rows, now = self.sites, self.sites.flexible, float(reading.time_s)
        if not len(rows):
            raise InputError(NO_FLEXIBLE_ROWS)
        asked = Ranges("requests", requests, rows.table).during(now, now + self.settings.dt_s)
        firm, commanded = Ranges("schedule", schedule, rows.table), self._commanded
        before = self._before if now == self.memory.time_s else self.memory
        if commanded and commanded.time_s == now:
            update, allowed = commanded.findings, commanded.allowed
            assert update.memory.shares is not None
            is_trusted = not update.memory.watchdog.distrust
            fleets = Fleets(update.memory.shares, (allowed.u_min, allowed.u_max), is_trusted)
        else:
            rows.tell(asked.now_mw)
            update, commanded = self.tracker.update(before, reading, FleetReport(0, 0)), None
            fleets = Fleets(np.zeros((4, len(sites.groups))), commands)
        table, box = live_envelopes(
            sites, self.settings, update, fleets, commanded, time_s=now, asked_mw=asked.range_mw,
            schedule=firm, fairness=fairness, keys=self._keys(before), workspace=self._workspace,
        )  # fmt: skip
        self._issued = Issued(now, rows.table.keys, box, asked.now_mw, firm)
        if not len(sites.fleets):  # else `bound` takes the step, with the fleets' report
            self._before, self.memory = before, update.memory
        return table

    def preview(self, reading: MeterReading, report: FleetReport) -> tuple[ScenarioFlows, Ints]:
        """Return the next step's flows and that step's keys, and remember nothing."""
        before, _, flows, _ = self._look_ahead(reading, report)
        return flows, self._keys(before)

    def _look_ahead(
        self, reading: MeterReading, report: FleetReport
    ) -> tuple[Memory, Findings, ScenarioFlows, Floats]:
        """Return the memory that this step starts from, its update, and the next step's flows.

        Last comes the box that those flows leave to the flexible rows.
        """
        if not isinstance(reading, MeterReading) or not isinstance(report, FleetReport):
            raise InputError("Pass a MeterReading and then a FleetReport.")
        now = claimed_time(reading.time_s, report.time_s)
        before = self._before if now == self.memory.time_s else self.memory
        rows, issued, box = self.sites.flexible, self._issued, self.sites.flexible.whole
        if len(rows):
            box = standing_box(rows, issued, float(reading.time_s), self.settings.dt_s)
            is_told = issued is not None and box is issued.box
            rows.tell(issued.now_mw if issued and is_told else np.full(len(rows), np.nan))
        update = self.tracker.update(before, reading, report)
        shares, is_trusted = update.memory.shares, not update.memory.watchdog.distrust
        assert shares is not None
        flows = broadcast_flows(
            self.sites, update.outlooks, shares, self._workspace, is_trusted=is_trusted, box=box
        )
        return before, update, flows, box

    def _keys(self, memory: Memory) -> Ints:
        """Return this step's keys: for the sample, for a pilot, and for the safety curve."""
        entropy = sequence(self.settings.seed, Stream.UTILITY, memory.step)
        return entropy.generate_state(6).reshape(3, 2)
