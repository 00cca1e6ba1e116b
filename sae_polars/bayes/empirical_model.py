"""One group's empirical Bayes fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from sae_polars.bayes.counts import Counts, read_counts
from sae_polars.bayes.empirical_error import Mse, PriorError
from sae_polars.bayes.families import Family
from sae_polars.bayes.marginal_fit import CountData, Method, Solution, predictor
from sae_polars.bayes.marginals import Marginals
from sae_polars.bayes.posterior import BayesModel, Draws, Posterior, Reporting
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas
from sae_polars.core.errors import BoundaryWarning, ConvergenceError, DataError, listing, warn
from sae_polars.core.model import Likelihood, Part, Residuals, shared_cross_error
from sae_polars.core.model_matrix import Basis, Coefficients, by_column
from sae_polars.core.results import UNSAMPLED
from sae_polars.core.types import Floats, Ints, Mask

LITTLE_DISPERSION = "little overdispersion: the MSE allows for one standard error of it"
SKEWED = "very skewed: the interval and the draws leave out part of the MSE"
NO_VARIATION = "all counts are at their limit: half a case is shared among the areas"


def solve(
    areas: Areas, family: Family, method: Method, mse: Mse, reporting: Reporting
) -> tuple[AreaEstimates, Part]:
    """Fit one group. Its first two observed columns are the count and what it is out of."""
    counts = _counts(areas, family)
    sampled = counts.sampled
    basis, z = areas.basis(sampled)
    (s,), n = counts.effective
    s, n = s[sampled], n[sampled]
    limit = not s.any() or (family.bounded and bool((s == n).all()))
    overall = 1.0
    if "exposure" in areas.values:
        overall = 0.5 / n.sum() if limit else counts.hits.sum() / counts.tries.sum()
    data = CountData(family, np.ascontiguousarray(z[sampled].T), s, n * overall)
    if family.bounded and not (n > 1).any():
        raise DataError(
            "No area has more than one (effective) trial, so the variation between areas cannot be told from "
            "chance. Give counts by area, not unit rows or proportions."
        )
    if limit:
        data, found = _half_a_case(data)
    else:
        found = data.solve(method)
        _require_sound(areas, sampled, data, found)
        if mse == "jackknife":
            _require_deletable(areas, sampled, data)
    theta = found.theta
    if theta[-1] == 0 and not limit:
        warn(
            "The counts vary no more than chance would make them, so every estimate is the synthetic one.",
            BoundaryWarning,
        )
    error = PriorError.of(data, "moments" if limit else method, theta, "analytic" if limit else mse)
    if error.refits is not None and len(data.z) > 1:
        error = _without_separated_refits(areas, sampled, data, error, error.refits)
    model = EmpiricalBayes(areas, basis, family, error, float(overall), limit, reporting)
    parameters = family.parameters(None if areas.layout.x else float(theta[0] * z[0, 0]), float(theta[-1]))
    value = replace(data, s=s).likelihood(theta)[0] + family.constant(s, data.n)
    likelihood = Likelihood(value, len(theta), len(s))
    return model.estimate(areas), Part(model, parameters, likelihood, found.iterations)


def _counts(areas: Areas, family: Family) -> Counts:
    count, total, *_ = areas.layout.observed
    return read_counts(areas, [count], total, bounded=family.bounded)


def _half_a_case(data: CountData) -> tuple[CountData, Solution]:
    """Counts that are all zero (or all full) give way to Jeffreys' estimate of their pooled rate."""
    warn(
        f"Every count is {'equal to its trials' if data.s.any() else 'zero'}. A rate at its limit would pass "
        "for certain, so half a case is shared among the areas and all get the pooled rate.",
        BoundaryWarning,
    )
    shared = replace(data, s=data.n * (data.s.sum() + 0.5) / (data.n.sum() + data.family.bounded))
    found = shared.solve("moments")
    return shared, replace(found, theta=np.append(found.theta[:-1], 0.0))


def _require_sound(areas: Areas, sampled: Mask, data: CountData, found: Solution) -> None:
    # A direction in which the likelihood rises for ever leaves fitted counts that are all but zero.
    separated = np.zeros(len(areas), bool)
    spread = np.einsum("ji,ji->i", data.beta_covariance(np.append(found.theta[:-1], 0.0)) @ data.z, data.z)
    fitted = data.variances(found.theta)[0]
    lost = np.linalg.matrix_rank(data.z * fitted @ data.z.T, hermitian=True) < len(data.z)
    separated[sampled] = (fitted < 1e-9) & ((spread > 1e6) | lost)
    if separated.any() and areas.layout.x:
        raise DataError(
            f"The covariates ({listing(item.name for item in areas.layout.x)}) single out "
            f"{areas.named(separated)} whose counts are all at their limit, so a coefficient is infinite. "
            "Merge levels or drop a covariate."
        )
    if found.theta[-1] >= data.family.most_dispersion or not found.converged:
        raise ConvergenceError(
            "The variation between areas has no finite estimate: nearly every area has only successes or "
            "only failures. Use larger areas, or hb_beta_binomial."
        )


