"""Henderson's mixed-model equations for y = Xβ + Zv + e, from the moments of cells.

As in Bates, Mächler, Bolker and Walker (2015), Var v = σ²ₑΛΛ', V = σ²ₑH and M = Λ'Z'ZΛ + I, so that a
singular Λ needs no care. X stands for the orthonormal covariates, and W for X beside y.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import scipy

from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.unit.contrasts import Contrasts
from sae_polars.unit.covariances import Blocks
from sae_polars.unit.sample import Moments, Sample, Slopes
from sae_polars.unit.sparse_factor import Factor, Pattern, cholesky, inverse_root


@dataclass(frozen=True, eq=False)
class Effects:
    """One random term: a vector of effects, with one covariance matrix, for each of `levels`.

    `level` is each sampled cell's. `columns` picks the term's covariates from a one followed by the slopes,
    and its columns of Z are those covariates times `transform`, which makes them orthonormal on average.
    """

    name: str
    terms: tuple[str, ...]
    levels: pl.DataFrame
    level: Ints
    columns: tuple[int, ...]
    transform: Floats

    @property
    def width(self) -> int:
        return len(self.columns)

    def loadings(self, ones: Floats, slopes: Floats) -> Floats:
        """Rows of Z, or sums of them, from the matching values of the one and the slopes (by column)."""
        return np.asarray(np.vstack([ones, slopes])[list(self.columns)].T @ self.transform)

    def mixing(self, slopes: int) -> Floats:
        """How the term's columns of Z change with each slope covariate."""
        return self.loadings(np.zeros(slopes), np.eye(slopes))


def slopes_of(sample: Sample) -> Slopes:
    """The sample's slopes, or none as empty arrays."""
    cells, width = len(sample.count), len(sample.model.means)
    none = np.empty((0, cells))
    return sample.slopes or Slopes(none, none, np.empty((cells, 0, 0)), np.empty((cells, 0, width)))


