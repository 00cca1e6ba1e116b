"""The nested error model of Battese, Harter and Fuller (1988): one outcome, one effect an area."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import polars as pl

from sae_polars.core.errors import BoundaryWarning, warn
from sae_polars.core.model import Likelihood, Part, Residuals, shared_cross_error
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.types import Floats, Ints
from sae_polars.unit.components import Components, Method, Within, fit_components, sampling_error
from sae_polars.unit.domains import Domains, Remainder
from sae_polars.unit.fitting import Estimates, Group, UnitModel, beside
from sae_polars.unit.one_fold_errors import Errors, Shrinkage, analytic_errors, bootstrap_errors, g1_and_g3


def solve_one_fold(group: Group, method: Method) -> Part:
    sample, units, mse = group.sample, group.units, group.output.mse
    fit = fit_components(sample.model, Within.of(sample.model, sample.rows), method, sample.constant)
    at = fit.at
    if at.ratio == 0:
        warn(
            "The variance of the area effects is estimated at zero, so no area gets an effect of its own.",
            BoundaryWarning,
        )
    shrinkage, errors = Shrinkage.of(sample, fit), None
    if mse.kind == "analytic":
        errors = analytic_errors(sample, fit, shrinkage)
    elif mse.kind == "bootstrap":
        errors = bootstrap_errors(sample, fit, shrinkage, mse, group.executor)
    gamma, precision = at.gamma[units.cell], units.root_precision**2
    residual = units.columns[-1] - at.beta @ units.columns[:-1] - gamma * at.residual[units.cell]
    residual *= np.sqrt(precision / (fit.sigma2_e * (1 - gamma * precision / at.total[units.cell])))
    model = OneFold(group.output, sample, group.domains, fit, shrinkage, errors, residual)
    likelihood = Likelihood(fit.log_likelihood(sample.log_scale), len(at.beta) + 2, sample.rows)
    return Part(model, {"sigma2_v": fit.sigma2_v, "sigma2_e": fit.sigma2_e}, likelihood, fit.iterations)


def _areas(domains: Domains) -> Ints:
    """Each population row's sampled area, or -1."""
    area = np.full(len(domains) + 1, -1)
    area[domains.row] = np.arange(len(domains.row))
    return area[:-1]


def _quadratic(columns: Floats, matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ji,ji->i", matrix @ columns, columns))


@dataclass(frozen=True, eq=False)
class OneFold(UnitModel):
    fit: Components
    shrinkage: Shrinkage
    errors: Errors | None
    unit_residuals: Floats

    def estimate(self, domains: Domains, executor: Executor | None = None) -> Estimates:
        found, errors, sigma2_e = self.shrinkage, self.errors, self.fit.sigma2_e
        area, left = _areas(domains), domains.remainder(self.sample)
        sampled, share = area >= 0, left.share
        weight = share * found.gamma[area] * sampled
        synthetic = found.beta @ domains.z
        estimate = left.known[0] + found.beta @ left.z + weight * found.residual[area]
        mse = np.full(len(domains), np.nan)
        if errors is not None:
            lever = self._lever(area, left)
            mse = _quadratic(lever, errors.covariance) + errors.unit * left.noise
            mse += share**2 * np.where(sampled, errors.own[area], errors.unsampled)
            if errors.cross is not None:
                mse += 2 * share * sampled * np.einsum("ji,ji->i", lever, errors.cross[:, area])

        # The direct estimate is the regression estimate whose weight in the result is gamma.
        gamma = np.minimum(1 - share + weight, 1.0)
        residual = np.where(sampled, found.residual[area], np.nan)
        if domains.size is not None:
            np.divide(estimate - synthetic, gamma, out=residual, where=sampled)
        spread = share / found.size[area] + (share > 0) * _quadratic(
            domains.z - found.z[:, area], found.covariance
        )
        columns = {
            "estimate": estimate,
            "mse": sigma2_e * np.maximum(mse, 0.0),
            "n": left.n,
            "direct": synthetic + residual,
            "direct_mse": np.where(sampled, sigma2_e * spread, np.nan),
            "synthetic": synthetic,
            "gamma": gamma,
        }
        return self.output.estimates(domains.keys, columns, share == 0)

    def coefficients(self) -> Coefficients:
        return self.sample.basis.coefficients(
            self.shrinkage.beta, self.fit.sigma2_e * self.shrinkage.covariance
        )

    def tables(self) -> dict[str, pl.DataFrame]:
        found, fit = self.shrinkage, self.fit
        area, left = _areas(self.domains), self.domains.remainder(self.sample)
        g1, g3 = g1_and_g3(self.sample, fit, found, sampling_error(fit, self.sample.model)[0])
        terms = {
            "g1": left.share**2 * np.where(area >= 0, g1[area], fit.at.ratio),
            "g2": _quadratic(self._lever(area, left), found.covariance),
            "g3": left.share**2 * g3[area] * (area >= 0),
            "g4": left.noise,
        }
        error = g1 + found.gamma**2 * _quadratic(found.z, found.covariance)
        if found.cross is not None:
            error -= 2 * found.gamma * np.einsum("ji,ji->i", found.z, found.cross)
        effects = {"estimate": found.gamma * found.residual, "se": np.sqrt(fit.sigma2_e * error)}
        return {
            "effects": beside(self.sample.keys, pl.DataFrame(effects)),
            "mse_terms": beside(self.domains.keys, pl.DataFrame(terms) * fit.sigma2_e),
        }

    def residuals(self) -> Residuals:
        at, area = self.fit.at, _areas(self.domains)
        w = at.total / (1 + at.ratio * at.total)
        leverage = w * _quadratic(self.sample.model.means[:-1], at.root @ at.root.T)
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = at.residual * np.sqrt(w / (self.fit.sigma2_e * free))
        distance = residual**2 * leverage / (free * len(at.beta))
        residual, leverage, distance = (
            np.where(area >= 0, item[area], np.nan) for item in (residual, leverage, distance)
        )
        return Residuals(residual, residual, leverage, distance, self.unit_residuals)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        found, area, left = self.shrinkage, _areas(self.domains), self.domains.remainder(self.sample)
        root = np.linalg.cholesky(found.covariance)
        shared = self._lever(area, left).T @ root
        if found.cross is None:
            return self.fit.sigma2_e * shared_cross_error(shared, weights, region, regions)
        # With survey weights, one domain's ε is correlated with the others' errors through β.
        own = np.linalg.solve(root, found.cross[:, area] * left.share * (area >= 0)).T
        both, alone = (shared_cross_error(item, weights, region, regions) for item in (shared + own, own))
        return self.fit.sigma2_e * (both - alone)

    def _lever(self, area: Ints, left: Remainder) -> Floats:
        """What multiplies β̂ - β in each domain's error."""
        found = self.shrinkage
        return np.asarray(left.z - found.z[:, area] * (left.share * found.gamma[area] * (area >= 0)))
