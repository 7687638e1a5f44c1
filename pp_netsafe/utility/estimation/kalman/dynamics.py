"""How the states move in a step: the deviations age, and the fleets switch."""

import operator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats
from pp_netsafe.loads import SOURCE_DRIFT_S
from pp_netsafe.utility.estimation.duty import DutyPrior, Switching, count_variance
from pp_netsafe.utility.estimation.kalman.belief import Belief, Move
from pp_netsafe.utility.estimation.kalman.states import (
    LASTING,
    LASTING_S,
    LOAD_P,
    LOAD_Q,
    OWN_ERROR,
    SLOW,
    Frame,
    States,
)

_Q_ERROR = 0.3  # of a bus's q for a given p, in units of its spread, where q is measured
# The error that all buses' means share, relative to them: with a load model, such as that of a hot
# day, and without one, where the net may state a peak.
_COMMON_ERROR, _STATED_COMMON_ERROR = 0.15, 0.5
_LEAST_PRESENT = 0.05  # of the devices expected on a phase, so that its count can still move
# The share of a count that is forgotten in a step, if nothing can confirm it. That costs a sixth of
# the set's width, but without it one bad reading moves the bound for good, also outwards.
_BLUR = 0.25


class FastSwings(NamedTuple):
    """The fast swings: each kind's variance over a step, and their persistence."""

    variance: Floats
    keep: float


