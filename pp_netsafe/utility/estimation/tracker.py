"""How a reading and a report bring the utility's memory up to date.

There are two filters. The count filter is the paper's: it needs every bus metered and a load model
that is right, and is then the sharper. In every other case the Kalman filter answers.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import special

from pp_netsafe.common.arrays import Floats
from pp_netsafe.loads import Sites
from pp_netsafe.messages import Account, FleetReport, MeterReading
from pp_netsafe.utility.estimation import kalman
from pp_netsafe.utility.estimation.count_filter import CountFilter
from pp_netsafe.utility.estimation.duty import DutyPrior, Switching
from pp_netsafe.utility.estimation.memory import Memory
from pp_netsafe.utility.estimation.readings import BusMeters
from pp_netsafe.utility.estimation.step import Assumptions, Filter, Findings, Step

_MISREPORT = "the reports, or the load model, disagree with the meters"
_N_COMMANDS = 5  # that stand for the last set, if the report does not say which was sent
# A restart would forget that a fleet was pushed far from its natural duty. But over a longer gap
# than this, unknown commands may have left unlike fleets anywhere.
_LONGEST_GAP_STEPS = 6
_NOTED_UNDERSTATEMENT = 1.25  # a smaller one is not worth the operator's time


class Tracker:
    """Steps a `Memory` on. It keeps no state of its own, so a step can be tried and dropped."""

    def __init__(
        self, net: pandapowerNet, sites: Sites, assumed: Assumptions, sensors: pd.DataFrame | None
    ) -> None:
        self._sites, self._assumed = sites, assumed
        self._stated: tuple[Floats, Floats] | None = None  # the last such power, and its table
        self._filters: list[Filter]
        if sensors is not None:
            self._meters, channels = None, kalman.SensorChannels(net, sites, assumed, sensors)
            self._of_sensors, self._channels = kalman.KalmanFilter(channels), channels
            self._filters = [self._of_sensors]
            return
        self._meters = meters = BusMeters(net, sites, is_forecast=not assumed.has_model)
        self._filters = [kalman.KalmanFilter(kalman.BusChannels(sites, assumed, meters))]
        is_coarse = sites.loads.is_coarser_than(assumed.dt_s) and not assumed.is_flat
        # Where the devices' phases are unknown, no count explains the reading of one phase.
        if assumed.has_model and not (is_coarse or sites.groups.is_unknown_phase.any()):
            self._filters.insert(0, CountFilter(sites, assumed, meters))

    def update_net(self, net: pandapowerNet) -> None:
        """Read the power that the net states again, on the same grid."""
        if self._meters:
            self._meters.screen.update_net(net)

    def first_memory(self, step: int, epsilon: float) -> Memory:
        """Return the memory of a utility that has had no reading."""
        stated = None if self._assumed.has_model else self._sites.padded(self._sites.view.stated)
        return Memory(Account(epsilon), step=step, stated=stated)

    def update(self, memory: Memory, reading: MeterReading, report: FleetReport) -> Findings:
        """Update the estimate with one reading and report (the paper's Section IV-B)."""
        dt_s, shares = self._assumed.dt_s, self._sites.groups.shares(report)
        tick = memory.clock.tick(memory.time_s, float(reading.time_s), report.time_s, dt_s)
        n_steps = max(int(tick.elapsed_s / dt_s + 0.5), 1)
        step = Step(
            reading, tick, memory.screening, self._table(memory, tick.time_s),
            self._table(memory, tick.time_s + dt_s), self._switching(memory, report, n_steps),
            DutyPrior(self._sites.groups, shares, not memory.watchdog.distrust),
            np.nan if report.p_mw is None or tick.note else report.p_mw,
        )  # fmt: skip
        found = self._filtered(memory, step)
        account = memory.account
        if len(found.scores):
            outside = abs(found.scores) > -special.ndtri(account.expected_share / 2)
            account = account.after(len(outside), int(outside.sum()))

        (low, high), sent = memory.allowed, report.command
        follows = memory.time_s is not None and n_steps == 1
        disobeyed = follows and sent is not None and not low - 1e-9 <= sent <= high + 1e-9
        watchdog, misfit = memory.watchdog.after(found.surprise, disobeyed), found.memory.misfit
        if watchdog.distrust:
            step = step._replace(switching=None, duty=replace(step.duty, is_trusted=False))
            if not memory.watchdog.distrust:  # the estimate rests on the report, so make it again
                found = self._filtered(memory, step)
            fault = "the command was outside the set" if disobeyed else _MISREPORT
            found = found._replace(faults=(*found.faults, fault))
        after = replace(
            found.memory, n_learnt=memory.n_learnt * (step.switching is not None) + 1,
            account=account, step=memory.step + 1, time_s=tick.time_s, shares=shares,
            watchdog=watchdog, misfit=misfit, clock=tick.clock,
        )  # fmt: skip
        remarks = (*_on_calibration(found.understatement, account), *found.remarks)
        return self._with_stray(found._replace(memory=after, remarks=remarks), reading)

    def check(self, reading: MeterReading) -> None:
        """Raise if a reading does not fit the meters or sensors. Any thread may call this."""
        if self._meters:
            self._meters.check(reading)
        else:
            self._channels.values(reading)

    def health(self, memory: Memory, reading: MeterReading) -> np.ndarray:
        """Return a word for each sensor, or each site's meter, after the step of this reading."""
        if self._meters:
            sites, run = self._sites, memory.screening.run
            is_hidden = sites.metered_flexible(sites.flexible.doubt) != 0
            cases = {
                "implausible": np.zeros(len(sites), bool) if run is None else run > 0,
                "silent": np.isnan(self._meters.power(reading)).any(axis=0),
                "not used": is_hidden | (sites.node < 0),
            }
            return np.select(list(cases.values()), list(cases), "ok")
        assert memory.kalman is not None
        words = np.full(len(self._channels.used), "not used", object)
        words[self._channels.used] = self._of_sensors.health(memory.kalman)[:-1]
        return words

    def _filtered(self, memory: Memory, step: Step) -> Findings:
        """Return the findings of the first filter whose assumptions hold."""
        for each in self._filters:
            try:
                found = each.update(memory, step)
            except np.linalg.LinAlgError:  # rounding has left the Kalman filter no valid covariance
                found = each.update(replace(memory, kalman=None), step)
                fault = "the estimate had lost its precision, and starts afresh"
                found = found._replace(faults=(*found.faults, fault))
            if found.is_valid:
                break
            memory = found.memory
        return found

    def _table(self, memory: Memory, time_s: float) -> Floats:
        if (stated := memory.stated) is None:
            return self._sites.table(time_s)
        if (last := self._stated) is None or last[0] is not stated:
            self._stated = last = stated, kalman.stated_table(stated, self._sites.is_sgen)
        return last[1]

    def _switching(self, memory: Memory, report: FleetReport, n_steps: int) -> Switching | None:
        """Return what is known of the fleets' steps since the last reading, if anything is."""
        is_lost = memory.watchdog.distrust or self._assumed.is_flat or n_steps > _LONGEST_GAP_STEPS
        # Format 2 pooled all the fleets at a site, so a saved memory may be of other groups.
        if is_lost or memory.shares is None or memory.shares.shape[1] != len(self._sites.groups):
            return None
        if report.command is not None and n_steps == 1:
            return Switching(memory.shares, (float(report.command),))
        # How the aggregator chooses is unknown, so the least change is expected. In a step that
        # had no set, it may have sent anything.
        allowed = memory.allowed if n_steps == 1 else (-1.0, 1.0)
        commands = np.clip(0.0, *allowed), *np.linspace(*allowed, _N_COMMANDS)
        return Switching(memory.shares, commands, n_steps, report.p_mw is not None)

    def _with_stray(self, found: Findings, reading: MeterReading) -> Findings:
        """Add the power that is read where the net has none."""
        if not (stray := self._meters and self._meters.stray(reading)):
            return found
        self._sites.allow_for(stray.by_input)
        low, high = (each._replace(fixed=each.fixed + stray.by_input) for each in found.outlooks)
        outlooks = high if found.outlooks[0] is found.outlooks[1] else low, high
        return found._replace(outlooks=outlooks, remarks=found.remarks + stray.remarks)


def _on_calibration(understatement: float, account: Account) -> list[str]:
    if understatement <= _NOTED_UNDERSTATEMENT:
        return [str(account)] if account.is_off else []
    return [
        f"the load model's spread is too small: the load moves at least {understatement:.2g} "
        "times as far in a step, and the bound is calibrated to that",
        str(account),
    ]
