"""Models y = Zβ + Lw + e whose effects w have a sparse precision matrix K(θ) = G⁻¹.

D is the precision of e, zero where there is no estimate, and M = K + L'DL is the precision of w given y. Only
the entries of S = M⁻¹ and G on the pattern of M are ever formed. The information and the later terms of
the MSE are derivatives of those entries, taken by central differences, so no step needs a dense matrix.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy

from sae_polars.area.correlated.likelihood import Information, Parameter, Regression, Solution, known
from sae_polars.area.correlated.sparse_cholesky import Factor, Pattern, Sparse
from sae_polars.area.correlated.system import SecondOrder, Smoothed
from sae_polars.core.errors import ConvergenceError
from sae_polars.core.types import Floats, Ints

LARGEST_CORRELATION = 0.999
FLOOR = 1e-8
"""A variance of zero has no precision, so it is held at this share of the typical sampling variance."""

_STEP = 1e-3
# Differences drown in rounding unless the effects take at least this mean weight in their own estimates.
_LEAST_SHRINKAGE = 1e-5
_REGIONS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class SparseEffect:
    """Effects of variance parameter 1. `precision(ρ)` gives the values of their precision at (`rows`,
    `columns`) and its first two derivatives; `loading` is their columns of L."""

    rows: Ints
    columns: Ints
    precision: Callable[[float], tuple[Floats, Floats, Floats]]
    loading: Sparse


class SparseSystem:
    """`parameters` has a variance for each effect, followed by its shape if it has one."""

    def __init__(
        self,
        effects: Sequence[SparseEffect],
        parameters: Sequence[Parameter],
        z: Floats,
        y: Floats,
        noise: Sparse,
        log_determinant: float,
    ) -> None:
        self.effects, self.parameters, self.z, self.y = effects, parameters, z, y
        self.noise, self.log_determinant = noise, log_determinant
        self.loading = scipy.sparse.hstack([item.loading for item in effects], format="csr")
        self.pooling = (self.loading.T @ noise).tocsr()
        sizes = [item.loading.shape[1] for item in effects]
        starts = np.cumsum([0, *sizes])
        own = [
            (item.rows + start, item.columns + start) for item, start in zip(effects, starts, strict=False)
        ]
        rows, columns = map(np.concatenate, zip(*own, strict=True))
        prior = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (starts[-1], starts[-1]))
        linked = abs(noise) + scipy.sparse.eye_array(len(y))
        self.pattern = Pattern.of((prior + self.loading.T @ linked @ self.loading).tocsr())
        self.places = [self.pattern.locate(*entries) for entries in own]
        data = (self.pooling @ self.loading).tocoo()
        self.data = np.zeros(len(self.pattern.rows))
        self.data[self.pattern.locate(data.row, data.col)] = data.data
        self.is_shape = np.array([item.kind == "shape" for item in parameters])
        self.effect_of = np.cumsum(~self.is_shape) - 1
        self.node_effect = np.repeat(np.arange(len(effects)), sizes)
        self.entry_effect = self.node_effect[self.pattern.rows]
        self._prior: _Prior | None = None
        self._last: _State | None = None
        self._around: tuple[Floats, _Around] | None = None

    def point(self, theta: Floats, restricted: bool) -> "_Point":
        return _Point(self, self._state(theta), restricted)

    def information(self, theta: Floats) -> Information:
        around = self._differences(theta)
        state, count = around.state, len(theta)
        lever = state.smoothed_z[1] @ state.regression.root
        turned = [self.pattern.matrix(slope) @ lever for slope in state.slopes]
        inner = np.array([(lever.T @ item).ravel() for item in turned])
        parts = [state.split(self.loading @ state.prior_solve(item)) for item in turned]
        middle = np.array([[np.trace(state.product(one, other)) for one in parts] for other in parts])
        score = np.einsum("kjj->k", inner.reshape(count, lever.shape[1], -1)) / 2
        return Information(around.information, around.information - middle + inner @ inner.T / 2, score)

    def smooth(self, solution: Solution) -> Smoothed:
        state, fitted = self._state(solution.theta), solution.regression
        left, effects = state.split(np.column_stack([self.z @ fitted.root, self.y - self.z @ fitted.beta]))
        weighted, inverse = self.noise @ left, state.factor.inverse
        weight = self.noise.diagonal() - self.diagonal(self.pooling.T.tocsr(), inverse)
        g1 = self.diagonal(self.loading, inverse)
        return Smoothed(
            self.loading @ effects[:, -1], g1, left[:, :-1], weight, weighted[:, -1], weighted[:, :-1]
        )

    def second_order(self, solution: Solution) -> SecondOrder:
        """Half the Hessian of g1, contracted with the covariance of θ, is g4 - g3."""
        around, covariance = self._differences(solution.theta), solution.covariance
        g4 = np.zeros(len(self.y))
        for k, bend in around.bends.items():
            g4 += (
                covariance[k, k] * bend + covariance[k - 1, k] * around.slopes[k] / around.state.theta[k - 1]
            )
        curvature = sum(covariance[pair] * item for pair, item in around.second.items())
        return SecondOrder(np.maximum(g4 - curvature, 0.0), g4, solution.bias @ around.slopes)

    def effect_variance(self, solution: Solution) -> Floats:
        return self.diagonal(self.loading, self._state(solution.theta).prior_inverse)

    def region_error(self, solution: Solution, members: Sparse) -> Floats:
        factor, loaded = self._state(solution.theta).factor, members @ self.loading
        starts = range(0, members.shape[0], _REGIONS_AT_ONCE)
        parts = (loaded[start : start + _REGIONS_AT_ONCE].toarray().T for start in starts)
        return np.concatenate([np.einsum("ij,ij->j", part, factor.solve(part)) for part in parts])

    def diagonal(self, outer: Sparse, values: Floats) -> Floats:
        """The diagonal of B A B', where each row of B joins only nodes that the pattern links."""
        return np.asarray((outer @ self.pattern.matrix(values)).multiply(outer).sum(axis=1))

    def prior(self, theta: Floats) -> "_Prior":
        shapes = np.zeros(len(self.effects))
        shapes[self.effect_of[self.is_shape]] = theta[self.is_shape]
        if self._prior is None or not np.array_equal(self._prior.shapes, shapes):
            values = np.zeros((3, len(self.data)))
            for effect, place, shape in zip(self.effects, self.places, shapes, strict=True):
                values[:, place] = effect.precision(float(shape))
            self._prior = _Prior(self.pattern, shapes, values)
        return self._prior

    def _state(self, theta: Floats) -> "_State":
        if self._last is None or not np.array_equal(self._last.theta, theta):
            self._last = _State(self, theta)
        return self._last

    def _differences(self, theta: Floats) -> "_Around":
        if self._around is None or not np.array_equal(self._around[0], theta):
            state, count = self._state(theta), np.count_nonzero(self.noise.diagonal())
            shrinkage = np.where(self.is_shape, 1.0, np.maximum(theta * state.traces / count, 1e-12))
            if (shrinkage < _LEAST_SHRINKAGE).any():
                state = _State(self, theta * np.maximum(_LEAST_SHRINKAGE / shrinkage, 1.0))
            fixed = known(theta, self.parameters)
            self._around = theta, _Around(self, state, np.flatnonzero(~fixed).tolist())
        return self._around[1]


