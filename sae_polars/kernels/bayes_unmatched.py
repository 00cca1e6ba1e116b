"""A sampler for y ~ N(θ, ψ) with θ = c·eˣ/(1 + k·eˣ) and x ~ N(z'β, σ²).

k is 0 for the log link, 1 for the logit and -1 for undercount. The rows of `data` are y/√ψ, c/√ψ, and the
precision and centre of a normal stand-in for each area's likelihood of x. The stand-in only guides the moves.
A `point` is (β, log σ²). `prior` holds the power, wall and knee of the variance's prior, the precision of
β's, and then its mean.
"""

import math

import numpy as np

from sae_polars.kernels.bayes_chains import MOST_SHRINKS, leap, on_ellipse, open_ellipse, shrink
from sae_polars.kernels.compiler import Floats, kernel
from sae_polars.kernels.elementary import exp, inlined, log


@inlined
def _likelihood(x: float, y: float, c: float, k: float) -> float:
    power = exp(x if x < 200.0 else 200.0)
    miss = y - c * power / (1.0 + k * power)
    return -0.5 * miss * miss if 1.0 + k * power > 0.0 else -math.inf


@kernel
def _predict(z: Floats, point: Floats, eta: Floats) -> None:
    for i in range(len(eta)):
        eta[i] = 0.0
    for j in range(len(z)):
        slope = point[j]
        for i in range(len(eta)):
            eta[i] += slope * z[j, i]


@kernel
def _log_density(
    z: Floats, data: Floats, k: float, prior: Floats, point: Floats, e: Floats, x: Floats
) -> float:
    """The posterior in (point, e), where e is x standardised by its stand-in posterior. Fills x."""
    if abs(point[-1]) > 100.0:
        return -math.inf
    variance = math.exp(point[-1])
    sigma = math.sqrt(variance)
    total = prior[0] * point[-1] - prior[1] / variance - math.log1p(variance / prior[2])
    for j in range(len(z)):
        total -= 0.5 * prior[3] * (point[j] - prior[4 + j]) ** 2
    _predict(z, point, x)
    y, c, precision, centre = data[0], data[1], data[2], data[3]
    for i in range(len(x)):
        rest = 1.0 / (1.0 + variance * precision[i])
        effect = sigma * precision[i] * rest * (centre[i] - x[i]) + math.sqrt(rest) * e[i]
        x[i] += sigma * effect
        total += _likelihood(x[i], y[i], c[i], k) + 0.5 * (log(rest) - effect * effect)
    return float(total)


@kernel
def _move_areas(
    generator: np.random.Generator, data: Floats, k: float, variance: float, x: Floats, work: Floats
) -> None:
    """Two Metropolis-Hastings steps for each x: from its prior, which covers the likelihood's flat side,
    and from its stand-in posterior. `work[0]` holds z'β."""
    y, c, precision, centre = data[0], data[1], data[2], data[3]
    eta, normal, allowance = work[0], work[1], work[2]
    for trust in (0.0, 1.0):
        for i in range(len(x)):
            normal[i], allowance[i] = generator.standard_normal(), generator.standard_exponential()
        for i in range(len(x)):
            weight = trust * precision[i]
            spread = variance / (1.0 + variance * weight)
            tried = eta[i] + spread * weight * (centre[i] - eta[i]) + math.sqrt(spread) * normal[i]
            gain = _likelihood(tried, y[i], c[i], k) - _likelihood(x[i], y[i], c[i], k)
            gain += 0.5 * weight * (tried - x[i]) * (tried + x[i] - 2.0 * centre[i])
            x[i] = tried if gain > -allowance[i] else x[i]


@kernel
def advance(
    generator: np.random.Generator,
    z: Floats,
    data: Floats,
    k: float,
    prior: Floats,
    centre: Floats,
    root: Floats,
    point: Floats,
    x: Floats,
    points: Floats,
    values: Floats,
) -> None:
    """Run one iteration for each row of `points`, and keep x in the rows that `values` has. Z'Z must be I."""
    work, axes = np.empty((3, len(x))), np.empty((2, len(point)))
    eta, e, precision, stand_in = work[0], work[1], data[2], data[3]
    for step in range(len(points)):
        variance = math.exp(point[-1])
        _predict(z, point, eta)
        _move_areas(generator, data, k, variance, x, work)
        spread = 1.0 / (1.0 / variance + prior[3])
        for j in range(len(z)):
            total = 0.0
            for i in range(len(x)):
                total += z[j, i] * x[i]
            point[j] = spread * (total / variance + prior[3] * prior[4 + j])
            point[j] += math.sqrt(spread) * generator.standard_normal()

        # With e held, the areas follow β and σ², which can then move as if the areas were integrated out.
        _predict(z, point, eta)
        for i in range(len(x)):
            spread = variance / (1.0 + variance * precision[i])
            e[i] = (x[i] - eta[i] - spread * precision[i] * (stand_in[i] - eta[i])) / math.sqrt(spread)
        height = _log_density(z, data, k, prior, point, e, x)
        for _ in range(2):
            before = point[-1]
            point[-1] += leap(generator, root, len(point) - 1)
            tried = _log_density(z, data, k, prior, point, e, x)
            if tried > height - generator.standard_exponential():
                height = tried
            else:
                point[-1] = before
            level = (
                height - open_ellipse(generator, point, centre, root, axes) - generator.standard_exponential()
            )
            angle = 2.0 * math.pi * generator.random()
            low, high = angle - 2.0 * math.pi, angle
            for tries in range(MOST_SHRINKS + 1):
                guide = on_ellipse(angle if tries < MOST_SHRINKS else 0.0, centre, root, axes, point)
                height = _log_density(z, data, k, prior, point, e, x)
                if height - guide > level:
                    break
                angle, low, high = shrink(generator, angle, low, high)
        for j in range(len(point)):
            points[step, j] = point[j]
        if step < len(values):
            for i in range(len(x)):
                values[step, i] = x[i]
