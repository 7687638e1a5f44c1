"""The low-rank belief against a textbook Kalman filter with a dense covariance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from pp_netsafe.utility.estimation.kalman.belief import Belief, Move

SEEDS = st.integers(0, 2**32 - 1)


def dense(belief):
    factors = belief.factors.reshape(belief.mean.size, -1)
    return linalg.block_diag(*belief.own) + factors @ belief.weights @ factors.T


def some_belief(rng, n_common=None):
    """One with shared swings, and with what some wide sensors have told."""
    shape = int(rng.integers(1, 7)), int(rng.integers(2, 5))
    root, n_wide = rng.normal(size=(*shape, shape[1] + 1)), rng.integers(1, 4)
    common = rng.normal(size=(*shape, rng.integers(4) if n_common is None else n_common))
    belief = Belief.certain(*shape).widened(root @ root.transpose(0, 2, 1), common)
    rows = rng.normal(size=(n_wide, *shape))
    return belief.given_wide(rows, rng.normal(size=n_wide), rng.uniform(0.01, 1, n_wide))


def textbook(mean, covariance, rows, miss, noise):
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.diag(noise))
    return mean + gain @ miss, covariance - gain @ rows @ covariance


def assert_is(belief, mean, covariance, tolerance=1e-8):
    np.testing.assert_allclose(belief.mean.ravel(), mean, atol=tolerance)
    np.testing.assert_allclose(dense(belief), covariance, atol=tolerance)


@given(SEEDS)
def test_many_steps_of_local_and_wide_readings_are_the_textbook_filter(seed):
    belief = some_belief(rng := np.random.default_rng(seed))
    (n_blocks, size), mean, covariance = belief.mean.shape, belief.mean.ravel(), dense(belief)
    for _ in range(4):
        keep, common = rng.uniform(0, 1, (n_blocks, size)), rng.normal(size=(n_blocks, size, 1))
        belief = belief.moved(Move(keep, 0.1 * np.eye(size), common))
        mean, covariance = keep.ravel() * mean, np.outer(keep, keep) * covariance
        covariance += 0.1 * np.eye(keep.size) + np.outer(common, common)
        assert_is(belief, mean, covariance)

        rows = rng.normal(size=(n_blocks, 2, size)) * (rng.random((n_blocks, 2, 1)) < 0.7)
        miss, noise = rng.normal(size=(n_blocks, 2)), rng.uniform(0.01, 1, (n_blocks, 2))
        belief = belief.given_local(rows, miss, noise)
        flat = linalg.block_diag(*rows), miss.ravel(), noise.ravel()
        mean, covariance = textbook(mean, covariance, *flat)
        assert_is(belief, mean, covariance)

        rows, miss, noise = rng.normal(size=(2, n_blocks, size)), miss[0], noise[0]
        compact = belief.given_wide(rows, miss, noise, 100)
        belief = belief.given_wide(rows, miss, noise)
        mean, covariance = textbook(mean, covariance, rows.reshape(2, -1), miss, noise)
        assert_is(compact, mean, covariance, 2e-3 * dense(belief).max() + 1e-3)
        assert_is(belief, mean, covariance)


@given(SEEDS, st.booleans())
def test_views_of_the_covariance_are_those_of_the_dense_one(seed, is_compressed):
    belief = some_belief(rng := np.random.default_rng(seed))
    belief = belief.compressed(100) if is_compressed else belief
    (n_blocks, size), covariance = belief.mean.shape, dense(belief)
    blocks = np.einsum("aiaj->aij", covariance.reshape(n_blocks, size, n_blocks, size))
    assert belief.by_block() == pytest.approx(blocks)
    wide = rng.normal(size=(3, n_blocks, size))
    expected = covariance @ wide.reshape(3, -1).T
    assert belief.covariance_with(wide).reshape(-1, 3) == pytest.approx(expected)
    flat = linalg.block_diag(*(local := rng.normal(size=(n_blocks, 2, size))))
    assert_is(belief.mapped(local), flat @ belief.mean.ravel(), flat @ covariance @ flat.T)


@given(SEEDS)
def test_adding_to_sums_is_a_linear_map(seed):
    belief = some_belief(rng := np.random.default_rng(seed))
    places = rng.choice(belief.mean.size, 2, replace=False)
    rows, step = rng.normal(size=(2, *belief.mean.shape)), np.eye(belief.mean.size)
    step[places] += rows.reshape(2, -1)
    assert_is(belief.with_sums(places, rows), belief.mean.ravel(), step @ dense(belief) @ step.T)


@given(SEEDS)
def test_adding_one_state_to_another_is_a_linear_map(seed):
    belief = some_belief(rng := np.random.default_rng(seed))
    n_blocks, size = belief.mean.shape
    rows = np.tile(np.eye(size), (n_blocks, 1, 1))
    rows[:, 0, 1] = share = rng.normal(size=n_blocks)
    step = linalg.block_diag(*rows)
    expected = step @ belief.mean.ravel(), step @ dense(belief) @ step.T
    belief.add_state(0, 1, share)
    assert_is(belief, *expected)


@given(SEEDS)
def test_compression_with_room_to_spare_keeps_the_covariance(seed):
    belief = some_belief(np.random.default_rng(seed))
    doubled = belief.widened(0, belief.factors)
    found = doubled.compressed(100)
    assert len(found.weights) <= len(belief.weights)
    assert_is(found, belief.mean.ravel(), dense(doubled), 1e-3 * dense(doubled).max())


@given(SEEDS, st.integers(0, 4), st.sampled_from([1.0, 0.03]))
def test_compression_never_narrows(seed, most, size):
    belief = some_belief(rng := np.random.default_rng(seed), n_common=1)
    belief = belief.widened(0, size * rng.normal(size=(*belief.mean.shape, 3)))
    found = belief.compressed(most)
    assert len(found.weights) <= most
    assert np.linalg.eigvalsh(dense(found) - dense(belief)).min() > -1e-5 * dense(belief).max()


@pytest.mark.parametrize("n_columns", [0, 2])
def test_compression_drops_columns_that_are_zero(n_columns):
    belief = Belief.certain(3, 2).widened(np.eye(2), np.zeros((3, 2, n_columns)))
    assert belief.compressed(5).factors.shape == (3, 2, 0)


def test_compression_of_many_blocks_keeps_their_covariance():
    rng, shape = np.random.default_rng(0), (300, 2)
    belief = Belief.certain(*shape).widened(np.eye(2), rng.normal(size=(*shape, 3)))
    rows = rng.normal(size=(2, *shape)), rng.normal(size=2), np.ones(2)
    whole = belief.given_wide(*rows)
    assert_is(belief.given_wide(*rows, 5), whole.mean.ravel(), dense(whole))
