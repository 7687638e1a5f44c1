"""Readings of a current, which give its size and not the way that it flows.

Such a reading puts the current's phasor on a circle. The filter's normal prior weighs the points of
that circle, and the half on which the active part is positive competes with the other half. For
each half, the mean and covariance of its points make a linear reading that the filter can take in.

Where neither half wins, as when solar power fades and the flow may have reversed, the filter goes
on with the likelier one. The other becomes a *rival*: a second mean with the same covariance, whose
phasor is kept at the mirror image of the filter's, with the opposite active part. Later readings
decide between them, mostly by whether the current rises or falls when devices switch on. Until
then, the bound covers both.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.utility.estimation.kalman.belief import Belief, applied
from pp_netsafe.utility.estimation.kalman.innovations import GROSS, Innovations

# A rival is given up at odds of 1 to 10,000. Real load, and a few devices, have heavier tails than
# the filter's. So the evidence of one step is tempered as for Student's t, and a rival arises up to
# four deviations from a reversal.
_DECIDED, _TAIL_WEIGHT = np.log(1e4), 4.0
# Old evidence fades. A steady trend of the load, which the filter does not expect, would otherwise
# decide by a little at each step.
_FADING = 0.9
_POINTS = (np.arange(48) + 0.5) / 48  # along an arc
_FAINT, _MOST_ZOOMS = 15.0, 6  # an arc is narrowed to the points within this log-weight of its best
_LEAST_NARROWING = 0.9  # of the prior's variance, so that a reading's noise stays finite
_CLEAR = 4.0  # deviations from zero, within which a mean of sizes is not linear in the states


@dataclass(frozen=True)
class Rivals:
    """The means that differ from the belief's in the direction of some current."""

    offsets: Floats  # (rivals, blocks, states) from the belief's mean
    log_odds: Floats  # (rivals,) against the belief

    @classmethod
    def none(cls, shape: tuple[int, int]) -> "Rivals":
        """Return no rivals of a belief of that shape."""
        return cls(np.zeros((0, *shape)), np.zeros(0))


class _Directions(NamedTuple):
    """One choice of the way that each current flows. Arrays are (currents,)."""

    log_weight: float
    is_positive: Bools
    other_way: Floats  # the log-odds that this current alone flows the other way
    offset: Floats  # of the prior's mean
    along: Floats  # (currents, 2) the direction of each linear reading, among the phasor's parts
    value: Floats
    noise: Floats


def with_directions(found: Innovations) -> Innovations:
    """Return the innovations with each current as a linear reading, in its likelier direction."""
    if not found.is_read[found.channels.currents].any():
        return found
    return _Circles(found).innovations()


def too_vague(found: Innovations, rivals: Rivals) -> Bools:
    """Return the late currents that cannot be used, as their direction is not clear."""
    late = found.channels.is_late_current & found.is_read
    if not late.any() or len(rivals.log_odds):
        return late
    return late & (found.expected**2 < _CLEAR**2 * (found.std**2 - found.now.noise))


def resolved(
    found: Innovations, prior: Belief, log_odds: Floats, most: int
) -> tuple[Belief, Rivals, Bools]:
    """Return the posterior with at `most` so many columns, its rivals, and the undecided channels.

    The `prior` is carrying the offsets of rivals that have these `log_odds`.
    """
    undecided = np.zeros(len(found.values), bool)
    if not len(found.channels.currents):
        return found.posterior(prior, most), Rivals.none(prior.mean.shape), undecided
    circles = _Circles(replace(found, belief=prior))
    offsets = prior.factors[..., : len(log_odds)].transpose(2, 0, 1)
    own = circles.follow(0 * prior.mean)
    choices = [own._replace(log_weight=0.0)]
    for current in np.flatnonzero(_tempered(own.other_way) > -_DECIDED).tolist():
        turned = circles.follow(own.offset, current, not own.is_positive[current])
        choices.append(turned._replace(log_weight=_tempered(turned.log_weight - own.log_weight)))
    for offset, odds in zip(offsets, log_odds, strict=True):
        rival = circles.follow(offset)
        evidence = _tempered(rival.log_weight - own.log_weight)
        choices.append(rival._replace(log_weight=_FADING * odds + evidence))

    # A rival takes over only once it has won. For each current, keep the best choice that has it
    # flow the other way.
    others = sorted(choices, key=lambda choice: -choice.log_weight)
    best = others[0] if others[0].log_weight > _DECIDED else choices[0]
    kept = []
    for choice in others:
        differs = found.channels.currents[choice.is_positive != best.is_positive]
        if choice.log_weight - best.log_weight > -_DECIDED and not undecided[differs].all():
            undecided[differs] = True
            kept.append(choice)
    posterior = circles.posterior(best, most)
    means = [
        circles.mirror_image(posterior, choice, choice.is_positive != best.is_positive)
        for choice in kept
    ]
    odds = np.array([choice.log_weight - best.log_weight for choice in kept])
    return posterior, Rivals(np.reshape(means, (-1, *prior.mean.shape)), odds), undecided