def _require_deletable(areas: Areas, sampled: Mask, data: CountData) -> None:
    alone = np.zeros(len(areas), bool)
    alone[sampled] = (data.z**2).sum(axis=0) > 1 - 1e-9
    if alone.any() or len(data.s) < len(data.z) + 2:
        raise DataError(
            f"The jackknife cannot refit the model without {areas.named(alone if alone.any() else sampled)}: "
            "too few areas would be left for a coefficient. Merge levels, or use mse='analytic'."
        )


def _without_separated_refits(
    areas: Areas, sampled: Mask, data: CountData, error: PriorError, refits: Floats
) -> PriorError:
    """Give up the jackknife if a deletion lets the covariates single out counts at their limit."""
    whole, each = (data.n * data.family.rate(predictor(at, data.z))[1] for at in (error.theta, refits))
    vanished = (each < 1e-9) & (each < 1e-3 * whole) & ~np.eye(len(whole), dtype=bool)
    needed = np.zeros(len(areas), bool)
    needed[sampled] = vanished.any(axis=1)
    if not needed.any():
        return error
    warn(
        f"Without {areas.named(needed)} a coefficient would be infinite, so the MSE is the analytic one and "
        "not the jackknife's. The counts say very little about the covariates: consider dropping some."
    )
    return replace(error, refits=None)


@dataclass(frozen=True, eq=False)
class MatchedPosterior(Posterior):
    """Beta or gamma distributions with the estimates as means and the MSEs as variances.

    A normal copula joins them, with the correlations that the `shared` errors of the prior give.
    """

    family: Family
    mean: Floats
    mse: Floats
    shared: Floats

    @cached_property
    def variance(self) -> Floats:
        return np.minimum(self.mse, self.family.most_variance(self.mean))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.mean), 10

    def marginals(self, rows: slice) -> Marginals:
        return self.family.matched(self.mean[rows], self.variance[rows])

    def sample(self, generator: np.random.Generator, count: int) -> Draws:
        loadings = self.shared / np.sqrt(self.mse)
        own = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), 0.0))
        scores = generator.standard_normal((count, len(loadings))) @ loadings
        scores += own * generator.standard_normal(scores.shape)
        probability = scipy.special.ndtr(scores, out=scores)
        found = self.by_block(
            lambda rows: self.family.matched_quantile(
                self.mean[rows], self.variance[rows], probability[:, rows]
            )
        )
        return Draws(np.hstack(found)[None], {})


@dataclass(frozen=True, eq=False)
class EmpiricalBayes(AreaModel, BayesModel):
    """`overall` turns exposures into expected counts. `limit` says that every count was zero, or full."""

    basis: Basis
    family: Family
    error: PriorError
    overall: float
    limit: bool
    reporting: Reporting

    def estimate(self, areas: Areas) -> AreaEstimates:
        data, family, theta = self._data(areas), self.family, self.error.theta
        posterior = self._fitted if areas is self.areas else self._posterior(data)
        eta, d, zero = predictor(theta, data.z), float(theta[-1]), np.zeros(len(areas))
        n = np.where(data.n > 0, data.n, np.nan)
        direct = data.s / n
        columns = posterior.summary(self.reporting)[0] | {
            "estimate": posterior.mean,
            "mse": posterior.mse,
            "direct": direct,
            "direct_mse": direct * (1 - direct * family.bounded) / n,
            "synthetic": family.posterior(eta, d, zero, zero)[0],
            "gamma": family.gamma(eta, d, data.n),
        }
        notes = {UNSAMPLED: data.n == 0, SKEWED: posterior.variance < posterior.mse}
        if self.error.floor is not None:
            notes[NO_VARIATION if self.limit else LITTLE_DISPERSION] = zero == 0
        return AreaEstimates(columns, notes)

    def posterior(self) -> MatchedPosterior:
        return self._fitted

    def coefficients(self) -> Coefficients:
        root = self.error.model.root[:-1]
        return self.basis.coefficients(self.error.theta[:-1], root @ root.T)

    def residuals(self) -> Residuals:
        data, theta = self._data(self.areas), self.error.theta
        leverage = np.where(data.n > 0, data.leverage(theta), np.nan)
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        zero = np.zeros(len(free))
        mean, variance = self.family.posterior(predictor(theta, data.z), float(theta[-1]), zero, zero)
        spread = data.n * mean * (1 - mean * self.family.bounded)
        spread += data.n * np.maximum(data.n - self.family.bounded, 0) * variance
        residual = (data.s - data.n * mean) / np.sqrt(spread * free)
        return Residuals(residual, residual, leverage, residual**2 * leverage / (free * len(data.z)))

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return shared_cross_error(self._fitted.shared.T, weights, region, regions)

    @cached_property
    def _fitted(self) -> MatchedPosterior:
        return self._posterior(self._data(self.areas))

    def _data(self, areas: Areas) -> CountData:
        (s,), n = _counts(areas, self.family).effective
        z = by_column(self.basis.apply(areas.matrix(self.basis.coding)))
        return CountData(self.family, z, s, n * self.overall)

    def _posterior(self, data: CountData) -> MatchedPosterior:
        def moments(theta: Floats) -> Floats:
            d = float(theta[-1]) if theta.ndim == 1 else theta[:, -1:]
            return np.array(self.family.posterior(predictor(theta, data.z), d, data.s, data.n))

        return MatchedPosterior(self.family, moments(self.error.theta)[0], *self.error.mse(moments))
