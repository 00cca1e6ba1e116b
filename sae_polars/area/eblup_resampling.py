"""MSE estimators of the Fay-Herriot predictor that refit it: the jackknife and three bootstraps."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sae_polars.area.eblup import AreaData, Estimator, Shrinkage, fit_given
from sae_polars.area.eblup_mse import ErrorEstimate, corrected
from sae_polars.core.errors import DataError
from sae_polars.core.replicates import run_replicates, run_tasks
from sae_polars.core.types import Floats, Ints

T = TypeVar("T")

MOST_PIVOTS = 250_000_000
TOO_FEW = "normal interval: too few replicates for a bootstrap interval at this level"
_BATCH = 25


@dataclass(frozen=True)
class Resampling:
    replicates: int
    seed: int
    executor: Executor | None


def jackknife(found: Shrinkage, estimator: Estimator, executor: Executor | None) -> ErrorEstimate:
    """Jiang, Lahiri and Wan (2002): delete each sampled area in turn and refit. O(m²p²)."""
    sampled = np.flatnonzero(found.data.sampled)
    parts = np.array_split(sampled, -(-len(sampled) // _BATCH))
    tasks = [partial(_delete_each, found, estimator, part) for part in parts]
    sums = sum(run_tasks(tasks, label="jackknife", sizes=[len(part) for part in parts], executor=executor))
    squares, g1_change = np.asarray(sums) * (len(sampled) - 1) / len(sampled)
    return corrected(found.g1 + squares, g1_change, found.g2)


def bootstrap(
    found: Shrinkage, estimator: Estimator, order: Ints, options: Resampling, level: float
) -> ErrorEstimate:
    """The parametric bootstrap, with studentised intervals after Chatterjee, Lahiri and Li (2008).

    The best predictor's own error is g1 exactly and is orthogonal to the rest, so only the rest is simulated.
    """
    if options.replicates * len(order) > MOST_PIVOTS:
        raise DataError(
            f"{options.replicates:,} replicates of {len(order):,} areas pass the limit of {MOST_PIVOTS:,} "
            "stored values. Lower replicates=, or use mse='butar_lahiri', which stores none."
        )
    work = partial(_predict_replicates, found, estimator, order)
    squares, pivots, done = np.zeros(len(order)), np.empty((len(order), options.replicates), np.float32), 0
    for part, batch in _replicates(work, options):
        squares += part
        pivots[:, done : done + len(batch)] = batch.T
        done += len(batch)
    mse = found.g1 + squares / done
    if (done + 1) * (1 - level) / 2 < 1 - 1e-9:
        return ErrorEstimate(mse, {TOO_FEW: np.ones(len(order), bool)})
    pivots.sort(axis=1)
    spread = _spread(found)
    ends = [_order_statistic(pivots, tail) * spread for tail in ((1 - level) / 2, (1 + level) / 2)]
    return ErrorEstimate(mse, reach=(ends[0], ends[1]))


def laird_louis(found: Shrinkage, estimator: Estimator, order: Ints, options: Resampling) -> ErrorEstimate:
    """The mean of g1 plus the variance of the predictor, over bootstrap values of β and σ²."""
    g1, gap, squares = _average(found, estimator, order, options, refit_beta=False)
    return ErrorEstimate(
        g1 + np.maximum(squares - gap**2, 0.0) * options.replicates / (options.replicates - 1)
    )


def butar_lahiri(found: Shrinkage, estimator: Estimator, order: Ints, options: Resampling) -> ErrorEstimate:
    """The correction of `laird_louis` that makes it unbiased to second order."""
    replicated, _, squares = _average(found, estimator, order, options, refit_beta=True)
    known = found.g1 + found.g2
    return corrected(known + squares, replicated - known, found.g2)


def _delete_each(found: Shrinkage, estimator: Estimator, deleted: Ints) -> Floats:
    data, estimate, g1 = found.data, found.estimate, found.g1
    sums = np.zeros((2, len(g1)))
    for row in deleted:
        psi, sampled = data.psi.copy(), data.sampled.copy()
        psi[row], sampled[row] = np.inf, False
        other = estimator(replace(data, psi=psi, sampled=sampled)).shrink(data)
        sums[0] += (other.estimate - estimate) ** 2
        sums[1] += other.g1 - g1
    return sums


def _replicates(work: Callable[[np.random.Generator, int], T], options: Resampling) -> Iterator[T]:
    return run_replicates(
        work,
        options.replicates,
        seed=options.seed,
        batch=_BATCH,
        label="bootstrap",
        executor=options.executor,
    )


def _simulate(
    found: Shrinkage, order: Ints, generator: np.random.Generator, size: int
) -> Iterator[tuple[AreaData, Floats, Floats]]:
    """Data from the fitted model, with the best predictor and the true values of each replicate."""
    data, place = found.data, np.empty_like(order)
    place[order] = np.arange(len(order))
    noise = generator.standard_normal((2 * size, len(order))).take(place, axis=1)
    if data.rotation is not None:
        noise = noise @ data.rotation
    effects = noise[:size] * np.sqrt(found.fit.sigma2)
    residuals = effects + noise[size:] * np.sqrt(np.where(data.sampled, data.psi, 0.0))
    observed = np.ascontiguousarray(found.synthetic + residuals)
    # Not `found.gamma`, which a robust fit bends to the residuals of the real data.
    best = data.back(found.synthetic + (1 - found.rest) * residuals)
    truth = data.back(found.synthetic + effects)
    return ((replace(data, y=observed[index]), best[index], truth[index]) for index in range(size))


def _spread(found: Shrinkage) -> Floats:
    """The pivot's scale. With g2 and g3 it stays positive when σ² is estimated at zero."""
    return np.sqrt(found.g1 + found.g2 + 2 * found.g3)


