"""The fitted model of `logistic_mixed`, its law for a census, and its bootstrap."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.core.errors import BoundaryWarning, ConvergenceError, DataError, counted, warn
from sae_polars.core.model import Likelihood, Part, Residuals
from sae_polars.core.types import Floats, Ints
from sae_polars.unit.poverty.census import Census
from sae_polars.unit.poverty.mapping import CensusModel, Replicate
from sae_polars.unit.poverty.quadrature import (
    MOST_SIGMA,
    BinomialRows,
    LogisticFit,
    fit_logistic,
    node_count,
    normal_rule,
    posterior,
)
from sae_polars.unit.poverty.separation import refuse_separation
from sae_polars.unit.poverty.survey import SampledUnits
from sae_polars.unit.poverty.units import Linear, Translation

Predictor: TypeAlias = Literal["best", "plug_in"]


@dataclass(frozen=True, eq=False)
class ChanceLaw:
    """In domain d a unit has the odds exp(x'β)·`factors[d, q]`, with the chance `weights[d, q]`."""

    linear: Linear
    factors: Floats
    weights: Floats

    def expected(self, eta: Floats, domain: Ints) -> Floats:
        chance = np.empty(len(eta))
        kernels.census.expected_chance(eta, domain, self.factors, self.weights, chance)
        return chance[None]

    def moments(self, eta: Floats, domain: Ints) -> tuple[Floats, Floats]:
        chance = self.expected(eta, domain)
        return chance, chance * (1 - chance)


@dataclass(frozen=True, eq=False)
class Effects:
    """β, and the law of each sampled domain's effect; the last row is that of an unsampled domain."""

    beta: Floats
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, rows: BinomialRows, fit: LogisticFit, predictor: Predictor) -> "Effects":
        with_unsampled = replace(rows, starts=np.append(rows.starts, rows.starts[-1]))
        count = 1 if predictor == "plug_in" or not fit.sigma else None
        found = posterior(with_unsampled, fit.beta, fit.sigma, count)
        return cls(fit.beta, found.effects, found.weights)

    def law(self, translation: Translation, position: Ints) -> ChanceLaw:
        return ChanceLaw(translation.linear(self.beta), np.exp(self.values[position]), self.weights[position])


@dataclass(frozen=True, eq=False, kw_only=True)
class ProportionModel(CensusModel):
    fit: Effects

    def law(self, translation: Translation, position: Ints) -> ChanceLaw:
        return self.fit.law(translation, position)


def solve_proportion(
    units: SampledUnits, *, outcome: str, predictor: Predictor, census: Census, level: float
) -> tuple[Part, Replicate]:
    """Fit one group's sample."""
    given = BinomialRows(
        units.columns, units.y, units.values.get("trials", np.ones(len(units.y))), units.starts
    )
    _require_estimable(units, given, outcome)
    rows = _merged(given)
    fit = fit_logistic(rows)
    refuse_separation(given, units.basis, fit)
    if not fit.converged:
        raise ConvergenceError(
            f"The likelihood has no maximum with a standard deviation of the area effects below "
            f"{MOST_SIGMA:g}: the domains and covariates nearly separate {outcome!r}. Use larger domains or "
            "fewer covariates."
        )
    if not fit.sigma:
        warn("The variance of the area effects is estimated at zero.", BoundaryWarning)

    best = Effects.of(rows, fit, "best")
    mean = (best.weights * best.values).sum(axis=1)
    variance = (best.weights * (best.values - mean[:, None]) ** 2).sum(axis=1)[:-1]
    explained = fit.sigma**2 - variance
    effect = mean[:-1] / np.sqrt(np.where(explained > 0, explained, np.nan)) if fit.sigma else None
    model = ProportionModel(
        census=census,
        level=level,
        basis=units.basis,
        ranges=units.ranges,
        regression=units.basis.coefficients(fit.beta, fit.covariance),
        at_zero=not fit.sigma,
        domains=units.domains,
        n=np.add.reduceat(rows.trials, rows.starts[:-1]),
        effects={"effect": mean[:-1], "effect_se": np.sqrt(variance)},
        standardised=Residuals(_area_residuals(rows, fit), effect),
        fit=best if predictor == "best" else Effects.of(rows, fit, predictor),
    )
    value = fit.log_likelihood + (given.log_binomials() if "trials" in units.values else 0.0)
    likelihood = Likelihood(value, len(fit.beta) + 1, len(units.y))
    part = Part(model, {"sigma2_v": fit.sigma**2}, likelihood, fit.iterations)
    return part, partial(_replicate, rows, fit, predictor)


