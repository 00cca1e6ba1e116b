"""Survey-weighted regressions, one for each block of the sample, from one pass over its rows.

A *pool* is the part of an `over` group that shares its coefficients: all of it, a region, or a domain. A
*block* is one post-stratum of a pool, and a *cell* is a domain's part of a block.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError, counted, listing
from sae_polars.core.model_matrix import Basis, Coding
from sae_polars.core.reduction import Reduction, reduce_rows
from sae_polars.core.terms import Term, floats
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.survey.codes import numbered, representatives, summed
from sae_polars.survey.sampling import Sampling

MOST_COLUMNS = 200
MOST_NUMBERS = 200_000_000
REREAD = "The frame gave other rows when it was read again. Collect it first."
# Sums about zero are taken again about the blocks' means if centring would leave less than this of them.
_CANCELLED = 1e-4
_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Regression:
    """What is regressed on what, and where. `ratio` takes the one covariate for the residual variance."""

    y: Term
    where: Term | None
    x: tuple[Term, ...]
    intercept: bool
    scale: Term | None
    ratio: bool
    domain: tuple[str, ...]
    within: tuple[str, ...]
    poststrata: tuple[str, ...]
    by_domain: bool

    @property
    def pool(self) -> tuple[str, ...]:
        return self.domain if self.by_domain else self.within

    @property
    def kept(self) -> pl.Expr:
        return pl.lit(True) if self.where is None else (self.where.expr != 0).fill_null(False)

    @property
    def used(self) -> pl.Expr:
        return self.kept & self.y.expr.is_not_nan().fill_null(False)

    @property
    def precision(self) -> pl.Expr:
        return pl.lit(1.0) if self.scale is None else 1 / (self.scale.expr * self.scale.expr)

    def where_used(self, value: pl.Expr) -> pl.Expr:
        return pl.when(self.used).then(value).otherwise(0.0)

    def rules(self) -> list[rules.Rule]:
        found = [
            rules.positive(item, or_zero=True) if self.ratio else rules.complete(item) for item in self.x
        ]
        return found if self.scale is None else [*found, rules.positive(self.scale)]


@dataclass(frozen=True, eq=False)
class Source:
    """The rows, and how to read them. `keys` are a cell's columns, `over` first."""

    rows: pl.LazyFrame
    sampling: Sampling
    over: tuple[str, ...]
    keys: tuple[str, ...]
    executor: Executor | None

    def with_cell_values(self, cells: pl.DataFrame, values: Mapping[str, Floats]) -> pl.LazyFrame:
        """The rows with columns that have one value a cell. Those that never vary need no join."""
        varying = {name: column for name, column in values.items() if np.ptp(column) > 0}
        rows = self.rows.with_columns(
            pl.lit(float(column[0])).alias(name) for name, column in values.items() if name not in varying
        )
        if not varying:
            return rows
        lookup = cells.select(self.keys).hstack(pl.DataFrame(varying)).lazy()
        return rows.join(lookup, on=self.keys, how="left", nulls_equal=True, maintain_order="left")


@dataclass(frozen=True, eq=False)
class Cells:
    """The sample's cells, sorted, with the number of each one's group, domain, pool and post-stratum."""

    keys: pl.DataFrame
    group: Ints
    domain: Ints
    pool: Ints
    stratum: Ints

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The counts of pools and of post-strata. Blocks are numbered through all their pairs."""
        return int(self.pool.max()) + 1, int(self.stratum.max()) + 1

    @cached_property
    def block(self) -> Ints:
        return self.pool * self.shape[1] + self.stratum


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each block's regression on z = x - `centre`. The first axis of the arrays counts the blocks.

    `inverse` is a generalised inverse of the cross-products. z'β can be estimated if `blind` z is zero.
    `totals` is Σ w z, and `spread` the root mean square of z (for a ratio, the mean).
    `by_cell` holds plain sums, one a cell.
    """

    coding: Coding
    centre: Floats
    beta: Floats
    inverse: Floats
    blind: Floats
    rank: Ints
    rows: Floats
    totals: Floats
    spread: Floats
    by_cell: Mapping[str, Floats]


