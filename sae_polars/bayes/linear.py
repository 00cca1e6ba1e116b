"""The posterior that the Fay-Herriot and nested-error models share.

Area means follow y = z'β + v + e, with Var v = λσ² and Var e = ψσ². In the Fay-Herriot model σ² is 1; in
the nested-error model it is the unit variance, and ψ = 1/n. With a flat prior on β everything is normal once
λ and σ² are given, so only those two are integrated numerically.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.area.transforms import Transform
from sae_polars.bayes.marginals import NormalMixture
from sae_polars.bayes.posterior import Draws, Posterior, Reporting, parameter_table
from sae_polars.bayes.priors import VariancePrior
from sae_polars.bayes.quadrature import Rule, integrate
from sae_polars.core.errors import DataError
from sae_polars.core.model import Residuals, shared_cross_error
from sae_polars.core.model_matrix import Basis, Coefficients
from sae_polars.core.types import Floats, Ints

_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class LinearData:
    """The sampled areas' rows, then any rows without an area effect. `z` is by column.

    `spare` is n - p where σ² is unknown, and None where it is 1.
    """

    z: Floats
    y: Floats
    psi: Floats
    areas: int
    spare: int | None = None

    def regress(self, ratios: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        found: tuple[Floats, Floats, Floats, Floats] = kernels.bayes_linear.regressions(
            self.z, self.y, self.psi, self.areas, np.ascontiguousarray(ratios)
        )
        return found

    def log_density(self, prior: VariancePrior, points: Floats) -> Floats:
        """The posterior of log λ (and log σ², whose prior is flat), with β and v integrated out."""
        found = prior.log_density(points.sum(axis=1))
        if self.spare is None:
            _, _, volume, squares = self.regress(np.exp(points[:, 0]))
            return found + volume - squares / 2
        ratios, index = np.unique(points[:, 0], return_inverse=True)
        _, _, volume, squares = self.regress(np.exp(ratios))
        found = found + volume[index]
        return found - (self.spare * points[:, 1] + squares[index] * np.exp(-points[:, 1])) / 2


def require_proper(prior: VariancePrior, areas: int, coefficients: int) -> None:
    """Refuse a posterior that does not die away as the area variance grows.

    `coefficients` counts those that only the differences between areas can tell.
    """
    if areas - coefficients <= 2 * prior.growth:
        raise DataError(
            f"The posterior is improper: with a flat prior the model needs at least {coefficients + 3} "
            f"sampled areas, and there are {areas}. Use fewer covariates, or prior='half_cauchy'."
        )


@dataclass(frozen=True, eq=False)
class Hyperposterior:
    """The posterior of β, λ and σ²."""

    data: LinearData
    basis: Basis
    rule: Rule

    @classmethod
    def fit(cls, data: LinearData, basis: Basis, prior: VariancePrior, start: Floats) -> "Hyperposterior":
        return cls(data, basis, integrate(lambda points: data.log_density(prior, points), start))

    @cached_property
    def ratios(self) -> tuple[Floats, Ints]:
        """The distinct λ, and which of them each node has."""
        values, index = np.unique(self.rule.nodes[0][:, 0], return_inverse=True)
        return np.exp(values), index

    @cached_property
    def regressions(self) -> tuple[Floats, Floats]:
        """β and the root of Cov(β)/σ² at each distinct λ."""
        return self.data.regress(self.ratios[0])[:2]

    @cached_property
    def ratio_weights(self) -> Floats:
        return np.asarray(np.bincount(self.ratios[1], self.rule.nodes[1]), np.float64)

    @property
    def beta(self) -> Floats:
        """The posterior mean of β."""
        return self.ratio_weights @ self.regressions[0]

    def variances(self, points: Floats) -> dict[str, Floats]:
        """The variance components by name."""
        found = {"sigma2_v": np.exp(points.sum(axis=1))}
        return found if self.data.spare is None else {**found, "sigma2_e": np.exp(points[:, 1])}

    def parameters(self) -> dict[str, float]:
        return {name: self.rule.moments(at)[0] for name, at in self.variances(self.rule.nodes[0]).items()}

    def table(self, reporting: Reporting) -> pl.DataFrame:
        def row(name: str) -> list[float]:
            ends = self.rule.quantiles(lambda points: self.variances(points)[name], reporting.tails)
            return [*self.rule.moments(self.variances(self.rule.nodes[0])[name]), *ends]

        return parameter_table({name: row(name) for name in self.parameters()})

    def coefficients(self) -> Coefficients:
        (betas, roots), (points, weights) = self.regressions, self.rule.nodes
        mean = self.beta
        if self.parameters()["sigma2_v"] == np.inf:
            return self.basis.coefficients(mean)
        scaled = np.bincount(self.ratios[1], weights * _unit_variance(points))
        within = np.einsum("k,kij,klj->il", scaled, roots, roots)
        return self.basis.coefficients(mean, within + (betas - mean).T * self.ratio_weights @ (betas - mean))


@dataclass(frozen=True, eq=False)
class LinearPosterior(Posterior):
    """The posterior of g(θ) = offset + target'β + effect·v + √(extra·σ²)·ε, for a standard normal ε.

    `z`, `y` and `psi` are each row's own data, with y = 0 and ψ = ∞ if it has none. Matrices are by column.
    """

    hyper: Hyperposterior
    z: Floats
    y: Floats
    psi: Floats
    offset: Floats
    target: Floats
    effect: Floats
    extra: Floats
    transform: Transform | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), max(len(self.hyper.rule.nodes[1]), self.hyper.regressions[0].size // 4)

    def marginals(self, rows: slice) -> NormalMixture:
        (points, weights), index = self.hyper.rule.nodes, self.hyper.ratios[1]
        mean, own, shared = self._given_ratio(rows)
        variance = (own + np.einsum("kjr,kjr->kr", shared, shared))[index] * _unit_variance(points)[:, None]
        outer = self.hyper.rule.outer(points.sum(axis=1))
        return NormalMixture(weights, mean[index], variance, outer, self.transform)

    @property
    def gamma(self) -> Floats:
        """The posterior mean of λ/(λ + ψ)."""
        weights, ratios = self.hyper.ratio_weights, self.hyper.ratios[0][:, None]
        size = max(1, _AT_ONCE // len(weights))
        parts = (self.psi[start : start + size] for start in range(0, len(self.psi), size))
        return np.minimum(np.concatenate([weights @ (ratios / (ratios + psi)) for psi in parts]), 1.0)

    def sample(self, generator: np.random.Generator, count: int) -> Draws:
        points = self.hyper.rule.sample(generator, count)
        values, coefficients = np.empty((count, len(self.y))), np.empty((count, len(self.z)))
        size = max(1, _AT_ONCE // max(len(self.y), len(self.z) ** 2))
        for part in (slice(start, start + size) for start in range(0, count, size)):
            ratios, sigma = np.exp(points[part, :1]), np.sqrt(_unit_variance(points[part]))[:, None]
            betas, roots, _, _ = self.hyper.data.regress(ratios[:, 0])
            betas += sigma * np.einsum("kij,kj->ki", roots, generator.standard_normal(betas.shape))
            gamma = ratios / (ratios + self.psi)
            spread = sigma * np.sqrt(self.effect**2 * ratios * (1 - gamma) + self.extra)
            found = self.offset + betas @ self.target + self.effect * gamma * (self.y - betas @ self.z)
            found += spread * generator.standard_normal(found.shape)
            values[part] = found if self.transform is None else self.transform.inverse(np.minimum(found, 700))
            coefficients[part] = betas
        parameters = {**self.hyper.variances(points), **named_coefficients(self.hyper.basis, coefficients)}
        return Draws(values[None], {name: value[None] for name, value in parameters.items()})

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        """Covariances come from β, λ and σ². Under a transform, those through β are to first order."""
        (points, mass), index = self.hyper.rule.nodes, self.hyper.ratios[1]
        kept = ~self.hyper.rule.outer(points.sum(axis=1))
        scaled = np.bincount(index, mass * kept * _unit_variance(points))

        def loadings(rows: slice) -> Floats:
            found = self.marginals(rows)
            means, slope = np.minimum(found.conditional_moments()[0][kept], 1e100), np.ones_like(found.mean)
            if self.transform is not None:
                nodes, chances = np.polynomial.hermite_e.hermegauss(9)
                around = np.minimum(found.mean[..., None] + np.sqrt(found.variance)[..., None] * nodes, 300)
                slope = self.transform.slope(around) @ (chances / chances.sum())
            slope = slope[_heaviest(index, mass)] * np.sqrt(scaled)[:, None]
            through_beta = self._given_ratio(rows)[2] * slope[:, None]
            between = np.sqrt(mass[kept])[:, None] * (means - mass[kept] @ means / mass[kept].sum())
            return np.vstack([through_beta.reshape(-1, means.shape[1]), between])

        return shared_cross_error(np.hstack(self.by_block(loadings)).T, weights, region, regions)

    def residuals(self) -> Residuals:
        """The residuals of the area means, at the most probable variances."""
        (points, weights), index = self.hyper.rule.nodes, self.hyper.ratios[1]
        peak = int(weights.argmax())
        beta, root = (item[index[peak]] for item in self.hyper.regressions)
        w = np.where(self.psi < np.inf, 1 / (np.exp(points[peak, 0]) + self.psi), np.nan)
        leverage = w * ((root.T @ self.z) ** 2).sum(axis=0)
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = (self.y - beta @ self.z) * np.sqrt(w / (free * _unit_variance(points)[peak]))
        return Residuals(residual, residual, leverage, residual**2 * leverage / (free * len(beta)))

    def _given_ratio(self, rows: slice) -> tuple[Floats, Floats, Floats]:
        """At each distinct λ: the mean, and in units of σ the own variance and the loadings on β's error."""
        ratios, (betas, roots) = self.hyper.ratios[0][:, None], self.hyper.regressions
        z, psi, effect = self.z[:, rows], self.psi[rows], self.effect[rows]
        with np.errstate(divide="ignore"):
            rest = 1 / (1 + ratios / psi)
        # Written with 1 - γ, which is exactly zero for an exact area and stays accurate as λ grows.
        loading = self.target[:, rows] - effect * z + (effect * rest)[:, None] * z
        mean = (
            self.offset[rows] + effect * (1 - rest) * self.y[rows] + np.einsum("kj,kjr->kr", betas, loading)
        )
        return mean, effect**2 * ratios * rest + self.extra[rows], roots.transpose(0, 2, 1) @ loading


def named_coefficients(basis: Basis, draws: Floats) -> dict[str, Floats]:
    """Draws of the coefficients of Z (the last dimension), as draws of each of the user's terms."""
    found = np.moveaxis(draws @ basis.back.T, -1, 0)
    return {f"beta_{name}": values for name, values in zip(basis.coding.names, found, strict=True)}


def _unit_variance(points: Floats) -> Floats:
    return np.asarray(np.exp(points[:, 1:].sum(axis=1)), np.float64)


def _heaviest(index: Ints, mass: Floats) -> Ints:
    """The most probable node of each distinct λ."""
    order = np.lexsort((-mass, index))
    return order[np.unique(index[order], return_index=True)[1]]
