"""Which columns a unit-level linear model reads, and each group's sufficient statistics."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError, counted, listing, warn
from sae_polars.core.groups import Groups
from sae_polars.core.model_matrix import Basis, Coding
from sae_polars.core.terms import Term
from sae_polars.core.types import Floats, Frame, Ints, Mask
from sae_polars.unit.cells import CellMoments, Cells, Request, reduce_cells

PATTERN = SCRATCH + "pattern"


@dataclass(frozen=True, eq=False)
class Moments:
    """Cells under one set of weights. `means` holds the means of Z and then of the outcomes, by column;
    `within` holds the cross-products of those columns about the cell means."""

    total: Floats
    means: Floats
    within: Floats

    @classmethod
    def of(cls, columns: Floats, cell: Ints, cells: int, weights: Floats | None = None) -> "Moments":
        """The moments of rows in memory. `columns` is by column; a cell without rows has the total zero."""
        weights = np.ones(len(cell)) if weights is None else weights
        total = np.bincount(cell, weights, cells).astype(float)
        means = np.array([np.bincount(cell, weights * column, cells) for column in columns], float)
        means /= np.where(total > 0, total, 1.0)
        within = np.empty((len(columns), len(columns)))
        kernels.linalg.weighted_cross(np.ascontiguousarray(columns - means[:, cell]), weights, within)
        return cls(total, means, within)

    def with_outcome(self, means: Floats, products: Floats, squares: float) -> "Moments":
        """Another outcome on the same rows: its cell means, its products with Z and its squares."""
        columns, within = self.means.copy(), self.within.copy()
        columns[-1] = means
        within[-1, :-1] = within[:-1, -1] = products
        within[-1, -1] = squares
        return Moments(self.total, columns, within)

    def residuals(self, beta: Floats) -> "Moments":
        """The moments with y - z'β for the outcome."""
        contrast = np.append(-beta, 1.0)
        products = self.within @ contrast
        return self.with_outcome(contrast @ self.means, products[:-1], float(products @ contrast))


@dataclass(frozen=True, eq=False)
class Slopes:
    """Covariates with random slopes: their weighted and plain cell means (by column), and by cell their
    cross-products about the former with each other (`own`) and with Z and the outcome (`cross`)."""

    means: Floats
    plain: Floats
    own: Floats
    cross: Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """One group's sampled cells, sorted by key, in the coordinates Z of `basis`.

    With the scale k and the survey weight w, `model` is weighted by 1/k², `plain` equally, `weighted` by w
    and `squared` by w²k². Z is orthonormal under `model`. Each cell has its Σk² (`scale2`) and its Σ log k.
    With several outcomes a cell also has one `pattern`, whose bit j says that outcome j is observed,
    and `pattern_within` splits `model.within` by pattern.
    """

    keys: pl.DataFrame
    basis: Basis
    count: Floats
    model: Moments
    plain: Moments
    scale2: Floats
    cell_log_scale: Floats
    weighted: Moments | None = None
    squared: Moments | None = None
    slopes: Slopes | None = None
    pattern: Ints | None = None
    pattern_within: Mapping[int, Floats] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return int(self.count.sum())

    @property
    def log_scale(self) -> float:
        return float(self.cell_log_scale.sum())

    @property
    def constant(self) -> Floats | None:
        """The coefficients c with Zc = 1, if the model has an intercept or a full set of levels."""
        if not self.basis.coding.constant.any():
            return None
        return self.model.means[: len(self.basis.centre)] @ self.model.total

    @property
    def centres(self) -> Floats:
        """For each column of the moments, what may be taken off it: an outcome's mean, given a constant."""
        model, p = self.model, len(self.basis.centre)
        found = np.zeros(len(model.means))
        for j in range(len(found) - p if self.constant is not None else 0):
            total = model.total if self.pattern is None else model.total * (self.pattern >> j & 1)
            found[p + j] = model.means[p + j] @ total / total.sum() if total.any() else 0.0
        return found

    def centred(self, moments: Moments | None = None) -> tuple[Moments, Floats]:
        """`model`, or other moments, less the `centres`; and the coefficients taken off, a row an outcome."""
        moments, centres, p = moments or self.model, self.centres, len(self.basis.centre)
        taken = np.outer(centres[p:], np.zeros(p) if self.constant is None else self.constant)
        return replace(moments, means=moments.means - centres[:, None]), taken