def fit_blocks(
    source: Source,
    regression: Regression,
    checks: Sequence[rules.Rule],
    add_regions: Callable[[pl.DataFrame], pl.DataFrame],
) -> tuple[Cells, Blocks, Callable[[int], None]]:
    """The cells, the regressions, and a check of one group's covariates that raises if they are unsound."""
    checks = [rules.present(name, source.sampling.schema[name]) for name in source.over] + [
        rules.Rule(rule.broken & regression.kept, rule.column, rule.problem, rule.remedy)
        for rule in (
            *(rules.present(name, source.sampling.schema[name]) for name in source.keys),
            *checks,
            *regression.rules(),
        )
    ]
    sums = _Sums.read(source, regression, source.rows, None, [*checks, *source.sampling.rules()])
    keys = add_regions(sums.table.select(source.keys)[representatives(sums.cell)])
    group = numbered(keys, source.over)
    domain, pool = (numbered(keys, names, group) for names in (regression.domain, regression.pool))
    cells = Cells(keys, group, domain, pool, numbered(keys, regression.poststrata))
    coding, count = sums.coding(), cells.shape[0] * cells.shape[1]
    width = len(coding.columns)
    if width > MOST_COLUMNS or 4 * count * width**2 > MOST_NUMBERS:
        raise DataError(
            f"{counted(count, 'regression')} with {counted(width, 'coefficient')} are past the limit "
            f"({MOST_COLUMNS} coefficients, {MOST_NUMBERS * 8e-9:g} GB). Use fewer covariates or post-strata."
        )
    moments = sums.moments(coding, cells, np.zeros((count, width)))
    if moments.cancelled:
        centres = {centre_name(j): moments.centre[cells.block, j] for j in numeric_columns(coding)}
        sums = _Sums.read(source, regression, source.with_cell_values(keys, centres), list(centres), ())
        if int(sums.cell.max()) + 1 != keys.height:
            raise DataError(REREAD)
        moments = sums.moments(coding, cells, moments.centre)
    by_cell = {name: summed(sums.cell, sums[name], keys.height) for name in _PLAIN}
    blocks = moments.solve(coding, summed(cells.block, by_cell["rows"], count), by_cell, regression.ratio)
    block_group = np.repeat(group[representatives(pool)], cells.shape[1])

    def check(index: int) -> None:
        own = np.arange(*np.searchsorted(block_group, [index, index + 1]))
        own = own[blocks.rows[own] > 0]
        if not len(own):
            raise DataError("No row has an outcome and a positive weight, so there is nothing to estimate.")
        if blocks.rank[own].max() < width or blocks.rows[own].sum() <= width:
            moments.require_sound(coding, sums.coding(group[sums.cell] == index), own, blocks.rows)

    return cells, blocks, check


def centre_name(column: int) -> str:
    return f"{SCRATCH}centre_{column}"


def numeric_columns(coding: Coding) -> list[int]:
    """The columns of the model matrix that are neither the intercept nor a level's indicator."""
    return [j for j, (item, level) in enumerate(coding.columns) if item is not None and level is None]


_SUM = SCRATCH + "sum_"
_PLAIN = ("rows", "missing", "not_binary", "w0", "wy")


