"""The utility's step: estimate, sample, certify. `Utility` and the closed loop both call it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.grid import Limits
from pp_netsafe.loads import NO_FLEXIBLE_ROWS, LoadModel, Sites
from pp_netsafe.messages import CommandSet, FleetReport, FleetTable, MeterReading, Ranges
from pp_netsafe.utility.certificate import ScenarioFlows, Workspace
from pp_netsafe.utility.commands import broadcast_flows, command_set
from pp_netsafe.utility.envelopes import Fleets
from pp_netsafe.utility.estimation import Assumptions, Findings, Memory, Tracker, claimed_time
from pp_netsafe.utility.live_envelopes import (
    Commanded,
    Heard,
    Issued,
    live_envelopes,
    standing_box,
)
from pp_netsafe.utility.settings import METHODS, Settings

MAX_WORK = 2e10  # scenarios × (nodes + devices) in one pass
_NO_SWITCHING = FleetReport(0, 0)
_LEARNING_STEPS = 30  # in which a start's wide prior still narrows the set much


class UtilityCore:
    """The utility's sites and memory. With a `progress`, it goes on from there."""

    def __init__(
        self,
        net: pandapowerNet,
        fleets: FleetTable,
        loads: LoadModel | None,
        limits: Limits,
        settings: Settings,
        sensors: pd.DataFrame | None = None,
        *,
        progress: dict[str, Any] | None = None,
    ) -> None:
        settings.refuse_clash(loads, has_sensors=sensors is not None)
        self._sensors = sensors
        self.settings, self._loads, self._limits = settings, loads, limits
        self._workspace = Workspace()
        self._issued: Issued | None = None
        self._commanded: Commanded | None = None
        layout = progress and progress["layout"]
        self._start(net, fleets, 0, LoadModel.from_dict(layout) if layout else None)
        if progress:
            self._restore(progress)

    def _start(
        self, net: pandapowerNet, fleets: FleetTable, step: int, layout: LoadModel | None = None
    ) -> None:
        """Begin with no knowledge of the on-counts. A `layout` has the sites, if no model does."""
        settings, model = self.settings, self._loads or layout or LoadModel(net)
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

    def update_net(
        self, net: pandapowerNet, fleets: FleetTable, loads: LoadModel | None = None
    ) -> None:
        """Use the net as it now is. With other active `fleets` or new `loads`, track afresh."""
        self.settings.refuse_clash(loads or self._loads, has_sensors=self._sensors is not None)
        self._commanded, self._loads = None, loads or self._loads
        if (
            loads is None
            and fleets.same_as(self.sites.fleets)
            and (self._loads is not None or self.sites.view.fits(net))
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
        """Take over the account and how the load swings, from a utility on other sites."""
        kalman = earlier.kalman and earlier.kalman.restarted()
        self.memory = self._before = replace(self.memory, kalman=kalman, account=earlier.account)

    def progress(self) -> dict[str, Any]:
        """Return all that the steps so far have left behind, for `stored.pack`."""
        issued, commanded = self._issued, self._commanded
        if issued and not issued.keys.equals(self.sites.flexible.table.keys):
            issued = None
        return {
            "now": self.memory.to_state(),
            "before": self._before.to_state(),
            "layout": None if self._loads else self.sites.loads.to_dict(),
            "active": self.sites.active,
            "issued": issued
            and [issued.time_s, issued.box, issued.now_mw, issued.schedule.to_columns()],
            "commanded": commanded and commanded.to_state(),
        }

    def _restore(self, progress: dict[str, Any]) -> None:
        self.memory, self._before = (Memory.from_state(progress[key]) for key in ("now", "before"))
        table = self.sites.flexible.table
        if progress["active"].shape == self.sites.active.shape:
            self.sites.allow_for(progress["active"])
        if progress["issued"]:
            time_s, box, now_mw, schedule = progress["issued"]
            firm = Ranges("schedule", pd.DataFrame(schedule), table)
            self._issued = Issued(time_s, table.keys, box, now_mw, firm)
        if progress["commanded"]:
            self._commanded = Commanded.from_state(
                progress["commanded"], lambda heard: self._update(self._before, heard)
            )

    def time_of(self, reading: MeterReading, report: FleetReport) -> float:
        """Return the time that a step with these messages would have, by the utility's clock."""
        before = self._start_of(reading, report)
        times = before.time_s, float(reading.time_s), report.time_s
        return before.clock.tick(*times, self.settings.dt_s).time_s

    def bound(
        self, reading: MeterReading, report: FleetReport, *, is_fresh: bool = True
    ) -> CommandSet:
        """Return the commands that are safe one step after the reading.

        A report that is not fresh stands in for a missing one, and gets no credit.
        """
        before, update, flows, (box, heard) = self._look_ahead(reading, report, is_fresh)
        certified = METHODS[self.settings.method](
            flows, self._keys(before), self.settings.constraint
        )
        found = command_set(certified, self.sites.limits)
        self._before = before
        self.memory = replace(update.memory, allowed=(found.u_min, found.u_max))
        now = update.memory.time_s or 0.0
        self._commanded = Commanded(now, update, found, box, heard) if len(box) else None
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
        fairness: str, commands: tuple[float, float], *, report: FleetReport = _NO_SWITCHING,
        is_fresh: bool = True, is_silent: Bools | None = None, is_room_firm: bool = True,
    ) -> pd.DataFrame:  # fmt: skip
        """Return the envelopes for the step after the reading.

        `report` and `is_fresh` are as in `bound`, and the two options after them as in
        `live_envelopes`. `Utility` documents the rest.
        """
        if not isinstance(reading, MeterReading):
            raise InputError("Pass a MeterReading.")
        sites, rows, now = self.sites, self.sites.flexible, float(reading.time_s)
        if not len(rows):
            raise InputError(NO_FLEXIBLE_ROWS)
        asked = Ranges("requests", requests, rows.table).during(now, now + self.settings.dt_s)
        firm, commanded = Ranges("schedule", schedule, rows.table), self._commanded
        before, heard = (
            self._start_of(reading, report),
            Heard(reading, report, is_fresh, asked.now_mw),
        )
        if commanded and commanded.time_s == claimed_time(now, report.time_s):
            update, heard = commanded.findings, commanded.heard
            commands = commanded.allowed.u_min, commanded.allowed.u_max
        else:
            update, commanded = self._update(before, heard), None
        assert update.memory.shares is not None
        is_trusted = heard.is_fresh and not update.memory.watchdog.distrust
        fleets = Fleets(update.memory.shares, commands, is_trusted)
        table, box = live_envelopes(
            sites, self.settings, update, fleets, commanded, time_s=now, asked_mw=asked.range_mw,
            schedule=firm, fairness=fairness, keys=self._keys(before), workspace=self._workspace,
            is_silent=is_silent, is_room_firm=is_room_firm,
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
        self, reading: MeterReading, report: FleetReport, is_fresh: bool = True
    ) -> tuple[Memory, Findings, ScenarioFlows, tuple[Floats, Heard]]:
        """Return the memory that this step starts from, its update, and the next step's flows.

        Last come the box that those flows leave to the flexible rows, and the update's inputs.
        """
        if not isinstance(reading, MeterReading) or not isinstance(report, FleetReport):
            raise InputError("Pass a MeterReading and then a FleetReport.")
        before, rows, issued = self._start_of(reading, report), self.sites.flexible, self._issued
        box, now_mw = rows.whole, np.full(len(rows), np.nan)
        if len(rows):
            box = standing_box(rows, issued, float(reading.time_s), self.settings.dt_s)
            now_mw = issued.now_mw if issued and box is issued.box else now_mw
        update = self._update(before, heard := Heard(reading, report, is_fresh, now_mw))
        shares, is_trusted = update.memory.shares, is_fresh and not update.memory.watchdog.distrust
        assert shares is not None
        flows = broadcast_flows(
            self.sites, update.outlooks, shares, self._workspace, is_trusted=is_trusted, box=box
        )
        return before, update, flows, (box, heard)

    def _start_of(self, reading: MeterReading, report: FleetReport) -> Memory:
        """Return the memory that a step starts from. One at the last step's time replaces that."""
        is_again = claimed_time(reading.time_s, report.time_s) == self.memory.time_s
        return self._before if is_again else self.memory

    def _update(self, before: Memory, heard: Heard) -> Findings:
        if len(self.sites.flexible):
            self.sites.flexible.tell(heard.now_mw)
        if not heard.is_fresh:  # an aggregator that is cut off may have sent no command
            low, high = before.allowed
            before = replace(before, allowed=(min(low, 0.0), max(high, 0.0)))
        return self.tracker.update(before, heard.reading, heard.report)

    def _keys(self, memory: Memory) -> Ints:
        """Return this step's keys: for the sample, for a pilot, and for the safety curve."""
        entropy = sequence(self.settings.seed, Stream.UTILITY, memory.step)
        return entropy.generate_state(6).reshape(3, 2)
