"""Arithmetic within runs of rows, so that an estimator written once fits one group or a thousand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sae_polars import kernels
from sae_polars.core.errors import SaeWarning, warn
from sae_polars.core.groups import Groups
from sae_polars.core.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Segments:
    """Consecutive runs of `sizes` rows, which stand for `groups` in warnings.

    What belongs to segments has them on its first axis. Model matrices are passed by column. A single
    segment needs no kernel: its products are NumPy's.
    """

    sizes: Ints
    groups: Groups | None = None

    @classmethod
    def whole(cls, rows: int) -> "Segments":
        return cls(np.array([rows]))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def bounds(self) -> Ints:
        return np.concatenate([[0], self.sizes.cumsum()])

    def keep(self, rows: Mask) -> "Segments":
        """The same segments with only some of their rows."""
        return Segments(self.count(rows), self.groups)

    def select(self, chosen: Mask) -> tuple["Segments", Ints]:
        """Only some of the segments, and their rows."""
        return Segments(self.sizes[chosen]), np.flatnonzero(chosen.repeat(self.sizes))

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each segment's value for its rows. That of a single segment is left to broadcast."""
        return values if self.sizes.size == 1 else values.repeat(self.sizes)

    def count(self, rows: Mask) -> Ints:
        if self.sizes.size == 1:
            return np.array([np.count_nonzero(rows)])
        return np.diff(np.searchsorted(np.flatnonzero(rows), self.bounds))

    def sum(self, values: Floats) -> Floats:
        return self._reduce(np.add, values, 0.0)

    def least(self, values: Floats) -> Floats:
        return self._reduce(np.minimum, values, np.inf)

    def most(self, values: Floats) -> Floats:
        return self._reduce(np.maximum, values, -np.inf)

    def median(self, values: Floats) -> Floats:
        """Zero for an empty segment."""
        found = np.zeros(len(self))
        for index, (start, size) in enumerate(zip(self.bounds.tolist(), self.sizes.tolist(), strict=False)):
            if size:
                ordered = np.sort(values[start : start + size])
                found[index] = (ordered[(size - 1) // 2] + ordered[size // 2]) / 2
        return found

    def inner(self, left: Floats, right: Floats) -> Floats:
        """L'R for each segment."""
        if self.sizes.size == 1:
            return (left @ right.T)[None]
        found = np.empty((len(self), len(left), len(right)))
        kernels.segments.fill_inner(_plain(left), _plain(right), self.bounds, found)
        return found

    def project(self, columns: Floats, values: Floats) -> Floats:
        """X'v for each segment."""
        if self.sizes.size == 1:
            return (columns @ values)[None]
        return self.inner(columns, values[None])[:, :, 0]

    def product(self, columns: Floats, matrices: Floats) -> Floats:
        """X M, with each segment's own M."""
        if self.sizes.size == 1:
            return np.asarray(matrices[0].T @ columns)
        found = np.zeros((matrices.shape[2], columns.shape[1]))
        kernels.segments.add_product(_plain(columns), _plain(matrices), self.bounds, found)
        return found

    def combine(self, columns: Floats, coefficients: Floats) -> Floats:
        """X b, with each segment's own b."""
        if self.sizes.size == 1:
            return np.asarray(coefficients[0].dot(columns))
        return np.asarray(self.product(columns, coefficients[:, :, None])[0])

    def warn(self, chosen: Mask, message: str, category: type[SaeWarning] = SaeWarning) -> None:
        """Warn of some segments, if there are any."""
        if not chosen.any():
            return
        if self.groups is None:
            warn(message, category)
        else:
            self.groups.warn(np.flatnonzero(chosen).tolist(), message, category)

    def _reduce(self, function: np.ufunc, values: Floats, empty: float) -> Floats:
        if self.sizes.size == 1:
            return np.asarray(function.reduce(values, initial=empty, keepdims=True))
        found, filled = np.full(len(self), empty), self.sizes > 0
        found[filled] = function.reduceat(values, self.bounds[:-1][filled])
        return found


def _plain(values: Floats) -> Floats:
    return np.require(values, np.float64, ("C", "W"))
