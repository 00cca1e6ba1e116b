"""Models whose rows fall into independent blocks: V_i = G(θ) + Ψ_i, with one G for all blocks.

A block is an area and its slots are periods or outcomes, so that time is linear in the areas. A dense spatial
model is a single block. W stands for V_i⁻¹, with zeros in the slots that have no estimate.
B = GW holds the weights of the BLUP, and R = I - B.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.area.correlated.likelihood import Information, Regression, Solution
from sae_polars.area.correlated.sparse_cholesky import Sparse
from sae_polars.area.correlated.system import SecondOrder, Smoothed
from sae_polars.core.types import Floats, Ints, Mask

_LARGEST_IN_KERNEL = 40
_CHUNK = 100_000  # Numbers in one temporary array, so that it stays in the processor's cache.


@dataclass(frozen=True, eq=False)
class Covariance:
    """G at one θ, its first derivatives, and by pair k ≤ l the second derivatives that are not zero."""

    matrix: Floats
    slopes: Floats
    bends: Mapping[tuple[int, int], Floats]


class BlockSystem:
    """Row r stands in slot `cells[r] % slots` of block `cells[r] // slots`. `psi` holds each Ψ_i."""

    def __init__(
        self,
        covariance: Callable[[Floats], Covariance],
        cells: Ints,
        z: Floats,
        y: Floats,
        sampled: Mask,
        psi: Floats,
    ) -> None:
        self.covariance, self.cells, self.psi = covariance, cells, psi
        self.z, self.y, self.sampled = self._grid(z), self._grid(y), self._grid(sampled) > 0
        self._last: _State | None = None

    def point(self, theta: Floats, restricted: bool) -> "BlockPoint":
        return BlockPoint(self._state(theta), restricted)

    def information(self, theta: Floats) -> Information:
        return self._state(theta).information

    def smooth(self, solution: Solution) -> Smoothed:
        state, fitted = self._state(solution.theta), solution.regression
        g, residual, g1 = state.covariance.matrix, self.y - self.z @ fitted.beta, np.empty(self.y.shape)
        for part in _chunks(len(g1), g.size):
            # Unlike G - BG, the sum RGR' + BΨB' keeps its precision when G is far larger than Ψ.
            blup = state.blup[part]
            rest = np.eye(len(g)) - blup
            g1[part] = _row_products(_right(rest, g), rest) + _row_products(blup @ self.psi[part], blup)
        whitened = _right(self.z, fitted.root)
        found = (
            _times(state.blup, residual),
            np.maximum(g1, 0.0),
            whitened - state.blup @ whitened,
            np.einsum("ijj->ij", state.inverse),
            _times(state.inverse, residual),
            _right(state.weighted_z, fitted.root),
        )
        return Smoothed(*map(self._rows, found))

    def second_order(self, solution: Solution) -> SecondOrder:
        """g3 is the diagonal of Σ Cov(θ_k, θ_l) R G_k W G_l R', and ∂g1/∂θ_k that of R G_k R'."""
        state = self._state(solution.theta)
        g, slopes = state.covariance.matrix, state.covariance.slopes
        error = np.sqrt(np.diag(solution.covariance))
        unit = np.where(error > 0, error, 1.0)
        values, vectors = np.linalg.eigh(solution.covariance / np.outer(unit, unit))
        directions = np.tensordot((vectors * np.sqrt(np.maximum(values, 0.0))).T * error, slopes, 1)
        tilt = np.tensordot(solution.bias, slopes, 1)
        g3, drift = np.zeros(self.y.shape), np.zeros(self.y.shape)
        for part in _chunks(len(g3), g.size):
            rest, inverse = self._unexplained(state, part)
            for direction in directions:
                moved = _right(rest, direction)
                g3[part] += _row_products(moved @ inverse, moved)
            if solution.bias.any():
                drift[part] = _row_products(_right(rest, tilt), rest)
        return SecondOrder(self._rows(g3), np.zeros(len(self.cells)), self._rows(drift))

    def effect_variance(self, solution: Solution) -> Floats:
        variance = np.diag(self._state(solution.theta).covariance.matrix)
        return self._rows(np.broadcast_to(variance, self.y.shape))

    def region_error(self, solution: Solution, members: Sparse) -> Floats:
        state, entries, (blocks, slots) = self._state(solution.theta), members.tocoo(), self.y.shape
        block, slot = np.divmod(self.cells[entries.col], slots)
        pairs, index = np.unique(entries.row.astype(np.int64) * blocks + block, return_inverse=True)
        weights = scipy.sparse.csr_array((entries.data, (index, slot)), (len(pairs), slots))
        error = np.empty(len(pairs))
        for part in _chunks(len(pairs), slots**2 if blocks > 1 else slots):
            own, wanted = pairs[part] % blocks if blocks > 1 else slice(None), weights[part].toarray()
            taken = _left(wanted, state.blup[own])
            rest = wanted - taken
            error[part] = (rest @ state.covariance.matrix * rest + _left(taken, self.psi[own]) * taken).sum(1)
        return np.asarray(np.bincount(pairs // blocks, error, members.shape[0]), np.float64)

    def _unexplained(self, state: "_State", part: slice) -> tuple[Floats, Floats]:
        """R and W for some blocks."""
        return np.eye(self.y.shape[1]) - state.blup[part], state.inverse[part]

    def _state(self, theta: Floats) -> "_State":
        if self._last is None or self._last.theta.tolist() != theta.tolist():
            self._last = _State(theta, self.covariance(theta), self.z, self.y, self.sampled, self.psi)
        return self._last

    def _grid(self, values: Floats | Mask) -> Floats:
        blocks, slots, _ = self.psi.shape
        grid = np.zeros((blocks * slots, *values.shape[1:]))
        grid[self.cells] = values
        return grid.reshape(blocks, slots, *values.shape[1:])

    def _rows(self, grid: Floats) -> Floats:
        return grid.reshape(-1, *grid.shape[2:])[self.cells]


class SingleBlock(BlockSystem):
    """All rows in one block. Effects of long range are hard to tell from the intercept, so g3 here
    differentiates the whole BLUP, β included (Kackar and Harville 1984): P replaces W, and R loses the share
    that β takes."""

    def _unexplained(self, state: "_State", part: slice) -> tuple[Floats, Floats]:
        (lever,), g = state.lever, state.covariance.matrix
        projected = state.inverse - lever @ lever.T
        return np.eye(len(g)) - g @ projected - self.z @ state.regression.root @ lever.T, projected


class _State:
    """The regression at one θ. `deviance` is infinite, and nothing else is set, if V is singular."""

    def __init__(
        self, theta: Floats, covariance: Covariance, z: Floats, y: Floats, sampled: Mask, psi: Floats
    ) -> None:
        self.theta, self.covariance, self.psi, self.deviance = theta, covariance, psi, math.inf
        self.inverse, log_determinant = _invert(covariance.matrix, psi, sampled)
        if math.isnan(log_determinant):
            return
        self.weighted_z = self.inverse @ z
        regression = Regression.of(_flat(self.weighted_z).T @ _flat(z), y.ravel() @ _flat(self.weighted_z))
        if regression:
            residual = y - (_flat(z) @ regression.beta).reshape(y.shape)
            self.regression, self.pull = regression, _times(self.inverse, residual)
            self.lever = _right(self.weighted_z, regression.root)
            self.deviance = log_determinant + float(np.einsum("ij,ij", residual, self.pull))

    @cached_property
    def blup(self) -> Floats:
        """Every B = GW, refined once, since a large G magnifies the rounding in W."""
        g, blup = self.covariance.matrix, np.empty(self.inverse.shape)
        for part in _chunks(len(blup), g.size):
            first = g @ self.inverse[part]
            blup[part] = first + (g - first @ (g + self.psi[part])) @ self.inverse[part]
        return blup

    @cached_property
    def information(self) -> Information:
        slopes, count = self.covariance.slopes, len(self.covariance.slopes)
        asymptotic, middle = np.zeros((count, count)), np.zeros((count, count))
        inner = np.zeros((count, *self.regression.root.shape))
        slots, size = self.lever.shape[1:]
        for part in _chunks(len(self.inverse), slots * max(slots, size) * min(count, 4)):
            inverse, lever = self.inverse[part], self.lever[part]
            turned = (_flat(inverse) @ slopes).reshape(count, *inverse.shape)
            asymptotic += turned.reshape(count, -1) @ turned.swapaxes(2, 3).reshape(count, -1).T / 2
            moved = slopes[:, None] @ lever
            middle += moved.reshape(count, -1) @ (inverse @ moved).reshape(count, -1).T
            inner += _flat(lever).T @ moved.reshape(count, -1, size)
        restricted = asymptotic - middle + inner.reshape(count, -1) @ inner.reshape(count, -1).T / 2
        return Information(asymptotic, restricted, -np.einsum("kjj->k", inner) / 2)


@dataclass(frozen=True, eq=False)
class BlockPoint:
    state: _State
    restricted: bool

    @property
    def regression(self) -> Regression:
        return self.state.regression

    @cached_property
    def value(self) -> float:
        restricted = self.restricted and math.isfinite(self.state.deviance)
        return self.state.deviance / 2 + (self.regression.restriction if restricted else 0.0)

    @cached_property
    def in_covariance(self) -> Floats:
        """The derivative of `value` in the entries of G."""
        state = self.state
        total = state.inverse.sum(axis=0) - state.pull.T @ state.pull
        if self.restricted:
            lever = _flat(state.lever.swapaxes(1, 2))
            total -= lever.T @ lever
        return np.asarray(total / 2)

    @cached_property
    def gradient(self) -> Floats:
        slopes = self.state.covariance.slopes
        return slopes.reshape(len(slopes), -1) @ self.in_covariance.ravel()

    @cached_property
    def average(self) -> Floats:
        state, slopes = self.state, self.state.covariance.slopes
        count, slots, _ = slopes.shape
        total, explained = np.zeros((count, count)), np.zeros((state.lever.shape[2], count))
        for part in _chunks(len(state.pull), slots * count):
            moved = (state.pull[part] @ _flat(slopes).T).reshape(-1, count, slots).swapaxes(1, 2).copy()
            total += _flat(moved).T @ _flat(state.inverse[part] @ moved)
            explained += _flat(state.lever[part]).T @ _flat(moved)
        return (total - explained.T @ explained) / 2

    @property
    def hessian(self) -> Floats:
        found = self.state.information
        hessian = 2 * self.average - (found.restricted if self.restricted else found.asymptotic)
        for (one, other), bend in self.state.covariance.bends.items():
            hessian[one, other] += np.einsum("jk,jk", bend, self.in_covariance)
            hessian[other, one] = hessian[one, other]
        return hessian


def _invert(shared: Floats, psi: Floats, sampled: Mask) -> tuple[Floats, float]:
    """Every W, and log|V| or NaN."""
    inverse, logarithms = np.zeros(psi.shape), np.zeros(len(psi))
    if len(shared) <= _LARGEST_IN_KERNEL:
        kernels.blocks.invert(shared, psi, sampled, inverse, logarithms)
        return inverse, float(logarithms.sum())
    for block in np.flatnonzero(sampled.any(axis=1)):
        used = ... if sampled[block].all() else np.ix_(sampled[block], sampled[block])
        factor, failed = scipy.linalg.lapack.dpotrf((shared + psi[block])[used].T, overwrite_a=True)
        if failed:
            return inverse, math.nan
        logarithms[block] = 2 * np.log(np.diag(factor)).sum()
        upper = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
        full = upper + upper.T
        np.fill_diagonal(full, np.diag(upper))
        inverse[block][used] = full
    return inverse, float(logarithms.sum())


def _chunks(count: int, each: int) -> Iterator[slice]:
    size = max(_CHUNK // each, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _flat(stack: Floats) -> Floats:
    return stack.reshape(-1, stack.shape[-1])


def _right(stack: Floats, matrix: Floats) -> Floats:
    """Each matrix of a stack times the same matrix, in one product."""
    return (_flat(stack) @ matrix).reshape(*stack.shape[:-1], -1)


def _left(vectors: Floats, stack: Floats) -> Floats:
    """Each vector times its own matrix, or times the only one."""
    return vectors @ stack[0] if len(stack) == 1 else (vectors[:, None] @ stack)[:, 0]


def _row_products(one: Floats, other: Floats) -> Floats:
    """The diagonal of each AB'."""
    return np.asarray(np.einsum("ijk,ijk->ij", one, other))


def _times(stack: Floats, vectors: Floats) -> Floats:
    """Each matrix of a stack times its own vector."""
    return np.asarray(np.einsum("ijk,ik->ij", stack, vectors))
