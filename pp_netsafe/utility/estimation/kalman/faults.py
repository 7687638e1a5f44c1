"""Tells a faulty sensor from a real jump in load, when a reading is far from its prediction.

Each single explanation is tried: that one sensor is wrong, or that one bus, all buses or a source
has jumped. The one that removes most of the misfit wins (a generalised likelihood ratio test). A
sensor is blamed only if it wins clearly, because ignoring a real jump is the unsafe mistake.

It may also be the belief that is wrong, as after a spike that was taken for a jump. So the readings
are held against the load model alone too, and the filter starts afresh if that fits them better.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.utility.estimation.duty import DutyPrior
from pp_netsafe.utility.estimation.kalman.belief import Belief, applied
from pp_netsafe.utility.estimation.kalman.currents import with_directions
from pp_netsafe.utility.estimation.kalman.dynamics import FastSwings
from pp_netsafe.utility.estimation.kalman.innovations import GROSS, Group, Innovations
from pp_netsafe.utility.estimation.kalman.states import (
    FAST,
    LASTING,
    LOAD_P,
    SGEN,
    Frame,
    States,
)

_STILL_WRONG = (
    3.0  # deviations: in place of GROSS, for a sensor that was set aside at its last reading
)
_CLEARLY = 0.6  # of that many deviations squared, by which a fault must beat every jump
_NEAR_ZERO, _MIRRORED = 0.005, 0.25  # times the prediction
_TOO_LARGE = 30.0  # times the usual jump of all that a sensor sees
_SOURCE_JUMP, _FLEET_JUMP = 0.04, 0.3  # usual jumps: in pu, and as a share of the devices
_LASTING_STEPS, _LASTING_JUMP = 5, 7.0  # a fault that lasts may be a jump so many times larger
_MAY_FADE = 0.3  # the share of a jump that may prove to be a fast swing
_MOST_EXPLANATIONS = 12


class Verdict(NamedTuple):
    """What is left of a step's readings, and the prior that they may update."""

    innovations: Innovations
    prior: Belief  # widened by the jumps
    faulty: Bools  # (channels,)
    has_jumped: bool  # whether the feeder as a whole has
    is_unusual: bool  # whether anything has
    n_explanations: int  # the faults of prompt sensors, and the jumps of the feeder


class _Jump(NamedTuple):
    """Moves of the states, each times a normal of its own. Both are (ways, blocks, states)."""

    own: Floats  # with a normal for each block
    common: Floats


def explain(
    innovations: Innovations, frame: Frame, duty: DutyPrior, n_faults: Ints, *, is_shaken: bool
) -> Verdict:
    """Set faulty readings aside, and allow for jumps.

    `n_faults` counts each channel's in a row. The belief `is_shaken` if it has lately had to jump.
    """
    verdict = _explain(innovations, frame, n_faults)
    if not (innovations.channels.are_sensors and verdict.n_explanations):
        return verdict
    fresh = _afresh(innovations, frame, duty)
    believed = replace(fresh, values=np.where(fresh.is_read, innovations.expected, np.nan))
    # A belief that the model finds ordinary is given up only to save two explanations.
    is_suspect = abs(believed.score).max() > _STILL_WRONG or (is_shaken and verdict.has_jumped)
    most = verdict.n_explanations - (1 if is_suspect else 2)
    if most >= 0 and (rival := _explain(fresh, frame, n_faults)).n_explanations <= most:
        return rival._replace(has_jumped=True, is_unusual=True)
    return verdict


def _afresh(found: Innovations, frame: Frame, duty: DutyPrior) -> Innovations:
    """Return the prompt readings against the belief of a filter that has had none before."""
    channels, states = found.channels, found.channels.states
    fast = FastSwings(states.swings.first, states.first_keep, np.ones(states.shape[0]))
    nothing = Belief.certain(*states.shape)
    belief = channels.dynamics.predicted(nothing, frame, np.inf, fast, None, duty)
    # The sums of the windows that are under way become unknown.
    is_sum = np.ones(states.shape, bool)
    is_sum[: states.n_loads, : states.first_sum] = False
    sums = found.belief.mean * is_sum
    own = belief.own + sums[..., None] ** 2 * np.eye(states.shape[1])
    belief = replace(belief, mean=belief.mean + sums, own=own)
    values = np.where(found.places < 0, found.values, np.nan)
    now = channels.linearised(frame, belief.mean)
    return with_directions(replace(found, belief=belief, now=now, values=values))


