"""The regressions behind `smooth_variance`, one for each segment of rows.

Model matrices are passed by column. `free` marks the coefficients that each segment fits.
"""

from collections.abc import Callable

import numpy as np
import scipy

from sae_polars.core.errors import ConvergenceError
from sae_polars.core.segments import Segments
from sae_polars.core.types import Floats, Ints, Mask

_MOST_STEPS = 100


def fit_function(
    segments: Segments, columns: Floats, observed: Floats, weight: Floats, with_n: bool
) -> tuple[Floats, Mask, Ints]:
    """The coefficients of E(observed) = exp(x'b), which of them are free, and the steps taken.

    The last two columns are log n and the log of the mean cluster size. Each is fitted only where the areas
    can tell it from the others.
    """
    count = len(columns)
    values, free = np.zeros((len(segments), count)), np.ones((len(segments), count), bool)
    free[:, -2:] = False
    positive, shown = columns.compress(observed > 0, axis=1), segments.keep(observed > 0)
    cross = shown.inner(positive, positive)
    for index in (count - 2, count - 1) if with_n else (count - 1,):
        distinct = _is_distinct(cross, index, free)
        free[:, index] = distinct & (shown.sizes > free.sum(axis=1) + 1)
        if index == count - 2 and not free[:, index].all():
            alike = shown.most(positive[index]) - shown.least(positive[index]) < 1e-3
            values[~free[:, index] & (distinct | alike), index] = -1.0
    values, steps = _fit_mean(segments, columns, observed, weight, values, free)
    # From independent units (0) to clusters of identical units (1). Beyond that it is noise, which would be
    # extrapolated to the one-cluster areas.
    power = values[:, -1].clip(0, 1)
    beyond = power != values[:, -1]
    if beyond.any():
        values[:, -1], free[beyond, -1] = power, False
        if not beyond.all():
            segments, rows = segments.select(beyond)
            columns, observed, weight = columns.take(rows, axis=1), observed[rows], weight[rows]
        fixed = (values * ~free)[beyond]
        values[beyond], steps[beyond] = _fit_mean(segments, columns, observed, weight, fixed, free[beyond])
    return values, free, steps


def sandwich(
    columns: Floats, observed: Floats, weight: Floats, values: Floats, free: Mask
) -> tuple[Floats, float]:
    """The covariance of one segment's coefficients, and its dispersion."""
    error = observed * np.exp(-values @ columns) - 1
    fitted = columns[free]
    spare = len(weight) - len(fitted)
    influence = np.linalg.inv((fitted * weight) @ fitted.T) @ (fitted * (weight * error))
    covariance = np.zeros((len(free), len(free)))
    covariance[free[:, None] & free] = (influence @ influence.T).ravel() * len(weight) / spare
    return covariance, float(weight @ error**2) / spare


def _solve(matrices: Floats, right: Floats, free: Mask) -> Floats:
    """Each segment's solution in its free unknowns. The others are zero."""
    if np.count_nonzero(free) < free.size:
        matrices = np.where(free[:, :, None] & free[:, None, :], matrices, np.eye(free.shape[1]))
        right = right * free
    return np.asarray(np.linalg.solve(matrices, right[:, :, None])[:, :, 0], np.float64)


def _is_distinct(cross: Floats, index: int, others: Mask) -> Mask:
    """Whether a column is not collinear with some earlier ones, given all cross-products."""
    shared, own = cross[:, :index, index], cross[:, index, index]
    explained = (shared * _solve(cross[:, :index, :index], shared, others[:, :index])).sum(axis=1)
    return np.asarray(own - explained > 1e-9 * own)


def _fit_mean(
    segments: Segments, columns: Floats, observed: Floats, weight: Floats, fixed: Floats, free: Mask
) -> tuple[Floats, Ints]:
    """Solve Σ weight (observed / exp(x'b) - 1) x = 0, starting from least squares on logs.

    `fixed` holds the coefficients that are not free, and zero for the others.
    """
    if fixed.any():
        observed = observed * np.exp(segments.combine(columns, -fixed))
    values, needed = fixed.copy(), free.any(axis=0)
    columns, free, positive = columns[needed], free[:, needed], observed > 0
    weighted = columns * (weight * positive)
    logs = np.log(np.where(positive, observed, 1.0))
    start = _solve(segments.inner(weighted, columns), segments.project(weighted, logs), free)
    ratio = observed * np.exp(segments.combine(columns, -start))
    step, steps = _minimise(segments, columns, free, np.zeros(len(ratio)), _gamma_loss, weight, ratio)
    values[:, needed] += start + step
    return values, steps


