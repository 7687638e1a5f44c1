"""How a reading and a report bring the utility's memory up to date.

There are two filters. The count filter is the paper's: it needs every bus metered and a load model
that is right, and is then the sharper. In every other case the Kalman filter answers.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Floats
from pp_netsafe.loads import Sites
from pp_netsafe.messages import Account, FleetReport, MeterReading
from pp_netsafe.utility.estimation import kalman
from pp_netsafe.utility.estimation.checks import Tick
from pp_netsafe.utility.estimation.count_filter import CountFilter, Dependence
from pp_netsafe.utility.estimation.duty import DutyPrior
from pp_netsafe.utility.estimation.memory import (
    CountPosterior,
    KalmanPosterior,
    Memory,
    StateUpdate,
)
from pp_netsafe.utility.estimation.readings import BusMeters, ScreenedReading

_MISREPORT = "the reports, or the load model, disagree with the meters"
_N_COMMANDS = 5  # that stand for the last set, if the report does not say which was sent
# Over a longer gap, unknown commands may have left unlike fleets anywhere, so the counts restart.
_LONGEST_GAP_STEPS = 6
_NOTED_UNDERSTATEMENT = 1.25
_STEADY_SURPRISE = 5.0  # a larger one may be a jump in load, which the Kalman filter deals with


class _Step(NamedTuple):
    report: FleetReport
    shares: Floats  # the report's, as `Groups.shares`
    tick: Tick


class _Findings(NamedTuple):
    memory: Memory
    posterior: CountPosterior | KalmanPosterior
    scores: Floats  # of the readings of the feeder as a whole
    surprise: float  # for the watchdog
    doubts: list[str]


class Tracker:
    """Steps a `Memory` on. It keeps no state of its own, so a step can be tried and dropped."""

    def __init__(
        self,
        sites: Sites,
        meters: BusMeters | kalman.SensorChannels,
        assumed: kalman.Assumptions,
        *,
        flat: bool,
    ) -> None:
        self.filter, self.meters = CountFilter(sites), meters
        self._sites, self._assumed, self._flat = sites, assumed, flat
        self._stated: tuple[Floats, Floats] | None = None  # the last such power, and its table
        is_coarse = sites.loads.is_coarser_than(assumed.dt_s) and not flat
        # Where the devices' phases are unknown, no count explains the reading of one phase.
        self._can_count = not (is_coarse or sites.groups.is_unknown_phase.any())
        channels = kalman.BusChannels(sites, assumed) if isinstance(meters, BusMeters) else meters
        self._kalman = kalman.KalmanFilter(channels)

    def first_memory(self, step: int, epsilon: float) -> Memory:
        """Return the memory of a utility that has had no reading."""
        memory = Memory(Account(epsilon), step=step)
        if not self._assumed.has_model:
            return replace(memory, stated=self._sites.padded(self._sites.view.stated))
        if not isinstance(self.meters, BusMeters):
            return memory
        return replace(memory, belief=self.filter.blank)

    def adopted(self, memory: Memory) -> Memory:
        """Return a saved memory, less the estimates that do not have this tracker's states.

        Format 2 pooled all the fleets at a site, and had no state for a device's phase.
        """
        if memory.kalman is not None and not self._kalman.fits(memory.kalman):
            memory = replace(memory, shares=None)
        if memory.belief is not None and memory.belief.shape != self.filter.blank.shape:
            memory = replace(memory, belief=self.filter.blank, shares=None)
        if memory.shares is not None and memory.shares.shape[1] != len(self._sites.groups):
            memory = replace(memory, shares=None)
        return memory

    def update(self, memory: Memory, given: MeterReading, report: FleetReport) -> StateUpdate:
        """Update the estimate with one reading and report (the paper's Section IV-B)."""
        dt_s, shares = self._assumed.dt_s, self._sites.groups.shares(report)
        tick = memory.clock.tick(memory.time_s, float(given.time_s), report.time_s, dt_s)
        step = _Step(report, shares, tick)
        try:
            found = self._take_in(memory, given, step)
        except np.linalg.LinAlgError:  # rounding has left the Kalman filter no valid covariance
            memory = replace(memory, kalman=None)
            found = self._take_in(memory, given, step)
            found.doubts.append("the estimate had lost its precision, and starts afresh")
        low, high = memory.allowed
        follows = memory.time_s is not None and tick.elapsed_s < 1.5 * dt_s
        disobeyed = (
            follows
            and report.command is not None
            and not low - 1e-9 <= report.command <= high + 1e-9
        )
        watchdog = memory.watchdog.after(found.surprise, disobeyed)
        account = memory.account
        if len(found.scores):
            outside = abs(found.scores) > -special.ndtri(account.expected_share / 2)
            account = account.after(len(outside), int(outside.sum()))
        if watchdog.distrust and not memory.watchdog.distrust:
            misfit = found.memory.misfit
            found = self._take_in(replace(memory, watchdog=watchdog), given, step)
            found = found._replace(memory=replace(found.memory, misfit=misfit))
        if watchdog.distrust:
            found.doubts.append("the command was outside the set" if disobeyed else _MISREPORT)
        is_carried = self._switching(replace(memory, watchdog=watchdog), step) is not None
        after = replace(
            found.memory, n_learnt=memory.n_learnt * is_carried + 1, account=account,
            step=memory.step + 1, time_s=tick.time_s, shares=shares,
            watchdog=watchdog, clock=tick.clock,
        )  # fmt: skip
        next_table = self._table(memory, tick.time_s + dt_s)
        remarks = self._remarks(after, found.posterior)
        return StateUpdate(after, found.posterior, next_table, tuple(found.doubts), remarks)

    def _table(self, memory: Memory, time_s: float) -> Floats:
        if memory.stated is None:
            return self._sites.table(time_s)
        if (last := self._stated) is None or last[0] is not memory.stated:
            self._stated = last = (
                memory.stated,
                kalman.stated_table(memory.stated, self._sites.is_sgen),
            )
        return last[1]

    def _switching(self, memory: Memory, step: _Step) -> kalman.Switching | None:
        """Return what is known of the fleets' steps since the last reading, if anything is."""
        n_steps = max(int(step.tick.elapsed_s / self._assumed.dt_s + 0.5), 1)
        is_lost = memory.watchdog.distrust or self._flat or n_steps > _LONGEST_GAP_STEPS
        if memory.shares is None or is_lost:
            return None
        if step.report.command is not None and n_steps == 1:
            return kalman.Switching(memory.shares, (float(step.report.command),))
        # How the aggregator chooses is unknown, so the least change is expected. In a step that
        # had no set, it may have sent anything.
        allowed = memory.allowed if n_steps == 1 else (-1.0, 1.0)
        commands = np.clip(0.0, *allowed), *np.linspace(*allowed, _N_COMMANDS)
        return kalman.Switching(memory.shares, commands, n_steps, step.report.p_mw is not None)

    def _duty(self, memory: Memory, step: _Step) -> DutyPrior:
        return DutyPrior(self._sites.groups, step.shares, not memory.watchdog.distrust)

    def _take_in(self, memory: Memory, given: MeterReading, step: _Step) -> _Findings:
        tick, meters = step.tick, self.meters
        table = self._table(memory, tick.time_s)
        if not isinstance(meters, BusMeters):
            return self._from_sensors(memory, meters.values(given), step, table)
        if not self._assumed.has_model:
            predicted = self._predict(memory, step, table)
            forecast = self._kalman.forecast(predicted)
            reading = meters.screened(memory.screening, given, forecast, tick.note)
            return self._from_every_bus(memory, predicted, reading, step)
        reading = meters.screened(memory.screening, given, table, tick.note)
        counted = memory
        if self._can_count:
            found = self._count(memory, reading, step, table)
            if not found.memory.misfit.is_wrong:
                return found
            counted = found.memory
        predicted = self._predict(memory, step, table)
        return self._from_every_bus(counted, predicted, reading, step)

    def _count(
        self, memory: Memory, reading: ScreenedReading, step: _Step, table: Floats
    ) -> _Findings:
        """Step the count filter on, and test the load model by it."""
        assert memory.belief is not None
        known = self._switching(memory, step)
        fleets: tuple[Floats, float] | DutyPrior | None
        if known and len(known.commands) == 1:
            fleets = known.shares, known.commands[0]
        else:
            fleets = None if self._flat else self._duty(memory, step)
        dependence = self._dependence(np.inf if memory.time_s is None else step.tick.elapsed_s)
        estimate = self.filter.update(memory.belief, table, reading.usable, dependence, fleets)
        doubts, surprise, misfit = list(reading.notes), estimate.surprise, memory.misfit
        scores = np.array([surprise] * bool(estimate.n_compared and np.isfinite(surprise)))
        if estimate.n_compared and not self._flat:
            misfit = misfit.after(estimate.square, estimate.n_compared, surprise)
        if estimate.unexplained.any():
            doubts.append(f"no count explains bus {self._sites.names(estimate.unexplained)}")
            surprise = np.nan
        after = replace(
            memory, belief=estimate.belief, kalman=None, misfit=misfit, screening=reading.history
        )
        posterior = CountPosterior(estimate, reading, table, self._dependence(self._assumed.dt_s))
        return _Findings(after, posterior, scores, surprise, doubts)

    def _dependence(self, seconds: float) -> Dependence:
        loads, forgets = self._sites.loads, self._flat or seconds == np.inf
        persistence = 0.0 if forgets else loads.persistence_over(seconds, self._assumed.dt_s)
        return Dependence(persistence, loads.correlation, loads.pq_correlation)

    def _predict(self, memory: Memory, step: _Step, table: Floats) -> kalman.Prediction:
        """Move the Kalman filter on.

        It takes over no counts that a wrong load model has led to. Only a memory of format 1 has
        counts without a model.
        """
        known = None
        if memory.kalman is None and memory.belief is not None and not self._assumed.has_model:
            known = self.filter.count_moments(memory.belief)
        switching, duty = self._switching(memory, step), self._duty(memory, step)
        elapsed_s = step.tick.elapsed_s
        return self._kalman.predict(memory.kalman, table, elapsed_s, switching, duty, known)

    def _estimate(
        self, memory: Memory, predicted: kalman.Prediction, values: Floats, step: _Step
    ) -> _Findings:
        """Update the Kalman filter."""
        report, _, tick = step
        told = np.nan if report.p_mw is None or tick.note else report.p_mw
        estimate = self._kalman.update(predicted, np.append(values, told), tick.time_s)
        # Without a load model, a false report cannot be told from a change of load.
        surprise = estimate.surprise if self._assumed.has_model else np.nan
        return _Findings(
            replace(memory, kalman=estimate.memory), KalmanPosterior(estimate, estimate.others),
            estimate.scores, float(np.clip(surprise, -_STEADY_SURPRISE, _STEADY_SURPRISE)), [],
        )  # fmt: skip

    def _from_every_bus(
        self, memory: Memory, predicted: kalman.Prediction, reading: ScreenedReading, step: _Step
    ) -> _Findings:
        memory = replace(memory, screening=reading.history)
        found = self._estimate(memory, predicted, reading.usable.ravel(), step)
        estimate, states = found.posterior.estimate, self._kalman.states
        assert isinstance(estimate, kalman.KalmanEstimate)
        others = estimate.others[:0]
        if reading.possible.any():
            believed = self._kalman.by_site(predicted.frame.power(estimate.memory.belief.mean))
            excess = np.where(reading.possible, reading.given - believed, 0.0)
            others = (states.by_block(excess) + states.by_block(excess, is_sgen=True)).T[None]
        return found._replace(
            posterior=KalmanPosterior(estimate, others), doubts=list(reading.notes)
        )

    def _from_sensors(
        self, memory: Memory, values: Floats, step: _Step, table: Floats
    ) -> _Findings:
        channels, tick = self._kalman.channels, step.tick
        assert isinstance(channels, kalman.SensorChannels)
        values = values * (np.nan if tick.note else 1)
        found = self._estimate(memory, self._predict(memory, step, table), values, step)
        estimate = found.posterior.estimate
        assert isinstance(estimate, kalman.KalmanEstimate)
        found.doubts.extend([tick.note] if tick.note else [])
        for chosen, words in (
            (estimate.faulty, "set aside as implausible or contradicting the others: {}"),
            (estimate.silent, "nothing usable has come from {} for too long"),
            (estimate.frozen, "set aside as frozen, for it repeats its last value: {}"),
            (estimate.jumped, "the bound covers both sides of a jump at {}"),
        ):
            if chosen.any():
                found.doubts.append(words.format(channels.names(chosen)))
        return found

    def _remarks(
        self, memory: Memory, posterior: CountPosterior | KalmanPosterior
    ) -> tuple[str, ...]:
        remarks = []
        if (
            isinstance(posterior, KalmanPosterior)
            and self._assumed.has_model
            and (ratio := posterior.estimate.understatement()) > _NOTED_UNDERSTATEMENT
        ):
            remarks.append(
                f"the load model's spread is too small: the load moves at least {ratio:.2g} "
                "times as far in a step, and the bound is calibrated to that"
            )
        if remarks or memory.account.is_off:
            remarks.append(str(memory.account))
        if isinstance(posterior, KalmanPosterior) and posterior.estimate.undecided.any():
            assert isinstance(self.meters, kalman.SensorChannels)
            names = self.meters.names(posterior.estimate.undecided)
            remarks.append(f"the bound covers both directions of the flow at {names}")
        return tuple(remarks)