def _explain(innovations: Innovations, frame: Frame, n_faults: Ints) -> Verdict:
    channels, prior, found = innovations.channels, innovations.belief, innovations
    states, faulty = channels.states, np.zeros(len(n_faults), bool)
    limit = np.where(n_faults > 0, _STILL_WRONG, GROSS)
    jumps = _usual_jumps(states, frame)
    taken: list[_Jump] = []

    def without(bad: Bools) -> Innovations:
        faulty[bad] = True
        return found.without(bad)

    if channels.are_sensors:
        found = without(_implausible(found, jumps, n_faults))
    is_prompt = channels.is_prompt
    # A late reading cannot witness against a prompt one, as it has not yet seen a new jump.
    for suspects in (is_prompt, ~is_prompt) if len(channels.late) else (is_prompt,):
        for _ in range(_MOST_EXPLANATIONS):
            group = found.feeder.among(found.on_feeder(is_prompt | suspects, True))
            limits = np.append(limit[channels.wide], np.full(found.summed.shape[1], GROSS))
            accused = found.on_feeder(suspects, suspects is is_prompt)
            for jump in taken:
                effects = _effects(found.feeder_slopes * group.is_read[:, None, None], jump)
                group = group._replace(covariance=group.covariance + effects @ effects.T)
            precision = np.linalg.inv(group.covariance)
            relief = (precision @ group.miss) ** 2 / np.diag(precision) * accused
            if not ((relief > limits**2) | (accused & (abs(group.score) > GROSS))).any():
                break
            lasting = bool((n_faults * found.is_read >= _LASTING_STEPS).any())
            jump, jump_relief = _best_jump(found, group, frame, jumps, lasting)
            worst = int(np.argmax(relief - _CLEARLY * limits**2))
            blamed = _channel_of(found, worst)
            if (
                channels.are_sensors
                and blamed.any()
                and relief[worst] - jump_relief > _CLEARLY * limits[worst] ** 2
            ):
                found = without(blamed)
            elif suspects is is_prompt and jump_relief > _STILL_WRONG**2:
                taken.append(_Jump(*(np.concatenate(_lasting_or_not(states, x)) for x in jump)))
            else:
                break

    gross = channels.in_cells(abs(found.score) > GROSS) & found.summed
    if taken or gross.any():
        fast = found.now.local * (states.pair(FAST, 1, 1, 1) > 0)
        local = fast * (gross * found.local.miss / ((fast**2).sum(axis=2) + 1e-30))[..., None]
        own = [jump.own.transpose(1, 0, 2) for jump in taken]
        local = np.concatenate([*_lasting_or_not(states, local), *own], axis=1)
        columns = [column for jump in taken for column in jump.common if column.any()]
        common = np.reshape(columns, (-1, *states.shape)).transpose(1, 2, 0)
        prior = prior.widened(local.transpose(0, 2, 1) @ local, common)
    count = len(taken) + int(np.count_nonzero(faulty & is_prompt))
    return Verdict(found, prior, faulty, bool(taken), bool(taken or gross.any()), count)


def _lasting_or_not(states: States, fast: Floats) -> list[Floats]:
    """Return the same jump in the lasting deviations, and the doubt about whether it will last."""
    lasting, end = np.zeros(fast.shape), states.n_deviations
    lasting[..., LOAD_P + LASTING : end : 3] = fast[..., LOAD_P + FAST : end : 3]
    return [1.5 * lasting, _MAY_FADE * (fast - lasting)]


