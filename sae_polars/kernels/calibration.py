"""Cross-products of the sparse matrix of calibration variables."""

from sae_polars.kernels.compiler import Floats, Ints, kernel


@kernel
def sparse_cross(starts: Ints, columns: Ints, values: Floats, weights: Floats, half: Floats) -> None:
    """Add to `half` the matrix A for which A + A' = X'WX, with X in compressed sparse rows."""
    for row in range(len(weights)):
        for one in range(starts[row], starts[row + 1]):
            weighted = weights[row] * values[one]
            line = columns[one]
            half[line, line] += 0.5 * weighted * values[one]
            for other in range(starts[row], one):
                half[line, columns[other]] += weighted * values[other]