@dataclass(frozen=True, eq=False)
class _Prior:
    """K and its two derivatives in the shapes, with every variance at 1."""

    pattern: Pattern
    shapes: Floats
    values: Floats

    @cached_property
    def factor(self) -> Factor:
        return self.pattern.factorise(self.values[0])


class _State:
    """The matrices at one θ."""

    def __init__(self, system: SparseSystem, theta: Floats) -> None:
        self.theta, self.prior, self.variances = theta, system.prior(theta), theta[~system.is_shape]
        self.pattern, self.loading, self.pooling = system.pattern, system.loading, system.pooling
        self.noise, self.z, self.y = system.noise, system.z, system.y
        self.node_variance = self.variances[system.node_effect]
        self.entry_variance = self.variances[system.entry_effect]
        self.precision = self.prior.values[0] / self.entry_variance
        self.slopes = np.array(
            [
                (self.prior.values[1] / self.entry_variance if shape else -self.precision / value)
                * (system.entry_effect == effect)
                for value, shape, effect in zip(theta, system.is_shape, system.effect_of, strict=True)
            ]
        )
        self.factor = system.pattern.factorise(self.precision + system.data)

    @property
    def prior_inverse(self) -> Floats:
        return np.asarray(self.prior.factor.inverse * self.entry_variance)

    def prior_solve(self, right: Floats) -> Floats:
        return np.asarray(self.prior.factor.solve(right) * self.node_variance[:, None])

    @cached_property
    def traces(self) -> Floats:
        """The gradient of log|V|: tr K_k(S - G)."""
        return np.asarray(np.einsum("ke,e->k", self.slopes, self.factor.inverse - self.prior_inverse))

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Columns of data as what the effects leave of them, and the effects' BLUP."""
        effects = self.factor.solve(self.pooling @ columns)
        return columns - self.loading @ effects, effects

    def product(self, one: tuple[Floats, Floats], other: tuple[Floats, Floats]) -> Floats:
        """A'V⁻¹B from the splits of A and B, as a sum in which nothing cancels."""
        return np.asarray(one[0].T @ (self.noise @ other[0]) + one[1].T @ (self._matrix @ other[1]))

    @cached_property
    def smoothed_z(self) -> tuple[Floats, Floats]:
        return self.split(self.z)

    @cached_property
    def solved(self) -> Regression | None:
        if math.isnan(self.factor.log_determinant + self.prior.factor.log_determinant):
            return None
        right = self.product(self.smoothed_z, self.split(self.y[:, None]))[:, 0]
        return Regression.of(self.product(self.smoothed_z, self.smoothed_z), right)

    @property
    def regression(self) -> Regression:
        if self.solved is None:
            raise ConvergenceError("The covariance of the fitted model is singular. Choose a simpler model.")
        return self.solved

    @cached_property
    def residual(self) -> tuple[Floats, Floats]:
        return self.split((self.y - self.z @ self.regression.beta)[:, None])

    @cached_property
    def _matrix(self) -> Sparse:
        return self.pattern.matrix(self.precision)


