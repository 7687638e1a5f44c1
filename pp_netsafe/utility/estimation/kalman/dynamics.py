"""How the states move in a step: the deviations age, and the fleets switch."""

import operator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats
from pp_netsafe.loads import SOURCE_DRIFT_S
from pp_netsafe.utility.estimation.counts import CONCENTRATION, switch_chances
from pp_netsafe.utility.estimation.kalman.belief import Belief, Move
from pp_netsafe.utility.estimation.kalman.states import (
    COUNT,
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
# Of all means together, as a share of them: with a load model, and at first without one.
_COMMON_ERROR, _STATED_COMMON_ERROR = 0.15, 0.5
_DUTY, _DUTY_STD = 0.4, 0.3  # of the share of devices on, when nothing is known of it
_BLUR = 0.25  # the share of a count that is forgotten in a step, if nothing can confirm it
_SWING_OF_DUTY = 0.4  # by which regulation then moves the count, relative to its usual value


class Switching(NamedTuple):
    """The fleets' last step: `Sites.shares`, the expected command, and any others that may be."""

    shares: Floats
    commands: tuple[float, ...]


class FastSwings(NamedTuple):
    """The fast swings: each kind's variance, their persistence, and each bus's scale on its own."""

    variance: Floats
    keep: float
    scale: Floats


class Dynamics:
    """The moves of one layout of states."""

    def __init__(self, states: States) -> None:
        self.states, swings, pair = states, states.swings, states.pair

        def of_all(timescale: int, tie: float) -> Floats:
            root = np.column_stack([states.tied(timescale, tie), pair(timescale, 0, 0, 1)])
            return root @ root.T

        own, of_q = swings.shape[~swings.is_common], states.measures_q * pair(LASTING, 0, _Q_ERROR)
        lasting = OWN_ERROR**2 * of_all(LASTING, 1.0) + np.outer(of_q, of_q)
        # What each bus's own noise is made of, and the noise that all share: lasting, slow, fast.
        kinds = [lasting, of_all(SLOW, states.tie), *(own @ own.transpose(0, 2, 1))]
        self._own = np.reshape(kinds, (len(kinds), -1))
        self._common = np.column_stack(
            [
                pair(LASTING, 1, 1), pair(LASTING, 0, states.measures_q),
                pair(LASTING, 0, 0, OWN_ERROR), pair(SLOW, 1, 1), pair(SLOW, 0, 0, 1),
                *swings.shape[swings.is_common, :, 0],
            ]
        )  # fmt: skip
        self._last: tuple[tuple[Any, ...], float, Move] | None = None

    def ageing(self, mean: Floats, frame: Frame, steps: float, fast: FastSwings) -> Move:
        """Return the move of the deviations in `steps`, which may be infinite.

        A step's look ahead is the next step's prediction, so the last answer is kept.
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
            load = frame.power(mean)[:, 0] - mean[:, COUNT] * states.rated[0]
            share = load / (frame.rows[:, 0, LOAD_P + SLOW] + 1e-30) * is_bus
            fresh = np.maximum(fresh, steps * (assumed.forecast_std * share) ** 2)
        added = fast.variance[:, None] * swings.where * ((1 - quick**2) / (1 - each_step**2))
        own = np.zeros((len(self._own), len(is_bus)))
        own[0, :size], own[1] = 1 - lasting**2, (1 - states.correlation) * fresh
        own[2:] = added[~swings.is_common] * fast.scale
        shared = np.empty((self._common.shape[1], len(is_bus)))
        shared[:3], shared[3:5] = (1 - lasting**2) * is_bus, states.correlation * fresh
        shared[5:] = added[swings.is_common]
        common = np.sqrt(shared.T)[:, None] * self._common
        error = _COMMON_ERROR if assumed.has_model or steps < np.inf else _STATED_COMMON_ERROR
        common[..., :2] *= error * states.shares_of_mean(frame, LASTING)[..., None]
        is_used = common.reshape(-1, len(shared)).any(axis=0)
        return Move(keep, (own.T @ self._own).reshape(*keep.shape, -1), common[..., is_used])

    def predicted(
        self, belief: Belief, frame: Frame, steps: float, fast: FastSwings,
        switching: Switching | None,
    ) -> Belief:  # fmt: skip
        """Return the belief `steps` on, and after the fleets' step, the paper's equation (8).

        Without `switching`, the counts start afresh about a share of devices on that is unknown.
        """
        states = self.states
        n, count, buses = states.n_devices, belief.mean[:, COUNT], slice(states.n_buses)
        if switching is None:
            kept, following = 0 * n, n * np.array([[_DUTY], [_DUTY + _DUTY_STD]])
            variance = n / 4 * (n + CONCENTRATION) / (1 + CONCENTRATION)
        else:
            shares = states.by_block(switching.shares)
            # Without a model, the effect of another command is calibrated as a swing of load.
            commands = switching.commands[: None if states.assumed.has_model else 1]
            chances = [switch_chances(shares, slice(None), u) for u in commands]
            on, off = np.array(chances).swapaxes(0, 1)
            stays = 1 - on - off
            kept, following = stays[0], count * stays + n * on
            # A count that is believed to be at an end may not be.
            known = np.minimum(np.maximum(count, 0.05 * n), 0.95 * n)
            variance = (known * off * (1 - off) + (n - known) * on * (1 - on)).sum(axis=0) / len(on)
        keep, own, common = self.ageing(belief.mean, frame, steps, fast)
        keep, own = keep.copy(), own.copy()
        keep[buses, COUNT], own[:, COUNT, COUNT] = kept[buses], variance
        if len(others := following[1:]):
            columns = np.zeros((*states.shape, len(others)))
            columns[:, COUNT] = (others - following[0]).T / np.sqrt(len(others))
            common = np.concatenate([common, columns], axis=2)
        belief = belief.moved(Move(keep, own, common))
        belief.mean[buses, COUNT] = following[0, buses]
        if states.assumed.has_model or switching is None or len(set(switching.commands)) == 1:
            return belief
        return self._blurred(belief, frame, shares)

    def _blurred(self, belief: Belief, frame: Frame, shares: Floats) -> Belief:
        """Forget some of how each bus's power splits into devices and other load, but not its sum.

        With neither a load model nor the command, no reading can tell the two apart. The share of
        devices on tends to that at which the reported thermostats switch as many on as off.
        """
        states = self.states
        duty = np.clip((shares[0] + 1e-4 * _DUTY) / (shares[0] + shares[1] + 1e-4), 0.15, 0.85)
        duty, std = duty[:, None], _SWING_OF_DUTY * np.minimum(duty, 1 - duty)[:, None]
        trade, n = np.zeros(states.shape), states.n_devices[:, None]
        trade[: states.n_buses, COUNT] = 1
        for part, place in enumerate((LOAD_P + LASTING, LOAD_Q + LASTING)):
            size = frame.rows[:, part, place]
            np.divide(-states.rated[part], size, trade[:, place], where=size != 0)
        unit = np.eye(states.shape[1])
        moved = belief.mapped(unit - _BLUR * trade[..., None] * unit[COUNT])
        noise = np.sqrt(1 - (1 - _BLUR) ** 2) * std * n * trade
        moved = replace(moved, mean=moved.mean + _BLUR * duty * n * trade)
        return moved.widened(0 * moved.own, noise[..., None])
