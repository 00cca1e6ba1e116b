"""Estimating the covariance matrices of a Gaussian linear model.

The model's V is linear in the entries θ of some covariance matrices, here called blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sae_polars.core.errors import ConvergenceError
from sae_polars.core.types import Floats

Blocks: TypeAlias = Sequence[Floats]
Deviance: TypeAlias = Callable[[Blocks], tuple[float, Blocks]]

_MOST_STEPS = 200
_FLAT = 1e-4
_ZERO = 1e-9


def root_of(block: Floats) -> Floats:
    """The symmetric Λ with ΛΛ' equal to a covariance matrix, which may be singular."""
    values, vectors = np.linalg.eigh(block)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def axes_of(block: Floats) -> Floats:
    """The root whose columns are the principal axes. It keeps small variances apart from huge ones."""
    values, vectors = np.linalg.eigh(block)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def correlation(block: Floats, one: int, other: int) -> float:
    """Zero if either variance is."""
    product = block[one, one] * block[other, other]
    return float(np.clip(block[one, other] / np.sqrt(product), -1, 1)) if product > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """The estimated blocks, and which of them are singular."""

    blocks: list[Floats]
    singular: list[bool]
    deviance: float
    iterations: int


def minimise(deviance: Deviance, start: Blocks, floors: Sequence[float]) -> Optimum:
    """Newton's method on roots Λ of the blocks ΛΛ', for which a singular block is an ordinary point.

    `deviance` takes the roots and also gives its gradient for each. `floors` are variances small enough to
    count as near zero in each block.
    """
    roots, value, iterations = _newton(deviance, start, floors)
    blocks, singular = [], []
    for root, floor in zip(roots, floors, strict=True):
        vectors, values, _ = np.linalg.svd(root)
        zero = values**2 < _ZERO * floor
        blocks.append((vectors * np.where(zero, 0.0, values**2)) @ vectors.T)
        singular.append(bool(zero.any()))
    return Optimum(blocks, singular, value, iterations)


class _Chart:
    """Coordinates about some roots, in which a step of one is a large change whatever the variances.

    Each root is moved by a lower triangular matrix in its own principal axes, with rows sized like them.
    """

    def __init__(self, deviance: Deviance, roots: Blocks, floors: Sequence[float]) -> None:
        self.deviance, self.origin, self.turns, self.moves = deviance, [], [], []
        for root, floor in zip(roots, floors, strict=True):
            left, values, right = np.linalg.svd(root)
            self.turns.append(right.T)
            self.origin.append(left * values)
            entries = [(j, k) for j in range(len(root)) for k in range(j + 1)]
            sized = left * np.sqrt(values**2 + floor)
            self.moves.append(
                np.array([np.outer(sized[:, j], np.eye(len(root))[k]).ravel() for j, k in entries])
            )
        self.starts = np.cumsum([0, *map(len, self.moves)])

    def roots(self, point: Floats) -> Blocks:
        return [
            root + (point[start : start + len(moves)] @ moves).reshape(root.shape)
            for root, moves, start in zip(self.origin, self.moves, self.starts, strict=False)
        ]

    def turned(self, gradient: Blocks) -> Blocks:
        """The gradient at the roots that were given, for those turned to their axes."""
        return [item @ turn for item, turn in zip(gradient, self.turns, strict=True)]

    def slopes(self, gradient: Blocks) -> Floats:
        return np.concatenate(
            [moves @ item.ravel() for moves, item in zip(self.moves, gradient, strict=True)]
        )

    def hessian(self, gradient: Blocks) -> Floats:
        """By forward differences, given the gradient at the origin."""
        moved = [self.deviance(self.roots(step)) for step in 1e-6 * np.eye(self.starts[-1])]
        rows = np.array(
            [self.slopes(item) if value < np.inf else np.nan * self.slopes(item) for value, item in moved]
        )
        rows = (rows - self.slopes(gradient)) / 1e-6
        return (rows + rows.T) / 2


def _newton(deviance: Deviance, roots: Blocks, floors: Sequence[float]) -> tuple[Blocks, float, int]:
    value, gradient = deviance(roots)
    previous, stale = np.inf, True
    for count in range(1, _MOST_STEPS):
        if stale:
            chart = _Chart(deviance, roots, floors)
            gradient = chart.turned(gradient)
            hessian = chart.hessian(gradient)
            if not np.isfinite(hessian).all():
                break
            point, (curvature, directions) = np.zeros(len(hessian)), np.linalg.eigh(hessian)
        slope = chart.slopes(gradient) @ directions
        lengths = -slope / np.maximum(np.abs(curvature), _FLAT)
        decrement, saddle = float(-slope @ lengths), curvature[0] < -100 * _FLAT
        if decrement < 1e-2 and not saddle and np.abs(lengths).max() < 0.1:
            # This near, the gradient is a surer guide than the deviance's last digits.
            point = point + directions @ lengths
            roots = chart.roots(point)
            polishing = decrement < 1e-15
            if decrement < 1e-22 or (0.1 if polishing else 0.9) * previous < decrement < 1e-7:
                return roots, value, count
            stale, previous = not polishing and decrement > min(1e-3 * previous, 1e-4), decrement
            value, gradient = deviance(roots)
            continue
        if saddle and abs(lengths[0]) < 0.25:
            lengths[0] = np.copysign(0.25, lengths[0])
        lengths /= max(1.0, float(np.abs(lengths).max()))
        found = _line_search(chart, point, directions @ lengths, value, float(-slope @ lengths))
        if found is None:
            if decrement < 1e-7:
                return roots, value, count
            break
        (roots, value, gradient), previous, stale = found, np.inf, True
    raise ConvergenceError(
        "The variances could not be estimated. Look for an outcome that the covariates and effects fit "
        "exactly, for outcomes that are functions of each other, and for more effects than the rows support."
    )


def _line_search(
    chart: _Chart, point: Floats, step: Floats, value: float, fall: float
) -> tuple[Blocks, float, Blocks] | None:
    """Roots with a lower deviance, that deviance and its gradient. `fall` is what the slope promises."""

    def at(length: float) -> tuple[Blocks, float, Blocks]:
        roots = chart.roots(point + length * step)
        return roots, *chart.deviance(roots)

    length, found = 1.0, at(1.0)
    while not found[1] < value:
        length /= 2
        if length < 1e-7:
            return None
        found = at(length)
    # Where the deviance falls faster than a parabola would, the minimum may lie much farther on.
    while length >= 1 and value - found[1] > max(0.6 * length * fall, 1.0):
        length *= 2
        farther = at(length)
        if not farther[1] < found[1]:
            break
        found = farther
    return found
