"""Tells a faulty sensor from a real jump in load, when a reading is far from its prediction.

Values that the `screen` finds implausible are set aside first. For the rest, each single
explanation is tried: that one sensor is wrong, or that one bus, all buses or a source has jumped.
The one that removes most of the squared misfit wins (a generalised likelihood ratio test). A sensor
is blamed only if it wins clearly, because ignoring a real jump is the unsafe mistake.

It may also be the belief that is wrong, as after a spike that was taken for a jump. So the readings
are held against the load model alone too, and the filter starts afresh if that fits them better.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.utility.estimation.checks import screen
from pp_netsafe.utility.estimation.duty import DutyPrior
from pp_netsafe.utility.estimation.kalman.belief import Belief, applied, solved
from pp_netsafe.utility.estimation.kalman.currents import with_directions
from pp_netsafe.utility.estimation.kalman.dynamics import FastSwings
from pp_netsafe.utility.estimation.kalman.innovations import GROSS, Innovations, Misses
from pp_netsafe.utility.estimation.kalman.states import FAST, LASTING, LOAD_P, SGEN, Frame, States

# In deviations: a miss that is unusual, which is enough for a sensor that was faulty last time; and
# the half-width of the range in which a value is expected.
_UNUSUAL, _EXPECTED = 3.0, 1.5
_CLEARLY = 0.6  # of a miss's squared limit, by which a fault must explain more than every jump
_SHUNT_TOLERANCE = 0.25  # of a shunt's power at 1 pu, which goes with the square of the voltage
# A usual jump: of a source, by a few taps in pu, and of a fleet, as a share of its devices.
_SOURCE_JUMP, _FLEET_JUMP = 0.04, 0.3
_LASTING_STEPS, _LASTING_JUMP = 5, 7.0  # a fault that lasts may be a jump so many times larger
# A jump is put into the lasting deviations at this many times its size, so that the update takes
# nearly all of it. About this share of it may yet prove to be a fast swing.
_OVERSIZE, _MAY_FADE = 1.5, 0.3
_MOST_EXPLANATIONS = 12  # in one step, which bounds the time


class Verdict(NamedTuple):
    """What is left of a step's readings, and the prior that they may update."""

    innovations: Innovations
    prior: Belief  # widened by the jumps
    faulty: Bools  # (channels,) set aside
    possible: Bools  # (channels,) set aside as implausible, but perhaps true
    has_jumped: bool  # whether the feeder as a whole has
    is_unusual: bool  # whether it or any one metered bus has
    n_explanations: int  # the faults of prompt sensors, and the jumps of the feeder


class _Jump(NamedTuple):
    """Moves of the states, each times a normal of its own. Both are (ways, blocks, states)."""

    own: Floats  # with a normal for each block
    common: Floats  # with one for all blocks


def explain(
    innovations: Innovations,
    frame: Frame,
    duty: DutyPrior,
    n_faults: Ints,
    *,
    has_lately_jumped: bool,
) -> Verdict:
    """Set faulty readings aside, and allow for jumps. `n_faults` counts each channel's in a row."""
    verdict = _explain(innovations, frame, n_faults)
    if not (innovations.channels.are_sensors and verdict.n_explanations):
        return verdict
    fresh = _afresh(innovations, frame, duty)
    believed = replace(fresh, values=np.where(fresh.is_read, innovations.expected, np.nan))
    # A belief that the model finds ordinary is given up only to save two explanations.
    is_suspect = abs(believed.score).max() > _UNUSUAL or (has_lately_jumped and verdict.has_jumped)
    most = verdict.n_explanations - (1 if is_suspect else 2)
    if most >= 0 and (rival := _explain(fresh, frame, n_faults)).n_explanations <= most:
        return rival._replace(has_jumped=True, is_unusual=True)
    return verdict


def mean_if_true(innovations: Innovations, frame: Frame, n_faults: Ints, possible: Bools) -> Floats:
    """Return the posterior mean of the states, had the screen let the `possible` values through."""
    verdict = _explain(innovations, frame, n_faults, possible)
    return verdict.innovations.posterior(verdict.prior).mean


def _afresh(found: Innovations, frame: Frame, duty: DutyPrior) -> Innovations:
    """Return the prompt readings against the belief of a filter that has had none before."""
    channels, states = found.channels, found.channels.states
    fast = FastSwings(states.swings.first, states.first_keep)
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


