"""A group-by on one integer code: number the distinct codes, then fold columns by those numbers."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sae_polars.kernels.compiler import Floats, Ints, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Fibonacci hashing.


Groups: TypeAlias = NDArray[np.int32]


@kernel
def append_key(codes: Ints, key: Ints, low: int, span: int) -> None:
    """Make `key`, which has `span` values from `low`, the last digit of each code."""
    for row in range(len(codes)):
        codes[row] = codes[row] * span + (key[row] - low)


@kernel
def _number(
    codes: Ints, start: int, table: Groups, bits: int, known: int, group: Groups, distinct: Ints, first: Ints
) -> tuple[int, int]:
    """Number `codes` from row `start`, until the end or until the table is a quarter full.

    `table` has 2^bits slots of a number, or -1; `known` numbers are in use. Fills each row's `group`, and
    each group's code and `first` row. Returns the next row and the new count of numbers.
    """
    mask, shift = (1 << bits) - 1, np.uint64(64 - bits)
    for row in range(start, len(codes)):
        code = codes[row]
        slot = np.int64((np.uint64(code) * _GOLDEN) >> shift)
        while table[slot] >= 0 and distinct[table[slot]] != code:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            if 4 * known > mask:
                return row, known
            table[slot], distinct[known], first[known] = known, code, row
            known += 1
        group[row] = table[slot]
    return len(codes), known


def numbered(codes: Ints) -> tuple[Groups, Ints]:
    """Each row's group, in order of first appearance, and each group's first row."""
    group, (distinct, first) = np.empty(len(codes), np.int32), np.empty((2, len(codes)), np.int64)
    row, known, bits = 0, 0, 18
    while row < len(codes):
        table = np.full(1 << bits, -1, np.int32)
        # Entering the known codes in their own order gives them their numbers again.
        spare = np.empty(known, np.int64)
        _number(distinct[:known], 0, table, bits, 0, np.empty(known, np.int32), distinct, spare)
        row, known = _number(codes, row, table, bits, known, group, distinct, first)
        bits += 2
    return group, first[:known]


@kernel
def add(group: Groups, values: Floats, totals: Floats) -> None:
    for row in range(len(group)):
        totals[group[row]] += values[row]


@kernel
def keep_extreme(group: Groups, values: Floats, sign: float, found: Floats) -> None:
    """Each group's greatest value, or its least if `sign` is -1, skipping NaN. `found` starts at NaN."""
    for row in range(len(group)):
        value, best = values[row], found[group[row]]
        found[group[row]] = value if (sign * value > sign * best) | (best != best) else best


@kernel
def count(group: Groups, counts: Ints) -> None:
    for row in range(len(group)):
        counts[group[row]] += 1
