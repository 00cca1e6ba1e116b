"""The likelihood of y = Zβ + effects + e, and the search for its maximum in the covariance parameters θ.

Throughout, V = Var y, V_k is its derivative in θ_k, Q = (Z'V⁻¹Z)⁻¹ and P = V⁻¹ - V⁻¹ZQZ'V⁻¹.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, TypeVar

import numpy as np

from sae_polars import kernels
from sae_polars.core.errors import ConvergenceError
from sae_polars.core.types import Floats, Mask

Method: TypeAlias = Literal["reml", "ml"]

_MOST_STEPS = 300
# Twice the gain in log-likelihood that a Newton step promises: its square root is in standard errors.
# The search stops at the first level, or at the others if rounding lets it get no further.
_CONVERGED, _UNSEEN, _NEGLIGIBLE = 1e-13, 1e-9, 1e-5


@dataclass(frozen=True)
class Parameter:
    """One element of θ, with the values that the search starts from.

    A "variance" is zero at `low`. A "shape", such as a correlation, belongs to the variance just before it;
    where that is zero the shape means nothing and takes the value `neutral`. `size` is a typical magnitude.
    """

    name: str
    kind: Literal["variance", "shape", "free"]
    starts: tuple[float, ...]
    low: float
    high: float
    size: float
    neutral: float = 0.0

    def reach(self, value: float) -> tuple[float, float]:
        """The range of one step. Limits are neared gradually, as a leap onto one can miss the maximum."""
        if self.kind == "free":
            return value - abs(value) - self.size, value + abs(value) + self.size
        if self.kind == "variance":
            return (
                max(value / 10, self.low) if value > 1e-3 * self.size else self.low
            ), 100 * value + self.size
        down, up = (
            gap if gap < 0.01 * self.size else min(0.8 * gap, 0.4 * self.size)
            for gap in (value - self.low, self.high - value)
        )
        return (
            self.low if down == value - self.low else value - down,
            self.high if up == self.high - value else value + up,
        )


class Point(Protocol):
    """Minus the log-likelihood (restricted, under REML) at one θ; infinite where V is singular."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Floats: ...
    @property
    def average(self) -> Floats:
        """The average information ½ y'P V_k P V_l P y: cheap, and near the Hessian if the model holds."""

    @property
    def hessian(self) -> Floats: ...


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class Regression:
    """Generalised least squares at one θ. Q = `root` `root`'."""

    beta: Floats
    root: Floats

    @classmethod
    def of(cls, cross: Floats, right: Floats) -> "Regression | None":
        root = np.zeros(cross.shape)
        if kernels.linalg.inverse_root(np.ascontiguousarray(cross), root, 1e-14) >= 0:
            return None
        return cls(root @ (root.T @ right), root)

    @property
    def restriction(self) -> float:
        """What REML adds to minus the log-likelihood: ½ log|Z'V⁻¹Z|."""
        return -float(np.log(self.root.diagonal()).sum())