def _require_estimable(units: SampledUnits, rows: BinomialRows, outcome: str) -> None:
    hits, tries = rows.successes, rows.trials
    fractional = tries != np.floor(tries)
    if fractional.any():
        raise DataError(f"trials= is no whole number in {units.where(fractional)}. Give counts of units.")
    wrong = (hits < 0) | (hits > tries) | (hits != np.floor(hits))
    if wrong.any():
        allowed = "a whole number from 0 to trials" if "trials" in units.values else "0 or 1"
        raise DataError(
            f"Outcome {outcome!r} is not {allowed} in {units.where(wrong)}. Recode it; for counts of "
            "successes, give the number of units as trials=."
        )
    if not 0 < hits.sum() < tries.sum():
        raise DataError(
            f"Outcome {outcome!r} is a {'success' if hits.any() else 'failure'} in every row: the intercept "
            "separates it, and there is nothing to model."
        )
    hits, tries = (np.add.reduceat(item, rows.starts[:-1]) for item in (hits, tries))
    if tries.max() == 1:
        raise DataError(
            "Every domain has one sampled unit, so the variance of the area effects cannot be estimated. "
            "Use larger domains."
        )
    if ((hits == 0) | (hits == tries)).all():
        raise DataError(
            f"The domains separate {outcome!r}: it is constant within each, so the variance of the area "
            "effects would be infinite. Use larger domains."
        )
    means = np.add.reduceat(rows.columns, rows.starts[:-1], axis=1) / np.sqrt(np.diff(rows.starts))
    constant = int(np.count_nonzero(np.linalg.eigvalsh(means @ means.T) > 1 - 1e-9))
    if len(tries) <= max(constant, 1):
        raise DataError(
            f"With {counted(len(tries), 'sampled domain')} and {counted(constant, 'coefficient')} for what "
            "is constant within them, nothing is left to estimate the variance between domains. Sample more "
            "of them, or drop the covariates that describe a whole domain."
        )


def _merged(rows: BinomialRows) -> BinomialRows:
    """One row for each run of like rows, which sorting has put side by side."""
    edge = np.append(True, (rows.columns[:, 1:] != rows.columns[:, :-1]).any(axis=0))
    edge[rows.starts[:-1]] = True
    first = np.flatnonzero(edge)
    hits, tries = (np.add.reduceat(item, first) for item in (rows.successes, rows.trials))
    return BinomialRows(
        np.ascontiguousarray(rows.columns[:, first]), hits, tries, np.searchsorted(first, rows.starts)
    )


def _area_residuals(rows: BinomialRows, fit: LogisticFit) -> Floats:
    """Each domain's successes, standardised by their mean and variance over the law of its effect."""
    abscissae, log_weights = normal_rule(node_count(fit.sigma))
    eta, first, weights = fit.beta @ rows.columns, rows.starts[:-1], np.exp(log_weights)
    means, variances = np.empty((2, len(weights), len(first)))
    for index, node in enumerate(abscissae):
        chance = scipy.special.expit(eta + fit.sigma * node)
        means[index] = np.add.reduceat(rows.trials * chance, first)
        variances[index] = np.add.reduceat(rows.trials * chance * (1 - chance), first)
    mean = weights @ means
    spread = np.sqrt(np.maximum(weights @ (variances + (means - mean) ** 2), 1e-300))
    return np.asarray((np.add.reduceat(rows.successes, first) - mean) / spread, np.float64)


def _replicate(
    rows: BinomialRows,
    fit: LogisticFit,
    predictor: Predictor,
    translation: Translation,
    position: Ints,
    generator: np.random.Generator,
) -> tuple[ChanceLaw, ChanceLaw] | None:
    """Draw area effects and a sample from the fit. Return the refit's law and the true one."""
    effects = fit.sigma * generator.standard_normal(len(rows.starts) - 1)
    chance = scipy.special.expit(fit.beta @ rows.columns + np.repeat(effects, np.diff(rows.starts)))
    drawn = replace(rows, successes=generator.binomial(rows.trials.astype(np.int64), chance).astype(float))
    effect = effects[position]
    effect[position < 0] = fit.sigma * generator.standard_normal(np.count_nonzero(position < 0))
    refit = fit_logistic(drawn, fit)
    if not refit.converged:
        return None
    truth = ChanceLaw(translation.linear(fit.beta), np.exp(effect)[:, None], np.ones((len(effect), 1)))
    return Effects.of(drawn, refit, predictor).law(translation, position), truth
