"""Sums over rows for the variance after calibration.

A row's calibration vector x is sparse: term t puts `values[t, i]` in column `columns[t, i]`.
"""

from sae_polars.kernels.compiler import Floats, Ints, kernel


@kernel
def add_cross(owner: Ints, weights: Floats, columns: Ints, values: Floats, cross: Floats) -> None:
    """Add weight · x x' to the matrix of each row's owner."""
    for s in range(columns.shape[0]):
        for t in range(columns.shape[0]):
            for i in range(len(owner)):
                cross[owner[i], columns[s, i], columns[t, i]] += weights[i] * values[s, i] * values[t, i]


@kernel
def add_vectors(owner: Ints, weights: Floats, columns: Ints, values: Floats, totals: Floats) -> None:
    """Add weight · x to the vector of each row's owner."""
    for i in range(len(owner)):
        for t in range(columns.shape[0]):
            totals[owner[i], columns[t, i]] += weights[i] * values[t, i]


@kernel
def add_rows(owner: Ints, weights: Floats, source: Ints, table: Floats, totals: Floats) -> None:
    """Add weight · table[source] to the vector of each row's owner."""
    for i in range(len(owner)):
        for j in range(table.shape[1]):
            totals[owner[i], j] += weights[i] * table[source[i], j]
