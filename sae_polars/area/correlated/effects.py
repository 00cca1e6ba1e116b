"""Effects that are correlated over a neighbour graph, over time, or with distance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars.area.correlated.block_system import Covariance
from sae_polars.area.correlated.likelihood import Parameter
from sae_polars.area.correlated.neighbours import Graph
from sae_polars.area.correlated.sparse_cholesky import Sparse
from sae_polars.area.correlated.sparse_system import LARGEST_CORRELATION, SparseEffect
from sae_polars.core.errors import DataError
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Ints, Mask

Autoregression: TypeAlias = Literal["sar", "car"]
Curve: TypeAlias = tuple[Floats, Floats, Floats]
"""A matrix and its first two derivatives in a shape parameter."""


def correlation(name: str, pole: float = 1.0) -> Parameter:
    """A shape that stays strictly between -`pole` and `pole`."""
    limit = LARGEST_CORRELATION * pole
    return Parameter(name, "shape", (0.4 * pole, 0.9 * pole, -0.6 * pole), -limit, limit, pole)


def summed(
    shapes: Sequence[Callable[[float], Curve]], parameters: Sequence[Parameter], theta: Floats
) -> Covariance:
    """G = Σ σ² Γ(ρ), with one of `shapes` for each variance among the parameters."""
    slopes, matrices = [], []
    bends: dict[tuple[int, int], Floats] = {}
    variances = [k for k, item in enumerate(parameters) if item.kind == "variance"]
    for shape, k in zip(shapes, variances, strict=True):
        shaped = k + 1 < len(theta) and parameters[k + 1].kind == "shape"
        matrix, slope, bend = shape(float(theta[k + 1]) if shaped else 0.0)
        matrices.append(theta[k] * matrix)
        slopes.append(matrix)
        if shaped:
            slopes.append(theta[k] * slope)
            bends |= {(k, k + 1): slope, (k + 1, k + 1): theta[k] * bend}
    return Covariance(sum(matrices[1:], matrices[0]), np.array(slopes), bends)


def fixed(matrix: Floats, _: float) -> Curve:
    """A matrix that has no shape parameter."""
    return matrix, np.zeros(matrix.shape), np.zeros(matrix.shape)


def decay(rho: float, lag: Floats) -> Floats:
    """ρ to the power of each lag. For a negative ρ and a fractional lag, the real part of that power."""
    return np.asarray(abs(rho) ** lag * (np.cos(math.pi * lag) if rho < 0 else 1.0))


def autoregressive(times: Floats, rho: float) -> Curve:
    """The covariance of a stationary AR(1) process with innovations of variance 1."""
    lag, spread = np.abs(times[:, None] - times), 1 / (1 - rho**2)
    sign = np.cos(math.pi * lag) if rho < 0 else 1.0
    # A fractional lag gives a negative power, whose pole at zero would only inflate g3.
    first, second = (np.where(lag < k, max(abs(rho), 0.01), abs(rho)) ** (lag - k) * sign for k in (1, 2))
    level, slope, bend = decay(rho, lag), lag * first * (-1 if rho < 0 else 1), lag * (lag - 1) * second
    rise, curve = 2 * rho * spread**2, (2 + 6 * rho**2) * spread**3
    return level * spread, slope * spread + level * rise, bend * spread + 2 * slope * rise + level * curve


def random_walk(times: Floats) -> Floats:
    """The covariance of a walk that has taken one step at time 0, and goes on from there both ways."""
    return np.asarray(1 + (np.abs(times[:, None]) + np.abs(times) - np.abs(times[:, None] - times)) / 2)


def exponential(distance: Floats, log_decay: float) -> Curve:
    """exp(-decay × distance), with derivatives in the logarithm of the decay."""
    scaled = math.exp(log_decay) * distance
    matrix = np.exp(-np.minimum(scaled, 100.0))  # Smaller numbers would underflow, slowly, in products.
    slope = -scaled * matrix
    return matrix, slope, slope * (1 - scaled)


def loading(nodes: Ints, size: int, factor: Floats | None = None) -> Sparse:
    """The matrix that gives each row the effect of its node."""
    values = np.ones(len(nodes)) if factor is None else factor
    return scipy.sparse.csr_array((values, nodes, np.arange(len(nodes) + 1)), (len(nodes), size))


def repeated(
    shape: Callable[[float], Curve], slots: int, blocks: int, cells: Ints, factor: Floats | None = None
) -> SparseEffect:
    """Independent blocks that all have the covariance `shape`."""
    block, row, column = np.indices((blocks, slots, slots)).reshape(3, -1)

    def precision(rho: float) -> Curve:
        matrix, slope, bend = shape(rho)
        inverse = np.linalg.inv(matrix)
        turned = inverse @ slope
        found = (inverse, -turned @ inverse, (2 * turned @ turned - inverse @ bend) @ inverse)
        level, first, second = (np.tile(((item + item.T) / 2).ravel(), blocks) for item in found)
        return level, first, second

    return SparseEffect(
        block * slots + row, block * slots + column, precision, loading(cells, blocks * slots, factor)
    )


@dataclass(frozen=True, eq=False)
class Lattice:
    """SAR or CAR effects on the areas of `keys`, with W held by rows in `indptr`, `neighbour` and `weight`.

    The precision is (I - ρW)'(I - ρW) or diag(`diagonal`)(I - ρW), positive definite for |ρ| < `pole`.
    `component` numbers the connected parts of the graph.
    """

    keys: pl.DataFrame
    structure: Autoregression
    indptr: Ints
    neighbour: Ints
    weight: Floats
    diagonal: Floats
    pole: float
    component: Ints
    islands: Mask

    @classmethod
    def of(cls, edges: pl.DataFrame, keys: pl.DataFrame, structure: Autoregression) -> "Lattice":
        graph = Graph.of(edges, keys)
        weights, diagonal = graph.weights, np.ones(keys.height)
        if structure == "car":
            diagonal = _symmetriser(graph, keys)
        component = scipy.sparse.csgraph.connected_components(weights, directed=False)[1].astype(np.int64)
        arrays = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
        return cls(
            keys, structure, *arrays, diagonal, 1 / _spectral_radius(weights), component, graph.islands
        )

    def effect(self, nodes: Ints, factor: Floats | None = None) -> SparseEffect:
        """The effects that bear on some nodes. Numbers past the graph's own are further islands."""
        known = len(self.diagonal)
        kept = np.flatnonzero(np.isin(self.component, self.component[nodes[nodes < known]]))
        weights = scipy.sparse.csr_array((self.weight, self.neighbour, self.indptr), (known, known))[kept][
            :, kept
        ]
        everyone = np.concatenate([kept, np.unique(nodes[nodes >= known])])
        size = len(everyone)
        weights.resize((size, size))
        base = scipy.sparse.diags_array(
            np.concatenate([self.diagonal[kept], np.ones(size - len(kept))])
        ).tocsr()
        if self.structure == "sar":
            terms = [base, weights + weights.T, weights.T @ weights]
        else:
            terms = [base, (base @ weights + weights.T @ base) / 2]
        entries = sum(terms[1:], terms[0]).tocoo()
        rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        values = np.zeros((3, len(rows)))
        values[: len(terms)] = [np.asarray(item.tocsr()[rows, columns]).ravel() for item in terms]
        own = loading(np.searchsorted(everyone, nodes), size, factor)
        return SparseEffect(rows, columns, partial(_quadratic, values), own)