@dataclass(frozen=True, eq=False)
class Units:
    """Some unit rows for residual plots: Z, the outcomes and the slopes by column, the cell, and 1/k."""

    columns: Floats
    cell: Ints
    root_precision: Floats


@dataclass(frozen=True, eq=False)
class UnitLayout:
    """The columns of the unit rows. `keys` define a cell: the domain, and any finer grouping."""

    over: tuple[str, ...]
    keys: tuple[str, ...]
    y: tuple[Term, ...]
    x: tuple[Term, ...]
    intercept: bool
    scale: Term | None = None
    weight: Term | None = None
    slopes: tuple[Term, ...] = ()

    @property
    def numeric(self) -> tuple[Term, ...]:
        return (*self.slopes, *(item for item in self.x if not item.categorical), *self.y)

    def read(self, frame: Frame, executor: Executor | None = None) -> "Samples":
        """Reduce the rows in one pass. Rows without an outcome are left out, with a warning."""
        prepared, request = self._prepare(frame)
        cells = reduce_cells(prepared, request, executor)
        if not cells.keys.height:
            raise DataError("There are no rows in the frame, so there is nothing to estimate.")
        self._check(frame, cells)
        samples = Samples(self, cells, Groups.of(cells.keys, self.over))
        for index, item in enumerate(self.y):
            lost = cells.missing
            if len(self.y) > 1:
                lost = lost + cells.count * (~cells.keys[PATTERN].to_numpy() >> index & 1)
            if lost.any():
                where = cells.keys.filter(lost > 0).select(*self.over, *self.keys).unique(maintain_order=True)
                warn(
                    f"Outcome {item.name!r} is null or NaN in {counted(int(lost.sum()), 'row')} "
                    f"({', '.join(where.columns)} {rules.key_listing(where)}). They are left out of its fit."
                )
        return samples

    def _prepare(self, frame: Frame) -> tuple[Frame, Request]:
        values = [item.expr for item in self.numeric]
        pools: dict[str, pl.Expr] = {}
        if len(self.y) > 1:
            observed = [item.expr.is_not_nan().fill_null(False) for item in self.y]
            pools[PATTERN] = pl.sum_horizontal(seen.cast(pl.Int64) * 2**j for j, seen in enumerate(observed))
            values[-len(self.y) :] = [
                pl.when(seen).then(item.expr).when(pl.any_horizontal(observed)).then(0.0)
                for seen, item in zip(observed, self.y, strict=True)
            ]
        numeric = {f"{SCRATCH}value{index}": value for index, value in enumerate(values)}
        factors = {SCRATCH + "factor" + item.name: item for item in self.x if item.categorical}
        weights: list[pl.Expr | None] = [None]
        totals: dict[str, pl.Expr] = {}
        square = pl.lit(1.0)
        if self.scale is not None:
            square = self.scale.expr * self.scale.expr.abs()
            weights.insert(0, 1 / square)
            totals = {SCRATCH + "square": square, SCRATCH + "log": self.scale.expr.log()}
        if self.weight is not None:
            weights += [self.weight.expr, self.weight.expr**2 * square]
        names = [None if item is None else f"{SCRATCH}weight{index}" for index, item in enumerate(weights)]
        computed = {**pools, **numeric, **totals, **{name: item.raw for name, item in factors.items()}}
        computed |= {
            name: item for name, item in zip(names, weights, strict=True) if name and item is not None
        }
        request = Request(
            (*self.over, *pools, *self.keys),
            len(self.over) + len(pools),
            tuple(numeric),
            {name: item.name for name, item in factors.items()},
            tuple(names),
            tuple(totals),
            len(self.slopes),
        )
        return frame.with_columns(**computed).select(*self.over, *self.keys, *computed), request

    def _check(self, frame: Frame, cells: Cells) -> None:
        keys = (*self.over, *self.keys)
        checks = [rules.present(key, cells.keys.schema[key]) for key in keys]
        finite = all(np.isfinite(item.within).all() for item in cells.moments)
        if cells.sound and finite and not cells.keys.select(rules.any_broken(checks).any()).item():
            return
        used = pl.any_horizontal(item.expr.is_not_nan().fill_null(False) for item in self.y)
        needed = [rules.complete(item) for item in (*self.x, *self.slopes)]
        needed += [rules.positive(item) for item in (self.scale, self.weight) if item is not None]
        checks += [rules.not_infinite(item) for item in self.y]
        rules.enforce(frame, checks + [replace(rule, broken=rule.broken & used) for rule in needed], keys)
        names = [item.name for item in (*self.numeric, self.scale, self.weight) if item is not None]
        raise DataError(f"The values of one of {listing(names)} are too extreme to be squared. Rescale them.")


