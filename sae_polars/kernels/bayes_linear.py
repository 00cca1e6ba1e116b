"""Weighted least squares at many values of the variance λ of the area effects."""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, kernel
from sae_polars.kernels.linalg import inverse_root, solve_with_root, weighted_cross


def regressions(
    z: Floats, y: Floats, psi: Floats, areas: int, ratios: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each λ: β, the root T of (Z'WZ)⁻¹ = TT', ½ log(|W|/|Z'WZ|), and the weighted sum of squares.

    The first `areas` rows have weight 1/(λ + ψ), and the others 1/ψ. The third result is -∞ where Z'WZ is
    singular.
    """
    count, p = len(ratios), len(z)
    found = np.zeros((count, p)), np.zeros((count, p, p)), np.empty(count), np.zeros(count)
    _regressions(z, y, psi, areas, ratios, *found, np.empty((2, len(y))), np.empty((p + 1, p)))
    return found


@kernel
def _regressions(
    z: Floats,
    y: Floats,
    psi: Floats,
    areas: int,
    ratios: Floats,
    betas: Floats,
    roots: Floats,
    volumes: Floats,
    squares: Floats,
    rows: Floats,
    small: Floats,
) -> None:
    p, m = z.shape
    w, r, cross, right = rows[0], rows[1], small[:p], small[p]
    for k in range(len(ratios)):
        volume = 0.0
        for i in range(m):
            w[i] = 1.0 / (psi[i] + (ratios[k] if i < areas else 0.0))
            r[i] = y[i]
            volume += 0.5 * math.log(w[i])
        weighted_cross(z, w, cross)
        if inverse_root(cross, roots[k], 1e-14) >= 0:
            volumes[k] = -math.inf
            continue
        for j in range(p):
            total = 0.0
            for i in range(m):
                total += w[i] * z[j, i] * y[i]
            right[j] = total
            volume += math.log(roots[k, j, j])
        solve_with_root(roots[k], right, betas[k])
        for j in range(p):
            slope = betas[k, j]
            for i in range(m):
                r[i] -= slope * z[j, i]
        total = 0.0
        for i in range(m):
            total += w[i] * r[i] * r[i]
        volumes[k], squares[k] = volume, total