def _usual_jumps(states: States, frame: Frame) -> Floats:
    """Return the size of a jump that would be no great surprise: (blocks, states)."""
    jumps = np.maximum(abs(states.shares_of_mean(frame, FAST)), 3 * states.pair(FAST, 1, 1, 1))
    drift = frame.rows[states.sources, 0, LOAD_P + FAST]
    jumps[states.sources, LOAD_P + FAST] = _SOURCE_JUMP / np.where(drift > 0, drift, 1)
    jumps[:, states.counts], jumps[states.n_loads :] = _FLEET_JUMP * states.n_expected, 0
    return jumps


def _implausible(found: Innovations, jumps: Floats, n_faults: Ints) -> Bools:
    """Return a dead meter's zeros, wrong signs, shunts seen, and values that no jump explains."""
    channels, size, score = found.channels, abs(found.expected), abs(found.score)
    dead = (abs(found.values) < _NEAR_ZERO * size) & (
        score > np.where(found.values, _STILL_WRONG, 1.5)
    )
    mirrored = (abs(found.values + found.expected) < _MIRRORED * size) & (score > _STILL_WRONG)
    has_shunt = (abs(found.miss - channels.shunt) < _MIRRORED * abs(channels.shunt)) & (
        score > GROSS
    )
    usual = np.where(n_faults >= _LASTING_STEPS, _LASTING_JUMP, 1.0)
    usual[channels.wide] *= applied(abs(found.now.wide), jumps)
    usual[channels.local] = (abs(found.now.local) @ jumps[..., None])[..., 0][channels.cell]
    return dead | mirrored | has_shunt | ((abs(found.miss) > _TOO_LARGE * usual) & (score > GROSS))


def _best_jump(
    found: Innovations, group: Group, frame: Frame, jumps: Floats, is_lasting: bool
) -> tuple[_Jump, float]:
    """Return the jumps that may have been, and how much of the squared misfit the best removes.

    Each is weighted by its chance, so that a jump which the sensors cannot place stays in doubt.
    """
    states, rows = found.channels.states, found.feeder_slopes * group.is_read[:, None, None]
    ways = [(1, 1, 0), *[(1, 0, 0), (0, 1, 0)] * states.parts_q_from_p]
    ways += [(0, 0, 1)] * (states.n_deviations > SGEN)
    masks = np.array([states.pair(FAST, *way) for way in ways])
    own = jumps * masks[:, None]
    common = (
        states.shares_of_mean(frame, FAST) * masks[:, None] * (_LASTING_JUMP if is_lasting else 1)
    )
    common = np.concatenate([common, [states.of_counts(jumps[:, states.counts])]])
    effect = _effects(rows, _Jump(own, common))
    weighed = np.linalg.solve(group.covariance, effect)
    pull, stiffness = group.miss @ weighed, (effect * weighed).sum(axis=0) + 1
    relief, n_own = pull**2 / stiffness, len(ways) * states.shape[0]
    chance = np.exp((relief - relief.max()) / 2) / np.sqrt(stiffness)
    size = np.sqrt(chance / chance.sum()) * pull / stiffness
    of_own, of_common = size[:n_own].reshape(len(ways), -1, 1), size[n_own:, None, None]
    return _Jump(own * of_own, common * of_common), relief.max()


def _effects(rows: Floats, jump: _Jump) -> Floats:
    """Return what each of a jump's normals does to wide `rows`: (rows, normals)."""
    own = np.einsum("mbs,kbs->mkb", rows, jump.own).reshape(len(rows), -1)
    return np.hstack([own, np.einsum("mbs,kbs->mk", rows, jump.common)])


def _channel_of(found: Innovations, member: int) -> Bools:
    """Return the channel behind a member of the feeder's group. Of a sum, it is a gross one."""
    channels, chosen = found.channels, np.zeros(len(found.values), bool)
    if member < len(channels.wide):
        chosen[channels.wide[member]] = True
    else:
        own = channels.local[
            (channels.cell[1] == member - len(channels.wide)) & found.summed[channels.cell]
        ]
        worst = own[np.argmax(abs(found.score[own]))]
        chosen[worst] = abs(found.score[worst]) > _STILL_WRONG
    return chosen
