"""Many small covariance matrices at once, as an array of areas × slots × slots."""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Mask, kernel
from sae_polars.kernels.linalg import inverse_root

# Correlations that were rounded, or that sum to a constraint, may be this far from semi-definite.
_SLACK = 1e-6


@kernel
def invert(shared: Floats, own: Floats, observed: Mask, inverse: Floats, log_determinant: Floats) -> None:
    """Invert `shared` + `own[i]` on the `observed` slots of each area i, with zeros in the others.

    The log-determinant is NaN where that matrix is not positive definite.
    """
    size = shared.shape[0]
    total, root = np.empty((size, size)), np.zeros((size, size))
    for i in range(own.shape[0]):
        for j in range(size):
            for k in range(size):
                both = observed[i, j] and observed[i, k]
                total[j, k] = shared[j, k] + own[i, j, k] if both else (1.0 if j == k else 0.0)
        if inverse_root(total, root, 1e-14) >= 0:
            log_determinant[i] = math.nan
            continue
        logarithm = 0.0
        for j in range(size):
            logarithm -= 2.0 * math.log(root[j, j])
            for k in range(j + 1):
                value = 0.0
                if observed[i, j] and observed[i, k]:
                    for n in range(j, size):
                        value += root[j, n] * root[k, n]
                inverse[i, j, k] = value
                inverse[i, k, j] = value
        log_determinant[i] = logarithm


def indefinite(covariance: Floats) -> Mask:
    """Which matrices are not positive semi-definite."""
    variance = np.einsum("ijj->ij", covariance)
    inverse_se = 1.0 / np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = np.ascontiguousarray(covariance * inverse_se[:, :, None] * inverse_se[:, None, :])
    found = np.empty(len(covariance))
    slack, everywhere = _SLACK * np.eye(variance.shape[1]), np.ones(variance.shape, bool)
    invert(slack, correlation, everywhere, np.empty(correlation.shape), found)
    stray = ((variance == 0)[:, :, None] & (covariance != 0)).any(axis=(1, 2))
    return np.asarray(np.isnan(found) | stray)