def _explain(
    found: Innovations, frame: Frame, n_faults: Ints, believed: Bools | None = None
) -> Verdict:
    channels, prior, states = found.channels, found.belief, found.channels.states
    limit = np.where(n_faults > 0, _UNUSUAL, GROSS)
    faulty = possible = np.zeros(len(n_faults), bool)
    if channels.are_sensors:
        faulty, possible = _implausible(found, frame, n_faults)
        faulty = faulty if believed is None else faulty & ~believed
    found = found.without(faulty)
    taken: list[_Jump] = []
    is_prompt = channels.is_prompt
    # A late reading cannot witness against a prompt one, as it has not yet seen a new jump.
    for suspects in (is_prompt, ~is_prompt) if len(channels.late) else (is_prompt,):
        for _ in range(_MOST_EXPLANATIONS):
            group = found.feeder.among(found.on_feeder(is_prompt | suspects, True))
            limits = found.on_feeder(limit, GROSS)
            accused = found.on_feeder(suspects, suspects is is_prompt)
            for jump in taken:
                effects = _effects(found.feeder_slopes * group.is_read[:, None, None], jump)
                group = group._replace(covariance=group.covariance + effects @ effects.T)
            precision = solved(group.covariance, np.eye(len(limits)))
            # The squared misfit that leaving out each member would remove.
            relief = (precision @ group.miss) ** 2 / precision.diagonal() * accused
            if not ((relief > limits**2) | (accused & (abs(group.score) > GROSS))).any():
                break
            lasting = bool((n_faults * found.is_read >= _LASTING_STEPS).any())
            jump, jump_relief = _best_jump(found, group, frame, lasting)
            worst = int(np.argmax(relief - _CLEARLY * limits**2))
            blamed = _channel_of(found, worst)
            if (
                channels.are_sensors
                and blamed.any()
                and relief[worst] - jump_relief > _CLEARLY * limits[worst] ** 2
            ):
                found, faulty = found.without(blamed), faulty | blamed
            elif suspects is is_prompt and jump_relief > _UNUSUAL**2:
                taken.append(_Jump(*(np.concatenate(_lasting_or_not(states, x)) for x in jump)))
            else:
                break

    # A gross miss that is left at a metered bus is a jump of that bus alone.
    gross = channels.in_cells(abs(found.score) > GROSS) & found.summed
    if taken or gross.any():
        fast = found.now.local * (states.deviations(FAST, 1, 1, 1) > 0)
        local = fast * (gross * found.local.miss / ((fast**2).sum(axis=2) + 1e-30))[..., None]
        own = [jump.own.transpose(1, 0, 2) for jump in taken]
        local = np.concatenate([*_lasting_or_not(states, local), *own], axis=1)
        columns = [column for jump in taken for column in jump.common if column.any()]
        common = np.reshape(columns, (-1, *states.shape)).transpose(1, 2, 0)
        prior = prior.widened(local.transpose(0, 2, 1) @ local, common)
    count = len(taken) + int(np.count_nonzero(faulty & is_prompt))
    return Verdict(found, prior, faulty, possible, bool(taken), bool(taken or gross.any()), count)


def _lasting_or_not(states: States, fast: Floats) -> list[Floats]:
    """Turn a move of the fast deviations into a lasting one, and a trade between the two."""
    lasting, end = np.zeros(fast.shape), states.n_deviations
    lasting[..., LOAD_P + LASTING : end : 3] = fast[..., LOAD_P + FAST : end : 3]
    return [_OVERSIZE * lasting, _MAY_FADE * (fast - lasting)]


def _usual_jumps(states: States, frame: Frame) -> Floats:
    """Return the size of a jump that would be no great surprise: (blocks, states)."""
    jumps = np.maximum(
        abs(states.shares_of_mean(frame, FAST)), 3 * states.deviations(FAST, 1, 1, 1)
    )
    drift = frame.rows[states.sources, 0, LOAD_P + FAST]
    jumps[states.sources, LOAD_P + FAST] = _SOURCE_JUMP / np.where(drift > 0, drift, 1)
    jumps[:, states.counts], jumps[states.n_loads :] = _FLEET_JUMP * states.n_expected, 0
    return jumps


def _implausible(found: Innovations, frame: Frame, n_faults: Ints) -> tuple[Bools, Bools]:
    """Return the values that the screen sets aside, and those of them that may be true."""
    channels, is_unusual = found.channels, abs(found.score) > _UNUSUAL
    if not (is_suspect := is_unusual | (found.values == 0)).any():  # the screen looks at no others
        return is_suspect, is_suspect
    jumps = _usual_jumps(channels.states, frame)
    size, reach = np.ones(len(n_faults)), _EXPECTED * found.std
    size[channels.wide] = applied(abs(found.now.wide), jumps)
    size[channels.local] = (abs(found.now.local) @ jumps[..., None])[..., 0][channels.cell]
    nearest = screen.nearest_to_zero(found.expected - reach, found.expected + reach)
    looks = screen.implausible(found.values, nearest, size, is_unusual)
    # A supplied bus has a voltage near 1 pu, and a meter that is off by just a shunt has seen that.
    impossible = (channels.kind == "v") | (abs(found.miss) > screen.WRONG_UNIT * size)
    sees_shunt = abs(found.miss - channels.shunt) < _SHUNT_TOLERANCE * abs(channels.shunt)
    sees_shunt &= abs(found.score) > GROSS
    rejected = screen.set_aside(looks, impossible, n_faults + 1)
    return rejected | sees_shunt, rejected & ~impossible & ~sees_shunt


def _best_jump(
    found: Innovations, group: Misses, frame: Frame, is_lasting: bool
) -> tuple[_Jump, float]:
    """Return the jumps that may have been, and how much of the squared misfit the best removes.

    Each is weighted by its chance, so that a jump which the sensors cannot place stays spread out.
    """
    states, rows = found.channels.states, found.feeder_slopes * group.is_read[:, None, None]
    ways = [(1, 1, 0), *[(1, 0, 0), (0, 1, 0)] * states.parts_q_from_p]
    ways += [(0, 0, 1)] * (states.n_deviations > SGEN)
    masks = np.array([states.deviations(FAST, *way) for way in ways])
    own = (jumps := _usual_jumps(states, frame)) * masks[:, None]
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
    """Return the sensor to blame for a member of `Innovations.feeder`, as a mask.

    For a sum of bus meters, that is the one with the largest miss, if it is over _UNUSUAL.
    """
    channels, chosen = found.channels, np.zeros(len(found.values), bool)
    if member < len(channels.wide):
        chosen[channels.wide[member]] = True
    else:
        own = channels.local[
            (channels.cell[1] == member - len(channels.wide)) & found.summed[channels.cell]
        ]
        worst = own[np.argmax(abs(found.score[own]))]
        chosen[worst] = abs(found.score[worst]) > _UNUSUAL
    return chosen