@dataclass(frozen=True, eq=False)
class _Sums:
    """Sums by cell and level of the categorical covariates, so that indicators cost no sums of their own.

    Variable 0 is the constant and the numeric covariates follow. With the precision o = w/scale², "a b" is
    Σ o vₐ v_b, "a y" is Σ o vₐ y, and "wa" is Σ w vₐ.
    """

    regression: Regression
    table: pl.DataFrame
    cell: Ints

    @classmethod
    def read(
        cls,
        source: Source,
        regression: Regression,
        rows: pl.LazyFrame,
        centres: Sequence[str] | None,
        checks: Sequence[rules.Rule],
    ) -> "_Sums":
        w, y, used = source.sampling.w, regression.y.expr, regression.used
        numeric = [item.expr for item in regression.x if not item.categorical]
        if centres:
            numeric = [item - pl.col(name) for item, name in zip(numeric, centres, strict=True)]
        values = [pl.lit(1.0), *numeric]
        weighted = [w if regression.ratio else w * regression.precision * item for item in values]
        sums = {
            "wy": w * y,
            "rows": (w > 0).cast(pl.Float64),
            "not_binary": (y * (1 - y) != 0).cast(pl.Float64),
        }
        for a, b in combinations_with_replacement(range(len(values)), 2):
            sums[f"{a} {b}"] = weighted[a] * values[b]
        for a, item in enumerate(values):
            sums |= {f"{a} y": weighted[a] * y, f"w{a}": w * item}
        sums = {name: regression.where_used(item) for name, item in sums.items()}
        sums["missing"] = (regression.kept & ~used & (w > 0)).cast(pl.Float64)
        levels = {
            _level(item): pl.when(used & (w > 0)).then(item.expr) for item in regression.x if item.categorical
        }
        (table,) = reduce_rows(
            rows.with_columns(**levels),
            [Reduction([*source.keys, *levels], {_SUM + name: item for name, item in sums.items()})],
            rules=checks,
            named_by=[*source.over, *regression.domain],
            executor=source.executor,
        )
        if not all(table.select(pl.col(_SUM + name).is_finite().all() for name in sums).row(0)):
            names = listing(item.name for item in regression.x)
            raise DataError(f"The outcome, the weights or {names or 'scale='} are too extreme. Rescale them.")
        return cls(regression, table, numbered(table, source.keys))

    def __getitem__(self, name: str) -> Floats:
        return floats(self.table[_SUM + name])

    def coding(self, rows: Mask | None = None) -> Coding:
        terms = self.regression.x
        seen = {item.name: self.table[_level(item)] for item in terms if item.categorical}
        found = {
            name: (text if rows is None else text.filter(rows)).drop_nulls() for name, text in seen.items()
        }
        if any(text.is_empty() for text in found.values()):
            raise DataError("No row has an outcome and a positive weight, so there is nothing to estimate.")
        return Coding.learn(terms, self.regression.intercept, {name: found[name].unique() for name in found})

    def moments(self, coding: Coding, cells: Cells, centre: Floats) -> "_Moments":
        """The blocks' cross-products about their own means, from sums that were taken about `centre`."""
        (count, width), block = centre.shape, cells.block[self.cell]
        numeric, size = numeric_columns(coding), width + 1
        # For each term, its variable and each row's column; `width` stands for the level that has none.
        places = [(a, np.full(len(block), j)) for a, j in enumerate(numeric, 1)]
        places += [(0, np.zeros(len(block), np.int64))] * coding.intercept
        for item in coding.terms:
            if item.categorical:
                own = {level: j for j, (term, level) in enumerate(coding.columns) if term is item}
                found = self.table[_level(item)].replace_strict(own, default=width, return_dtype=pl.Int64)
                places.append((0, found.fill_null(width).to_numpy()))
        cross, right, totals = np.zeros(count * size**2), np.zeros(count * size), np.zeros(count * size)
        for (a, one), (b, other) in product(places, places):
            cross += summed((block * size + one) * size + other, self[f"{min(a, b)} {max(a, b)}"], len(cross))
        for a, one in places:
            right += summed(block * size + one, self[f"{a} y"], len(right))
            totals += summed(block * size + one, self[f"w{a}"], len(right))
        cross = cross.reshape(count, size, size)[:, :width, :width]
        right, totals = (item.reshape(count, size)[:, :width] for item in (right, totals))
        weight = summed(block, self["0 0"], count)
        weight[weight == 0] = 1.0
        if not coding.constant.any():
            return _Moments(centre, cross, right, totals, weight, False)

        constant, shift = coding.constant.astype(np.float64), np.zeros((count, width))
        shift[:, numeric] = (cross @ constant)[:, numeric] / weight[:, None]
        move = np.eye(width) - shift[:, :, None] * constant
        before = np.einsum("bjj->bj", cross)
        cross, centre = move @ cross @ move.transpose(0, 2, 1), centre + shift
        after = np.einsum("bjj->bj", cross)
        several = summed(block, self["rows"], count) > 1
        varies = after > np.maximum(1e-13 * before, (1e-14 * centre) ** 2 * weight[:, None])
        return _Moments(
            centre,
            cross * varies[:, :, None] * varies[:, None, :],
            np.einsum("bij,bj->bi", move, right),
            np.einsum("bij,bj->bi", move, totals),
            weight,
            bool((after < _CANCELLED * before)[several].any()),
        )


def _level(item: Term) -> str:
    return f"{SCRATCH}level_{item.name}_"


@dataclass(frozen=True, eq=False)
class _Moments:
    centre: Floats
    cross: Floats
    right: Floats
    totals: Floats
    weight: Floats
    cancelled: bool

    def solve(self, coding: Coding, rows: Floats, by_cell: Mapping[str, Floats], ratio: bool) -> Blocks:
        mean = self.cross / self.weight[:, None, None]
        spread = np.sqrt(np.einsum("bjj->bj", mean))
        # A covariate that is constant in a block is measured against a small share of its own size.
        unit = np.where(spread > 0, spread, np.where(self.centre != 0, 1e-3 * np.abs(self.centre), 1.0))
        values, vectors = np.linalg.eigh(mean / unit[:, :, None] / unit[:, None, :])
        kept, vectors = values > _SINGULAR, vectors / unit[:, :, None]
        reciprocal = np.divide(1.0, values * self.weight[:, None], out=np.zeros(values.shape), where=kept)
        inverse = (vectors * reciprocal[:, None, :]) @ vectors.transpose(0, 2, 1)
        blind = (vectors * ~kept[:, None, :]).transpose(0, 2, 1)
        beta = np.einsum("bij,bj->bi", inverse, self.right)
        rank, spread = kept.sum(axis=1), spread**2 if ratio else spread
        return Blocks(coding, self.centre, beta, inverse, blind, rank, rows, self.totals, spread, by_cell)

    def require_sound(self, coding: Coding, own: Coding, blocks: Ints, rows: Floats) -> None:
        """Refuse covariates that are collinear in these blocks taken together, under their `own` coding."""
        centre = self.centre[blocks[0]]
        move = np.eye(len(centre)) + (self.centre[blocks] - centre)[:, :, None] * coding.constant
        cross = (move @ self.cross[blocks] @ move.transpose(0, 2, 1)).sum(axis=0)
        chosen = [coding.names.index(name) for name in own.names]
        Basis.from_moments(own, centre[chosen], cross[np.ix_(chosen, chosen)], int(rows[blocks].sum()))
