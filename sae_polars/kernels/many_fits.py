"""Many Fay-Herriot fits in one call, for `over=` with hundreds of small groups."""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel
from sae_polars.kernels.fay_herriot import ADJUSTED, fit, sampling_error
from sae_polars.kernels.linalg import COLLINEAR, fill_rotated, inverse_root, weighted_cross


@kernel
def fit_groups(
    x: Floats, y: Floats, psi: Floats, order: Ints, ends: Ints, intercept: bool, method: int, found: Floats
) -> bool:
    """Fit the rows `order[ends[g - 1]:ends[g]]` of each group g; False if any group is not routine.

    `x` is the raw model matrix by column. The five rows of `found` receive each area's σ², the variance and
    bias of that estimate, x'β and its variance.
    """
    p, start = x.shape[0], 0
    centre, small = np.zeros((2, p))[0], np.zeros((4, p, p))
    for end in ends:
        m, sampled, least, most = end - start, 0, math.inf, 0.0
        raw, z, own, rows = np.zeros((p, m)), np.zeros((p, m)), np.zeros((2, m)), np.zeros((3, m))
        for i in range(m):
            own[0, i], own[1, i] = y[order[start + i]], psi[order[start + i]]
            if own[1, i] < math.inf:
                rows[0, i], sampled = 1.0, sampled + 1
                least = own[1, i] if own[1, i] < least else least
                most = own[1, i] if own[1, i] > most else most
        if sampled <= p + 2 * (method == ADJUSTED) or least <= 1e-12 * most:
            return False
        for j in range(p):
            mean = 0.0
            for i in range(m):
                raw[j, i] = x[j, order[start + i]]
                mean += rows[0, i] * raw[j, i]
            for i in range(m if intercept and j > 0 else 0):
                raw[j, i] -= mean / sampled
        weighted_cross(raw, rows[0], small[1])
        if inverse_root(small[1], small[0], COLLINEAR) >= 0:
            return False
        fill_rotated(raw, centre, small[0], z)
        sigma2, _, _ = fit(z, own[0], own[1], method, rows, small)
        if math.isnan(sigma2):
            return False
        variance, bias = sampling_error(z, sigma2, method, rows, small)
        spread = np.zeros((p, m))
        fill_rotated(z, centre, small[0], spread)
        for i in range(m):
            row, synthetic, squares = order[start + i], 0.0, 0.0
            for j in range(p):
                synthetic += small[2, 0, j] * z[j, i]
                squares += spread[j, i] * spread[j, i]
            found[0, row], found[1, row], found[2, row] = sigma2, variance, bias
            found[3, row], found[4, row] = synthetic, squares
        start = end
    return True
