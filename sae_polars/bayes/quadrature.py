"""The posterior of one or two unbounded hyperparameters, by the trapezoid rule.

For a smooth density that dies away, the rule's error falls exponentially with the number of nodes. A sinh
map keeps that number small however slowly the tails die.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sae_polars.core.errors import ConvergenceError, DataError
from sae_polars.core.types import Floats, Mask

LogDensity: TypeAlias = Callable[[Floats], Floats]
"""From points, one a row, to their unnormalised log densities."""

_DEPTH = 30.0  # The rule ends where the density has fallen by this many powers of e.
_BEND = 3.0  # Standard deviations from the centre at which the nodes begin to spread out.
_FARTHEST = 150.0
_MOST_NODES = 300_000
_OUTER_MASS = 1e-9


@dataclass(frozen=True)
class Axis:
    """Nodes at `step` times the whole numbers from `first` to `last`, before the sinh map."""

    centre: float
    scale: float
    step: float
    first: int
    last: int

    @property
    def index(self) -> Floats:
        return np.arange(self.first, self.last + 1, dtype=np.float64)

    def value(self, index: Floats) -> Floats:
        return self.centre + self.scale * _BEND * np.sinh(index * (self.step / _BEND))

    def log_slope(self) -> Floats:
        return np.log(np.cosh(self.index * (self.step / _BEND)))

    def reach(self, distance: float) -> int:
        """The number of steps that cover a distance from the centre."""
        return math.ceil(math.asinh(distance / (self.scale * _BEND)) * _BEND / self.step)


@dataclass(frozen=True, eq=False)
class Rule:
    """`log_weights` has one dimension an axis, and its greatest value is zero."""

    axes: tuple[Axis, ...]
    log_weights: Floats

    @cached_property
    def nodes(self) -> tuple[Floats, Floats]:
        """The points that count, one a row, and their probabilities."""
        kept = self.log_weights.ravel() > -_DEPTH
        weights = np.exp(self.log_weights.ravel()[kept])
        return _grid([axis.value(axis.index) for axis in self.axes])[kept], weights / weights.sum()

    def outer(self, values: Floats) -> Mask:
        """The nodes with the greatest `values`, which together have almost no probability."""
        order, found = np.argsort(-values), np.zeros(len(values), bool)
        found[order] = np.cumsum(self.nodes[1][order]) < _OUTER_MASS
        return found

    def moments(self, values: Floats) -> tuple[float, float]:
        """The mean and variance of a positive quantity given at the nodes; infinite if there is none."""
        weights = self.nodes[1]
        far = weights * self.outer(values)
        mean = float(weights @ values)
        variance = float(weights @ (values - mean) ** 2)
        if far @ values > 0.01 * mean:
            return math.inf, math.inf
        return mean, math.inf if far @ (values - mean) ** 2 > 0.01 * variance else variance

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        """Independent draws from the continuous density that passes through the nodes."""
        centres, width, weights = self._cells(64 if len(self.axes) == 1 else 6)
        cell = np.searchsorted(np.cumsum(weights.ravel())[:-1], generator.random(count))
        places = zip(self.axes, centres, np.unravel_index(cell, weights.shape), strict=True)
        return np.column_stack(
            [axis.value(at[index] + width * (generator.random(count) - 0.5)) for axis, at, index in places]
        )

    def quantiles(self, quantity: Callable[[Floats], Floats], probabilities: Sequence[float]) -> Floats:
        """Quantiles of a function of the points."""
        centres, _, weights = self._cells(64 if len(self.axes) == 1 else 12)
        points = _grid([axis.value(at) for axis, at in zip(self.axes, centres, strict=True)])
        kept = weights.ravel() > 1e-13
        values, index = np.unique(quantity(points[kept]), return_inverse=True)
        mass = np.bincount(index, weights.ravel()[kept])
        return np.asarray(np.interp(probabilities, np.cumsum(mass) - mass / 2, values), np.float64)

    def axis_quantiles(self, dimension: int, probabilities: Sequence[float]) -> Floats:
        """Quantiles of one coordinate."""
        axis = self.axes[dimension]
        weights = np.exp(np.moveaxis(self.log_weights, dimension, 0)).reshape(len(axis.index), -1).sum(axis=1)
        alone = Rule((axis,), np.log(np.maximum(weights / weights.max(), 1e-300)))
        return alone.quantiles(lambda points: points[:, 0], probabilities)

    def _cells(self, parts: int) -> tuple[list[Floats], float, Floats]:
        """Each step cut in `parts` cells: their centres on each axis, their width and their probabilities."""
        parts = max(1, min(parts, int((2e6 / self.log_weights.size) ** (1 / len(self.axes)))))
        fine, centres = np.maximum(self.log_weights, -2 * _DEPTH), []
        for dimension, axis in enumerate(self.axes):
            at = (np.arange((axis.last - axis.first) * parts) + 0.5) / parts
            fine = np.moveaxis(_cubic(np.moveaxis(fine, dimension, -1), at), -1, dimension)
            centres.append(axis.first + at)
        weights = np.exp(fine)
        return centres, 1 / parts, weights / weights.sum()


def integrate(log_density: LogDensity, start: Floats) -> Rule:
    """The rule for a density. The first coordinate is searched far around `start`, for further peaks."""
    line = start + np.outer(np.arange(-20.0, 15.0, 1.5), np.arange(len(start)) == 0)
    heights = log_density(line)
    centre, covariance = laplace(log_density, line[heights.argmax()], 1e-2)
    others = line[heights > log_density(centre[None])[0] - _DEPTH, 0] - centre[0]
    axes = [
        Axis(float(middle), min(math.sqrt(variance), 1.2), 0.6, -10, 10)
        for middle, variance in zip(centre, np.diag(covariance), strict=True)
    ]
    if len(others):
        first, last = axes[0].reach(others.min()) - 1, axes[0].reach(others.max())
        axes[0] = replace(axes[0], first=min(first, -10), last=max(last, 10))
    while math.prod(len(axis.index) for axis in axes) <= _MOST_NODES:
        slopes = functools.reduce(np.add.outer, [axis.log_slope() for axis in axes])
        values = log_density(_grid([axis.value(axis.index) for axis in axes])).reshape(slopes.shape) + slopes
        values -= values.max()
        views = [values.swapaxes(k, 0).reshape(len(axis.index), -1) for k, axis in enumerate(axes)]
        better = [_widened(axis, view) for axis, view in zip(axes, views, strict=True)]
        if better == axes:
            better = [_refined(axis, view) for axis, view in zip(axes, views, strict=True)]
        if better == axes:
            return Rule(tuple(axes), values)
        axes = better
    raise ConvergenceError("The posterior of the hyperparameters is too irregular to integrate.")


def laplace(log_density: LogDensity, start: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The peak of a density and the inverse curvature there, by Newton's method on finite differences.

    Both are only guides for placing nodes or proposals, so the last point reached is good enough.
    """
    size, point = len(start), start
    unit, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    across = np.array([unit[j] + unit[k] for j, k in pairs]).reshape(-1, size)
    stencil, spacing = np.vstack([np.zeros(size), unit, -unit, across, -across]), np.full(size, 0.05)
    covariance = unit
    for _ in range(60):
        found = log_density(point + stencil * spacing)
        if not (np.abs(found) < 1e100).all():
            break
        height, rest = found[0], found[1:] - found[0]
        up, down, mixed = rest[:size], rest[size : 2 * size], rest[2 * size :].reshape(2, -1).sum(axis=0)
        curvature = np.diag(-up - down)
        for (j, k), value in zip(pairs, mixed, strict=True):
            curvature[j, k] = curvature[k, j] = -(value + curvature[j, j] + curvature[k, k]) / 2
        values, vectors = np.linalg.eigh(curvature / np.outer(spacing, spacing))
        values = np.clip(np.abs(values), 0.05, 1e11)
        covariance = vectors / values @ vectors.T
        gradient = (up - down) / (2 * spacing)
        step = covariance @ gradient
        earlier, spacing = spacing, np.minimum(0.3 / np.sqrt(vectors**2 @ values), 0.3)
        if gradient @ step < tolerance and (earlier < 5 * spacing).all():
            break
        step = step / max(1.0, np.abs(step).max() / 3)
        for _ in range(8):
            if log_density((point + step)[None])[0] > height:
                point = point + step
                break
            step = step / 3
        else:
            if (earlier < 2 * spacing).all():
                break
    return point, covariance


