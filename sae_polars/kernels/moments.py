"""Weighted sums and cross-products of unit rows by cell.

Each numeric value is measured from the first one seen in its cell, so nothing large is ever squared.
Indicator columns are given by their position, so a row costs the same however many levels there are.
"""

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel


@kernel
def accumulate(
    values: Floats,
    indicators: Ints,
    weights: Floats,
    cell: Ints,
    pool: Ints,
    origin: Floats,
    sums: Floats,
    cross: Floats,
    by_cell: Floats,
) -> None:
    """Add a batch, whose `values` and `indicators` are by column. Rows of weight zero are passed over.

    Column 0 of `sums` is the cell's weight and `values[j]` is column j + 1. `cross[pool[cell]]` gains each
    product of two columns once, on either side of its diagonal. `by_cell[cell, j]` gains the products of
    `values[j]` with every column.
    """
    numeric, factors = values.shape[0], indicators.shape[0]
    row = np.empty(numeric)
    for i in range(len(cell)):
        weight, at = weights[i], cell[i]
        if weight == 0.0:
            continue
        if sums[at, 0] == 0.0:
            for j in range(numeric):
                origin[at, j] = values[j, i]
        sums[at, 0] += weight
        shared = pool[at]
        for j in range(numeric):
            row[j] = values[j, i] - origin[at, j]
        for j in range(numeric):
            weighted = weight * row[j]
            sums[at, j + 1] += weighted
            for k in range(j + 1):
                cross[shared, j + 1, k + 1] += weighted * row[k]
        for j in range(factors):
            column = indicators[j, i]
            sums[at, column] += weight
            for k in range(numeric):
                cross[shared, column, k + 1] += weight * row[k]
            for k in range(j + 1):
                cross[shared, column, indicators[k, i]] += weight
        for j in range(by_cell.shape[1]):
            weighted = weight * row[j]
            for k in range(numeric):
                by_cell[at, j, k + 1] += weighted * row[k]
            for k in range(factors):
                by_cell[at, j, indicators[k, i]] += weighted


@kernel
def add_products(rows: Floats, weights: Floats, pool: Ints, cross: Floats) -> None:
    """Add w·xx' of each row to `cross[pool]`."""
    for i in range(rows.shape[0]):
        shared = pool[i]
        for j in range(rows.shape[1]):
            weighted = weights[i] * rows[i, j]
            if weighted != 0.0:
                for k in range(rows.shape[1]):
                    cross[shared, j, k] += weighted * rows[i, k]
