"""One step of the Kalman filter: predict, compare, set faults aside, calibrate and update."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.loads import SCORES
from pp_netsafe.utility.estimation.duty import DutyPrior
from pp_netsafe.utility.estimation.kalman import currents, faults
from pp_netsafe.utility.estimation.kalman.belief import Belief
from pp_netsafe.utility.estimation.kalman.calibration import Calibration
from pp_netsafe.utility.estimation.kalman.channels import Channels, Linearised
from pp_netsafe.utility.estimation.kalman.dynamics import Dynamics, Switching
from pp_netsafe.utility.estimation.kalman.frozen import Repeats
from pp_netsafe.utility.estimation.kalman.innovations import GROSS, Innovations
from pp_netsafe.utility.estimation.kalman.states import FAST, LOAD_P, Frame, States
from pp_netsafe.utility.estimation.kalman.windows import WindowMemory

_SPARE_RANK, _RANK_PER_SENSOR = 24, 4
_RELINEARISATIONS = 2  # when the counts are unknown, and the prediction may be far off
_SILENT_PERIODS, _LEAST_SILENT_S = 3, 60.0
_LARGEST_VALUE = 1e9


@dataclass(frozen=True)
class KalmanMemory:
    """The filter's state after a step."""

    belief: Belief
    calibration: Calibration
    windows: WindowMemory
    n_faults: Ints  # (channels,) readings in a row that were set aside
    silent_s: Floats  # (channels,) since a value was last used
    repeats: Repeats
    rivals: currents.Rivals

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "KalmanMemory":
        """Read what `dataclasses.asdict` wrote."""
        kinds: dict[str, Any] = {
            "belief": Belief,
            "calibration": Calibration,
            "windows": WindowMemory,
            "repeats": Repeats,
            "rivals": currents.Rivals,
        }
        return cls(**state | {name: kind(**state[name]) for name, kind in kinds.items()})

    def restarted(self) -> "KalmanMemory":
        """Return a memory that fits no filter, so that only its calibration is taken over."""
        return replace(self, belief=Belief.certain(0, 0))


class Prediction(NamedTuple):
    """The memory moved on to the time of a reading, before that is taken in."""

    memory: KalmanMemory
    frame: Frame
    duty: DutyPrior
    is_tracking: bool  # whether the counts were carried over, by a command that was reported


