"""One step of the Kalman filter: predict, compare, set faults aside, calibrate and update."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.grid import sum_at
from pp_netsafe.utility.estimation.count_rows import CountRows
from pp_netsafe.utility.estimation.kalman import currents, faults
from pp_netsafe.utility.estimation.kalman.belief import Belief
from pp_netsafe.utility.estimation.kalman.calibration import Calibration
from pp_netsafe.utility.estimation.kalman.channels import Channels, Linearised
from pp_netsafe.utility.estimation.kalman.frozen import Repeats
from pp_netsafe.utility.estimation.kalman.innovations import GROSS, Innovations
from pp_netsafe.utility.estimation.kalman.outlook import Outlooks
from pp_netsafe.utility.estimation.kalman.states import Frame
from pp_netsafe.utility.estimation.kalman.windows import WindowMemory
from pp_netsafe.utility.estimation.outlook import Outlook
from pp_netsafe.utility.estimation.step import Findings, Step

if TYPE_CHECKING:  # it holds a `KalmanMemory`
    from pp_netsafe.utility.estimation.memory import Memory

# The covariance keeps so many shared columns: for the swings that buses share, and for what each
# wide sensor has read lately. Fewer would only widen it.
_SPARE_RANK, _RANK_PER_SENSOR = 24, 4
_SILENT_PERIODS, _LEAST_SILENT_S = 3, 60.0  # so that a lost value or two raise no alarm
_LARGEST_VALUE = 1e9  # keeps squares finite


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
        kinds: dict[str, Any] = {"belief": Belief, "calibration": Calibration, "repeats": Repeats}
        kinds |= {"windows": WindowMemory, "rivals": currents.Rivals}
        return cls(**state | {name: kind(**state[name]) for name, kind in kinds.items()})

    def restarted(self) -> "KalmanMemory":
        """Return a memory that fits no filter, so that only its calibration is taken over."""
        return replace(self, belief=Belief.certain(0, 0))


class KalmanFilter:
    """Steps a `KalmanMemory` on. It is a `Filter`."""

    def __init__(self, channels: Channels) -> None:
        self.channels, self.states = channels, channels.states
        self._outlooks = Outlooks(channels.dynamics)
        n_sums = channels.windows.n_sums[np.isin(channels.late, channels.wide)].sum()
        self._rank = _SPARE_RANK + _RANK_PER_SENSOR * len(channels.wide) + 2 * n_sums
        period = channels.width.copy()
        period[channels.late] = channels.windows.period
        patience_s = (channels.lag + _SILENT_PERIODS * period) * self.states.assumed.dt_s
        # The aggregator need not tell its power, so the last channel is never silent.
        self._patience_s = np.append(np.maximum(patience_s, _LEAST_SILENT_S)[:-1], np.inf)

    def update(self, memory: "Memory", step: Step) -> Findings:
        """Predict the step's reading, take it in, and look a step ahead."""
        channels, states, frame = self.channels, self.states, self.states.frame(step.table)
        last, is_tracking = self._predicted(memory, frame, step)
        reading = channels.screened(step, frame, last.belief)
        values = np.append(reading.usable, step.fleet_mw).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        all_read, windows = self._compared(last, frame, values, step.tick.time_s)

        repeats = last.repeats.after(all_read)
        not_stale = all_read.without(repeats.is_stale | currents.too_vague(all_read, last.rivals))
        not_stale = currents.with_directions(not_stale)
        lately = last.calibration.n_outliers > 0.95  # within about the last 17 steps
        verdict = faults.explain(
            not_stale, frame, step.duty, last.n_faults, has_lately_jumped=lately
        )
        found = verdict.innovations
        faulty = verdict.faulty | all_read.is_read & repeats.is_stale & (last.n_faults > 0)
        learnt = last.calibration.after(found, is_unusual=verdict.is_unusual)

        # A belief that has started afresh carries no rivals.
        log_odds = last.rivals.log_odds if found.belief is not_stale.belief else np.zeros(0)
        belief, rivals, undecided = currents.resolved(found, verdict.prior, log_odds, self._rank)
        after = KalmanMemory(
            belief, learnt, windows, np.where(found.is_read, 0, last.n_faults + faulty),
            np.where(all_read.is_read | channels.is_hidden(), 0.0, last.silent_s), repeats, rivals,
        )  # fmt: skip

        # The bound also covers the other states that may be the true one.
        has_jumped, notes = verdict.has_jumped and channels.are_sensors, reading.notes
        offsets = [*rivals.offsets, *[all_read.belief.mean - belief.mean] * has_jumped]
        if verdict.possible.any():
            if_true = faults.mean_if_true(not_stale, frame, last.n_faults, verdict.possible)
            offsets.append(if_true - belief.mean)
        others = np.zeros((len(offsets), states.shape[0], 2))
        for other, offset in zip(others, offsets, strict=True):
            other[:] = ((frame.rows[:, :2] + frame.rows[:, 2:]) @ offset[..., None])[..., 0]
        if reading.possible.any():
            believed = states.by_site(frame.power(belief.mean))
            excess = np.where(reading.possible, reading.given - believed, 0.0)
            others = (states.by_block(excess) + states.by_block(excess, is_sgen=True)).T[None]
        if channels.are_sensors:
            jumped = has_jumped & (abs(found.score) >= min(abs(found.score).max(), GROSS))
            notes += self._notes(
                (faulty, "set aside as implausible or contradicting the others: {}"),
                (after.silent_s > self._patience_s, "nothing usable has come from {} for too long"),
                (repeats.is_frozen, "set aside as frozen, for it repeats its last value: {}"),
                (jumped, "the bound covers both sides of a jump at {}"),
            )
        # Without a load model, a false report cannot be told from a change of load.
        has_model = states.assumed.has_model
        can_check = has_model and is_tracking and not verdict.has_jumped
        counts = memory.belief if has_model else None  # a saved format 1 has some, for one step
        scores = found.feeder.score[found.feeder.is_read]
        surprise = self._surprise(found) if can_check else np.nan
        # These hold the prediction, which on a large net takes memory that the outlook needs.
        del last, all_read, not_stale, verdict, found
        ends = self._outlooks.at_both_ends(belief, learnt.fast, step.next_table, others)
        return Findings(
            replace(memory, kalman=after, screening=reading.history, belief=counts),
            self._with_generation_apart(ends, belief, step.next_table),
            scores,
            surprise,
            notes,
            self._notes((undecided, "the bound covers both directions of the flow at {}")),
            learnt.understatement(states) if has_model else 1.0,
        )

    def health(self, memory: KalmanMemory) -> np.ndarray:
        """Return a word for how each channel fared in the last step."""
        cases = {
            "frozen": memory.repeats.is_frozen,
            "implausible": memory.n_faults > 0,
            "silent": memory.silent_s > self._patience_s,
            "not used": self.channels.is_hidden(),
        }
        return np.select(list(cases.values()), list(cases), "ok")

    def _predicted(self, memory: "Memory", frame: Frame, step: Step) -> tuple[KalmanMemory, bool]:
        """Return the memory moved on to the reading, and whether the fleets' step is known."""
        channels, states = self.channels, self.states
        last, switching = memory.kalman, step.switching
        elapsed_s, steps = step.tick.elapsed_s, step.tick.elapsed_s / states.assumed.dt_s
        if last is None or not self._fits(last):
            none, belief = np.zeros(len(channels.kind), int), Belief.certain(*states.shape)
            last = KalmanMemory(
                belief, Calibration.first(channels, last.calibration if last else None),
                channels.windows.blank(), none, 0.0 * none, Repeats.first(len(none)),
                currents.Rivals.none(states.shape),
            )  # fmt: skip
            elapsed_s, steps, own = 0.0, np.inf, states.counts
            # Counts that a wrong load model has led to are not taken over. Only a memory of format
            # 1 has counts without a model.
            if switching is None or memory.belief is None or states.assumed.has_model:
                switching = None
            else:
                known = CountRows(states.sites).count_moments(memory.belief)
                belief.mean[:, own], belief.own[:, own, own] = states.by_slot(known)
        belief, fast = last.belief.carrying(last.rivals.offsets), last.calibration.fast
        belief = channels.dynamics.predicted(belief, frame, steps, fast, switching, step.duty)
        is_tracking = switching is not None and switching.is_known
        return replace(last, belief=belief, silent_s=last.silent_s + elapsed_s), is_tracking

    def _fits(self, memory: KalmanMemory) -> bool:
        """Return whether a memory has this filter's states and channels."""
        sizes = memory.belief.mean.shape, len(memory.silent_s), len(memory.calibration.variance)
        return sizes == (self.states.shape, len(self.channels.kind), len(self.states.swings.first))

    def _compared(
        self, predicted: KalmanMemory, frame: Frame, values: Floats, time_s: float
    ) -> tuple[Innovations, WindowMemory]:
        """Set each value against its prediction, which for a late one is the sum of its window."""
        channels, belief, windows = self.channels, predicted.belief, predicted.windows
        now, places = channels.linearised(frame, belief.mean), np.full(len(values), -1)
        if len(late := channels.late):
            step = round(time_s / self.states.assumed.dt_s)
            windows, belief = self._summed(windows, belief, now, step)
            windows, slot = channels.windows.matched(windows, step, ~np.isnan(values[late]))
            places[late] = channels.sum_places[np.arange(len(late)), slot.clip(0)]
            values[late[slot < 0]] = np.nan
        return Innovations(channels, belief, now, values, places), windows

    def _surprise(self, found: Innovations) -> float:
        """Return the score of the reading that shows the fleets best, positive if more are on."""
        feeder, states = found.feeder, self.states
        clearness = (found.feeder_slopes[..., states.counts] * states.n_expected).sum(axis=(1, 2))
        clearness *= feeder.is_read / feeder.std
        best = np.argmax(abs(clearness))
        score = feeder.score[best] * np.sign(clearness[best])
        return float(min(max(score, -GROSS), GROSS))  # a larger one may be a jump in load

    def _with_generation_apart(
        self, ends: tuple[Outlook, Outlook], belief: Belief, table: Floats
    ) -> tuple[Outlook, Outlook]:
        """Move the mean generation to its own input, beside load that depends on the voltage."""
        states, sites = self.states, self.states.sites
        own = np.flatnonzero(sites.is_sgen)
        block = states.block_of_site[own]
        if not (
            is_apart := sites.node[own] != (shared := sites.node[states.first_site[block]])
        ).any():
            return ends
        power = states.frame(table).power(belief.mean)[block, 2:] @ [1, 1j] * is_apart
        moved = sum_at(
            np.append(sites.node[own], shared), np.append(power, -power), len(sites.fixed)
        )
        low, high = (end._replace(fixed=end.fixed + moved) for end in ends)
        return high if ends[0] is ends[1] else low, high

    def _notes(self, *cases: tuple[Bools, str]) -> tuple[str, ...]:
        """Return the words of each case that has any sensors, with their names."""
        return tuple(words.format(self.channels.names(of)) for of, words in cases if of.any())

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
