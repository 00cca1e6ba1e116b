"""Iterative proportional fitting on a list of cells.

The cells of all margins are numbered in one run, margin j from `starts[j]`. `codes[j, i]` is the number of
the cell of margin j that holds table cell i, whose fitted value is counts[i] · Πⱼ factors[codes[j, i]].
"""

import numpy as np
from numpy.typing import NDArray

from sae_polars.kernels.compiler import Floats, Ints, kernel

Codes = NDArray[np.int32]


@kernel
def sweep(
    counts: Floats, codes: Codes, starts: Ints, targets: Floats, factors: Floats, gaps: Floats
) -> float:
    """Scale to each margin in turn. Fills `gaps` with fitted/target - 1 as found, and returns the largest."""
    largest = 0.0
    for j in range(codes.shape[0]):
        for cell in range(starts[j], starts[j + 1]):
            gaps[cell] = 0.0
        for i in range(codes.shape[1]):
            value = counts[i]
            for k in range(codes.shape[0]):
                if k != j:
                    value *= factors[np.uint32(codes[k, i])]
            gaps[np.uint32(codes[j, i])] += value
        for cell in range(starts[j], starts[j + 1]):
            total = gaps[cell]
            if targets[cell] == 0.0:
                factors[cell], gaps[cell] = 0.0, 0.0
            elif total > 0.0:
                gaps[cell] = factors[cell] * total / targets[cell] - 1.0
                factors[cell] = targets[cell] / total
            else:
                gaps[cell] = -1.0
            if not abs(gaps[cell]) <= largest:
                largest = abs(gaps[cell]) if abs(gaps[cell]) < np.inf else np.inf
    return largest


@kernel
def fill(counts: Floats, codes: Codes, factors: Floats, fitted: Floats) -> None:
    """Fill `fitted` with each table cell's value."""
    for i in range(codes.shape[1]):
        value = counts[i]
        for k in range(codes.shape[0]):
            value *= factors[np.uint32(codes[k, i])]
        fitted[i] = value


@kernel
def link(counts: Floats, one: Codes, other: Codes, block: Ints) -> None:
    """Give the same `block` to margin cells that a chain of positive table cells joins (union-find).

    `block` comes in as 0, 1, 2, … and leaves as the least cell number of each block.
    """
    for i in range(counts.shape[0]):
        if counts[i] > 0.0:
            left, right = np.int64(one[i]), np.int64(other[i])
            while block[left] != left:
                block[left] = block[block[left]]
                left = block[left]
            while block[right] != right:
                block[right] = block[block[right]]
                right = block[right]
            block[max(left, right)] = min(left, right)
    for cell in range(block.shape[0]):
        block[cell] = block[block[cell]]
