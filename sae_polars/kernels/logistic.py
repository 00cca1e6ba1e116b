"""The binomial model with a normal area effect, by adaptive Gauss-Hermite quadrature.

Row j of area d has logit p = ηⱼ + σu_d, with u_d standard normal. Area d holds the rows from `starts[d]`
to `starts[d + 1]`. Successes and trials need not be whole numbers.
"""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel
from sae_polars.kernels.elementary import exp, log

_NEGLIGIBLE = 1e-18


@kernel
def _mode(eta: Floats, successes: Floats, trials: Floats, sigma: float) -> tuple[float, float]:
    """The mode of one area's u and the curvature there, by Newton's method inside a bracket."""
    low, high = 0.0, 0.0
    for j in range(len(eta)):
        low += sigma * (successes[j] - trials[j])
        high += sigma * successes[j]
    u, curvature = 0.0, 1.0
    for _ in range(200):
        score, information = 0.0, 0.0
        for j in range(len(eta)):
            odds = exp(eta[j] + sigma * u)
            rest = 1.0 / (1.0 + odds)
            score += successes[j] - trials[j] * (odds * rest)
            information += trials[j] * (odds * rest) * rest
        curvature = 1.0 + sigma * sigma * information
        step = (sigma * score - u) / curvature
        if abs(step) < 1e-10:
            return u + step, curvature
        if step > 0:
            low = u
        else:
            high = u
        u += step / max(1.0, 0.5 * sigma * abs(step))
        if not low < u < high:
            u = 0.5 * (low + high)
    return u, curvature


@kernel
def posterior(
    eta: Floats,
    successes: Floats,
    trials: Floats,
    starts: Ints,
    sigma: float,
    abscissae: Floats,
    log_weights: Floats,
    nodes: Floats,
    weights: Floats,
) -> float:
    """Fill each area's `nodes` and `weights`, the law of its u given its rows. Return the log-likelihood.

    `abscissae` and `log_weights` are a rule for the standard normal law. Binomial coefficients are left out.
    """
    total = 0.0
    for d in range(len(starts) - 1):
        first, last = starts[d], starts[d + 1]
        linear, hits, tries = eta[first:last], successes[first:last], trials[first:last]
        mode, curvature = _mode(linear, hits, tries, sigma)
        spread = 1.0 / math.sqrt(curvature)
        top = -math.inf
        for q in range(len(abscissae)):
            u = mode + spread * abscissae[q]
            value = 0.0
            for j in range(len(linear)):
                logit = linear[j] + sigma * u
                against = hits[j] - tries[j] if logit > 0.0 else hits[j]
                value += against * logit - tries[j] * log(1.0 + exp(-abs(logit)))
            nodes[d, q] = u
            weights[d, q] = value + log_weights[q] + 0.5 * (abscissae[q] * abscissae[q] - u * u)
            top = max(top, weights[d, q])
        mass = 0.0
        for q in range(len(abscissae)):
            weights[d, q] = math.exp(weights[d, q] - top)
            mass += weights[d, q]
        for q in range(len(abscissae)):
            weights[d, q] /= mass
        total += top + math.log(mass * spread)
    return total


@kernel
def derivatives(
    columns: Floats,
    eta: Floats,
    successes: Floats,
    trials: Floats,
    starts: Ints,
    sigma: float,
    nodes: Floats,
    weights: Floats,
    gradient: Floats,
    missing: Floats,
    moments: Floats,
) -> None:
    """Add up the terms of Louis's identity for (β, σ). The three outputs come in as zeros.

    `gradient` is the mean of the complete-data score given the rows, and `missing` its covariance.
    `moments[k, j]` is the mean of uᵏ·trials·p(1 - p) in row j, for k = 0, 1, 2.
    """
    size, count = len(gradient), nodes.shape[1]
    scores, mean, residual = np.empty((count, size)), np.empty(size), np.empty(len(eta))
    for d in range(len(starts) - 1):
        first, last = starts[d], starts[d + 1]
        linear, hits, tries = eta[first:last], successes[first:last], trials[first:last]
        plain, once, twice = moments[0][first:last], moments[1][first:last], moments[2][first:last]
        for k in range(size):
            mean[k] = 0.0
        for q in range(count):
            u, share = nodes[d, q], weights[d, q]
            if share < _NEGLIGIBLE:
                continue
            total = 0.0
            for j in range(len(linear)):
                odds = exp(linear[j] + sigma * u)
                rest = 1.0 / (1.0 + odds)
                residual[j] = hits[j] * rest - (tries[j] - hits[j]) * (odds * rest)
                total += residual[j]
                variance = share * tries[j] * (odds * rest) * rest
                plain[j] += variance
                once[j] += variance * u
                twice[j] += variance * u * u
            scores[q, size - 1] = u * total
            for k in range(size - 1):
                column = columns[k][first:last]
                total = 0.0
                for j in range(len(column)):
                    total += column[j] * residual[j]
                scores[q, k] = total
            for k in range(size):
                mean[k] += share * scores[q, k]
        for k in range(size):
            gradient[k] += mean[k]
        for q in range(count):
            if weights[d, q] >= _NEGLIGIBLE:
                for k in range(size):
                    scaled = weights[d, q] * (scores[q, k] - mean[k])
                    for i in range(size):
                        missing[k, i] += scaled * (scores[q, i] - mean[i])
