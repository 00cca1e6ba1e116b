"""A group-by on one integer code: number the distinct codes, then fold columns by those numbers."""

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Fibonacci hashing.


@kernel
def number_codes(
    codes: Ints, start: int, table: Ints, bits: int, known: int, group: Ints, first: Ints
) -> tuple[int, int]:
    """Number `codes` (none negative) from row `start`, until the end or until the table is half full.

    `table` has 2^bits slots of a code (-1 if free) and its number; `known` numbers are in use. Fills each
    row's `group` and each group's `first` row. Returns the next row and the new count of numbers.
    """
    mask, shift = (1 << bits) - 1, np.uint64(64 - bits)
    for row in range(start, len(codes)):
        code = codes[row]
        slot = np.int64((np.uint64(code) * _GOLDEN) >> shift)
        while table[slot, 0] != code and table[slot, 0] >= 0:
            slot = (slot + 1) & mask
        if table[slot, 0] < 0:
            if 2 * known > mask:
                return row, known
            table[slot, 0], table[slot, 1], first[known] = code, known, row
            known += 1
        group[row] = table[slot, 1]
    return len(codes), known


def numbered(codes: Ints) -> tuple[Ints, Ints]:
    """Each row's group, in order of first appearance, and each group's first row."""
    group, first = np.empty(len(codes), np.int64), np.empty(len(codes), np.int64)
    row, known, bits = 0, 0, 14
    while row < len(codes):
        table = np.full((1 << bits, 2), -1, np.int64)
        # Entering the known codes in their own order gives them their numbers again.
        number_codes(
            codes[first[:known]], 0, table, bits, 0, np.empty(known, np.int64), np.empty(known, np.int64)
        )
        row, known = number_codes(codes, row, table, bits, known, group, first)
        bits += 2
    return group, first[:known]


@kernel
def add(group: Ints, values: Floats, totals: Floats) -> None:
    for row in range(len(group)):
        totals[group[row]] += values[row]


@kernel
def keep_extreme(group: Ints, values: Floats, sign: float, found: Floats) -> None:
    """Each group's greatest value, or its least if `sign` is -1, skipping NaN. `found` starts at NaN."""
    for row in range(len(group)):
        value, best = values[row], found[group[row]]
        found[group[row]] = value if (sign * value > sign * best) | (best != best) else best