class Dynamics:
    """The moves of one layout of states."""

    def __init__(self, states: States) -> None:
        self.states, swings, of = states, states.swings, states.deviations

        def of_all(timescale: int, tie: float, load: float = 1.0, sgen: float = 1.0) -> Floats:
            own = load**0.5 * states.tied(timescale, tie), of(timescale, 0, 0, sgen**0.5)
            root = np.column_stack(own)
            return root @ root.T

        own, of_q = swings.shape[~swings.is_common], states.measures_q * of(LASTING, 0, _Q_ERROR)
        lasting = OWN_ERROR**2 * of_all(LASTING, 1.0) + np.outer(of_q, of_q)
        # What each bus's own noise is made of, and the noise that all share: lasting, slow, fast.
        slow = of_all(SLOW, states.tie, 1 - states.correlation, 1 - states.sgen_correlation)
        kinds = [lasting, slow, *(own @ own.transpose(0, 2, 1))]
        self._own = np.reshape(kinds, (len(kinds), -1))
        self._common = np.column_stack(
            [
                of(LASTING, 1, 1), of(LASTING, 0, states.measures_q),
                of(LASTING, 0, 0, OWN_ERROR if states.assumed.has_model else 1),
                of(SLOW, 1, 1), of(SLOW, 0, 0, 1),
                *swings.shape[swings.is_common, :, 0],
            ]
        )  # fmt: skip
        self._last: tuple[tuple[Any, ...], float, Move] | None = None

    def ageing(self, mean: Floats, frame: Frame, steps: float, fast: FastSwings) -> Move:
        """Return how the deviations decay in `steps`, and the noise that they gain.

        Infinite `steps` give their prior. The last answer is kept, because one step's look ahead
        needs the same as the next step's prediction.
        """
        given, last = (mean, frame, *fast), self._last
        if last is None or last[1] != steps or any(map(operator.is_not, given, last[0])):
            self._last = last = given, steps, self._ageing(mean, frame, steps, fast)
        return last[2]

    def _ageing(self, mean: Floats, frame: Frame, steps: float, fast: FastSwings) -> Move:
        states = self.states
        assumed, swings, is_bus, size = states.assumed, states.swings, states.is_bus, states.n_loads
        lasting = np.exp(-steps * assumed.dt_s / LASTING_S)
        slow = min(states.slow_keep, 1 - 1e-12) ** steps
        each_step = np.where(is_bus, fast.keep, np.exp(-assumed.dt_s / SOURCE_DRIFT_S))
        keep, quick = np.ones(states.shape), each_step**steps
        for timescale, value in enumerate((lasting, slow, quick[:size, None])):
            keep[:size, LOAD_P + timescale : states.n_deviations : 3] = value

        fresh = (1 - slow**2) * is_bus
        if assumed.forecast_std is not None and np.isfinite(steps):
            load = frame.power(mean)[:, 0] - (mean[:, states.counts] * states.rated[0]).sum(axis=1)
            share = load / (frame.rows[:, 0, LOAD_P + SLOW] + 1e-30) * is_bus
            fresh = np.maximum(fresh, steps * (assumed.forecast_std * share) ** 2)
        added = fast.variance[:, None] * swings.where * ((1 - quick**2) / (1 - each_step**2))
        # The variances of the noises of `__init__`, by block.
        own = np.zeros((len(self._own), len(is_bus)))
        own[0, :size], own[1] = 1 - lasting**2, fresh
        own[2:] = added[~swings.is_common]
        shared = np.empty((self._common.shape[1], len(is_bus)))
        shared[:3] = (1 - lasting**2) * is_bus
        shared[3:5] = np.outer([states.slow_correlation, states.sgen_slow_correlation], fresh)
        shared[5:] = added[swings.is_common]
        common = np.sqrt(shared.T)[:, None] * self._common
        error = _COMMON_ERROR if assumed.has_model or steps < np.inf else _STATED_COMMON_ERROR
        # Without a model, the net's tables say no more of the generation than of the load.
        common[..., : 3 - assumed.has_model] *= (
            error * states.shares_of_mean(frame, LASTING)[..., None]
        )
        is_used = common.any(axis=0).any(axis=0)
        own = (own.T @ self._own).reshape(*keep.shape, -1)
        # The numbers on a bus's three phases add up to n. Taking them as independent, each with the
        # variance of a Poisson number, only widens their distribution.
        for slot, place in zip(states.phase_slots, states.on_phase, strict=True):
            unsure = states.n_expected[:, slot] * states.is_unknown_phase[:, slot]
            keep[:size, place], own[:, place, place] = lasting, (1 - lasting**2) * unsure
        return Move(keep, own, common[..., is_used])

    def predicted(
        self, belief: Belief, frame: Frame, steps: float, fast: FastSwings,
        switching: Switching | None, duty: DutyPrior,
    ) -> Belief:  # fmt: skip
        """Return the belief `steps` on, and after the fleets' step, the paper's equation (8).

        Of the m devices of a group on its phase, N are on. Then N becomes (1 − on − off)·N + on·m,
        give or take the binomial noise. Without `switching`, the counts start afresh from `duty`.
        """
        states = self.states
        counts, expected, slots = states.counts, states.n_expected, states.phase_slots
        count, present = belief.mean[:, counts], expected.copy()
        present[:, slots] += belief.mean[:, states.on_phase]
        present = present.clip(_LEAST_PRESENT * expected, states.n_devices)
        is_blind = False
        if switching is None:
            stays, on = 0 * count, states.by_slot(duty.mean)
            variance = count_variance(present, 0.5)
            shared = present * states.by_slot(duty.factors.T)
        else:
            # If nothing can tell the effect of another command from a swing of load, it is
            # calibrated as one.
            if not (states.assumed.has_model or switching.is_power_told or switching.n_steps > 1):
                is_blind = len(set(switching.commands)) > 1
                switching = switching._replace(commands=switching.commands[:1])
            ons, offs = states.by_slot(switching.chances())
            stays, on = 1 - ons[0] - offs[0], ons[0]
            known = count.clip(0, present)
            variance = known * offs * (1 - offs) + (present - known) * ons * (1 - ons)
            variance = variance.sum(axis=0) / len(ons)
            following = count * (1 - ons - offs) + present * ons
            shared = (following[1:] - following[0]) / np.sqrt(max(len(ons) - 1, 1))
        keep, own, common = self.ageing(belief.mean, frame, steps, fast)
        keep, own = keep.copy(), own.copy()
        keep[: states.n_buses, counts], own[:, counts, counts] = stays[: states.n_buses], variance
        if len(shared):
            common = np.concatenate([common, states.of_counts(shared).transpose(1, 2, 0)], axis=2)
        belief = belief.moved(Move(keep, own, common))
        for slot, on_phase in zip(slots, states.on_phase, strict=True):
            belief.add_state(counts[slot], on_phase, on[:, slot])
        belief.mean[:, counts] += on * expected
        return self._blurred(belief, frame, duty, present) if is_blind else belief

    def _blurred(self, belief: Belief, frame: Frame, duty: DutyPrior, present: Floats) -> Belief:
        """Forget some of how each bus's power splits into devices and other load, but not its sum.

        With neither a load model nor the command, no reading can tell the two apart. The counts of
        the `present` devices tend to what is known at a start.
        """
        states, unit = self.states, np.eye(self.states.shape[1])
        # (blocks, states, slots) one more device on, and as much less of the other load
        trade = states.is_bus[:, None, None] * unit[:, states.counts]
        for part, place in enumerate((LOAD_P + LASTING, LOAD_Q + LASTING)):
            size = frame.rows[:, part, place, None]
            np.divide(-states.rated[part], size, trade[:, place], where=size != 0)
        moved = belief.mapped(unit - _BLUR * trade @ unit[states.counts])
        usual = trade @ (present * states.by_slot(duty.mean))[..., None]
        shared = trade @ (present * states.by_slot(duty.factors.T)).transpose(1, 2, 0)
        moved = replace(moved, mean=moved.mean + _BLUR * usual[..., 0])
        return moved.widened(0 * moved.own, np.sqrt(1 - (1 - _BLUR) ** 2) * shared)
