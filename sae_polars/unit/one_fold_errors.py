"""The error of the nested error model's predictor, by formula or by parametric bootstrap.

A domain's error is (l - cγz̄)'(β̂ - β) + cε, where l and c multiply β and v in its mean, and ε is the error
that its predicted effect would have if β were known. Everything here is in units of σ²ₑ.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from sae_polars.core.replicates import run_replicates
from sae_polars.core.types import Floats
from sae_polars.unit.components import (
    VARIES,
    Components,
    draw_errors,
    fit_components,
    sampling_error,
    weighting_covariance,
)
from sae_polars.unit.contrasts import Contrasts
from sae_polars.unit.fitting import ErrorMethod
from sae_polars.unit.sample import Moments, Sample
from sae_polars.unit.survey_weighted import coefficient_covariance, effective_size, fit_weighted

_BATCH = 25


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The predictor's view of the sampled areas, with or without survey weights.

    `size` is σ²ₑ over the variance of an area's mean error, `z` its mean covariates (by column), and
    `covariance` that of β.
    """

    beta: Floats
    covariance: Floats
    size: Floats
    gamma: Floats
    z: Floats
    residual: Floats
    cross: Floats | None = None

    @classmethod
    def of(cls, sample: Sample, fit: Components) -> "Shrinkage":
        at, weighted, squared = fit.at, sample.weighted, sample.squared
        if weighted is None or squared is None:
            return cls(at.beta, at.root @ at.root.T, at.total, at.gamma, sample.model.means[:-1], at.residual)
        size, z = effective_size(weighted, squared.total), weighted.means[:-1]
        centred, taken = sample.centred(weighted)
        found = fit_weighted(centred, size, at.ratio)
        covariance = coefficient_covariance(found, weighted, squared, at.ratio)
        cross = found.bread @ ((squared.means[:-1] - z) * (found.gamma * squared.total / weighted.total))
        return cls(taken[0] + found.beta, covariance, size, found.gamma, z, found.residual, cross)


@dataclass(frozen=True, eq=False)
class Errors:
    """Second moments: of β̂ - β, of each sampled area's ε, and of their product (by column).

    `unsampled` is the second moment of an unsampled area's effect, and `unit` that of a unit's error.
    """

    covariance: Floats
    own: Floats
    cross: Floats | None
    unsampled: float
    unit: float


def g1_and_g3(
    sample: Sample, fit: Components, shrinkage: Shrinkage, covariance: Floats
) -> tuple[Floats, Floats]:
    """The error with all parameters known, and that from estimating the variances.

    With survey weights the two errors are correlated. Their covariance counts twice in the MSE, as g3 does in
    its estimate, so it is added to g3.
    """
    ratio = fit.at.ratio
    rest = 1 / (1 + ratio * shrinkage.size)
    ratio_variance = covariance[0, 0] - 2 * ratio * covariance[0, 1] + ratio**2 * covariance[1, 1]
    spread = rest * ratio_variance
    if sample.weighted is not None:
        excess = shrinkage.gamma * (1 / shrinkage.size - 1 / sample.model.total)
        spread = np.maximum(spread + excess * weighting_covariance(fit, sample.model, ratio_variance), 0.0)
    return ratio * rest, shrinkage.size * rest * rest * spread


def analytic_errors(sample: Sample, fit: Components, shrinkage: Shrinkage) -> Errors:
    """g1 + 2·g3 for ε, less what the bias of the ML estimators adds to g1."""
    covariance, (area, unit) = sampling_error(fit, sample.model)
    g1, g3 = g1_and_g3(sample, fit, shrinkage, covariance)
    own, gamma = g1 + 2 * g3, shrinkage.gamma
    if area or unit:
        corrected = own - area * (1 - gamma) ** 2 - unit * gamma**2 / shrinkage.size
        own = np.where(corrected > 0, corrected, own)
    return Errors(shrinkage.covariance, own, shrinkage.cross, max(fit.at.ratio - area, 0.0), 1 - unit)


