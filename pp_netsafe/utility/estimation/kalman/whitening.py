"""The inverse Cholesky factors of many small covariances, which NumPy finds slowly one by one."""

import math

import numpy as np

from pp_netsafe.common.arrays import Floats
from pp_netsafe.simd.compiled import kernel


def whitening(covariance: Floats) -> Floats:
    """Return the lower triangular W with W·covariance·Wᵀ = I. Leading axes count the matrices.

    W turns errors of that covariance into independent standard normals, and Wᵀ·W is its inverse.
    """
    found, size = np.array(covariance, float, order="C"), covariance.shape[-1]
    if found.size and not _invert_roots(found.reshape(-1, size, size)):
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return found


@kernel
def _invert_roots(matrices: Floats) -> bool:
    """Replace each matrix by its whitening, and return whether all were positive definite."""
    size = matrices.shape[1]
    for index in range(len(matrices)):
        matrix = matrices[index]
        for i in range(size):  # Cholesky's factor
            for j in range(i + 1):
                left = matrix[i, j]
                for k in range(j):
                    left -= matrix[i, k] * matrix[j, k]
                if i == j and not left > 0:
                    return False
                matrix[i, j] = math.sqrt(left) if i == j else left / matrix[j, j]
        for i in range(size):  # and its inverse
            for j in range(i + 1):
                left = 1.0 if i == j else 0.0
                for k in range(j, i):
                    left -= matrix[i, k] * matrix[k, j]
                matrix[i, j] = left / matrix[i, i]
            for j in range(i + 1, size):
                matrix[i, j] = 0.0
    return True
