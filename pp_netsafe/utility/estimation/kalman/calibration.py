"""Learns the fast swings of load and source voltage from the errors of the filter's predictions.

With the innovations whitened to z, and G the whitened covariance that one unit of a kind of swing
adds to them, that kind's score and information are

    s_k = ½·tr(G_k·(z·zᵀ − I)),    F_kl = ½·tr(G_k·G_l).

Both are summed over the recent steps, and the variances are the non-negative least-squares
solution (Fisher scoring). The swings' persistence moves until successive innovations are
uncorrelated.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pp_netsafe.common.arrays import Floats
from pp_netsafe.utility.estimation.kalman.channels import Channels
from pp_netsafe.utility.estimation.kalman.dynamics import FastSwings
from pp_netsafe.utility.estimation.kalman.innovations import GROSS, Innovations, Misses
from pp_netsafe.utility.estimation.kalman.states import FAST, LOAD_P, States, Swings
from pp_netsafe.utility.estimation.kalman.whitening import whitening

_MEMORY_STEPS = 90  # long enough to know a variance within 15 %, and short enough for an evening
# The predicted variance aims this far above the errors', for that 15 % and for real load's heavy
# tails. Without it, the risk on measured homes is two thirds higher.
_CAUTION = 1.2
# In deviations. Up to this, frequent spikes widen the swings quickly, and yet a burst of bad
# readings is outlived within 15 steps.
_LARGEST_ERROR = 9.0
_SURE = 3.0  # standard errors
_LONGEST_MEAN_S = 300.0  # learning from longer means too makes the sets 0.5 % narrower
# The persistence: its first guess is worth so many pairs of successive errors, and it remembers at
# least so many steps. Unlearnt, it triples the reference study's RMSE without a load model.
_FIRST_PAIRS, _PAIR_STEPS = 60.0, 10
_SLOWEST_S = 1800.0  # a slower swing belongs to the lasting deviation
# Two unusual steps in about 500 are passed over, so that one bad reading does not narrow the sets.
_MOST_OUTLIERS, _OUTLIER_DECAY = 1.5, 0.997


@dataclass(frozen=True)
class Calibration:
    """What has been learnt, and the evidence for it."""

    variance: Floats  # of each kind of swing, over one step
    keep: float  # the swings' correlation with themselves one step later
    information: Floats  # (kinds, kinds)
    target: Floats  # (kinds,) `information` times the variances that the errors imply
    last_score: Floats  # (channels,) each one's last innovation, in deviations
    n_pairs: float = 0.0  # of successive innovations, on which `keep` rests
    n_outliers: float = 0.0  # the unusual steps that were passed over: a count that fades

    @classmethod
    def first(cls, channels: Channels, earlier: "Calibration | None") -> "Calibration":
        """Return the first guess, or what an `earlier` filter has learnt of the same swings."""
        states, size = channels.states, len(channels.states.swings.first)
        no_scores, nothing = np.zeros(len(channels.kind)), np.zeros((size, size))
        if earlier and len(earlier.variance) == size:
            return replace(earlier, last_score=no_scores)
        return cls(states.swings.first, states.first_keep, nothing, np.zeros(size), no_scores)

    @property
    def fast(self) -> FastSwings:
        """The fast swings as they are now calibrated."""
        return FastSwings(self.variance, self.keep)

    def understatement(self, states: States) -> float:
        """Return how many times as far as the model says the load's p surely moves in a step.

        That counts only as much of the swings as the errors show beyond chance. The rest may be the
        first guess, which stays for as long as the readings say nothing.
        """
        in_p = states.swings.shape[:, LOAD_P + FAST, 0] ** 2 * states.swings.where[:, 0]
        own = self.variance * (in_p > 0)
        information = own @ self.information @ own + 1e-300
        score = own @ (self.target - self.information @ self.variance)
        proven = own @ in_p * np.clip(1 + score / information - _SURE / np.sqrt(information), 0, 1)
        return float(np.sqrt(1 + proven / max(1 - states.slow_keep**2, 1e-6)))

    def after(self, found: Innovations, *, is_unusual: bool) -> "Calibration":
        """Take in one step's innovations. Unusual steps are passed over while they are rare."""
        n_outliers = self.n_outliers * _OUTLIER_DECAY
        if is_unusual and n_outliers < _MOST_OUTLIERS:
            return replace(self, n_outliers=n_outliers + 1, last_score=0 * self.last_score)
        channels, swings = found.channels, found.channels.states.swings
        dt_s = channels.states.assumed.dt_s
        telling = found.is_read & (
            (channels.width == 1) | (channels.width * dt_s <= _LONGEST_MEAN_S)
        )
        if not telling.any():
            return self
        information, score = self._evidence(found, telling)
        fading = 1 - min(channels.width[telling].min() / _MEMORY_STEPS, 0.05)
        target = fading * self.target + information @ self.variance + score
        information += fading * self.information
        # The first guess is a prior, whose deviation is `first_error` plus the variance itself.
        unit = swings.first_error + self.variance
        precision = information * unit * unit[:, None] + np.eye(len(unit))
        whiten = whitening(precision)
        pull = whiten @ (unit * target + swings.first / unit)
        variance = unit * optimize.nnls(whiten @ precision, pull)[0]

        # Successive errors that go the same way show swings that last longer than `keep` says.
        scores = found.score.clip(-GROSS, GROSS) * (
            telling & (channels.width == 1) & (channels.kind != "v")
        )
        paired = scores * self.last_score
        n_new = int(np.count_nonzero(paired))
        n_pairs = min(self.n_pairs + n_new, max(_PAIR_STEPS * n_new, _MEMORY_STEPS))
        size = max((scores**2 + self.last_score**2)[paired != 0].sum() / (2 * n_new + 1e-9), 1)
        keep = self.keep + paired.sum() / size / (_FIRST_PAIRS + n_pairs)
        keep = float(min(max(keep, 0), np.exp(-dt_s / _SLOWEST_S)))
        return Calibration(variance, keep, information, target, scores, n_pairs, n_outliers)

    def _evidence(self, found: Innovations, telling: np.ndarray) -> tuple[Floats, Floats]:
        """Return one step's F and s from the `telling` channels, which show the fast swings."""
        channels, swings = found.channels, found.channels.states.swings
        # A mean over several steps has at most that many steps' swings in it.
        gain = np.sqrt(channels.width) * telling

        whiten, z = _whitening(found.feeder.among(found.on_feeder(telling, True)))
        whiten *= found.on_feeder(gain, 1)
        seen = _seen(swings, found.feeder_slopes)
        of_own, summed = (seen @ seen.swapaxes(2, 3)).sum(axis=1), seen.sum(axis=3)
        effect = np.where(swings.is_common[:, None, None], summed.swapaxes(1, 2) @ summed, of_own)
        information, score = _traces(whiten @ effect @ whiten.T, z[:, None] * z - np.eye(len(z)))
        if not telling[channels.local].any():
            return information, score

        whiten, z = _whitening(found.local.among(channels.in_cells(telling)))
        whiten *= channels.in_cells(gain)[:, None]
        seen, z = _seen(swings, (whiten @ found.now.local).swapaxes(0, 1)), z.T.copy()
        effect = np.einsum("kaib,kajb->kijb", seen, seen)
        more = _traces(effect, z[:, None] * z - np.eye(len(z))[..., None])
        return information + more[0], score + more[1]


def _seen(swings: Swings, rows: Floats) -> Floats:
    """Return what each kind's two normals do to wide `rows`: (kinds, 2, rows, blocks)."""
    size = rows.shape[2]
    seen = swings.shape.swapaxes(1, 2).reshape(-1, size) @ rows.reshape(-1, size).T
    seen = seen.reshape(-1, 2, *rows.shape[:2])
    seen *= swings.where[:, None, None]
    return seen


def _traces(effect: Floats, excess: Floats) -> tuple[Floats, Floats]:
    """Return F and s, from each kind's G and from z·zᵀ − I."""
    effect = effect.reshape(len(effect), -1)
    return effect @ effect.T / 2, effect @ excess.ravel() / 2


def _whitening(group: Misses) -> tuple[Floats, Floats]:
    """Return the matrix that makes a group's misses independent standard normals, and those."""
    whiten = whitening(group.covariance)
    z = (whiten @ group.miss[..., None])[..., 0].clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    return whiten, z * np.sqrt(_CAUTION)