def _grid(values: Sequence[Floats]) -> Floats:
    if len(values) == 1:
        return values[0][:, None]
    return np.stack(np.meshgrid(*values, indexing="ij"), axis=-1).reshape(-1, len(values))


def _widened(axis: Axis, values: Floats) -> Axis:
    """The axis, extended at each end where the density has not yet died."""
    most, ends = axis.reach(_FARTHEST), []
    for end, edge in ((-axis.first, values[0]), (axis.last, values[-1])):
        if edge.max() > -_DEPTH and end >= most:
            raise DataError(
                "The posterior is improper: its density does not die away as a variance goes to zero or to "
                "infinity. Look for estimates that the covariates fit exactly, or use prior='inverse_gamma'."
            )
        ends.append(min(end + end // 2 + 2, most) if edge.max() > -_DEPTH else end)
    return replace(axis, first=-ends[0], last=ends[1])


def _refined(axis: Axis, values: Floats) -> Axis:
    """The axis with half the step, unless every second node alone already gives four digits."""
    weights, sign = np.exp(values), 1 - 2 * (axis.index % 2)
    # The second sum is out of phase with the first, so that both cannot vanish by chance.
    shifted = sign * np.tanh(axis.index * axis.step / 8)
    if np.abs(sign @ weights).sum() + np.abs(shifted @ weights).sum() < 2e-4 * weights.sum():
        return axis
    alive = axis.index[values.max(axis=1) > -_DEPTH]
    first, last = min(int(alive[0]) - 1, -2), max(int(alive[-1]) + 1, 2)
    return replace(axis, step=axis.step / 2, first=2 * first, last=2 * last)


def _cubic(values: Floats, at: Floats) -> Floats:
    """Four-point interpolation along the last dimension."""
    first = np.clip(at.astype(np.int64) - 1, 0, values.shape[-1] - 4)
    t = at - first
    factors = (
        -(t - 1) * (t - 2) * (t - 3) / 6,
        t * (t - 2) * (t - 3) / 2,
        -t * (t - 1) * (t - 3) / 2,
        t * (t - 1) * (t - 2) / 6,
    )
    return np.asarray(sum(values[..., first + k] * factor for k, factor in enumerate(factors)), np.float64)