@dataclass(frozen=True, eq=False)
class _Point:
    system: SparseSystem
    state: _State
    restricted: bool

    @property
    def regression(self) -> Regression:
        return self.state.regression

    @cached_property
    def value(self) -> float:
        state = self.state
        if state.solved is None:
            return math.inf
        prior = state.prior.factor.log_determinant - float(np.log(state.node_variance).sum())
        deviance = state.factor.log_determinant - prior + self.system.log_determinant
        deviance += float(state.product(state.residual, state.residual)[0, 0])
        return deviance / 2 + (self.regression.restriction if self.restricted else 0.0)

    @cached_property
    def gradient(self) -> Floats:
        state, pattern = self.state, self.system.pattern
        effects = state.residual[1]
        if self.restricted:
            effects = np.column_stack([effects, state.smoothed_z[1] @ self.regression.root])
        squares = [np.einsum("ij,ij", effects, pattern.matrix(slope) @ effects) for slope in state.slopes]
        return np.asarray((state.traces + squares) / 2)

    @cached_property
    def average(self) -> Floats:
        state, pattern = self.state, self.system.pattern
        turned = np.column_stack([pattern.matrix(slope) @ state.residual[1] for slope in state.slopes])
        moved = state.split(state.loading @ state.prior_solve(turned))
        explained = self.regression.root.T @ state.product(state.smoothed_z, moved)
        return (state.product(moved, moved) - explained.T @ explained) / 2

    @property
    def hessian(self) -> Floats:
        theta, columns = self.state.theta, []
        for k, item in enumerate(self.system.parameters):
            step = 1e-4 * (item.size - abs(theta[k]) if item.kind == "shape" else theta[k] + 1e-3 * item.size)
            moved = _State(self.system, theta + step * np.eye(len(theta))[k])
            columns.append((_Point(self.system, moved, self.restricted).gradient - self.gradient) / step)
        return np.asarray((np.array(columns) + np.transpose(columns)) / 2)