def _tempered(log_odds: Any) -> Any:
    return np.sign(log_odds) * _TAIL_WEIGHT * np.log1p(abs(log_odds) / _TAIL_WEIGHT)


class _Circles:
    """The prior of the currents' phasors, given this step's other readings of the feeder."""

    def __init__(self, found: Innovations) -> None:
        self._found, channels, phasors = found, found.channels, found.now.phasors
        is_other = found.on_feeder(~np.isin(np.arange(len(found.values)), channels.currents), True)
        others = found.feeder.among(is_other & (abs(found.feeder.score) < GROSS))
        self._miss, self._precision = others.miss, np.linalg.inv(others.covariance)
        self._other_rows = found.feeder_rows * others.is_read[:, None, None]
        self._rows = phasors.rows.reshape(-1, *channels.states.shape)
        with_parts = found.belief.covariance_with(self._rows)
        among = applied(self._other_rows, with_parts)
        self._gain = among.T @ self._precision
        # The sensor's noise is taken to move the phasor, which then lies exactly on the circle.
        noise = np.diag(phasors.noise.repeat(2))
        self._covariance = applied(self._rows, with_parts) - self._gain @ among + noise
        self._with_parts = with_parts

    def follow(self, offset: Floats, first: int = -1, is_positive: bool = False) -> _Directions:
        """Take in the currents one by one, each in its likelier direction, from an `offset` prior.

        The current `first`, if there is one, goes first and as `is_positive` says.
        """
        found, phasors = self._found, self._found.now.phasors
        miss, size = self._miss - applied(self._other_rows, offset), len(phasors.noise)
        mean = phasors.mean.ravel() + applied(self._rows, offset) + self._gain @ miss
        covariance, log_weight = self._covariance, -float(miss @ self._precision @ miss) / 2
        read = np.flatnonzero(found.is_read[found.channels.currents])
        ways, other_way = mean[::2] > 0, np.full(size, -np.inf)
        along, value, noise = np.zeros((size, 2)), np.zeros(size), np.ones(size)
        for current in sorted(read, key=lambda each: each != first):
            own = slice(2 * current, 2 * current + 2)
            radius = max(found.values[found.channels.currents[current]], 1e-12)
            halves = [half_circle(mean[own], covariance[own, own], radius, way) for way in (-1, 1)]
            ways[current] = is_positive if current == first else halves[1][0] > halves[0][0]
            weight, *moments = halves[int(ways[current])]
            other_way[current] = halves[1 - int(ways[current])][0] - weight
            reading = _as_linear(mean[own], covariance[own, own], *moments)
            along[current], value[current], noise[current] = reading
            with_reading = covariance[:, own] @ along[current]
            gain = with_reading / (with_reading[own] @ along[current] + noise[current])
            mean = mean + gain * (value[current] - along[current] @ mean[own])
            covariance, log_weight = covariance - np.outer(gain, with_reading), log_weight + weight
        return _Directions(log_weight, ways, other_way, offset, along, value, noise)

    def innovations(self, choice: _Directions | None = None) -> Innovations:
        """Return all the step's innovations under one choice, by default the likeliest."""
        found, channels = self._found, self._found.channels
        choice = choice or self.follow(0 * found.belief.mean)
        now, currents = channels.shifted(found.now, choice.offset), channels.currents
        wide, noise, (mean, rows, own_noise) = now.wide.copy(), now.noise.copy(), now.phasors
        read = found.is_read[currents]
        rows = (choice.along[..., None, None] * rows).sum(axis=1)
        wide[np.searchsorted(channels.wide, currents[read])] = rows[read]
        miss = choice.value - (choice.along * mean).sum(axis=1)
        now.expected[currents[read]] = (found.values[currents] - miss)[read]
        noise[currents[read]] = (own_noise + choice.noise)[read]
        belief = found.belief
        if choice.offset.any():
            belief = replace(belief, mean=belief.mean + choice.offset)
        return replace(found, belief=belief, now=now._replace(wide=wide, noise=noise))

    def posterior(self, choice: _Directions, most: int | None) -> Belief:
        """Return the belief after all the step's readings, under one choice."""
        found = self.innovations(choice)
        return found.posterior(found.belief, most)

    def mirror_image(self, posterior: Belief, choice: _Directions, is_turned: Bools) -> Floats:
        """Return a rival's offset from `posterior`, in which just these currents are reversed.

        Left to itself, a rival would slide along the circle, as the covariance is not its own.
        """
        found = self._found
        offset = self.posterior(choice, None).mean - posterior.mean
        own = applied(self._rows, posterior.mean - found.belief.mean).reshape(-1, 2)
        wanted = (found.now.phasors.mean + own) * np.outer(is_turned, [-2, 0])
        with_parts = (
            self._with_parts - found.belief.covariance_with(self._other_rows) @ self._gain.T
        )
        miss = wanted.ravel() - applied(self._rows, offset)
        fed = np.isfinite(miss)  # a current that is cut off has no phasor
        return offset + with_parts[..., fed] @ np.linalg.solve(
            self._covariance[np.ix_(fed, fed)], miss[fed]
        )