def _predict_replicates(
    found: Shrinkage, estimator: Estimator, order: Ints, generator: np.random.Generator, size: int
) -> tuple[Floats, NDArray[np.float32]]:
    squares, pivots = np.zeros(len(order)), np.empty((size, len(order)), np.float32)
    for index, (data, best, truth) in enumerate(_simulate(found, order, generator, size)):
        other = estimator(data).shrink(data)
        estimate = other.estimate
        squares += (estimate - best) ** 2
        pivots[index] = (truth - estimate) / np.where(found.data.psi == 0, np.inf, _spread(other))
    return squares, pivots


def _order_statistic(ordered: NDArray[np.float32], probability: float) -> Floats:
    """The (B + 1)p-th of each row's B values, interpolated."""
    count = ordered.shape[1]
    rank = min(max((count + 1) * probability - 1, 0.0), count - 1.0)
    below = min(int(rank), count - 2)
    pair = ordered[:, below : below + 2].astype(np.float64)
    return np.asarray(pair @ np.array([1 - (rank - below), rank - below]))


def _average(
    found: Shrinkage, estimator: Estimator, order: Ints, options: Resampling, refit_beta: bool
) -> Floats:
    work = partial(_parameter_replicates, found, estimator, order, refit_beta)
    return np.asarray(sum(_replicates(work, options)) / options.replicates)


def _parameter_replicates(
    found: Shrinkage,
    estimator: Estimator,
    order: Ints,
    refit_beta: bool,
    generator: np.random.Generator,
    size: int,
) -> Floats:
    """Replicate parameters on the real data: sums of g1 (+ g2), the predictor's change and its square."""
    sums, estimate = np.zeros((3, len(order))), found.estimate
    for data, _, _ in _simulate(found, order, generator, size):
        fit = estimator(data)
        other = (fit_given(found.data, fit.sigma2) if refit_beta else fit).shrink(found.data)
        gap = other.estimate - estimate
        sums += (other.g1 + other.g2 if refit_beta else other.g1), gap, gap**2
    return sums
