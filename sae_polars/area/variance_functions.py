"""The regressions behind `smooth_variance`, on arrays. Model matrices are passed by column."""

from collections.abc import Callable

import numpy as np
import scipy

from sae_polars.core.errors import ConvergenceError
from sae_polars.core.types import Floats

_MOST_STEPS = 100


def fit_function(
    columns: Floats, observed: Floats, weight: Floats, with_n: bool
) -> tuple[Floats, Floats, float, int]:
    """Coefficients, their sandwich covariance, the dispersion and the steps of E(observed) = exp(x'b).

    The last two columns are log n and the log of the mean cluster size. Each is fitted only where the areas
    can tell it from the others.
    """
    count = len(columns)
    values, free = np.zeros(count), list(range(count - 2))
    positive = columns.compress(observed > 0, axis=1)
    cross = positive @ positive.T
    for index in (count - 2, count - 1) if with_n else (count - 1,):
        distinct = _is_distinct(cross, index, free)
        if distinct and positive.shape[1] > len(free) + 1:
            free.append(index)
        elif index == count - 2 and (distinct or np.ptp(positive[index]) < 1e-3):
            values[index] = -1.0
    values[free], steps = _fit_mean(columns[free], observed * np.exp(-values @ columns), weight)
    if not 0 <= values[-1] <= 1:
        # From independent units (0) to clusters of identical units (1). Beyond that it is noise, which
        # would be extrapolated to the one-cluster areas.
        values[-1], free = np.clip(values[-1], 0, 1), free[:-1]
        values[free] = 0.0
        values[free], steps = _fit_mean(columns[free], observed * np.exp(-values @ columns), weight)
    error = observed * np.exp(-values @ columns) - 1
    fitted, spare = columns[free], len(weight) - len(free)
    influence = np.linalg.solve((fitted * weight) @ fitted.T, np.eye(len(free))) @ (fitted * (weight * error))
    covariance = np.zeros((count, count))
    covariance[np.ix_(free, free)] = influence @ influence.T * len(weight) / spare
    return values, covariance, float(weight @ error**2) / spare, steps


def _is_distinct(cross: Floats, index: int, others: list[int]) -> bool:
    """Whether a column is not collinear with some others, given all cross-products."""
    shared = cross[others, index]
    left = cross[index, index] - shared @ np.linalg.solve(cross[np.ix_(others, others)], shared)
    return bool(left > 1e-9 * cross[index, index])


def _fit_mean(columns: Floats, observed: Floats, weight: Floats) -> tuple[Floats, int]:
    """Solve Σ weight (observed / exp(x'b) - 1) x = 0, starting from least squares on logs."""
    positive = observed > 0
    weighted = columns * (weight * positive)
    logs = np.log(np.where(positive, observed, 1.0))
    start = np.linalg.solve(weighted @ columns.T, weighted @ logs)
    ratio = observed * np.exp(-start @ columns)

    def loss(linear: Floats) -> tuple[Floats, Floats, Floats]:
        scaled = ratio * np.exp(-linear)
        return scaled + linear, 1 - scaled, scaled

    step, steps = _minimise(columns, weight, loss)
    return start + step, steps


def fit_rates(columns: Floats, rate: Floats, size: Floats) -> tuple[Floats, float]:
    """The logit of the expected rate m, and ρ, for true rates that scatter about m with variance ρ m(1 - m).

    Rates that differ leave less variance within areas. Allowing for it also keeps the largest areas from
    setting the rate of all. The last column is fitted only where the areas can tell it from the others.
    """
    last = len(columns) - 1
    fitted = last + (len(rate) > last + 1 and _is_distinct(columns @ columns.T, last, list(range(last))))
    values = np.zeros(len(columns))
    between, spare = 0.0, np.maximum(size - 1, 0.0)
    for _ in range(3):
        worth = size / (1 + spare * between)
        values[:fitted] = _fit_rate(columns[:fitted], rate, worth)
        expected = scipy.special.expit(values @ columns)
        # E p̂(1 - p̂) = (1 - 1/size)(1 - ρ) m(1 - m)
        weight = worth * (spare > 0)
        found, most = weight @ (rate * (1 - rate)), weight @ (spare / size * expected * (1 - expected))
        between = float(np.clip(1 - found / most, 0.0, 0.9)) if found > 0 else 0.0
    return values, between


def _fit_rate(columns: Floats, rate: Floats, size: Floats) -> Floats:
    """Logistic regression. One imagined unit a coefficient, half a case, keeps every rate inside (0, 1)."""
    imagined = len(columns) / len(rate)
    share = (rate * size + imagined / 2) / (size + imagined)

    def loss(linear: Floats) -> tuple[Floats, Floats, Floats]:
        fitted = scipy.special.expit(linear)
        return np.logaddexp(0, linear) - share * linear, fitted - share, fitted * (1 - fitted)

    return _minimise(columns, size + imagined, loss)[0]


def _minimise(
    columns: Floats, weight: Floats, loss: Callable[[Floats], tuple[Floats, Floats, Floats]]
) -> tuple[Floats, int]:
    """Damped Newton steps on Σ weight · loss(x'b). `loss` is convex, and gives two derivatives too."""
    values, linear = np.zeros(len(columns)), np.zeros(len(weight))
    value, slope, curvature = loss(linear)
    for steps in range(1, _MOST_STEPS):
        try:
            step = np.linalg.solve((columns * (weight * curvature)) @ columns.T, -columns @ (weight * slope))
        except np.linalg.LinAlgError:
            break
        move = step @ columns
        largest, before = float(np.abs(move).max()), weight @ value
        if largest < 1e-7:
            return values + step, steps
        if not np.isfinite(largest) or np.abs(linear).max() > 200:
            break
        length = min(1.0, 5 / largest)
        value, slope, curvature = loss(linear + length * move)
        while length * largest > 0.1 and weight @ value > before:
            length /= 2
            value, slope, curvature = loss(linear + length * move)
        values, linear = values + length * step, linear + length * move
    raise ConvergenceError(
        "The variance function has no finite fit, as happens when nearly all small areas have a variance of "
        "zero. For a proportion use method='design_effect'; otherwise use fewer covariates."
    )