def half_circle(
    mean: Floats, covariance: Floats, radius: float, way: int
) -> tuple[float, Floats, Floats]:
    """Return the log-weight, mean and covariance of a normal distribution on half of a circle.

    That is the half on which the first coordinate has the sign `way`.
    """
    precision, start, width = np.linalg.inv(covariance), -np.pi / 2, np.pi
    for _ in range(_MOST_ZOOMS):
        angles, step = start + width * _POINTS, width / len(_POINTS)
        points = radius * np.column_stack([way * np.cos(angles), np.sin(angles)])
        logs = -((points - mean) @ precision * (points - mean)).sum(axis=1) / 2
        near = angles[logs >= logs.max() - _FAINT]
        if len(near) >= len(_POINTS) // 4:
            break
        start = max(near[0] - step, -np.pi / 2)
        width = min(near[-1] + step, np.pi / 2) - start
    weights = np.exp(logs - logs.max())
    centre = weights @ points / weights.sum()
    spread = (weights * (points - centre).T) @ (points - centre) / weights.sum()
    # Keeps the smallest direction along the radius, where all the weight is on one point.
    across = step * np.array([-centre[1], centre[0]])
    scale = np.log(weights.sum() * step) + np.log(abs(np.linalg.det(precision))) / 2
    return float(logs.max() + scale), centre, spread + np.outer(across, across) / 12


def _as_linear(
    mean: Floats, covariance: Floats, mean_after: Floats, covariance_after: Floats
) -> tuple[Floats, float, float]:
    """Return the direction, value and noise of the linear reading that has this posterior.

    It is matched in the direction in which the posterior has narrowed the most.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    shares, vectors = np.linalg.eigh(whiten @ covariance_after @ whiten.T)
    along, share = vectors[:, 0] @ whiten, float(np.clip(shares[0], 0, _LEAST_NARROWING))
    variance = 1 / (along @ along)
    along = along * np.copysign(np.sqrt(variance), along @ (mean + mean_after))
    value = along @ (mean + (mean_after - mean) / (1 - share))
    return along, float(value), float(variance * share / (1 - share))