def _quadratic(terms: Floats, rho: float) -> Curve:
    base, linear, square = terms
    return base - rho * (linear - rho * square), 2 * rho * square - linear, 2 * square


def _symmetriser(graph: Graph, keys: pl.DataFrame) -> Floats:
    """The conditional precisions d for which diag(d) W is symmetric: ones, or the numbers of neighbours."""
    degree = np.maximum(graph.degree, 1).astype(np.float64)
    failures = []
    for diagonal in (np.ones(len(degree)), degree) if graph.weighted else (degree,):
        scaled = scipy.sparse.diags_array(diagonal) @ graph.weights
        excess = (abs(scaled - scaled.T) - 1e-5 * (scaled + scaled.T)).tocoo()
        failures.append(np.unique(excess.row[excess.data > 0]))
        if not len(failures[-1]):
            return diagonal
    raise DataError(
        "structure='car' needs each pair of neighbours in both directions, with weights that are equal or "
        f"one over the number of neighbours. That fails for {key_listing(keys[min(failures, key=len)])}. "
        "Make the list symmetric, or use structure='sar'."
    )


def _spectral_radius(weights: Sparse) -> float:
    """The largest eigenvalue of a non-negative matrix, approached from above by Noda's iteration."""
    sums = weights.sum(axis=1)
    radius, vector = float(sums.max()), np.ones(len(sums))
    if sums[sums > 0].min() >= radius * (1 - 1e-4):
        return radius
    identity = scipy.sparse.eye_array(len(sums))
    for _ in range(50):
        shifted = (radius * (1 + 1e-10) * identity - weights).tocsc()
        solved = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0.0).solve(vector)
        fall = float((vector / solved).min()) - 1e-10 * radius
        radius, vector = radius - fall, np.maximum(solved / solved.max(), 1e-100)
        if fall <= 1e-9 * radius:
            break
    return radius
