"""Matrix products within each segment of rows. Segment g is rows `bounds[g]` to `bounds[g + 1]`.

Matrices are passed by column. Rows are counted unsigned, which lets the inner loops vectorise.
"""

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel
from sae_polars.kernels.linalg import COLLINEAR, inverse_root


@kernel
def fill_inner(left: Floats, right: Floats, bounds: Ints, found: Floats) -> None:
    """Fill `found[g]` with L'R over the rows of segment g."""
    for g in range(found.shape[0]):
        start, end = np.uint64(bounds[g]), np.uint64(bounds[g + 1])
        for j in range(left.shape[0]):
            for k in range(right.shape[0]):
                total = 0.0
                for i in range(start, end):
                    total += left[j, i] * right[k, i]
                found[g, j, k] = total


@kernel
def add_product(columns: Floats, matrices: Floats, bounds: Ints, found: Floats) -> None:
    """Add X `matrices[g]` to the rows of segment g of `found`."""
    for g in range(matrices.shape[0]):
        start, end = np.uint64(bounds[g]), np.uint64(bounds[g + 1])
        for k in range(found.shape[0]):
            for j in range(columns.shape[0]):
                factor = matrices[g, j, k]
                for i in range(start, end):
                    found[k, i] += factor * columns[j, i]


@kernel
def fill_roots(crosses: Floats, roots: Floats) -> bool:
    """`inverse_root` of each matrix; False if any has a collinear column."""
    sound = True
    for g in range(crosses.shape[0]):
        sound = sound and inverse_root(crosses[g], roots[g], COLLINEAR) < 0
    return sound
