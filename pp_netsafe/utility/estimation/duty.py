"""What the report tells of the on-counts before a reading: how they have moved, or where they are.

At a start, the report gives only each fleet's natural duty, at which its thermostats switch as many
devices on as off. But earlier commands may have pushed the fleets far from there, and have pushed
unlike fleets by unlike amounts. So

    duty = natural duty + (a part that all share) + (a part that like fleets share),

and each group's own share of devices on is Beta distributed about that duty.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.loads import Groups, natural_duty
from pp_netsafe.utility.estimation.counts import switch_chances

# Together, the two parts are a little wider than a uniform distribution from 0 to 1. With only the
# first, the risk of single random loops rises by up to 0.1.
_STD_OF_ALL, _STD_OF_LIKE = 0.25, 0.2
CONCENTRATION = 30.0  # the Beta's a + b, for a deviation of 0.09 among like fleets
# The differences at which two fleets count as unlike: in natural duty, and in the logarithms of
# their rate of switching and of their rating.
_UNLIKE = np.array([0.15, 1.0, 0.5])
_MOST_KINDS, _COVERED = 8, 0.9  # kinds are added until they hold this much of each fleet's variance


class Switching(NamedTuple):
    """The fleets' steps since the last reading."""

    shares: Floats  # as `Groups.shares`
    commands: tuple[float, ...]  # the one that is expected, and any others that may have been sent
    n_steps: int = 1
    is_power_told: bool = False  # whether the report gives the fleets' power after them

    @property
    def is_known(self) -> bool:
        """Whether it is one step, by a command that was reported."""
        return len(self.commands) == 1

    def chances(self) -> Floats:
        """Return the chances that a device has gone on and gone off: (2, commands, groups)."""
        by_command = [switch_chances(self.shares, slice(None), u) for u in self.commands]
        found = np.array(by_command).swapaxes(0, 1)
        if self.n_steps == 1:
            return found
        left = (1 - self.shares[0] - self.shares[1]) ** (self.n_steps - 1)
        duty = natural_duty(self.shares)  # towards which the thermostats pull in the further steps
        return left * found + (1 - left) * np.array([duty, 1 - duty])[:, None]


def count_variance(n_devices: Floats | Ints, duty: Floats | float) -> Floats:
    """Return the variance of a group's on-count, given its duty."""
    return n_devices * duty * (1 - duty) * (n_devices + CONCENTRATION) / (1 + CONCENTRATION)


@dataclass(frozen=True)
class DutyPrior:
    """Each group's duty is `mean` + `factors`·z, for a few standard normals z."""

    groups: Groups
    shares: Floats  # as `Groups.shares`
    is_trusted: bool  # whether those are

    @cached_property
    def mean(self) -> Floats:
        """(groups,) the natural duty, or one half if the report is not trusted."""
        return natural_duty(self.shares) if self.is_trusted else np.full(len(self.groups), 0.5)

    @cached_property
    def factors(self) -> Floats:
        """(groups, factors). A report that is not trusted may still be true, and adds a factor."""
        duty, rate = natural_duty(self.shares), self.shares[0] + self.shares[1]
        traits = np.column_stack([duty, np.log(rate + 1e-4), np.log(self.groups.rated[0] + 1e-9)])
        has_devices = self.groups.n_devices > 0
        kinds = _likeness(traits[has_devices] / _UNLIKE)
        factors = np.zeros((len(duty), kinds.shape[1] + 1 + (not self.is_trusted)))
        factors[has_devices, : kinds.shape[1]] = _STD_OF_LIKE * kinds
        factors[:, -1] = _STD_OF_ALL
        if not self.is_trusted and has_devices.any():
            factors[:, -2] = duty - duty[has_devices].mean()
        return factors


def _likeness(traits: Floats) -> Floats:
    """Return unit rows whose products are near exp(−distance²/2), by a pivoted Cholesky factor."""
    root, left = np.zeros((len(traits), 0)), np.ones(len(traits))
    distance = ((traits - traits.sum(axis=0) / max(len(traits), 1)) ** 2).sum(axis=1)
    while root.shape[1] < _MOST_KINDS and left.max(initial=0) > 1 - _COVERED:
        pivot = left.argmax() if root.shape[1] else distance.argmin()
        like = np.exp(-((traits - traits[pivot]) ** 2).sum(axis=1) / 2) + 1e-9
        column = (like - root @ root[pivot]) / np.sqrt(left[pivot])
        root, left = np.column_stack([root, column]), left - column**2
    return root / np.linalg.norm(root, axis=1, keepdims=True)
