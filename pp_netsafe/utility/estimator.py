"""From readings to a belief about each site's on-count and load.

Sites are filtered one by one, given the two things that they may share: the common factor of
correlated loads, and, when the counts are not being tracked, the share of devices that are on.
Those are estimated from all sites together, and the posterior is averaged over their uncertainty.
"""

from dataclasses import dataclass

import numpy as np

from pp_netsafe.arrays import Bools, Floats
from pp_netsafe.utility import counts
from pp_netsafe.utility.sites import Sites

_DUTY_PRIOR = (0.5, 0.3)  # mean and deviation
_DUTY_RANGE = (0.005, 0.995)


@dataclass(frozen=True)
class Estimate:
    """The state of every site after one reading."""

    belief: Floats  # as in `counts`
    coupling: Floats  # (sites,) each count's correlation with the error that all share
    unexplained: Bools  # (sites,)
    surprise: float  # the total reading less its prediction, in deviations; NaN if not tracking


@dataclass(frozen=True)
class Dependence:
    """How the scores depend on each other over one interval."""

    persistence: float
    correlation: float
    pq_correlation: float

    @property
    def common(self) -> float:
        """The weight of the fresh factor that all sites share."""
        return ((1 - self.persistence**2) * self.correlation) ** 0.5


class Estimator:
    """Bayes' rule for all sites. It keeps no state: beliefs go in and come out."""

    def __init__(self, sites: Sites) -> None:
        self.meters = meters = np.zeros(len(sites), counts.METER)
        meters["n"], meters["is_sgen"] = sites.n_devices, sites.is_sgen
        meters["first"] = np.cumsum(sites.n_devices + 1) - sites.n_devices - 1
        meters["rated"], meters["rated_std"] = sites.rated.T, sites.rated_std.T
        self.site_of_row = np.repeat(np.arange(len(sites)), sites.n_devices + 1)
        # Every count equally likely, and the scores standard normal.
        self.blank = np.outer(1 / (sites.n_devices + 1.0)[self.site_of_row], [1, 0, 0, 1, 1])
        self._sites = sites

    def update(
        self,
        belief: Floats,
        table: Floats,
        power: Floats,
        dependence: Dependence,
        switching: tuple[Floats, float] | None,
        *,
        flat: bool = False,
    ) -> Estimate:
        """Carry `belief` one step on, and take in the reading `power`.

        `switching` is the shares and the command of that step. Without it the counts start afresh:
        from a flat prior if `flat`, and else about a common share.
        """
        read = ~np.isnan(power[0])
        pooled = read & ~self._sites.is_sgen
        prior = self._age(belief, dependence, pooled)
        if switching is not None:
            prior = counts.move_counts(self.meters, prior, *switching)
        else:
            prior = counts.reset_counts(self.meters, prior, np.nan)
        find_duty = switching is None and not flat
        summary = counts.summarise(self.meters, prior)
        surprise = np.nan
        if switching is not None and pooled.any():
            mean, variance, slope = counts.expect(self.meters, summary, table, 0.0)[:, pooled]
            total_variance = variance.sum() + (dependence.common * slope.sum()) ** 2
            surprise = float((power[0, pooled] - mean).sum() / np.sqrt(total_variance))

        weights, points = self._hypotheses(summary, table, power, pooled, dependence, find_duty)
        unexplained = np.zeros((len(weights), len(read)), bool)
        # Where q follows p, it says nothing new about the count.
        use_q = dependence.pq_correlation == 0
        beliefs = [
            counts.update(
                self.meters,
                counts.reset_counts(self.meters, prior, duty) if find_duty else prior,
                self.blank, table, power, shift, use_q, marks,
            )
            for (duty, shift), marks in zip(points, unexplained, strict=True)
        ]  # fmt: skip
        if len(beliefs) == 1:
            return Estimate(beliefs[0], np.zeros(len(read)), unexplained[0], surprise)
        mixed = sum(weight * one for weight, one in zip(weights, beliefs, strict=True))
        return Estimate(mixed, self._coupling(weights, beliefs, mixed), unexplained[0], surprise)

    def _age(self, belief: Floats, dependence: Dependence, pooled: Bools) -> Floats:
        """Move the scores one AR(1) step. At `pooled` sites the common part comes as a shift."""
        keep = dependence.persistence
        fresh = np.maximum(1 - keep**2 - pooled * dependence.common**2, 1e-4)
        aged = belief * [1, keep, keep, keep**2, keep**2]
        aged[:, 3:] += (belief[:, 0] * fresh[self.site_of_row])[:, None]
        return aged

    def _hypotheses(
        self,
        summary: Floats,
        table: Floats,
        power: Floats,
        pooled: Bools,
        dependence: Dependence,
        find_duty: bool,
    ) -> tuple[Floats, Floats]:
        """Return weights and (duty, shift) points that span the posterior of what sites share.

        The posterior is normal, from Gauss-Newton on the sites' p; the first point is its mean.
        """
        point = prior_mean = np.array([_DUTY_PRIOR[0], 0.0])
        scale = np.array([_DUTY_PRIOR[1] * find_duty, dependence.common])
        if not scale.any():
            return np.ones(1), point[None]
        n_devices, summary = self._sites.n_devices, summary.copy()
        capacity = (n_devices * self._sites.rated[0])[pooled]
        for _ in range(4 if dependence.common else 2):
            if find_duty:
                summary[0] = n_devices * point[0]
                summary[1] = counts.count_variance(n_devices, min(max(point[0], 0.1), 0.9))
            mean, variance, slope = counts.expect(self.meters, summary, table, point[1])[:, pooled]
            # In units of the prior's deviation, and with one wild meter's pull limited.
            design = np.array([capacity, slope]) * scale[:, None]
            miss = power[0, pooled] - mean
            reach = 8 * np.sqrt(variance + (design**2).sum(axis=0))
            miss = np.clip(miss, -reach, reach) + (point - prior_mean) @ [capacity, slope]
            covariance = np.linalg.inv(np.eye(2) + design / variance @ design.T)
            point = prior_mean + scale * (covariance @ (design @ (miss / variance)))
            point[0] = min(max(point[0], _DUTY_RANGE[0]), _DUTY_RANGE[1])
        axes = (np.sqrt(3) * scale[:, None] * np.linalg.cholesky(covariance)).T[scale > 0]
        points = np.vstack([point, point + axes, point - axes])
        points[:, 0] = np.clip(points[:, 0], *_DUTY_RANGE)
        return np.array([1 - len(axes) / 3, *[1 / 6] * (2 * len(axes))]), points

    def _coupling(self, weights: Floats, beliefs: list[Floats], mixed: Floats) -> Floats:
        """Return each count's correlation with the fleets' total power, across the hypotheses."""
        mean, variance = counts.summarise(self.meters, mixed)[:2]
        moved = np.array([counts.summarise(self.meters, one)[0] for one in beliefs]) - mean
        total = moved @ self._sites.rated[0]
        scale = np.sqrt(variance * (weights @ total**2))
        return np.clip((weights * total) @ moved / np.maximum(scale, 1e-12), -0.999, 0.999)
