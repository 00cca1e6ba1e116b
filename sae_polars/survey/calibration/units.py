"""Blocks of sample units, and the sums over them that the solver needs. Sums of blocks add up."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.core.types import Floats, Ints
from sae_polars.survey.calibration.distance import Distance

Matrix: TypeAlias = Any
"""A NumPy array, or a SciPy sparse array where that would be large."""

MOST_DENSE_TARGETS = 400
_MOST_DENSE_VALUES = 200_000
# Short sums keep rounding error far below the solver's tolerance, and their terms in the processor's cache.
_BLOCK = 32_768
_BINS = 200


def variables(codes: Ints, numbers: Floats, width: int) -> Matrix:
    """One row a unit: a 1 in each column that `codes` lists, and `numbers` in the last columns."""
    count, first = len(codes), width - numbers.shape[1]
    if width <= MOST_DENSE_TARGETS and count * width <= _MOST_DENSE_VALUES:
        dense = np.zeros((count, width))
        dense[np.arange(count)[:, None], codes] = 1.0
        dense[:, first:] = numbers
        return dense
    columns = np.hstack([codes, np.broadcast_to(np.arange(first, width), numbers.shape)])
    values = np.hstack([np.ones(codes.shape), numbers])
    starts = np.arange(count + 1) * columns.shape[1]
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(count, width))


def averaged(matrix: Matrix, group: Ints, weights: Floats) -> Matrix:
    """The weighted mean of the rows of each group. Groups are numbered from zero, without gaps."""
    share = weights / np.bincount(group, weights)[group]
    return scipy.sparse.csr_array((share, (group, np.arange(len(group))))) @ matrix


@dataclass(frozen=True, eq=False)
class Units:
    """Rows, cells or households: whatever shares one weight ratio.

    `weights` has a row for the base weight and one for each replicate. `rows` counts each unit's sample rows
    with a positive base weight, and `squares` sums their squared base weights.
    """

    matrix: Matrix
    weights: Floats
    rows: Floats
    squares: Floats

    def blocks(self) -> Iterator["Units"]:
        if len(self.rows) <= _BLOCK:
            yield self
            return
        for start in range(0, len(self.rows), _BLOCK):
            part = slice(start, start + _BLOCK)
            yield Units(self.matrix[part], self.weights[:, part], self.rows[part], self.squares[part])

    def cross(self, weights: Floats) -> Matrix:
        """X'WX."""
        matrix, width = self.matrix, self.matrix.shape[1]
        if isinstance(matrix, np.ndarray):
            return (matrix.T * weights) @ matrix
        if width > MOST_DENSE_TARGETS:
            return matrix.T @ (scipy.sparse.diags_array(weights) @ matrix)
        half = np.zeros((width, width))
        kernels.calibration.sparse_cross(*self._structure, matrix.data, weights, half)
        return half + half.T

    @cached_property
    def _structure(self) -> tuple[Ints, Ints]:
        return np.asarray(self.matrix.indptr, np.int64), np.asarray(self.matrix.indices, np.int64)


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums at given multipliers λ, with u = x'λ.

    `integral` is Σ d ∫F(u); its gradient in λ is `totals`, and its Hessian `curvature`. `size` is the sum of
    the new weights. `rise` and `fall` sum the positive and the negative d·u; `least` and `most` bound u.
    """

    integral: float
    totals: Floats
    curvature: Matrix
    size: float
    rise: float
    fall: float
    least: float
    most: float
    negative_rows: float
    vanished_rows: float

    @classmethod
    def of(cls, distance: Distance, column: int, multipliers: Floats, tiny: float, units: Units) -> "Moments":
        """For one `column` of weights. A ratio smaller than `tiny` counts as vanished."""
        base = units.weights[column]
        u = units.matrix @ multipliers
        ratio, slope, integral = distance.at(u)
        weights, pull, used = base * ratio, base * u, u[base != 0]
        low = ratio.min() < tiny
        return cls(
            integral=float((base * integral).sum()),
            totals=weights @ units.matrix,
            curvature=units.cross(base * slope),
            size=float(weights.sum()),
            rise=float(np.maximum(pull, 0.0).sum()),
            fall=float(np.minimum(pull, 0.0).sum()),
            least=float(used.min(initial=np.inf)),
            most=float(used.max(initial=-np.inf)),
            negative_rows=float(units.rows[ratio <= -tiny].sum()) if low else 0.0,
            vanished_rows=float(units.rows[np.abs(ratio) < tiny].sum()) if low else 0.0,
        )

    def __add__(self, other: "Moments") -> "Moments":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items() if name not in _ENDS}
        return Moments(**sums, least=min(self.least, other.least), most=max(self.most, other.most))


_ENDS = ("least", "most")


@dataclass(frozen=True, eq=False)
class Spread:
    """The weight ratios in equal bins (rows, and their sum of ratios), and Σ w² before and after."""

    counts: Floats
    ratios: Floats
    squares: Floats

    @classmethod
    def of(cls, distance: Distance, multipliers: Floats, low: float, high: float, units: Units) -> "Spread":
        ratio = distance.at(units.matrix @ multipliers)[0]
        # Bins are centred on the two ends, and ratios that differ only by rounding share one.
        step = max(high - low, 1e-9 * abs(high), 1e-300) / (_BINS - 1)
        place = np.rint((np.clip(ratio, low, high) - low) / step).astype(np.int64)
        return cls(
            np.bincount(place, units.rows, _BINS).astype(np.float64),
            np.bincount(place, units.rows * ratio, _BINS).astype(np.float64),
            np.array([units.squares.sum(), (units.squares * ratio**2).sum()]),
        )

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.counts + other.counts, self.ratios + other.ratios, self.squares + other.squares)
