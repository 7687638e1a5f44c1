"""How a reading and a report bring the utility's memory up to date.

There are two filters. The count filter is the paper's: it needs every bus metered and a load model
that is right, and is then the sharper. In every other case the Kalman filter answers.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Floats
from pp_netsafe.grid import Sensors
from pp_netsafe.loads import Sites
from pp_netsafe.messages import Account, FleetReport, MeterReading
from pp_netsafe.utility.estimation import counts, kalman
from pp_netsafe.utility.estimation.checks import Tick
from pp_netsafe.utility.estimation.count_filter import CountFilter, Dependence
from pp_netsafe.utility.estimation.memory import (
    CountPosterior,
    KalmanPosterior,
    Memory,
    StateUpdate,
)
from pp_netsafe.utility.estimation.readings import BusMeters, ScreenedReading

_MISREPORT = "the reports, or the load model, disagree with the meters"
_N_COMMANDS = 5  # that stand for the last set, if the report does not say which was sent
_NOTED_UNDERSTATEMENT, _LEAST_CALIBRATION_STEPS = 1.25, 20
_STEADY_SURPRISE = 5.0  # a larger one may be a jump in load, which the Kalman filter deals with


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
        meters: BusMeters | Sensors,
        assumed: kalman.Assumptions,
        *,
        flat: bool,
    ) -> None:
        self.filter, self.meters = CountFilter(sites), meters
        self._sites, self._assumed, self._flat = sites, assumed, flat
        self._stated: tuple[Floats, Floats] | None = None  # the last such power, and its table
        # Means over longer than a step cannot show the swings from one step to the next.
        is_coarse = (sites.loads.persistence_s or 0) > assumed.dt_s and not flat
        # Where the devices' phases are unknown, no count explains the reading of one phase.
        self._can_count = not (is_coarse or sites.phase_std.any())
        if isinstance(meters, Sensors):
            self._kalman = kalman.KalmanFilter(kalman.SensorChannels(sites, assumed, meters))
        else:
            self._kalman = kalman.KalmanFilter(kalman.BusChannels(sites, assumed))

    def first_memory(self, step: int, epsilon: float) -> Memory:
        """Return the memory of a utility that has had no reading."""
        memory = Memory(Account(epsilon), step=step)
        if not self._assumed.has_model:
            return replace(memory, stated=self._sites.padded(self._sites.view.stated))
        if isinstance(self.meters, Sensors):
            return memory
        return replace(memory, belief=self.filter.blank)

    def update(self, memory: Memory, given: MeterReading, report: FleetReport) -> StateUpdate:
        """Update the estimate with one reading and report (the paper's Section IV-B)."""
        dt_s, shares = self._assumed.dt_s, self._sites.shares(report)
        tick = memory.clock.tick(memory.time_s, float(given.time_s), report.time_s, dt_s)
        try:
            found = self._take_in(memory, given, report, tick)
        except np.linalg.LinAlgError:  # rounding has left the Kalman filter no valid covariance
            memory = replace(memory, kalman=None)
            found = self._take_in(memory, given, report, tick)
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
            found = self._take_in(replace(memory, watchdog=watchdog), given, report, tick)
            found = found._replace(memory=replace(found.memory, misfit=misfit))
        if watchdog.distrust:
            found.doubts.append("the command was outside the set" if disobeyed else _MISREPORT)
        after = replace(
            found.memory, account=account, step=memory.step + 1, time_s=tick.time_s, shares=shares,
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

    def _switching(
        self, memory: Memory, report: FleetReport, tick: Tick
    ) -> kalman.Switching | None:
        """Return what is known of the fleets' last step."""
        in_step = tick.elapsed_s < 1.5 * self._assumed.dt_s
        if memory.shares is None or memory.watchdog.distrust or self._flat or not in_step:
            return None
        if report.command is not None:
            return kalman.Switching(memory.shares, (float(report.command),))
        # How the aggregator chooses is unknown, so the least change is expected.
        others = np.linspace(*memory.allowed, _N_COMMANDS)
        return kalman.Switching(memory.shares, (np.clip(0.0, *memory.allowed), *others))

    def _take_in(
        self, memory: Memory, given: MeterReading, report: FleetReport, tick: Tick
    ) -> _Findings:
        table, meters = self._table(memory, tick.time_s), self.meters
        if isinstance(meters, Sensors):
            return self._from_sensors(memory, given, report, tick, table)
        if not self._assumed.has_model:
            predicted = self._predict(memory, report, tick, table)
            forecast = self._kalman.forecast(predicted)
            reading = meters.screened(memory.screening, given, forecast, tick.note)
            return self._from_every_bus(memory, predicted, reading, report, tick)
        reading = meters.screened(memory.screening, given, table, tick.note)
        counted = memory
        if self._can_count:
            found = self._count(memory, reading, report, tick, table)
            if not found.memory.misfit.is_wrong:
                return found
            counted = found.memory
        predicted = self._predict(memory, report, tick, table)
        return self._from_every_bus(counted, predicted, reading, report, tick)

    def _count(
        self,
        memory: Memory,
        reading: ScreenedReading,
        report: FleetReport,
        tick: Tick,
        table: Floats,
    ) -> _Findings:
        """Step the count filter on, and test the load model by it."""
        assert memory.belief is not None
        known = self._switching(memory, report, tick) if report.command is not None else None
        estimate = self.filter.update(
            memory.belief, table, reading.usable,
            self._dependence(np.inf if memory.time_s is None else tick.elapsed_s),
            known and (known.shares, known.commands[0]), flat=self._flat,
        )  # fmt: skip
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

    def _predict(
        self, memory: Memory, report: FleetReport, tick: Tick, table: Floats
    ) -> kalman.Prediction:
        """Move the Kalman filter on. If it starts now, it takes over the count filter's counts."""
        known = None
        if memory.kalman is None and memory.belief is not None and memory.time_s is not None:
            known = counts.summary_of(self.filter.meters, memory.belief)[:2]
        switching = self._switching(memory, report, tick)
        return self._kalman.predict(memory.kalman, table, tick.elapsed_s, switching, known)

    def _estimate(
        self,
        memory: Memory,
        predicted: kalman.Prediction,
        values: Floats,
        report: FleetReport,
        tick: Tick,
    ) -> _Findings:
        """Update the Kalman filter."""
        told = np.nan if report.p_mw is None or tick.note else report.p_mw
        estimate = self._kalman.update(predicted, np.append(values, told), tick.time_s)
        # Without a load model, a false report cannot be told from a change of load.
        surprise = estimate.surprise if self._assumed.has_model else np.nan
        return _Findings(
            replace(memory, kalman=estimate.memory), KalmanPosterior(estimate, -estimate.jump),
            estimate.scores, float(np.clip(surprise, -_STEADY_SURPRISE, _STEADY_SURPRISE)), [],
        )  # fmt: skip

    def _from_every_bus(
        self, memory: Memory, predicted: kalman.Prediction, reading: ScreenedReading,
        report: FleetReport, tick: Tick,
    ) -> _Findings:  # fmt: skip
        memory = replace(memory, screening=reading.history)
        found = self._estimate(memory, predicted, reading.usable.ravel(), report, tick)
        estimate, states = found.posterior.estimate, self._kalman.states
        assert isinstance(estimate, kalman.KalmanEstimate)
        rival = np.zeros(estimate.jump.shape)
        if reading.possible.any():
            believed = self._kalman.by_site(predicted.frame.power(estimate.memory.belief.mean))
            excess = np.where(reading.possible, reading.given - believed, 0.0)
            rival = (states.by_block(excess) + states.by_block(excess, is_sgen=True)).T
        return found._replace(
            posterior=KalmanPosterior(estimate, rival), doubts=list(reading.notes)
        )

    def _from_sensors(
        self, memory: Memory, given: MeterReading, report: FleetReport, tick: Tick, table: Floats
    ) -> _Findings:
        channels = self._kalman.channels
        assert isinstance(channels, kalman.SensorChannels)
        values = channels.values(given) * (np.nan if tick.note else 1)
        found = self._estimate(
            memory, self._predict(memory, report, tick, table), values, report, tick
        )
        estimate = found.posterior.estimate
        assert isinstance(estimate, kalman.KalmanEstimate)
        found.doubts.extend([tick.note] if tick.note else [])
        for chosen, words in (
            (estimate.faulty, "set aside as implausible or contradicting the others: {}"),
            (estimate.silent, "nothing usable has come from {} for too long"),
            (estimate.jumped, "the bound covers both sides of a jump at {}"),
        ):
            if chosen.any():
                found.doubts.append(words.format(channels.names(chosen)))
        return found

    def _remarks(
        self, memory: Memory, posterior: CountPosterior | KalmanPosterior
    ) -> tuple[str, ...]:
        remarks = []
        if isinstance(posterior, KalmanPosterior) and self._assumed.has_model:
            learnt = posterior.estimate.memory.calibration
            ratio = self._kalman.states.understatement(learnt.variance)
            if learnt.n_steps >= _LEAST_CALIBRATION_STEPS and ratio > _NOTED_UNDERSTATEMENT:
                remarks.append(
                    f"the load model's spread is too small: the load moves {ratio:.2g} times as "
                    "far in a step, and the bound is calibrated to that"
                )
        if remarks or memory.account.is_off:
            remarks.append(str(memory.account))
        return tuple(remarks)
