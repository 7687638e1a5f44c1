"""A normal distribution over many states, in memory that grows linearly with them.

States come in blocks, one for each bus. The covariance is

    P = blockdiag(own) + U·S·Uᵀ,

where the few columns of U carry all that ties the buses together. A swing that they share adds a
column with a positive weight in S. A sensor that sees many of them adds one with a negative weight:
if one bus has more, the others have less.

A set of *wide* rows is (rows, blocks, states). A set of *local* rows is (blocks, rows, states), and
each of those sees only its own block.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.utility.estimation.kalman.whitening import whitening

# Of the eigenvalues, in units of the states' own variances. Dropping a negative one only widens, so
# a positive one counts for more.
_LEAST_NEGATIVE, _POSITIVE_WEIGHT = 1e-4, 100
_INDEPENDENT = 1e-13  # the least squared sine of the angle between columns that differ
_TILE = 128  # blocks, whose factors stay in the processor's cache


class Move(NamedTuple):
    """A step of the states: each is multiplied by its `keep`, and gains noise as in `widened`."""

    keep: Floats  # (blocks, states)
    own: Floats
    common: Floats


@dataclass(frozen=True)
class Belief:
    """The mean and the covariance of the states."""

    mean: Floats  # (blocks, states)
    own: Floats  # (blocks, states, states)
    factors: Floats  # U, as (blocks, states, rank)
    weights: Floats  # S, which is symmetric: (rank, rank)

    @classmethod
    def certain(cls, n_blocks: int, n_states: int) -> "Belief":
        """Return the belief that every state is 0."""
        shape = (n_blocks, n_states)
        return cls(np.zeros(shape), np.zeros((*shape, n_states)), np.zeros((*shape, 0)), np.eye(0))

    @property
    def _flat_factors(self) -> Floats:
        return self.factors.reshape(self.mean.size, len(self.weights))

    def _joined(self, columns: Floats, weights: Floats) -> "Belief":
        """Return the belief with more columns."""
        factors = np.concatenate([self.factors, columns], axis=2)
        return Belief(self.mean, self.own, factors, _diagonal_pair(self.weights, weights))

    def moved(self, move: Move) -> "Belief":
        """Return the belief after a step of the states."""
        keep, own, common = move
        own = own + keep[..., None] * self.own * keep[:, None]
        factors = np.empty((*keep.shape, (rank := len(self.weights)) + common.shape[2]))
        np.multiply(self.factors, keep[..., None], factors[..., :rank])
        factors[..., rank:] = common
        weights = _diagonal_pair(self.weights, np.eye(common.shape[2]))
        return Belief(keep * self.mean, own, factors, weights)

    def add_state(self, target: int, source: int, share: Floats) -> None:
        """Add each block's `share` of its state `source` to its state `target`, in place."""
        for rows in (self.mean[..., None], self.factors, self.own, self.own.swapaxes(1, 2)):
            rows[:, target] += share[:, None] * rows[:, source]

    def widened(self, own: Floats, common: Floats) -> "Belief":
        """Add noise: `own` covariance by block, and columns that independent normals multiply."""
        wider = Belief(self.mean, self.own + own, self.factors, self.weights)
        return wider._joined(common, np.eye(common.shape[2])) if common.size else wider

    def carrying(self, offsets: Floats) -> "Belief":
        """Return the same belief, with differences of its mean as its first columns.

        They have no weight, and every move and map of the states moves them along.
        """
        if not len(offsets):
            return self
        none = np.zeros((len(offsets),) * 2)
        first = replace(self, factors=offsets.transpose(1, 2, 0), weights=none)
        return first._joined(self.factors, self.weights)

    def mapped(self, rows: Floats) -> "Belief":
        """Return the belief about local `rows` of the states."""
        mean, own = (rows @ self.mean[..., None])[..., 0], rows @ self.own @ _turned(rows)
        return Belief(mean, own, rows @ self.factors, self.weights)

    def with_sums(self, places: Ints, rows: Floats) -> "Belief":
        """Add the error of each wide row to that of the state at a flat index in `places`."""
        size, flat = len(rows), rows.reshape(len(rows), -1)
        targets = np.zeros((self.mean.size, size))
        targets[places, np.arange(size)] = 1
        factors = self._flat_factors.copy()
        factors[places] += flat @ factors
        through_own = self.own @ rows.transpose(1, 2, 0)
        among = flat @ through_own.reshape(-1, size)
        weights = np.block([[0 * among, np.eye(size)], [np.eye(size), among]])
        columns = np.concatenate([through_own, targets.reshape(through_own.shape)], axis=2)
        return replace(self, factors=factors.reshape(self.factors.shape))._joined(columns, weights)

    def by_block(self) -> Floats:
        """Return the covariance within each block."""
        weights, diagonal = self.weights, self.weights.diagonal()
        if np.count_nonzero(weights) == np.count_nonzero(diagonal):  # as after `compressed`
            weighed = self.factors * diagonal
        else:
            weighed = (self._flat_factors @ weights).reshape(self.factors.shape)
        return self.own + weighed @ self.factors.swapaxes(1, 2)

    def std(self) -> Floats:
        """Return each state's standard deviation: (blocks, states)."""
        return np.sqrt(np.maximum(self.by_block().diagonal(0, 1, 2), 0))

    def covariance_with(self, rows: Floats) -> Floats:
        """Return P·Hᵀ for wide rows H: (blocks, states, rows)."""
        factors = self._flat_factors
        seen = rows.reshape(len(rows), self.mean.size) @ factors
        found = (factors @ (self.weights @ seen.T)).reshape(*self.mean.shape, len(rows))
        found += self.own @ rows.transpose(1, 2, 0)
        return found

    def given_local(self, rows: Floats, miss: Floats, noise: Floats) -> "Belief":
        """Return the posterior after readings of local `rows`, which `miss` their predictions.

        `noise` is their variance. The update is exact, by Woodbury's identity.
        """
        with_rows, rank = self.own @ _turned(rows), len(self.weights)
        whiten = whitening(rows @ with_rows + noise[..., None] * np.eye(rows.shape[1]))
        # In terms of readings that are whitened against their blocks' own covariance.
        gain, score = with_rows @ _turned(whiten), whiten @ miss[..., None]
        seen = whiten @ rows @ self.factors
        flat = seen.reshape(miss.size, rank)
        weights = solved(np.eye(rank) + self.weights @ (flat.T @ flat), self.weights)
        factors = gain @ seen
        np.subtract(self.factors, factors, factors)
        mean = self.mean + (gain @ score)[..., 0] + factors @ (weights @ (score.ravel() @ flat))
        own = self.own - gain @ _turned(gain)
        return Belief(mean, (own + own.swapaxes(1, 2)) / 2, factors, (weights + weights.T) / 2)

    def given_wide(
        self, rows: Floats, miss: Floats, noise: Floats, most: int | None = None,
        with_rows: Floats | None = None,
    ) -> "Belief":  # fmt: skip
        """Return the posterior after readings of wide `rows`, with at `most` so many columns.

        `with_rows` is `covariance_with(rows)`, if the caller has it.
        """
        with_rows = self.covariance_with(rows) if with_rows is None else with_rows
        precision = solved(applied(rows, with_rows) + np.diag(noise), np.eye(len(rows)))
        mean = self.mean + with_rows @ (precision @ miss)
        moved = Belief(mean, self.own, self.factors, self.weights)
        more = with_rows, -(precision + precision.T) / 2
        return moved._joined(*more) if most is None else moved.compressed(most, more)

    def compressed(self, most: int, more: tuple[Floats, Floats] | None = None) -> "Belief":
        """Return the same belief, or a slightly wider one, with at `most` that many columns.

        `more` columns and their weights are taken in on the way, which spares a copy of all.
        """
        columns, extra = more or (self.factors[..., :0], np.eye(0))
        weights, (n_blocks, size) = _diagonal_pair(self.weights, extra), self.mean.shape
        tiles = [slice(first, first + _TILE) for first in range(0, n_blocks, _TILE)]

        def flat(tile: slice) -> Floats:
            joined = np.concatenate([self.factors[tile], columns[tile]], axis=2)
            return joined.reshape(len(joined) * size, len(weights))

        # Each state is measured against the size of all that makes up its variance.
        scale, gram = abs(self.own.diagonal(0, 1, 2)) + 1e-30, np.zeros(weights.shape)
        for tile in tiles:
            part = flat(tile)
            scale[tile] += (part**2 @ abs(weights.diagonal())).reshape(-1, size)
            part /= np.sqrt(scale[tile]).reshape(-1, 1)
            gram += part.T @ part
        values, mixing = eigenpairs(gram, weights, len(weights))

        def mixed(by: Floats) -> Floats:
            found = np.empty((n_blocks, size, by.shape[1]))
            for tile in tiles:
                part = flat(tile)
                np.matmul(part, by, found[tile].reshape(len(part), by.shape[1]))
            return found

        # A shared swing that finds no room goes to the blocks. By Cauchy and Schwarz, v·vᵀ is at
        # most blockdiag(v_b·v_bᵀ / w_b) for any shares w that add up to 1.
        own = self.own
        if len(swings := most + np.flatnonzero(values[most:] > 0)):
            left = mixed(mixing[:, swings] * np.sqrt(values[swings]))
            length = np.linalg.norm(left / np.sqrt(scale)[..., None], axis=1, keepdims=True)
            left *= np.sqrt(length.sum(axis=0) / (length + 1e-150))
            own = own + left @ left.swapaxes(1, 2)
        return Belief(self.mean, own, mixed(mixing[:, :most]), np.diag(values[:most]))