@dataclass(frozen=True, eq=False)
class Samples:
    """The cells of all `over=` groups. `samples[index]` is one group's `Sample`."""

    layout: UnitLayout
    cells: Cells
    groups: Groups

    @cached_property
    def keys(self) -> pl.DataFrame:
        """The keys of every cell, without the `over` columns."""
        return self.cells.keys.select(self.layout.keys)

    @cached_property
    def sampled(self) -> Mask:
        """Which cells have a row with an outcome."""
        return self.cells.count > 0

    def __getitem__(self, index: int) -> Sample:
        cells, layout = self.cells, self.layout
        rows = self._rows(index)
        count = cells.count[rows]
        if not len(count):
            names = listing(item.name for item in layout.y)
            raise DataError(f"Outcome {names} is null in every row, so there is nothing to estimate.")
        members = self.groups.rows[index]
        pools = slice(cells.pool[members[0]], cells.pool[members[-1]] + 1)
        first = cells.moments[0]
        coding, columns = self._coding(first.means[rows])
        p = len(coding.columns)

        total, raw = first.total[rows], first.means[rows].T[columns[:p]]
        centre = np.zeros(p)
        if coding.constant.any():
            centre = np.where(coding.constant, 0.0, raw @ total / total.sum())
            # A covariate that never varies must centre to exact zeros, or rounding would pass for spread.
            centre = np.where((raw == raw[:, :1]).all(axis=1) & ~coding.constant, raw[:, 0], centre)
        cross = np.empty((p, p))
        kernels.linalg.weighted_cross(np.ascontiguousarray(raw - centre[:, None]), total, cross)
        cross += first.within[pools].sum(axis=0)[columns[:p]][:, columns[:p]]
        basis = Basis.from_moments(coding, centre, cross, int(count.sum()))
        shift, turn = _change(basis, columns, first.means.shape[1])

        def moments(found: CellMoments) -> Moments:
            means = turn.T @ (found.means[rows] - shift).T
            return Moments(found.total[rows], means, turn.T @ found.within[pools].sum(axis=0) @ turn)

        found = [moments(item) for item in cells.moments]
        keys = self.keys.slice(rows.start, len(count)) if isinstance(rows, slice) else self.keys[rows]
        if layout.scale is None:
            sample = Sample(keys, basis, count, found[0], found[0], count, np.zeros(len(count)))
        else:
            square, log = cells.totals[:, rows]
            sample = Sample(keys, basis, count, found[0], found[1], square, log)
        if layout.weight is not None:
            sample = replace(sample, weighted=found[-2], squared=found[-1])
        if layout.slopes:
            own, products = slice(1, 1 + len(layout.slopes)), first.slopes[rows]
            plain = cells.moments[layout.scale is not None].means[rows, own].T
            slopes = Slopes(first.means[rows, own].T, plain, products[:, :, own], products @ turn)
            sample = replace(sample, slopes=slopes)
        if len(layout.y) > 1:
            pattern = cells.keys[PATTERN].to_numpy()[rows]
            pool_of = dict(zip(pattern.tolist(), cells.pool[rows].tolist(), strict=True))
            split = {bits: turn.T @ first.within[pool] @ turn for bits, pool in pool_of.items()}
            sample = replace(sample, pattern=pattern, pattern_within=split)
        return sample

    def units(self, index: int, sample: Sample) -> Units:
        """The rows that were kept of one group."""
        kept, chosen = self.cells.kept, self._kept_rows[index]
        raw = np.zeros((len(chosen), self.cells.moments[0].means.shape[1]))
        raw[:, 0] = 1.0
        raw[:, 1 : 1 + kept.values.shape[1]] = kept.values[chosen]
        raw[np.arange(len(chosen))[:, None], kept.indicators[chosen]] = 1.0
        shift, turn = _change(sample.basis, self._columns(sample.basis.coding), raw.shape[1])
        columns = np.vstack([turn.T @ (raw - shift).T, kept.values[chosen, : len(self.layout.slopes)].T])
        return Units(columns, self.position[kept.cell[chosen]], np.sqrt(kept.weight[chosen]))

    @cached_property
    def position(self) -> Ints:
        """Each cell's place in its group's `Sample`, or -1 if it has no outcome."""
        before: Ints = np.cumsum(self.sampled) - self.sampled
        starts: Ints = before[[rows[0] for rows in self.groups.rows]]
        return np.where(
            self.sampled, before - np.repeat(starts, [len(rows) for rows in self.groups.rows]), -1
        )

    @cached_property
    def coding(self) -> Coding:
        """The coding with the levels of all groups."""
        return self._learn(self.cells.levels)

    @cached_property
    def _kept_rows(self) -> list[Ints]:
        order = np.argsort(self.cells.kept.cell, kind="stable")
        starts = [rows[0] for rows in self.groups.rows[1:]]
        return np.split(order, np.searchsorted(self.cells.kept.cell[order], starts))

    def _rows(self, index: int) -> slice | Ints:
        members = self.groups.rows[index]
        span = slice(int(members[0]), int(members[-1]) + 1)
        return span if self.sampled[span].all() else np.flatnonzero(self.sampled[span]) + span.start

    def _coding(self, means: Floats) -> tuple[Coding, Ints]:
        """The coding of one group's levels, and where its columns and the outcomes stand in the cells."""
        coding = self.coding
        if coding.levels:
            seen = means[:, 1 + len(self.layout.numeric) :].sum(axis=0) > 0
            if not seen.all():
                coding = self._learn(
                    [level for level, has in zip(self.cells.levels, seen, strict=True) if has]
                )
        return coding, self._columns(coding)

    def _learn(self, levels: Sequence[tuple[str, str]]) -> Coding:
        seen: dict[str, list[str]] = {item.name: [] for item in self.layout.x}
        for name, level in levels:
            seen[name.removeprefix(SCRATCH + "factor")].append(level)
        return Coding.learn(self.layout.x, self.layout.intercept, seen)

    def _columns(self, coding: Coding) -> Ints:
        place, last = self._places, len(self.layout.numeric)
        found = [0 if item is None else place[item.name, level] for item, level in coding.columns]
        return np.array([*found, *range(last + 1 - len(self.layout.y), last + 1)])

    @cached_property
    def _places(self) -> dict[tuple[str, str | None], int]:
        layout = self.layout
        names: list[tuple[str, str | None]] = [(item.name, None) for item in layout.x if not item.categorical]
        places = {name: 1 + len(layout.slopes) + index for index, name in enumerate(names)}
        for index, (name, level) in enumerate(self.cells.levels):
            places[name.removeprefix(SCRATCH + "factor"), level] = 1 + len(layout.numeric) + index
        return places


def _change(basis: Basis, columns: Ints, width: int) -> tuple[Floats, Floats]:
    """The shift and matrix that take the cells' columns to Z and the outcomes."""
    p = len(basis.centre)
    shift, turn = np.zeros(width), np.zeros((width, len(columns)))
    shift[columns[:p]] = basis.centre
    turn[columns[:p], :p] = basis.transform
    turn[columns[p:], np.arange(p, len(columns))] = 1.0
    return shift, turn
