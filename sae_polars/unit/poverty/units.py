"""A batch of census rows as arrays, and their x'β."""

from dataclasses import dataclass

import numpy as np

from sae_polars import kernels
from sae_polars.core.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Units:
    """Census rows sorted by cell: cell `cells[i]` holds those from `starts[i]` to `starts[i + 1]`.

    `numeric` and `codes` hold the covariates by column. A missing `count` or `size` is 1 in every row.
    """

    cells: Ints
    starts: Ints
    numeric: Floats
    codes: Ints
    count: Floats | None
    size: Floats | None

    def __len__(self) -> int:
        return int(self.starts[-1])

    def spread(self, values: Ints) -> Ints:
        """One value a cell, repeated for each of its rows."""
        return np.repeat(values, np.diff(self.starts))

    def between(self, first: int, last: int) -> "Units":
        """A copy of a stretch of rows."""
        low, high = np.searchsorted(self.starts, first, "right") - 1, np.searchsorted(self.starts, last)
        starts = np.clip(self.starts[low : high + 1], first, last) - first
        return self._take(self.cells[low:high], starts, slice(first, last))

    def of_cells(self, cells: Ints) -> "Units":
        """A copy of the rows of some of the cells, given in rising order."""
        index = np.searchsorted(self.cells, cells)
        lengths = self.starts[index + 1] - self.starts[index]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        rows = np.repeat(self.starts[index] - starts[:-1], lengths) + np.arange(starts[-1])
        return self._take(cells, starts, rows)

    def _take(self, cells: Ints, starts: Ints, rows: slice | Ints) -> "Units":
        count, size = (None if item is None else item[rows] for item in (self.count, self.size))
        numeric, codes = (
            np.ascontiguousarray(self.numeric[:, rows]),
            np.ascontiguousarray(self.codes[:, rows]),
        )
        return Units(cells, starts, numeric, codes, count, size)


@dataclass(frozen=True, eq=False)
class Linear:
    """x'β for census rows, without a column for each level. `effects` follows the codes of `Layout`."""

    constant: float
    centre: Floats
    slopes: Floats
    effects: Floats

    def apply(self, units: Units) -> Floats:
        eta = np.full(len(units), self.constant)
        kernels.census.add_linear(units.numeric, self.centre, self.slopes, units.codes, self.effects, eta)
        return eta


@dataclass(frozen=True, eq=False)
class Translation:
    """Takes coefficients of a sample's basis to a `Linear` on the census.

    `numeric` and `coded` are columns of the model matrix; a level without a column has -1.
    """

    transform: Floats
    centre: Floats
    numeric: Ints
    coded: Ints
    intercept: bool

    def linear(self, beta: Floats) -> Linear:
        raw = self.transform @ beta
        effects = np.append(raw, 0.0)[self.coded]
        constant = self.intercept * raw[0] - np.delete(raw * self.centre, self.numeric).sum()
        return Linear(float(constant), self.centre[self.numeric], raw[self.numeric], effects)
