"""Estimating the prior of an empirical Bayes model: θ = (β, d), by maximum likelihood or by moments."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from sae_polars.bayes.families import Family
from sae_polars.core.types import Floats

Method: TypeAlias = Literal["ml", "moments"]

MOST_ETA = 40.0
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Solution:
    theta: Floats
    log_likelihood: float
    iterations: int
    converged: bool


def predictor(theta: Floats, z: Floats) -> Floats:
    """η, kept where no exponential overflows."""
    return np.clip(theta[:-1] @ z, -MOST_ETA, MOST_ETA)


@dataclass(frozen=True, eq=False)
class CountData:
    """The sampled areas. `z` is by column."""

    family: Family
    z: Floats
    s: Floats
    n: Floats

    def without(self, area: int) -> "CountData":
        kept = np.arange(len(self.s)) != area
        return replace(self, z=self.z[:, kept], s=self.s[kept], n=self.n[kept])

    def solve(self, method: Method) -> Solution:
        """The estimate, from no earlier one."""
        pooled = self.family.link(float(self.s.sum() / self.n.sum()))
        found = self.refit("moments", np.append(self.z.sum(axis=1) * pooled, 0.0))
        if method == "moments":
            return found
        # With very unequal sizes the likelihood can peak both at zero and away from it.
        starts = {0.0, min(float(found.theta[-1]), 2.0), 0.3}
        peaks = [self.climb(np.append(found.theta[:-1], d)) for d in sorted(starts)]
        best = max(item.log_likelihood for item in peaks)
        return next(item for item in peaks if item.log_likelihood >= best - 1e-7)

    def refit(self, method: Method, start: Floats) -> Solution:
        """The estimate, from a nearby one."""
        if method == "ml":
            return self.climb(start)
        plain = self.climb(np.append(start[:-1], 0.0), dispersed=False)
        eta = predictor(plain.theta, self.z)
        free = 1 - self.leverage(plain.theta)
        # Pearson's statistic has the mean Σ (1 - h)(1 + c·strength) (Williams 1982).
        excess = float(self._pearson(eta).sum() - free.sum())
        strength = max(excess, 0.0) / max(float(free @ self.family.inflation(eta, self.n)), 1e-300)
        d = min(self.family.dispersion(strength), self.family.most_dispersion)
        return replace(plain, theta=np.append(plain.theta[:-1], d))

    def climb(self, theta: Floats, *, dispersed: bool = True) -> Solution:
        """Newton's method, with d kept in its range, or fixed unless `dispersed`."""
        most = self.family.most_dispersion
        value, terms = self.likelihood(theta)
        for count in range(1, _MOST_STEPS + 1):
            gradient, information = self.total(terms[:2]), self.slope(-terms[[2, 3, 3, 4]])
            step, d = _uphill(information, gradient), float(theta[-1])
            if not dispersed or (d == 0 and min(gradient[-1], step[-1]) <= 0) or (d == most and step[-1] > 0):
                step = np.append(_uphill(information[:-1, :-1], gradient[:-1]), 0.0)
            gain = float(gradient @ step)
            step /= max(1.0, np.abs(step[:-1] @ self.z).max() / 3, step[-1] / (1 + 3 * d))
            if d + step[-1] < 0:
                step *= -d / step[-1]
                step[-1], gain = -d, math.inf
            for _ in range(30):
                tried = np.append(theta[:-1] + step[:-1], min(d + step[-1], most))
                reached, terms = self.likelihood(tried)
                # Near the top, rounding outweighs the gain, and the gradient is the better guide.
                if reached >= value - 1e-13 * abs(value) or gain < 1e-4:
                    break
                step /= 2
            theta, value = tried, reached
            if gain < 1e-13:
                return Solution(theta, value, count, True)
        return Solution(theta, value, _MOST_STEPS, False)

    def likelihood(self, theta: Floats) -> tuple[float, Floats]:
        return self.family.likelihood(predictor(theta, self.z), float(theta[-1]), self.s, self.n)

    def equations(self, method: Method, theta: Floats, leverage: Floats) -> tuple[Floats, Floats]:
        """Each area's terms of the equations for β and d, and minus their derivatives ηη, ηd, dη and dd."""
        if method == "ml":
            terms = self.likelihood(theta)[1]
            return terms[:2], -terms[[2, 3, 3, 4]]
        family, eta, d = self.family, predictor(theta, self.z), float(theta[-1])

        def excess(eta: Floats, d: float) -> Floats:
            return self._pearson(eta) - (1 - leverage) * (
                1 + family.inflation(eta, self.n) * family.strength(d)
            )

        (rate, variance), h = family.rate(eta), 1e-4
        by_eta, by_d = excess(eta - h, d) - excess(eta + h, d), excess(eta, d - h) - excess(eta, d + h)
        slopes = [self.n * variance, np.zeros(len(eta)), by_eta / (2 * h), by_d / (2 * h)]
        return np.array([self.s - self.n * rate, excess(eta, d)]), np.array(slopes)

    def total(self, terms: Floats) -> Floats:
        """The equations for θ, from the areas' terms."""
        return np.append(self.z @ terms[0], terms[1].sum())

    def slope(self, terms: Floats) -> Floats:
        """Their matrix of derivatives."""
        found = np.empty((len(self.z) + 1,) * 2)
        found[:-1, :-1], found[-1, -1] = self.z * terms[0] @ self.z.T, terms[3].sum()
        found[:-1, -1], found[-1, :-1] = self.z @ terms[1], self.z @ terms[2]
        return found

    def variances(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each count's variance without overdispersion, and the factor by which that multiplies it."""
        eta, strength = predictor(theta, self.z), self.family.strength(float(theta[-1]))
        return self.n * self.family.rate(eta)[1], 1 + self.family.inflation(eta, self.n) * strength

    def beta_covariance(self, theta: Floats) -> Floats:
        """The quasi-likelihood covariance of β."""
        plain, factor = self.variances(theta)
        return np.asarray(np.linalg.pinv(self.z * (plain / factor) @ self.z.T, hermitian=True), np.float64)

    def leverage(self, theta: Floats) -> Floats:
        plain, factor = self.variances(theta)
        return np.asarray(
            plain / factor * np.einsum("ji,ji->i", self.beta_covariance(theta) @ self.z, self.z), np.float64
        )

    def detectable(self, theta: Floats) -> float:
        """The standard error that the estimate of d has when there is no overdispersion."""
        c = self.family.inflation(predictor(theta, self.z), self.n)
        pairs = self.n / np.maximum(self.n - 1, 1e-300) if self.family.bounded else 1.0
        strength = math.sqrt(2 / max(float((c * pairs) @ c), 1e-300))
        return min(self.family.dispersion(strength), strength, self.family.most_dispersion)

    def _pearson(self, eta: Floats) -> Floats:
        rate, variance = self.family.rate(eta)
        return (self.s - self.n * rate) ** 2 / (self.n * variance)


def inverse(information: Floats) -> Floats:
    """The inverse of a symmetric matrix, with any negative curvature turned round."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-150))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return np.asarray(vectors / np.maximum(np.abs(values), 1e-13) @ vectors.T * np.outer(scale, scale), float)


def _uphill(information: Floats, gradient: Floats) -> Floats:
    return inverse(information) @ gradient
