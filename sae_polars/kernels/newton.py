"""Newton steps that keep within bounds, and make progress even where the curvature has the wrong sign."""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Mask, kernel
from sae_polars.kernels.linalg import inverse_root, solve_with_root

# A matrix whose pivots all keep this share of their diagonal has no eigenvalue that needs mending.
_CLEARLY_POSITIVE = 1e-6


@kernel
def diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Jacobi's rotations of a symmetric matrix whose diagonal is of order one.

    Leaves its eigenvalues on the diagonal, and its eigenvectors in the columns of `vectors`.
    """
    size = len(matrix)
    for j in range(size):
        for k in range(size):
            vectors[j, k] = 1.0 if j == k else 0.0
    for _ in range(50):
        settled = True
        for j in range(size):
            for k in range(j):
                if not abs(matrix[j, k]) > 1e-18:
                    continue
                settled = False
                ratio = (matrix[k, k] - matrix[j, j]) / (2.0 * matrix[j, k])
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.hypot(ratio, 1.0))
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                sine, shift = tangent * cosine, tangent * matrix[j, k]
                for i in range(size):
                    one, other = vectors[i, j], vectors[i, k]
                    vectors[i, j], vectors[i, k] = cosine * one - sine * other, sine * one + cosine * other
                    if i != j and i != k:
                        one, other = matrix[i, j], matrix[i, k]
                        matrix[i, j] = matrix[j, i] = cosine * one - sine * other
                        matrix[i, k] = matrix[k, i] = sine * one + cosine * other
                matrix[j, j] -= shift
                matrix[k, k] += shift
                matrix[j, k] = matrix[k, j] = 0.0
        if settled:
            return


@kernel
def _uphill(information: Floats, gradient: Floats, size: int, step: Floats) -> None:
    """Newton's step in the first `size` parameters, with any negative curvature turned round."""
    root = np.empty((size, size))
    if inverse_root(information, root, _CLEARLY_POSITIVE) < 0:
        solve_with_root(root, gradient, step)
        return
    scaled, scale = np.empty((size, size)), np.empty(size)
    for j in range(size):
        step[j], scale[j] = 0.0, 1.0 / math.sqrt(max(abs(information[j, j]), 1e-150))
        for k in range(j + 1):
            scaled[j, k] = scaled[k, j] = information[j, k] * scale[j] * scale[k]
    diagonalise(scaled, root)
    for k in range(size):
        along = 0.0
        for j in range(size):
            along += root[j, k] * scale[j] * gradient[j]
        for j in range(size):
            step[j] += root[j, k] * scale[j] * along / max(abs(scaled[k, k]), 1e-13)


@kernel
def count_steps(
    information: Floats,
    gradient: Floats,
    thetas: Floats,
    z: Floats,
    kept: Mask,
    dispersed: bool,
    most: float,
    steps: Floats,
    gains: Floats,
) -> None:
    """For each θ = (β, d) of a count model, fill in the step and twice the gain that it promises.

    d stays between zero and `most`, or is fixed unless `dispersed`. No η of a `kept` area moves by over 3.
    """
    p, areas = z.shape
    for fit in range(len(thetas)):
        step, slope, d = steps[fit], gradient[fit], thetas[fit, p]
        if dispersed:
            _uphill(information[fit], slope, p + 1, step)
        if not dispersed or (d == 0 and min(slope[p], step[p]) <= 0) or (d == most and step[p] > 0):
            _uphill(information[fit], slope, p, step)
            step[p] = 0.0
        excess = max(1.0, step[p] / (1 + 3 * d))
        for i in range(areas):
            move = 0.0
            for j in range(p):
                move += step[j] * z[j, i]
            if kept[fit, i] and abs(move) > 3 * excess:
                excess = abs(move) / 3
        gains[fit] = 0.0
        for j in range(p + 1):
            gains[fit] += slope[j] * step[j]
            step[j] /= excess
        if d + step[p] < 0:
            for j in range(p):
                step[j] *= -d / step[p]
            step[p], gains[fit] = -d, math.inf


@kernel
def bounded_step(
    curvature: Floats, gradient: Floats, low: Floats, high: Floats, free: Mask, target: Floats
) -> None:
    """Move `target` down a quadratic model. A parameter that meets a bound stops there, no longer `free`."""
    size = len(target)
    positive, inner, root = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    scale, slope, move = np.empty(size), np.empty(size), np.empty(size)
    for j in range(size):
        scale[j] = math.sqrt(abs(curvature[j, j])) if curvature[j, j] != 0 else 1.0
        slope[j] = gradient[j] / scale[j] if free[j] else 0.0
        for k in range(j + 1):
            entry = curvature[j, k] / (scale[j] * scale[k]) if free[j] and free[k] else 1.0 * (j == k)
            positive[j, k] = positive[k, j] = inner[j, k] = inner[k, j] = entry
    if inverse_root(positive, root, _CLEARLY_POSITIVE) >= 0:
        diagonalise(inner, root)
        for j in range(size):
            for k in range(size):
                entry = 0.0
                for i in range(size):
                    entry += root[j, i] * root[k, i] * max(abs(inner[i, i]), 1e-10)
                positive[j, k] = entry
    for _ in range(size):
        for j in range(size):
            slope[j] = slope[j] if free[j] else 0.0
            for k in range(size):
                inner[j, k] = positive[j, k] if free[j] and free[k] else 1.0 * (j == k)
        if inverse_root(inner, root, 0.0) >= 0:
            # The curvature is not a number, and the step must not pass for one that has converged.
            for j in range(size):
                target[j] = math.nan
            return
        solve_with_root(root, slope, move)
        share, first, stop = 1.0, -1, 0.0
        for j in range(size):
            move[j] /= -scale[j]
            bound = high[j] if move[j] > 0 else low[j]
            if abs(move[j]) > 1e-250 and (bound - target[j]) / move[j] < share:
                share, first, stop = (bound - target[j]) / move[j], j, bound
        for j in range(size):
            target[j] += share * move[j]
            slope[j] *= 1.0 - share
        if first < 0:
            return
        target[first], free[first] = stop, False