def _gamma_loss(linear: Floats, ratio: Floats) -> tuple[Floats, Floats, Floats]:
    scaled = ratio * np.exp(-linear)
    return scaled + linear, 1 - scaled, scaled


def fit_rates(segments: Segments, columns: Floats, rate: Floats, size: Floats) -> tuple[Floats, Floats]:
    """The logit of the expected rate m, and ρ, for true rates that scatter about m with variance ρ m(1 - m).

    Rates that differ leave less variance within areas. Allowing for it also keeps the largest areas from
    setting the rate of all. The last column is fitted only where the areas can tell it from the others.
    """
    last, free = len(columns) - 1, np.ones((len(segments), len(columns)), bool)
    free[:, last] = (segments.sizes > last + 1) & _is_distinct(segments.inner(columns, columns), last, free)
    fitted = last + free[:, last].any()
    # One imagined unit a coefficient, half a case, keeps every rate inside (0, 1).
    imagined = segments.spread(free.sum(axis=1) / segments.sizes)
    values, between, spare = np.zeros(free.shape), np.zeros(len(segments)), np.maximum(size - 1, 0.0)
    linear = np.zeros(len(rate))
    for _ in range(3):
        worth = size / (1 + spare * segments.spread(between))
        share = (rate * worth + imagined / 2) / (worth + imagined)
        loss = (_logistic_loss, worth + imagined, share)
        values[:, :fitted] += _minimise(segments, columns[:fitted], free[:, :fitted], linear, *loss)[0]
        linear = segments.combine(columns, values)
        expected = scipy.special.expit(linear)
        # E p̂(1 - p̂) = (1 - 1/size)(1 - ρ) m(1 - m)
        weight = worth * (spare > 0)
        found = segments.sum(weight * rate * (1 - rate))
        most = segments.sum(weight * spare / size * expected * (1 - expected))
        between = (1 - np.divide(found, most, out=np.ones(len(found)), where=found > 0)).clip(0.0, 0.9)
    return values, between


def _logistic_loss(linear: Floats, share: Floats) -> tuple[Floats, Floats, Floats]:
    # `_minimise` keeps the logits far from overflow.
    odds = np.exp(linear)
    fitted = odds / (1 + odds)
    return np.log1p(odds) - share * linear, fitted - share, fitted * (1 - fitted)


def _minimise(
    segments: Segments,
    columns: Floats,
    free: Mask,
    linear: Floats,
    loss: Callable[[Floats, Floats], tuple[Floats, Floats, Floats]],
    weight: Floats,
    target: Floats,
) -> tuple[Floats, Ints]:
    """Damped Newton steps on Σ weight · loss(linear + x'b, target), from b = 0.

    `loss` is convex, and gives two derivatives too. Each segment has its own step lengths, and leaves the
    arrays when it has converged.
    """
    found, steps, running = np.zeros(free.shape), np.zeros(len(free), np.int64), np.arange(len(free))
    values = np.zeros(free.shape)
    value, slope, curvature = loss(linear, target)
    for count in range(1, _MOST_STEPS):
        hessian = segments.inner(columns * (weight * curvature), columns)
        try:
            step = _solve(hessian, -segments.project(columns, weight * slope), free)
        except np.linalg.LinAlgError:
            break
        move = segments.combine(columns, step)
        largest = segments.most(np.abs(move))
        if largest.min() < 1e-7:
            found[running], steps[running], done = values + step, count, largest < 1e-7
            if done.all():
                return found, steps
            segments, rows = segments.select(~done)
            running, free = running[~done], free[~done]
            values, step, largest = values[~done], step[~done], largest[~done]
            columns, weight, target, linear, move, value = (
                a.take(rows, axis=-1) for a in (columns, weight, target, linear, move, value)
            )
        longest = largest.max()
        if not longest < np.inf or np.abs(linear).max() > 200:
            break
        length, before = np.minimum(1.0, 5 / largest), value
        while True:
            trial = linear + segments.spread(length) * move
            value, slope, curvature = loss(trial, target)
            if longest <= 0.1:
                break
            worse = (length * largest > 0.1) & (segments.sum(weight * (value - before)) > 0)
            if not worse.any():
                break
            length[worse] /= 2
        values, linear = values + length[:, None] * step, trial
    raise ConvergenceError(
        "The variance function has no finite fit, as happens when nearly all small areas have a variance of "
        "zero. For a proportion use method='design_effect'; otherwise use fewer covariates."
    )
