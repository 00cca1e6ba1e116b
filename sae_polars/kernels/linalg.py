"""Small dense linear algebra as plain loops, which compile far faster than `np.linalg`.

A model matrix is passed by column: `columns[j]` holds covariate j for every row.
"""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Mask, kernel

# A column counts as collinear when the others leave less than this share of its sum of squares.
COLLINEAR = 1e-12


@kernel
def inverse_root(matrix: Floats, root: Floats, tolerance: float) -> int:
    """Fill `root` with the upper triangular T for which T'AT = I, so that A⁻¹ = TT'.

    Reads the leading block of A that has T's size. Returns the first column whose pivot is at most
    `tolerance` times its diagonal, or -1. log|A| is -2 Σ log Tⱼⱼ.
    """
    size = root.shape[0]
    for j in range(size):
        # Row j of the Cholesky factor is parked in the lower triangle while column j of T is formed.
        pivot = matrix[j, j]
        for k in range(j):
            value = 0.0
            for i in range(k + 1):
                value += root[i, k] * matrix[i, j]
            root[j, k] = value
            pivot -= value * value
        if not pivot > tolerance * matrix[j, j]:
            return j
        root[j, j] = 1.0 / math.sqrt(pivot)
        for i in range(j):
            value = 0.0
            for k in range(i, j):
                value += root[i, k] * root[j, k]
            root[i, j] = -value * root[j, j]
        for k in range(j):
            root[j, k] = 0.0
    return -1


@kernel
def solve_with_root(root: Floats, right: Floats, solution: Floats) -> None:
    """Fill `solution` with A⁻¹b = TT'b, for the T of `inverse_root`. Reads the leading entries of b."""
    size = root.shape[0]
    for j in range(size):
        solution[j] = 0.0
    for j in range(size):
        value = 0.0
        for i in range(j + 1):
            value += root[i, j] * right[i]
        for i in range(j + 1):
            solution[i] += root[i, j] * value


@kernel
def weighted_cross(columns: Floats, weights: Floats, cross: Floats) -> None:
    """Fill `cross` with X'WX."""
    for j in range(columns.shape[0]):
        for k in range(j + 1):
            total = 0.0
            for i in range(columns.shape[1]):
                total += weights[i] * columns[j, i] * columns[k, i]
            cross[j, k] = total
            cross[k, j] = total


def whitening(cross: Floats) -> tuple[Floats, int]:
    """`inverse_root` of a cross-product matrix, and its first collinear column or -1."""
    root = np.zeros(cross.shape)
    return root, inverse_root(np.ascontiguousarray(cross), root, COLLINEAR)


def centred_cross(columns: Floats, rows: Mask, constant: Mask) -> tuple[Floats, Floats, int]:
    """The centre, the cross-products about it and the count of the chosen `rows`.

    The `constant` columns are not centred; if there are none, nothing is.
    """
    count = int(np.count_nonzero(rows))
    weights = rows.astype(np.float64)
    centre = np.zeros(len(columns))
    if count and constant.any():
        centre = np.where(constant, 0.0, np.einsum("ji,i->j", columns, weights) / count)
    cross = np.empty((len(columns), len(columns)))
    weighted_cross(columns - centre[:, None], weights, cross)
    return centre, cross, count


def rotate(columns: Floats, centre: Floats, root: Floats) -> Floats:
    """(X - centre) T for an upper triangular T, by column."""
    rotated = np.zeros(columns.shape)
    fill_rotated(columns, centre, root, rotated)
    return rotated


@kernel
def fill_rotated(columns: Floats, centre: Floats, root: Floats, rotated: Floats) -> None:
    """Add (X - centre) T to `rotated`."""
    for j in range(columns.shape[0]):
        for k in range(j + 1):
            factor, shift = root[k, j], centre[k]
            for i in range(columns.shape[1]):
                rotated[j, i] += factor * (columns[k, i] - shift)