@dataclass(frozen=True)
class KalmanEstimate:
    """The state after one reading."""

    memory: KalmanMemory
    dynamics: Dynamics
    faulty: Bools  # (channels,)
    silent: Bools  # (channels,)
    frozen: Bools  # (channels,)
    undecided: Bools  # (channels,) currents that may flow either way
    jumped: Bools  # (channels,) those that saw the feeder jump
    # (states, blocks, 2) by how much p and q differ in other states that may be the true one: that
    # before a jump, and those with a current the other way.
    others: Floats
    scores: Floats  # of the readings of the feeder as a whole
    surprise: float  # the score of the one that sees the fleets best; NaN if not tracking

    @property
    def states(self) -> States:
        """The layout of the belief."""
        return self.dynamics.states

    def ahead(self, table: Floats) -> Belief:
        """Return the belief about each block's other p and q a step later, and its on-counts now.

        `table` has the load's quantiles at that step.
        """
        states, belief, frame = self.states, self.memory.belief, self.states.frame(table)
        rows = np.zeros((states.shape[0], 2 + len(states.counts), states.shape[1]))
        rows[:, :2] = frame.rows[:, :2] + frame.rows[:, 2:]
        rows[: states.n_buses, :, states.counts] = np.eye(rows.shape[1])[:, 2:]
        keep, own, common = self.dynamics.ageing(
            belief.mean, frame, 1, self.memory.calibration.fast
        )
        found = belief.mapped(rows * keep[:, None])
        found = found.widened(rows @ own @ rows.transpose(0, 2, 1), rows @ common)
        found.mean[:, :2] += frame.base[:, :2] + frame.base[:, 2:]
        return found

    def understatement(self) -> float:
        """Return how many times as far as the model says the load's p surely moves in a step."""
        in_p = self.states.swings.shape[:, LOAD_P + FAST, 0] ** 2 * self.states.swings.where[:, 0]
        fast = self.memory.calibration.proven(in_p > 0) @ in_p
        return float(np.sqrt(1 + fast / max(1 - self.states.slow_keep**2, 1e-6)))

    def n_off(self) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of the devices that are off: each (blocks, slots)."""
        states, unit = self.states, np.eye(self.states.shape[1])
        rows = -unit[states.counts]
        rows[states.phase_slots] += unit[states.on_phase]
        found = self.memory.belief.mapped(np.tile(rows, (states.shape[0], 1, 1)))
        variance = np.einsum("bii->bi", found.by_block())
        return states.n_expected + found.mean, np.sqrt(np.maximum(variance, 0))


class KalmanFilter:
    """Steps a `KalmanMemory` on. It keeps no state of its own."""

    def __init__(self, channels: Channels) -> None:
        self.channels, self.states = channels, channels.states
        n_sums = channels.windows.n_sums[np.isin(channels.late, channels.wide)].sum()
        self._rank = _SPARE_RANK + _RANK_PER_SENSOR * len(channels.wide) + 2 * n_sums

    def predict(
        self,
        memory: KalmanMemory | None,
        table: Floats,
        elapsed_s: float,
        switching: Switching | None,
        duty: DutyPrior,
        counts: Floats | None,
    ) -> Prediction:
        """Move `memory` on by `elapsed_s`, to a time at which the load's quantiles are `table`.

        Without a memory, `counts` may give the mean and variance of each group's last on-count.
        """
        channels, states, steps = self.channels, self.states, elapsed_s / self.states.assumed.dt_s
        if memory is None or not self.fits(memory):
            none, blank = np.zeros(len(channels.kind), int), channels.windows.blank()
            calibration = Calibration.first(channels, memory.calibration if memory else None)
            memory = KalmanMemory(
                Belief.certain(*states.shape), calibration, blank, none, 0.0 * none,
                Repeats.first(len(none)), currents.Rivals.none(states.shape),
            )  # fmt: skip
            steps, elapsed_s, switching = np.inf, 0.0, None if counts is None else switching
            if counts is not None:
                belief, own = memory.belief, states.counts
                belief.mean[:, own], belief.own[:, own, own] = states.by_slot(counts)
        frame, silent_s = states.frame(table), memory.silent_s + elapsed_s
        belief = memory.belief.carrying(memory.rivals.offsets)
        belief = channels.dynamics.predicted(
            belief, frame, steps, memory.calibration.fast, switching, duty
        )
        is_tracking = switching is not None and len(switching.commands) == 1
        memory = replace(memory, belief=belief, silent_s=silent_s)
        return Prediction(memory, frame, duty, is_tracking)

    def fits(self, memory: KalmanMemory) -> bool:
        """Return whether a memory has this filter's states and channels."""
        sizes = memory.belief.mean.shape, len(memory.silent_s), len(memory.calibration.variance)
        return sizes == (self.states.shape, len(self.channels.kind), len(self.states.swings.first))

    def by_site(self, power: Floats) -> Floats:
        """Return the four parts of each block's power as ([p, q], sites)."""
        block, first = self.states.block_of_site, 2 * self.states.sites.is_sgen
        return np.array([power[block, first], power[block, first + 1]])

    def forecast(self, predicted: Prediction) -> Floats:
        """Return the predicted uncontrolled power as a `Sites.table`."""
        rows = predicted.frame.rows.copy()
        rows[..., self.states.counts] = 0
        load = predicted.memory.belief.mapped(rows)
        std = np.sqrt(np.maximum(np.einsum("bii->bi", load.by_block()), 0))
        mean = self.by_site(predicted.frame.base + load.mean)
        return mean[..., None] + self.by_site(std)[..., None] * SCORES

    def update(self, predicted: Prediction, values: Floats, time_s: float) -> KalmanEstimate:
        """Take in the channels' `values` at `time_s`, which are NaN where there is nothing new."""
        channels, states = self.channels, self.states
        memory, frame, duty, is_tracking = predicted
        values, step = (
            np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE),
            round(time_s / states.assumed.dt_s),
        )
        now = self._linearised(predicted, values)
        belief, windows, places = memory.belief, memory.windows, np.full(len(values), -1)
        if len(late := channels.late):
            windows, belief = self._summed(windows, belief, now, step)
            windows, slot = channels.windows.matched(windows, step, ~np.isnan(values[late]))
            places[late], values[late[slot < 0]] = (
                channels.sum_places[np.arange(len(late)), slot.clip(0)],
                np.nan,
            )
        found = Innovations(channels, belief, now, values, places)
        repeats = memory.repeats.after(found)
        is_heard = found.is_read
        found = found.without(repeats.is_stale | currents.too_vague(found, memory.rivals))

        is_shaken = memory.calibration.n_outliers > 0.95
        directed = currents.with_directions(found)
        verdict = faults.explain(directed, frame, duty, memory.n_faults, is_shaken=is_shaken)
        found = verdict.innovations
        if len(channels.currents):
            # A belief that has started afresh carries no rivals.
            log_odds = memory.rivals.log_odds[: None if found.belief is belief else 0]
            before = replace(found, belief=verdict.prior)
            posterior, rivals, undecided = currents.resolved(before, log_odds, self._rank)
        else:
            posterior = found.posterior(verdict.prior, self._rank)
            rivals, undecided = memory.rivals, np.zeros(len(values), bool)
        free = np.where(states.is_bus, 0.0, np.inf)[:, None]  # other blocks keep sums there
        posterior = posterior.within(states.counts, -free, states.n_devices + free, 0.5)
        faulty = verdict.faulty | is_heard & repeats.is_stale & (memory.n_faults > 0)
        silent_s = np.where(is_heard, 0.0, memory.silent_s)
        after = KalmanMemory(
            posterior,
            memory.calibration.after(found, is_unusual=verdict.is_unusual, is_tracking=is_tracking),
            windows,
            np.where(found.is_read, 0, memory.n_faults + faulty),
            silent_s,
            repeats,
            rivals,
        )
        period = channels.width.copy()
        period[late] = channels.windows.period
        patience_s = (channels.lag + _SILENT_PERIODS * period) * states.assumed.dt_s
        silent = silent_s > np.maximum(patience_s, _LEAST_SILENT_S)
        silent[-1] = False  # the aggregator need not tell
        others = [*rivals.offsets, *[belief.mean - posterior.mean] * verdict.has_jumped]
        moved = (frame.rows @ np.reshape(others, (-1, *states.shape, 1)))[..., 0]
        feeder = found.feeder
        clearness = (found.feeder_slopes[..., states.counts] * states.n_expected).sum(axis=(1, 2))
        clearness *= feeder.is_read / feeder.std
        best = np.argmax(abs(clearness))
        surprise = (
            feeder.score[best] * np.sign(clearness[best])
            if is_tracking and not verdict.has_jumped
            else np.nan
        )
        jumped = verdict.has_jumped & (abs(found.score) >= min(abs(found.score).max(), GROSS))
        return KalmanEstimate(
            after, channels.dynamics, faulty, silent, repeats.is_frozen, undecided, jumped,
            moved[..., :2] + moved[..., 2:], feeder.score[feeder.is_read], float(surprise),
        )  # fmt: skip

    def _linearised(self, predicted: Prediction, values: Floats) -> Linearised:
        """Return the channels about the predicted states, or about a first guess at the update."""
        channels, belief, frame = self.channels, predicted.memory.belief, predicted.frame
        now, places = channels.linearised(frame, belief.mean), np.full(len(values), -1)
        prompt = np.where(channels.is_prompt, values, np.nan)
        for _ in range(_RELINEARISATIONS * (not predicted.is_tracking and len(channels.wide) > 1)):
            found = currents.with_directions(Innovations(channels, belief, now, prompt, places))
            guess = found.without(abs(found.score) >= GROSS).posterior(belief).mean
            now = channels.shifted(channels.linearised(frame, guess), belief.mean - guess)
        return now

    def _summed(
        self, windows: WindowMemory, belief: Belief, now: Linearised, step: int
    ) -> tuple[WindowMemory, Belief]:
        """Add this step to the sums of the windows that are under way."""
        channels, size = self.channels, belief.mean.shape[1]
        windows, slot, is_new = channels.windows.filled(windows, step)
        place = channels.sum_places[np.arange(len(slot)), slot.clip(0)]
        kept, target = np.ones(belief.mean.size), np.full(len(channels.kind), -1)
        kept[place[is_new]], target[channels.late] = 0, np.where(slot < 0, -1, place)
        # A sensor that is cut off has no value, and its window stays incomplete.
        windows.n_added[np.isnan(now.expected[channels.late])] = 0
        share = np.where((target >= 0) & np.isfinite(now.expected), 1 / channels.width, 0.0)
        mean = belief.mean.ravel() * kept
        mean[target[share > 0]] += (share * now.expected)[share > 0]

        into = channels.in_cells(target % size)[:, None] == np.arange(size)[:, None]
        rows = into @ (now.local * channels.in_cells(share)[..., None])
        belief = belief.mapped(rows + kept.reshape(-1, size, 1) * np.eye(size))
        if (adds := share[channels.wide] > 0).any():
            wide = channels.wide[adds]
            belief = belief.with_sums(target[wide], now.wide[adds] * share[wide, None, None])
        return windows, replace(belief, mean=mean.reshape(-1, size))
