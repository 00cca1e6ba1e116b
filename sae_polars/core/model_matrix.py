"""From covariates to a well-conditioned model matrix, and from its coefficients back."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.terms import Term, terms
from sae_polars.core.types import Columns, Floats, Mask

INTERCEPT = "intercept"
MOST_COEFFICIENTS = 2_000


def covariates(x: Columns | None, schema: Mapping[str, pl.DataType], intercept: bool) -> tuple[Term, ...]:
    """Bind `x=`."""
    found = terms(x, schema, "x", text=True)
    if not isinstance(intercept, bool | np.bool_):
        raise ArgumentError(f"intercept={intercept!r} must be True or False.")
    if intercept and any(item.name == INTERCEPT for item in found):
        raise ArgumentError(f"x= has a column named {INTERCEPT!r}. Rename it, or pass intercept=False.")
    if not found and not intercept:
        raise ArgumentError("With intercept=False the model needs at least one covariate in x=.")
    return found


def dummy_name(name: str, level: str) -> str:
    """The name of one level's indicator, in coefficients and in population tables."""
    return f"{name}={level}"


@dataclass(frozen=True, eq=False)
class Coding:
    """Which columns the model matrix has. Learnt from the sample, then applied alike to every table.

    A categorical term drops its first level, except the first such term of a model without intercept.
    Booleans count as 0 and 1.
    """

    terms: tuple[Term, ...]
    levels: Mapping[str, tuple[str, ...]]
    intercept: bool

    def __post_init__(self) -> None:
        if len(self.columns) > MOST_COEFFICIENTS:
            sizes = [f"{name} ({len(levels):,} levels)" for name, levels in self.levels.items()]
            raise DataError(
                f"The model would have {len(self.columns):,} coefficients; the limit is "
                f"{MOST_COEFFICIENTS:,}. Group the levels of {listing(sizes)}, or cast a number read as text."
            )

    @classmethod
    def learn(cls, found: Sequence[Term], intercept: bool, seen: Mapping[str, Iterable[str]]) -> "Coding":
        """`seen` gives, for each categorical term, the levels in the rows to be fitted."""
        levels = {item.name: tuple(sorted(set(seen[item.name]))) for item in found if item.categorical}
        return cls(tuple(found), levels, intercept)

    @cached_property
    def columns(self) -> tuple[tuple[Term | None, str | None], ...]:
        """The term and level of each column; the intercept has neither."""
        found: list[tuple[Term | None, str | None]] = [(None, None)] if self.intercept else []
        spanned = self.intercept
        for item in self.terms:
            if item.categorical:
                found += [(item, level) for level in self.levels[item.name][int(spanned) :]]
                spanned = True
            else:
                found.append((item, None))
        return tuple(found)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            INTERCEPT if item is None else item.name if level is None else dummy_name(item.name, level)
            for item, level in self.columns
        )

    @cached_property
    def constant(self) -> Mask:
        """The columns that add up to one in every row: the intercept, or one term's full set of levels."""
        first = None if self.intercept else next((item for item in self.terms if item.categorical), False)
        return np.array([item is first for item, _ in self.columns], bool)

    def exprs(self) -> list[pl.Expr]:
        """One Float64 expression a column, for lazy aggregation. Unknown levels must be checked apart."""
        return [
            pl.lit(1.0)
            if item is None
            else item.expr
            if level is None
            else (item.expr == level).cast(pl.Float64)
            for item, level in self.columns
        ]

    def require_known(self, name: str, levels: Iterable[str], table: str) -> None:
        """Refuse levels that the fitted rows did not have."""
        unknown = sorted(set(levels) - set(self.levels[name]))
        if unknown:
            raise DataError(
                f"Covariate {name!r} has {counted(len(unknown), 'level')} in {table} that the sample lacks: "
                f"{listing(unknown)}. No effect can be estimated there; merge with another level."
            )

    def matrix(self, rows: pl.DataFrame, table: str = "the frame") -> Floats:
        """The raw matrix, one row a row, with each column contiguous. Nulls become NaN."""
        values = {item.name: item.read(rows) for item in self.terms}
        for name in self.levels:
            values[name] = values[name].cast(pl.String)
            self.require_known(name, values[name].drop_nulls().unique(), table)
        matrix = np.empty((rows.height, len(self.columns)), order="F")
        for index, (item, level) in enumerate(self.columns):
            if item is None:
                matrix[:, index] = 1.0
            else:
                column = values[item.name] if level is None else values[item.name] == level
                matrix[:, index] = (
                    column if column.dtype == pl.Float64 else column.cast(pl.Float64)
                ).to_numpy()
        return matrix


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Regression coefficients on the user's scale."""

    names: tuple[str, ...]
    values: Floats
    covariance: Floats | None = None

    def frame(self) -> pl.DataFrame:
        se = np.full(len(self.names), np.nan)
        if self.covariance is not None:
            se = np.sqrt(np.maximum(np.diag(self.covariance), 0.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(se > 0, self.values / se, np.nan)
        columns = {"term": list(self.names), "estimate": self.values, "se": se, "z": z}
        columns["p_value"] = np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])
        return pl.DataFrame(columns, schema=COEFFICIENT_SCHEMA, nan_to_null=True)