@dataclass(frozen=True, eq=False)
class Information:
    """½ tr(V⁻¹V_k V⁻¹V_l), ½ tr(P V_k P V_l), and the expected score of ML: -½ tr(Q Z'V⁻¹V_k V⁻¹Z)."""

    asymptotic: Floats
    restricted: Floats
    expected_score: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit: θ with the covariance and bias of its estimator, and the regression."""

    theta: Floats
    covariance: Floats
    bias: Floats
    regression: Regression

    @classmethod
    def of(
        cls,
        theta: Floats,
        regression: Regression,
        parameters: Sequence[Parameter],
        information: Floats,
        expected_score: Floats,
    ) -> "Solution":
        """A shape that is at a limit, or has no meaning, counts as known."""
        free = ~known(theta, parameters)
        covariance = _inverse(information * np.outer(free, free))
        return cls(theta, covariance, covariance @ expected_score, regression)


def at_limit(theta: Floats, parameters: Sequence[Parameter]) -> Mask:
    return np.array([not item.low < value < item.high for item, value in zip(parameters, theta, strict=True)])


def idle(theta: Floats, parameters: Sequence[Parameter]) -> Mask:
    """The shapes whose variance is zero."""
    return np.array(
        [item.kind == "shape" and theta[k - 1] <= parameters[k - 1].low for k, item in enumerate(parameters)]
    )


def known(theta: Floats, parameters: Sequence[Parameter]) -> Mask:
    """The shapes that are idle or at a limit, whose error no series describes."""
    shapes = np.array([item.kind == "shape" for item in parameters])
    return shapes & (idle(theta, parameters) | at_limit(theta, parameters))


def search(evaluate: Callable[[Floats], P], parameters: Sequence[Parameter]) -> tuple[Floats, P, int]:
    """The best θ, its point and the steps taken.

    A shape that the data say little about can give the likelihood several peaks, so then the search is
    repeated from its other starts.
    """
    start = np.array([item.starts[0] for item in parameters])
    theta, point, steps = _descend(evaluate, parameters, start)
    doubtful = idle(theta, parameters) | at_limit(theta, parameters)
    error = np.sqrt(np.diag(_inverse(point.average)))
    for k, item in enumerate(parameters):
        for other in item.starts[1:] if doubtful[k] or error[k] > 0.2 * item.size else ():
            try:
                found = _descend(evaluate, parameters, np.where(np.arange(len(start)) == k, other, start))
            except ConvergenceError:
                continue
            steps += found[2]
            if found[1].value < point.value - 1e-5:
                theta, point = found[:2]
    unused = idle(theta, parameters)
    if unused.any():
        theta = np.where(unused, [item.neutral for item in parameters], theta)
        point = evaluate(theta)
    return theta, point, steps


def _descend(
    evaluate: Callable[[Floats], P], parameters: Sequence[Parameter], theta: Floats
) -> tuple[Floats, P, int]:
    """Steps on the average information while they converge quickly, and Newton's steps from then on."""
    point, previous, newton = evaluate(theta), math.inf, False
    for steps in range(1, _MOST_STEPS if math.isfinite(point.value) else 0):
        low, high = np.array(list(map(Parameter.reach, parameters, theta.tolist()))).T
        gradient = point.gradient
        held = idle(theta, parameters) | np.where(gradient > 0, theta <= low, theta >= high)
        target = _step(point.hessian if newton else point.average, gradient, theta, low, high, ~held)
        gain = float(gradient @ (theta - target))
        if gain < _CONVERGED or (newton and previous / 2 < gain < _UNSEEN):
            return theta, point, steps
        found = _line_search(evaluate, theta, target, point.value, gain)
        if found is None and newton:
            if gain < _NEGLIGIBLE:
                return theta, point, steps
            break
        slow = found is None or steps > 12 or previous / 10 < gain < 1
        theta, point = found or (theta, point)
        previous, newton = (math.inf if slow and not newton else gain), newton or slow
    raise ConvergenceError(
        "The likelihood has no maximum that could be found. Look for variances that differ by many orders of "
        "magnitude and for nearly collinear covariates, or choose a model with fewer parameters."
    )


def _line_search(
    evaluate: Callable[[Floats], P], theta: Floats, target: Floats, value: float, gain: float
) -> tuple[Floats, P] | None:
    """Halve the step until it gains, give or take rounding."""
    allowed = value + 1e-13 * abs(value) + (_UNSEEN if gain < _NEGLIGIBLE else 0.0)
    for halvings in range(3 if gain < _NEGLIGIBLE else 25):
        moved = theta + (target - theta) / 2**halvings if halvings else target
        trial = evaluate(moved)
        if trial.value <= allowed - 1e-4 * gain / 2**halvings:
            return moved, trial
    return None


def _step(
    curvature: Floats, gradient: Floats, theta: Floats, low: Floats, high: Floats, free: Mask
) -> Floats:
    """Go down the quadratic model, holding each parameter at the first bound that it meets."""
    target = theta.copy()
    curvature, gradient, low, high = map(np.ascontiguousarray, (curvature, gradient, low, high))
    kernels.newton.bounded_step(curvature, gradient, low, high, free.copy(), target)
    return target


def _spectrum(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """A symmetric matrix's scale, and its eigenvalues and vectors once scaled to a unit diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale, values, vectors


def _inverse(matrix: Floats) -> Floats:
    """The inverse on the directions that carry information."""
    scale, values, vectors = _spectrum(matrix)
    root = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / scale[:, None]
    return np.asarray(root @ root.T)