def eigenpairs(
    gram: Floats, weights: Floats, most: int, least: float = _LEAST_NEGATIVE
) -> tuple[Floats, Floats]:
    """Return the eigenvalues of columns·weights·columnsᵀ that matter, and a matrix `mixing`.

    `gram` is columnsᵀ·columns, and the eigenvectors are columns·mixing. Negative eigenvalues
    smaller than `least` are dropped, and then the smallest of all until at `most` that many remain.
    """
    length = np.sqrt(gram.diagonal()) + 1e-150
    if not len(length):
        return length, gram
    # Cholesky's factor with pivoting picks the columns that differ, and gives the others in them.
    root, order, rank, _ = lapack.dpstrf(gram / length / length[:, None], _INDEPENDENT)
    if not rank:
        return np.zeros(0), np.zeros((len(length), 0))
    order, place = order.astype(int) - 1, np.arange(len(length))
    root = root[:rank] * (place[:rank, None] <= place) * length[order]
    among = root @ weights.take(order, 0).take(order, 1) @ root.T
    # NumPy's `eigh` and a triangular solve would wake the BLAS threads even for a few columns.
    values, vectors, failed = lapack.dsyevd(among, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues of a covariance did not converge")
    importance = np.maximum(_POSITIVE_WEIGHT * values, -values)
    kept = (-importance).argsort()[: min(most, np.count_nonzero(importance > least))]
    mixing = np.zeros((len(length), len(kept)))
    mixing[order[:rank]] = lapack.dtrtri(root[:, :rank])[0] @ vectors.take(kept, 1)
    return values[kept], mixing


def solved(matrix: Floats, right: Floats) -> Floats:
    """Return `np.linalg.solve`, which for one small matrix spends most of its time on checks."""
    if not right.size:
        return right
    *_, found, is_singular = lapack.dgesv(matrix, right)
    if is_singular:
        raise np.linalg.LinAlgError("a covariance is singular")
    return found


def applied(rows: Floats, states: Floats) -> Floats:
    """Return wide `rows` times `states`, which may have a last axis of columns."""
    size = states.shape[0] * states.shape[1]
    return rows.reshape(len(rows), size) @ states.reshape(size, *states.shape[2:])


def _diagonal_pair(first: Floats, second: Floats) -> Floats:
    """Return scipy's `block_diag` of two square matrices, in a tenth of its time."""
    size, found = len(first), np.zeros((len(first) + len(second),) * 2)
    found[:size, :size], found[size:, size:] = first, second
    return found


def _turned(matrices: Floats) -> Floats:
    """Return each matrix transposed, as a copy, which NumPy multiplies faster than a view."""
    return matrices.transpose(0, 2, 1).copy()