def bootstrap_errors(
    sample: Sample, fit: Components, shrinkage: Shrinkage, method: ErrorMethod, executor: Executor | None
) -> Errors:
    """The parametric bootstrap of González-Manteiga and others (2008), with less Monte Carlo noise.

    The best predictor's error is independent of the sample and has the known variance g1, so only the
    distance from the refitted predictor to the best one is simulated.
    """
    weights = None
    if sample.weighted is not None and sample.squared is not None:
        weights = _Weights.of(sample.model, sample.weighted, sample.squared, sample.rows)
    work = partial(_replicates, sample.model, weights, fit, shrinkage.gamma)
    covariance, own, cross = np.zeros_like(shrinkage.covariance), 0 * shrinkage.gamma, 0 * shrinkage.z
    for found in run_replicates(
        work, method.replicates, seed=method.seed, batch=_BATCH, label="bootstrap", executor=executor
    ):
        for total, part in zip((covariance, own, cross), found, strict=True):
            total += part / method.replicates
    ratio = fit.at.ratio
    return Errors(covariance, own + ratio / (1 + ratio * fit.at.total), cross, ratio, 1.0)


@dataclass(frozen=True, eq=False)
class _Weights:
    """Draws the unweighted and the survey-weighted statistics of the same errors.

    An area's weighted mean error is its unweighted one plus `spread` times a contrast within the area.
    """

    weighted: Moments
    size: Floats
    spread: Floats
    unit: float
    contrasts: Contrasts

    @classmethod
    def of(cls, model: Moments, weighted: Moments, squared: Moments, rows: int) -> "_Weights":
        size = effective_size(weighted, squared.total)
        excess = 1 / size - 1 / model.total
        spread = np.sqrt(np.where(excess * size > VARIES, excess, 0.0))
        varies, unit = spread > 0, float(np.sqrt(squared.total.sum() / model.total.sum()))
        gap = (squared.means - weighted.means)[:-1] / unit
        loadings = np.vstack([(weighted.means - model.means)[:-1], gap * squared.total / weighted.total])
        both = weighted.within[:-1, :-1] / unit
        own = squared.within[:-1, :-1] / unit**2 + (gap * squared.total) @ gap.T
        covariance = np.block([[model.within[:-1, :-1], both], [both, own]])
        contrasts = Contrasts.of((loadings[:, varies] / spread[varies]).T, covariance, rows - len(size))
        return cls(weighted, size, spread, unit, contrasts)

    def draw(
        self, model: Moments, effects: Floats, generator: np.random.Generator
    ) -> tuple[Moments, Moments]:
        means = effects + generator.standard_normal(len(effects)) / np.sqrt(model.total)
        t = generator.standard_normal(len(self.contrasts.loadings))
        products, squares = self.contrasts.draw(t, generator)
        shifted, p = means.copy(), len(products) // 2
        shifted[self.spread > 0] += self.spread[self.spread > 0] * t
        weighted = self.weighted.with_outcome(shifted, products[p:] * self.unit, 0.0)
        return model.with_outcome(means, products[:p], squares), weighted


def _replicates(
    model: Moments,
    weights: _Weights | None,
    fit: Components,
    gamma: Floats,
    generator: np.random.Generator,
    count: int,
) -> tuple[Floats, Floats, Floats]:
    """The sums over some replicates of the moments that `Errors` holds."""
    best, areas = fit.at.gamma, len(gamma)
    betas, distances = np.empty((count, len(fit.at.beta))), np.empty((count, areas))
    for index in range(count):
        effects = np.sqrt(fit.at.ratio) * generator.standard_normal(areas)
        if weights is None:
            drawn = used = draw_errors(model, fit.within, effects, generator)
        else:
            drawn, used = weights.draw(model, effects, generator)
        at = fit_components(drawn, fit.within, fit.method).at
        found = at if weights is None else fit_weighted(used, weights.size, at.ratio)
        betas[index] = found.beta
        distances[index] = found.effect + gamma * (found.beta @ used.means[:-1]) - best * drawn.means[-1]
    return betas.T @ betas, np.einsum("ri,ri->i", distances, distances), betas.T @ distances