class _Around:
    """Derivatives at one θ in its `free` elements.

    `slopes` and `second` are those of g1, the latter halved on the diagonal and given once for each pair.
    `bends[k]` is the diagonal of ½ L S K G_kk K S L' for a shape k.
    """

    def __init__(self, system: SparseSystem, state: _State, free: Sequence[int]) -> None:
        theta, count = state.theta, len(state.theta)
        room = [item.size - abs(value) for item, value in zip(system.parameters, theta, strict=True)]
        step = _STEP * np.where(system.is_shape, room, theta)
        shifts = np.diag(step)
        centre = system.diagonal(system.loading, state.factor.inverse)
        self.state, self.slopes = state, np.zeros((count, len(centre)))
        self.second: dict[tuple[int, int], Floats] = {}
        self.bends: dict[int, Floats] = {}
        even, change = {}, np.zeros((count, count))
        for k in free:
            up, down = _State(system, theta + shifts[k]), _State(system, theta - shifts[k])
            slope = (up.factor.inverse - down.factor.inverse) / (2 * step[k])
            self.slopes[k] = system.diagonal(system.loading, slope)
            even[k] = system.diagonal(system.loading, up.factor.inverse + down.factor.inverse) - 2 * centre
            self.second[k, k] = even[k] / (2 * step[k] ** 2)
            # The Hessian of log|V| is tr(V⁻¹V_kl) less twice the information.
            change[k] = (up.traces - down.traces) / (2 * step[k])
            if system.is_shape[k]:
                slope += (up.prior_inverse - down.prior_inverse) / (2 * step[k])
                del up, down
                # Not a BLAS product: its threads spin afterwards, and hold up Polars' own.
                slope += 2 * self._couple(system, k, step[k], centre)
                change[k, k] = np.einsum("e,e", state.slopes[k], slope)
        information = np.diag(-np.diag(change) / 2)
        for one, other in combinations(free, 2):
            shift = shifts[one] + shifts[other]
            both = _State(system, theta + shift).factor.inverse + _State(system, theta - shift).factor.inverse
            mixed = system.diagonal(system.loading, both) - 2 * centre - even[one] - even[other]
            self.second[one, other] = mixed / (2 * step[one] * step[other])
            own = state.traces[other] / theta[one] if system.is_shape[other] and other == one + 1 else 0.0
            along = change[other, one] if system.is_shape[one] else change[one, other]
            information[one, other] = information[other, one] = (own - along) / 2
        if not np.isfinite(information).all():
            raise ConvergenceError("The covariance of the fitted model is singular. Choose a simpler model.")
        self.information = information

    def _couple(self, system: SparseSystem, k: int, size: float, centre: Floats) -> Floats:
        """Set `bends[k]` and return S K_k G. Both hold the dense K_k G or K_k G K_k, but they appear at the
        orders ε and ε² in the inverse of the sparse matrix [[M + ε² K_kk/2, ε K_k], [ε K_k, K]]."""
        state = self.state
        bend = state.prior.values[2] / state.entry_variance * (system.entry_effect == system.effect_of[k])
        posterior = state.precision + system.data + size**2 / 2 * bend
        corner, link = system.pattern.coupled_inverse(posterior, size * state.slopes[k], state.precision)
        self.bends[k] = (system.diagonal(system.loading, corner) - centre) / size**2
        return -link / size