def _add_by(index: Ints, values: Floats, count: int) -> Floats:
    """The rows of `values` added up by `index`."""
    sums = [np.bincount(index, column, count) for column in values.reshape(len(values), -1).T]
    return np.stack(sums, axis=1, dtype=np.float64).reshape(count, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The blocks of Z'Z between two terms, one for each pair of their levels that meet."""

    one: int
    other: int
    blocks: Floats
    rows: Ints
    columns: Ints


@dataclass(frozen=True, eq=False)
class Equations:
    """Z'Z, Z'W and W'W. The outcome is the residual from `origin`, the least-squares coefficients."""

    effects: Sequence[Effects]
    starts: Ints
    loadings: Sequence[Floats]
    pairs: Sequence[_Pairs]
    positions: Sequence[Ints]
    diagonal: Ints
    pattern: Pattern
    zz: Any
    rows: int
    origin: Floats
    zw: Floats
    ww: Floats

    @classmethod
    def of(cls, sample: Sample, effects: Sequence[Effects]) -> "Equations":
        model, slopes = sample.model, slopes_of(sample)
        sizes = [item.levels.height * item.width for item in effects]
        starts = np.cumsum([0, *sizes])
        loadings = [item.loadings(np.ones(len(model.total)), slopes.means) for item in effects]
        pairs = []
        for one, first in enumerate(effects):
            for other, second in enumerate(effects[: one + 1]):
                met, index = np.unique(first.level * second.levels.height + second.level, return_inverse=True)
                products = (loadings[one] * model.total[:, None])[:, :, None] * loadings[other][:, None, :]
                if len(slopes.means):
                    products += (
                        first.mixing(len(slopes.means)).T @ slopes.own @ second.mixing(len(slopes.means))
                    )
                upper, lower = np.divmod(met[:, None, None], second.levels.height)
                rows, columns = np.broadcast_arrays(
                    starts[one] + upper * first.width + np.arange(first.width)[:, None],
                    starts[other] + lower * second.width + np.arange(second.width),
                )
                pairs.append(
                    _Pairs(one, other, _add_by(index, products, len(met)), rows.ravel(), columns.ravel())
                )
        rows, columns = (
            np.concatenate([item.rows for item in pairs]),
            np.concatenate([item.columns for item in pairs]),
        )
        # Taking the terms with most levels first leaves no fill at all if they are nested.
        finest = sorted(range(len(effects)), key=lambda index: -effects[index].levels.height)
        pattern = Pattern.of(rows, columns, np.concatenate([np.arange(*starts[j : j + 2]) for j in finest]))
        values = np.concatenate([item.blocks.ravel() / (1 + (item.one == item.other)) for item in pairs])
        half = scipy.sparse.csr_array((values, (rows, columns)), (starts[-1], starts[-1]))
        everything = np.arange(starts[-1])
        empty, (centred, mean) = np.empty(0), sample.centred()
        found = cls(
            effects,
            starts,
            loadings,
            pairs,
            [pattern.positions(item.rows, item.columns) for item in pairs],
            pattern.positions(everything, everything),
            pattern,
            half + half.T,
            sample.rows,
            empty,
            empty,
            empty,
        ).with_outcome(centred, slopes.cross)
        return replace(found, origin=found.origin + mean[0])

    def with_outcome(self, model: Moments, slope_cross: Floats) -> "Equations":
        """The equations for an outcome on the same rows."""
        origin = model.within[:-1, -1] + model.means[:-1] @ (model.total * model.means[-1])
        model, products = model.residuals(origin), slope_cross.copy()
        products[:, :, -1] -= products[:, :, :-1] @ origin
        weighted, parts = (model.means * model.total).T, []
        for item, loadings in zip(self.effects, self.loadings, strict=True):
            cells = loadings[:, :, None] * weighted[:, None, :]
            if products.shape[1]:
                cells += item.mixing(products.shape[1]).T @ products
            parts.append(_add_by(item.level, cells, item.levels.height).reshape(-1, weighted.shape[1]))
        return replace(self, origin=origin, zw=np.vstack(parts), ww=model.within + model.means @ weighted)

    @property
    def floors(self) -> list[float]:
        """For each term, the variance ratio at which an average level would be shrunk by half."""
        return [item.levels.height / self.rows for item in self.effects]

    def split(self, values: Floats) -> list[Floats]:
        """Each term's rows of an array that has a row an effect, as levels × width × columns."""
        parts = zip(self.effects, self.starts, self.starts[1:], strict=False)
        return [values[start:end].reshape(item.levels.height, item.width, -1) for item, start, end in parts]

    def times(self, matrices: Blocks, values: Floats) -> Floats:
        """The product of a block diagonal matrix, such as Λ, with an array that has a row an effect."""
        parts = zip(matrices, self.split(values), strict=True)
        products = [matrix * part if len(matrix) == 1 else matrix @ part for matrix, part in parts]
        return np.vstack([item.reshape(-1, values.shape[1]) for item in products])

    def solve(self, roots: Blocks) -> "Solution":
        values = np.zeros(self.pattern.length, roots[0].dtype)
        for item, positions in zip(self.pairs, self.positions, strict=True):
            both = np.kron(roots[item.one], roots[item.other])
            values[positions] = (item.blocks.reshape(len(item.blocks), -1) @ both).ravel()
        values[self.diagonal] += 1.0
        factor = self.pattern.factor(values)
        right = self.times([root.T for root in roots], self.zw)
        spherical = factor.solve(right)
        reduced = self.ww - right.T @ spherical
        root = inverse_root(cholesky(reduced[:-1, :-1]))
        explained = reduced[-1, :-1] @ root
        squares = reduced[-1, -1] - explained @ explained
        return Solution(self, roots, factor, spherical, root, root @ explained, squares)

    def deviance(self, roots: Blocks, restricted: bool) -> tuple[float, Blocks]:
        """The deviance at some roots, and its gradient."""
        at = self.solve(roots)
        value = at.deviance(restricted)
        if value == np.inf:
            return value, roots
        freedom, contrast = self.rows - restricted * len(at.step), np.append(-at.step, 1.0)
        # The deviance changes by tr(weights · dS) when S = W'H⁻¹W changes by dS.
        weights = np.outer(contrast, contrast) * (freedom / at.squares)
        if restricted:
            weights[:-1, :-1] += at.root @ at.root.T
        left = self.split((self.zw - self.zz @ at.predicted) @ weights)
        gradient = [
            -2 * np.einsum("laj,lbj->ab", one, other)
            for one, other in zip(left, self.split(at.spherical), strict=True)
        ]
        inverse = at.factor.selected_inverse()
        for item, positions in zip(self.pairs, self.positions, strict=True):
            flat = item.blocks.reshape(len(item.blocks), -1)
            products = (flat.T @ inverse[positions].reshape(flat.shape)).reshape(2 * item.blocks.shape[1:])
            gradient[item.one] += 2 * np.einsum("abcd,bd->ac", products, roots[item.other])
            if item.one != item.other:
                gradient[item.other] += 2 * np.einsum("abcd,ac->bd", products, roots[item.one])
        return value, gradient


@dataclass(frozen=True, eq=False)
class Targets:
    """Sums `fixed`'β + `sampled` v + Σ `fresh` v + an error of variance `noise`·σ²ₑ, one for each row.

    `fixed` is by column. `sampled` is sparse, with a column an effect; `fresh` holds such a matrix for each
    term's levels that the sample lacks.
    """

    fixed: Floats
    sampled: Any
    fresh: Sequence[Any]
    noise: Floats

    def combined(self, weights: Any) -> "Targets":
        """The sums of these targets with the rows of a sparse matrix for weights."""
        fresh = [weights @ item for item in self.fresh]
        return Targets(
            (weights @ self.fixed.T).T, weights @ self.sampled, fresh, weights.power(2) @ self.noise
        )


def _repeated(root: Floats, count: int) -> Any:
    """A sparse block diagonal matrix."""
    blocks = np.broadcast_to(root, (count, *root.shape))
    shape = (count * len(root), count * len(root))
    return scipy.sparse.bsr_array((blocks.copy(), np.arange(count), np.arange(count + 1)), shape).tocsr()


@dataclass(frozen=True, eq=False)
class Solution:
    """The equations solved at some roots Λ. `spherical` is M⁻¹Λ'Z'W, (X'H⁻¹X)⁻¹ = `root` `root`', `step` is
    β less the equations' origin, and `squares` is r'H⁻¹r. Complex roots make them all complex."""

    equations: Equations
    roots: Blocks
    factor: Factor
    spherical: Floats
    root: Floats
    step: Floats
    squares: float

    @property
    def beta(self) -> Floats:
        return self.equations.origin + self.step

    @property
    def log_information(self) -> float:
        total: float = np.log(np.diag(self.root)).sum()
        return -2 * total

    def deviance(self, restricted: bool) -> float:
        """-2 log-likelihood with β and σ²ₑ profiled out, up to a constant. Infinite for an exact fit."""
        share = self.squares / self.equations.ww[-1, -1]
        if not share > 1e-13:
            return np.inf
        value = (self.equations.rows - restricted * len(self.step)) * np.log(share)
        return float(value + self.factor.log_determinant + restricted * self.log_information)

    @cached_property
    def predicted(self) -> Floats:
        """The effects that would be predicted for each column of W."""
        return self.equations.times(self.roots, self.spherical)

    @property
    def effects(self) -> Floats:
        return self.predicted[:, -1] - self.predicted[:, :-1] @ self.step

    def estimate(self, targets: Targets) -> Floats:
        return np.asarray(self.beta @ targets.fixed + targets.sampled @ self.effects)

    def error(self, targets: Targets) -> Floats:
        """The variance of the prediction error over σ²ₑ, with the variances taken as known."""
        terms = zip(self.roots, self.equations.effects, strict=True)
        root = scipy.sparse.block_diag([_repeated(one, item.levels.height) for one, item in terms], "csr")
        lever = (targets.fixed.T - targets.sampled @ self.predicted[:, :-1]) @ self.root
        error = self.factor.quadratic_forms((targets.sampled @ root).tocsr()) + (lever**2).sum(axis=1)
        for one, fresh in zip(self.roots, targets.fresh, strict=True):
            if fresh.nnz:
                error += (fresh @ _repeated(one, fresh.shape[1] // len(one))).power(2).sum(axis=1)
        return np.asarray(error + targets.noise)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Draws the equations of a new outcome Zv + e, with β = 0 and σ²ₑ = 1, cell by cell.

    Within a cell, the products of the errors with the slopes are `spread` times contrasts along `vectors`.
    """

    equations: Equations
    model: Moments
    slopes: Slopes
    vectors: Floats
    spread: Floats
    varies: Mask
    contrasts: Contrasts

    @classmethod
    def of(cls, equations: Equations, sample: Sample) -> "Simulator":
        model, slopes = sample.model, slopes_of(sample)
        size = np.sqrt(np.einsum("cjj->j", slopes.own))
        size = np.where(size > 0, size, 1.0)
        values, vectors = np.linalg.eigh(slopes.own / np.outer(size, size))
        varies = values > 1e-9 * values.max(axis=1, keepdims=True, initial=0.0)
        varies &= np.arange(len(size), 0, -1) < sample.count[:, None]
        lengths = np.sqrt(np.where(varies, values, 1.0))
        loadings = (vectors.transpose(0, 2, 1) / size) @ slopes.cross[:, :, :-1] / lengths[:, :, None]
        contrasts = Contrasts.of(loadings[varies], model.within[:-1, :-1], sample.rows - len(sample.count))
        spread = size[:, None] * vectors * lengths[:, None, :]
        return cls(equations, model, slopes, vectors, spread, varies, contrasts)

    def draw(self, roots: Blocks, generator: np.random.Generator) -> Equations:
        equations, model, slopes = self.equations, self.model, self.slopes
        effects = equations.split(equations.times(roots, generator.standard_normal((len(equations.zw), 1))))
        means = generator.standard_normal(len(model.total)) / np.sqrt(model.total)
        gradients = np.zeros(self.varies.shape)
        for item, loadings, drawn in zip(equations.effects, equations.loadings, effects, strict=True):
            means += (loadings * drawn[item.level, :, 0]).sum(axis=1)
            gradients += drawn[item.level, :, 0] @ item.mixing(len(slopes.means)).T
        contrasts = np.einsum("cj,cjk->ck", generator.standard_normal(self.varies.shape), self.vectors)
        contrasts *= self.varies
        products, squares = self.contrasts.draw(contrasts[self.varies], generator)
        errors = np.einsum("cjk,ck->cj", self.spread, contrasts)
        cross = slopes.cross.copy()
        cross[:, :, -1] = errors + np.einsum("cjk,ck->cj", slopes.own, gradients)
        products = products + np.einsum("cjk,cj->k", cross[:, :, :-1], gradients)
        squares += float((gradients * (errors + cross[:, :, -1])).sum())
        return equations.with_outcome(model.with_outcome(means, products, squares), cross)
