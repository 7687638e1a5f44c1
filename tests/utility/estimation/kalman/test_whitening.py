"""The compiled whitening against NumPy's Cholesky factor."""

import numpy as np
import pytest

from pp_netsafe.utility.estimation.kalman.whitening import whitening


@pytest.mark.parametrize("shape", [(1, 1), (40, 40), (5, 3, 3), (0, 2, 2), (4, 0, 0)])
def test_whitening_is_the_inverse_of_the_cholesky_factor(shape):
    root = np.random.default_rng(0).normal(size=shape)
    covariance = root @ root.swapaxes(-1, -2) + 0.1 * np.eye(shape[-1])
    given = covariance.copy()
    expected = np.linalg.inv(np.linalg.cholesky(covariance))
    np.testing.assert_allclose(whitening(given.swapaxes(-1, -2)), expected, atol=1e-12)
    assert np.array_equal(given, covariance)


@pytest.mark.parametrize("spoilt", [[[1, 2], [2, 1]], [[0, 0], [0, 1]], [[1, 0], [0, np.nan]]])
def test_one_matrix_that_is_no_covariance_is_refused(spoilt):
    with pytest.raises(np.linalg.LinAlgError):
        whitening(np.array([np.eye(2), spoilt]))
