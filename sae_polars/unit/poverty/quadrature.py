"""Maximum likelihood for binomial rows with a normal area effect on the logit scale."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.core.types import Floats, Ints

MOST_SIGMA = 12.0
"""Past this standard deviation on the logit scale, nearly every area is all successes or all failures."""

_MOST_STEPS = 100
_ZERO_SIGMA = 1e-5


@dataclass(frozen=True, eq=False)
class BinomialRows:
    """Rows sorted by area; area d holds those from `starts[d]` to `starts[d + 1]`, perhaps none.

    `columns` is a well-conditioned model matrix, by column. Counts need not be whole numbers.
    """

    columns: Floats
    successes: Floats
    trials: Floats
    starts: Ints

    def log_binomials(self) -> float:
        """The part of the log-likelihood that no parameter changes."""
        gammaln, hits, tries = scipy.special.gammaln, self.successes, self.trials
        return float(np.sum(gammaln(tries + 1) - gammaln(hits + 1) - gammaln(tries - hits + 1)))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The law of each area's effect v given its rows: v is `effects[d, q]` with chance `weights[d, q]`."""

    effects: Floats
    weights: Floats
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class LogisticFit:
    """`information` is the observed information of (β, σ). The log-likelihood omits `log_binomials`."""

    beta: Floats
    sigma: float
    information: Floats
    log_likelihood: float
    iterations: int
    converged: bool

    @property
    def covariance(self) -> Floats:
        """The covariance of β, allowing for the estimation of σ."""
        size = len(self.beta)
        block = self.information if self.sigma else self.information[:size, :size]
        return np.asarray(np.linalg.inv(block)[:size, :size], np.float64)


def node_count(sigma: float) -> int:
    """Enough nodes for about eight digits: the logistic curve has poles π/σ away from the real axis."""
    return next((count for count in (15, 25, 41, 71, 121) if count >= 12 + 12 * sigma**2), 201)


@cache
def normal_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite abscissae for the standard normal law, and the logarithms of their weights."""
    abscissae, weights = scipy.special.roots_hermitenorm(count)
    return np.ascontiguousarray(abscissae), np.log(weights / weights.sum())


def posterior(rows: BinomialRows, beta: Floats, sigma: float, count: int | None = None) -> Posterior:
    """Integrate every area's effect with `count` nodes. One node gives the conditional modes."""
    nodes, weights, value = _integrate(rows, beta @ rows.columns, sigma, count or node_count(sigma))
    return Posterior(sigma * nodes, weights, value)


def fit_logistic(rows: BinomialRows, start: LogisticFit | None = None) -> LogisticFit:
    """Maximise over β and σ ≥ 0. The caller must look at `converged`.

    Where covariates separate the outcomes, β stops once the fitted probabilities have reached their limits.
    """
    plain = _climb(rows, np.zeros(len(rows.columns)) if start is None else start.beta, 0.0, 1)
    beta, sigma = (plain.beta, 0.5) if start is None else (start.beta, max(start.sigma, 0.2))
    count, steps = 0, 0
    while count < node_count(sigma):
        count = node_count(sigma)
        fit = _climb(rows, beta, sigma, count)
        beta, sigma, steps = fit.beta, fit.sigma, steps + fit.iterations
    if fit.converged and (sigma < _ZERO_SIGMA or fit.log_likelihood < plain.log_likelihood):
        fit = plain
    return LogisticFit(fit.beta, fit.sigma, fit.information, fit.log_likelihood, steps, fit.converged)


def _integrate(rows: BinomialRows, eta: Floats, sigma: float, count: int) -> tuple[Floats, Floats, float]:
    nodes, weights = np.empty((2, len(rows.starts) - 1, count))
    data = (eta, rows.successes, rows.trials, rows.starts, float(sigma))
    return nodes, weights, kernels.logistic.posterior(*data, *normal_rule(count), nodes, weights)


def _slope(
    rows: BinomialRows, eta: Floats, sigma: float, nodes: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The gradient and the observed information."""
    z, size = rows.columns, len(rows.columns)
    gradient, missing, moments = np.zeros(size + 1), np.zeros((size + 1, size + 1)), np.zeros((3, len(eta)))
    data = (eta, rows.successes, rows.trials, rows.starts, float(sigma))
    kernels.logistic.derivatives(z, *data, nodes, weights, gradient, missing, moments)
    complete = np.empty_like(missing)
    kernels.linalg.weighted_cross(z, moments[0], complete)
    complete[size, :size] = complete[:size, size] = z @ moments[1]
    complete[size, size] = moments[2].sum()
    return gradient, complete - missing


def _climb(rows: BinomialRows, beta: Floats, sigma: float, count: int) -> LogisticFit:
    """Newton's method. The likelihood is even in σ, so zero is no boundary; one node holds σ there."""
    size = len(beta)
    free = size + (count > 1)
    eta = beta @ rows.columns
    nodes, weights, value = _integrate(rows, eta, sigma, count)
    decrement = math.inf
    for iteration in range(_MOST_STEPS):
        gradient, information = _slope(rows, eta, sigma, nodes, weights)
        if decrement < 1e-11 or sigma > MOST_SIGMA:
            return LogisticFit(beta, sigma, information, value, iteration, sigma <= MOST_SIGMA)
        step = np.zeros(size + 1)
        step[:free] = _uphill(information[:free, :free], gradient[:free])
        decrement = float(gradient @ step)
        step /= max(1.0, np.abs(step[:size] @ rows.columns).max() / (5 + np.abs(eta).max()))
        step /= max(1.0, abs(step[size]) / (0.25 + 0.5 * sigma))
        # Near the top, the error of the quadrature outweighs the gain, and the gradient is the better guide.
        slack = 1e-12 * abs(value) + (1e-3 if decrement < 1e-2 else 0.0)
        for _ in range(40):
            tried = beta + step[:size], abs(sigma + step[size])
            eta = tried[0] @ rows.columns
            nodes, weights, reached = _integrate(rows, eta, tried[1], count)
            if reached >= value - slack:
                break
            step /= 2
        (beta, sigma), value = tried, reached
        if count > 1 and node_count(sigma) > 2 * count:
            break
    return LogisticFit(beta, sigma, information, value, iteration + 1, False)


def _uphill(information: Floats, gradient: Floats) -> Floats:
    """Newton's step, with any negative curvature turned round so that it climbs."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    step = scale * (vectors @ (vectors.T @ (scale * gradient) / np.maximum(np.abs(values), 1e-14)))
    return np.asarray(step, np.float64)