COEFFICIENT_SCHEMA = pl.Schema(
    {"term": pl.String, "estimate": pl.Float64, "se": pl.Float64, "z": pl.Float64, "p_value": pl.Float64}
)


@dataclass(frozen=True, eq=False)
class Basis:
    """The change of variables Z = (X - centre) T that makes the fitted rows' columns orthonormal.

    Kernels only ever see Z, so covariates near 1e9 or nearly collinear cost them no accuracy.
    """

    coding: Coding
    centre: Floats
    transform: Floats

    @classmethod
    def from_rows(cls, coding: Coding, matrix: Floats, fitted: Mask, noun: str = "sampled area") -> "Basis":
        """The basis of the `fitted` rows of a raw matrix."""
        centre, cross, count = kernels.linalg.centred_cross(by_column(matrix), fitted, coding.constant)
        return cls.from_moments(coding, centre, cross, count, noun)

    @classmethod
    def from_moments(
        cls, coding: Coding, centre: Floats, cross: Floats, count: int, noun: str = "sampled row"
    ) -> "Basis":
        """The basis for `cross` = (X - centre)'(X - centre) over `count` rows.

        `centre` is zero in the constant columns, and everywhere if the model has none.
        """
        names = coding.names
        if count <= len(names):
            raise DataError(
                f"The model has {counted(len(names), 'coefficient')} ({listing(names)}) but only "
                f"{counted(count, noun)}. It needs more of them than coefficients: use fewer covariates."
            )
        transform, dependent = kernels.linalg.whitening(cross)
        if dependent >= 0:
            raise DataError(_collinearity(names, cross, dependent, noun))
        return cls(coding, centre, transform)

    def apply(self, matrix: Floats) -> Floats:
        """Z for rows of the raw matrix, or for means of such rows. Each column is contiguous."""
        return kernels.linalg.rotate(by_column(matrix), self.centre, self.transform).T

    @cached_property
    def back(self) -> Floats:
        """The matrix B with Z = X B, which takes coefficients of Z to coefficients of X."""
        return self.transform - np.outer(self.coding.constant, self.centre @ self.transform)

    def coefficients(self, values: Floats, covariance: Floats | None = None) -> Coefficients:
        """Coefficients of Z, and their covariance, on the user's scale."""
        back = self.back
        return Coefficients(
            self.coding.names, back @ values, None if covariance is None else back @ covariance @ back.T
        )


def by_column(matrix: Floats) -> Floats:
    """The transpose in C order, as kernels take a model matrix. No copy if the columns are contiguous."""
    return np.ascontiguousarray(matrix.T)


def _collinearity(names: Sequence[str], cross: Floats, dependent: int, noun: str) -> str:
    size = np.sqrt(np.diag(cross))
    partners: list[str] = []
    if dependent and size[dependent] > 0:
        scaled = (
            cross[: dependent + 1, : dependent + 1] / np.outer(size, size)[: dependent + 1, : dependent + 1]
        )
        loadings = np.linalg.solve(scaled[:-1, :-1], scaled[:-1, -1])
        partners = [name for name, value in zip(names, loadings, strict=False) if abs(value) > 1e-4]
    if not partners or partners == [INTERCEPT]:
        return f"Covariate {names[dependent]!r} is constant in the {noun}s, so it is collinear. Drop it."
    return f"Covariate {names[dependent]!r} is collinear with {listing(partners)} in the {noun}s. Drop one."
