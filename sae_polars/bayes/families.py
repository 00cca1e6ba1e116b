"""The three empirical Bayes models, as functions of each area's linear predictor η and one dispersion d ≥ 0.

`s` is the count and `n` the number of trials or the expected count; an unsampled area has both zero.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.bayes.marginals import BetaMixture, Gammas, Marginals
from sae_polars.core.types import Floats
from sae_polars.unit.poverty.quadrature import MOST_SIGMA, BinomialRows, Posterior, posterior

# At a smaller shape, more variance would only lengthen the far tail, and would shorten a 95% interval.
_LEAST_SHAPE = 0.05


@dataclass(frozen=True)
class Family:
    """Binomial counts, unless a subclass says otherwise."""

    bounded: ClassVar[bool] = True
    most_dispersion: ClassVar[float] = 1e6

    def likelihoods(self, eta: Floats, d: Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        """For several fits, one a row of `eta`, `s` and `n`: the log-likelihood less `constant`, and each
        area's derivatives by η, d, ηη, ηd and dd."""
        raise NotImplementedError

    def posterior(self, eta: Floats, d: float | Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each area's rate, given η and d, or rows of η and a column of d."""
        raise NotImplementedError

    def gamma(self, eta: Floats, d: float, n: Floats) -> Floats:
        """The weight on the direct estimate."""
        raise NotImplementedError

    def parameters(self, eta: float | None, d: float) -> dict[str, float]:
        """The parameters by name. `eta` is None if it differs between areas."""
        raise NotImplementedError

    def link(self, rate: float) -> float:
        return math.log(rate / (1 - rate))

    def rate(self, eta: Floats) -> tuple[Floats, Floats]:
        """The inverse link and its derivative, which is also the variance of one trial."""
        return 1 / (1 + np.exp(-eta)), 1 / (2 + np.exp(eta) + np.exp(-eta))

    def inflation(self, eta: Floats, n: Floats) -> Floats:
        """The c for which overdispersion multiplies a count's variance by 1 + c·`strength(d)`."""
        return np.maximum(n - 1, 0.0)

    def strength(self, d: float) -> float:
        return d

    def dispersion(self, strength: float) -> float:
        return strength

    def constant(self, s: Floats, n: Floats) -> float:
        gammaln = scipy.special.gammaln
        return float(np.sum(gammaln(n + 1) - gammaln(s + 1) - gammaln(n - s + 1)))

    def most_variance(self, mean: Floats) -> Floats:
        """The variance at which the conjugate distribution of this mean has `_LEAST_SHAPE`."""
        mean = _inside(mean)
        return mean * (1 - mean) / (1 + _LEAST_SHAPE / np.minimum(mean, 1 - mean))

    def matched(self, mean: Floats, variance: Floats) -> Marginals:
        """The conjugate distributions that have these moments."""
        a, b = _beta_shapes(mean, variance)
        return BetaMixture(np.ones(1), a[:, None], b[:, None])

    def matched_quantile(self, mean: Floats, variance: Floats, probability: Floats) -> Floats:
        return np.asarray(scipy.special.betaincinv(*_beta_shapes(mean, variance), probability), np.float64)


@dataclass(frozen=True)
class BetaBinomial(Family):
    """Rates are Beta(α, β) with mean expit(η) and α + β = 1/d."""

    def likelihoods(self, eta: Floats, d: Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        found = np.empty(len(d)), np.empty((len(d), 5, eta.shape[1]))
        kernels.bayes_counts.beta_binomial(eta, d, s, n, *found)
        return found

    def posterior(self, eta: Floats, d: float | Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        size = 1 + d * n
        mean, rest = (d * s + self.rate(eta)[0]) / size, (d * (n - s) + self.rate(-eta)[0]) / size
        return mean, mean * rest * d / (size + d)

    def gamma(self, eta: Floats, d: float, n: Floats) -> Floats:
        return d * n / (1 + d * n)

    def parameters(self, eta: float | None, d: float) -> dict[str, float]:
        tau = 1 / d if d else math.inf
        if eta is None:
            return {"tau": tau}
        mu = 1 / (1 + math.exp(-eta))
        return {"alpha": mu * tau, "beta": (1 - mu) * tau, "mu": mu, "tau": tau}

    def strength(self, d: float) -> float:
        return d / (1 + d)

    def dispersion(self, strength: float) -> float:
        return strength / (1 - strength) if strength < 1 else math.inf


@dataclass(frozen=True)
class LogitNormal(Family):
    """The logit of a rate is normal with mean η and variance d."""

    most_dispersion: ClassVar[float] = MOST_SIGMA**2

    def likelihoods(self, eta: Floats, d: Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        values, terms = zip(*map(self._likelihood, eta, d.tolist(), s, n), strict=True)
        return np.array(values), np.array(terms)

    def _likelihood(self, eta: Floats, d: float, s: Floats, n: Floats) -> tuple[float, Floats]:
        # By the heat equation, ∂/∂d is half of ∂²/∂η². The derivatives by η are posterior means of those of
        # either the binomial or the normal density; the flatter of the two loses fewer digits.
        found = self._effects(eta, d, s, n)
        p, slope = self.rate(eta[:, None] + found.effects)
        w = n[:, None] * slope
        r, w1, w2 = s[:, None] - n[:, None] * p, w * (1 - 2 * p), w * (1 - 6 * slope)
        peaked = d * (found.weights * w).sum(axis=1) > 1
        if peaked.any():
            r[peaked], w[peaked], w1[peaked], w2[peaked] = found.effects[peaked] / d, 1 / d, 0.0, 0.0
        square = r * r
        powers = (
            r,
            square - w,
            r * (square - 3 * w) - w1,
            square * (square - 6 * w) - 4 * r * w1 + 3 * w * w - w2,
        )
        m1, m2, m3, m4 = (np.einsum("iq,iq->i", found.weights, item) for item in powers)
        return found.log_likelihood, np.array([m1, m2 / 2, m2 - m1**2, (m3 - m1 * m2) / 2, (m4 - m2**2) / 4])

    def posterior(self, eta: Floats, d: float | Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        if isinstance(d, np.ndarray):
            each = np.array([self.posterior(row, one, s, n) for row, one in zip(eta, d[:, 0], strict=True)])
            return each[:, 0], each[:, 1]
        found = self._effects(eta, d, s, n)
        p = 1 / (1 + np.exp(-eta[:, None] - found.effects))
        mean = np.einsum("iq,iq->i", found.weights, p)
        return mean, np.einsum("iq,iq->i", found.weights, (p - mean[:, None]) ** 2)

    def gamma(self, eta: Floats, d: float, n: Floats) -> Floats:
        return 1 - 1 / (1 + d * n * self.rate(eta)[1])

    def parameters(self, eta: float | None, d: float) -> dict[str, float]:
        return {"sigma2_v": d}

    def inflation(self, eta: Floats, n: Floats) -> Floats:
        return np.maximum(n - 1, 0.0) * self.rate(eta)[1]

    def dispersion(self, strength: float) -> float:
        # Exact for a rare outcome, whose rate is log-normal. It serves for starts and the MSE's floor.
        return math.log1p(strength)

    def _effects(self, eta: Floats, d: float, s: Floats, n: Floats) -> Posterior:
        rows = BinomialRows(eta[None], s, n, np.arange(len(eta) + 1))
        return posterior(rows, np.ones(1), math.sqrt(d), None if d else 1)


@dataclass(frozen=True)
class PoissonGamma(Family):
    """Relative risks are gamma with mean exp(η) and shape 1/d."""

    bounded: ClassVar[bool] = False

    def likelihoods(self, eta: Floats, d: Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        found = np.empty(len(d)), np.empty((len(d), 5, eta.shape[1]))
        kernels.bayes_counts.negative_binomial(eta, d, s, n, *found)
        return found

    def posterior(self, eta: Floats, d: float | Floats, s: Floats, n: Floats) -> tuple[Floats, Floats]:
        rate = np.exp(-eta) + d * n
        mean = (1 + d * s) / rate
        return mean, mean * d / rate

    def gamma(self, eta: Floats, d: float, n: Floats) -> Floats:
        return 1 - 1 / (1 + d * n * np.exp(eta))

    def parameters(self, eta: float | None, d: float) -> dict[str, float]:
        alpha = 1 / d if d else math.inf
        return {"alpha": alpha} if eta is None else {"alpha": alpha, "beta": alpha * math.exp(-eta)}

    def link(self, rate: float) -> float:
        return math.log(rate)

    def rate(self, eta: Floats) -> tuple[Floats, Floats]:
        return np.exp(eta), np.exp(eta)

    def inflation(self, eta: Floats, n: Floats) -> Floats:
        return n * np.exp(eta)

    def constant(self, s: Floats, n: Floats) -> float:
        return float(np.sum(s * np.log(n) - scipy.special.gammaln(s + 1)))

    def most_variance(self, mean: Floats) -> Floats:
        return mean**2 / _LEAST_SHAPE

    def matched(self, mean: Floats, variance: Floats) -> Marginals:
        return Gammas(mean**2 / variance, mean / variance)

    def matched_quantile(self, mean: Floats, variance: Floats, probability: Floats) -> Floats:
        return np.asarray(scipy.special.gammaincinv(mean**2 / variance, probability) * variance / mean, float)


def _inside(rate: Floats) -> Floats:
    return np.clip(rate, 1e-150, 1 - 1e-15)


def _beta_shapes(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    mean = _inside(mean)
    size = mean * (1 - mean) / variance - 1
    return mean * size, (1 - mean) * size
