"""Likelihoods of overdispersed counts, accurate all the way down to no overdispersion.

They are written with Q(c, s) = log[Γ(1/c + s) cˢ / Γ(1/c)], which is Σ log(1 + kc) over k < s for a whole s.
"""

import math

from sae_polars.kernels.compiler import Floats, kernel

_SHIFT = 12


@kernel
def _log_ratio(u: float) -> tuple[float, float, float]:
    """log(1 + u)/u and its first two derivatives."""
    if u > 0.03:
        value = math.log1p(u) / u
        first = (1.0 / (1.0 + u) - value) / u
        return value, first, -(1.0 / (1.0 + u) ** 2 + 2.0 * first) / u
    value = first = second = 0.0
    for k in range(12, -1, -1):
        second = 2.0 * first + second * u
        first = value + first * u
        value = (1.0 - 2.0 * (k % 2)) / (k + 1.0) + value * u
    return value, first, second


@kernel
def _stirling(t: float) -> tuple[float, float, float]:
    """The remainder of Stirling's formula for log Γ(1/t), and its first two derivatives."""
    q = t * t
    return (
        t * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188)))),
        1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))),
        -t * (1 / 60 - q * (1 / 63 - q * (1 / 40 - q * 2 / 33))),
    )


@kernel
def rising(c: float, s: float) -> tuple[float, float, float]:
    """Q(c, s) and its first two derivatives in c."""
    value = first = second = 0.0
    if s == 0.0:
        return value, first, second
    chain, bend = 1.0, 0.0
    if c * _SHIFT > 1.0:
        # Γ's recurrence moves 1/c up to where Stirling's series is accurate.
        product = 1.0
        for k in range(_SHIFT):
            upper, lower = (s + k) / (1.0 + (s + k) * c), k / (1.0 + k * c)
            if k:
                product *= (1.0 + (s + k) * c) / (1.0 + k * c)
            first -= upper - lower
            second += upper * upper - lower * lower
        shrink = 1.0 / (1.0 + _SHIFT * c)
        value = -s * math.log(shrink) - math.log(product) - math.log1p(s * c)
        first += s * _SHIFT * shrink
        second -= s * (_SHIFT * shrink) ** 2
        c, chain, bend = c * shrink, shrink * shrink, -2.0 * _SHIFT * shrink**3
    u = s * c
    inverse = 1.0 / (1.0 + u)
    ratio, ratio1, ratio2 = _log_ratio(u)
    near, near1, near2 = _stirling(c)
    far, far1, far2 = _stirling(c * inverse)
    value += s * ((1.0 + u) * ratio - 1.0) - 0.5 * u * ratio + far - near
    slope = s * s * (ratio + (1.0 + u) * ratio1) - 0.5 * s * inverse + far1 * inverse**2 - near1
    curve = s**3 * (2.0 * ratio1 + (1.0 + u) * ratio2) + 0.5 * (s * inverse) ** 2
    curve += far2 * inverse**4 - 2.0 * s * far1 * inverse**3 - near2
    return value, first + slope * chain, second + curve * chain * chain + slope * bend


@kernel
def log_rising(x: float, s: float) -> float:
    """log Γ(x + s) - log Γ(x)."""
    if s == 0.0:
        return 0.0
    if x < 1e3:
        return math.lgamma(x + s) - math.lgamma(x)
    return s * math.log(x) + (x + s - 0.5) * math.log1p(s / x) - s - s / (12.0 * x * (x + s))


@kernel
def add_log_rising(x: Floats, counts: Floats, repeats: Floats, found: Floats) -> None:
    """Add Σ repeats · [log Γ(x + count) - log Γ(x)] for each x."""
    for k in range(len(x)):
        total = 0.0
        if x[k] < 1e3:
            base = math.lgamma(x[k])
            for j in range(len(counts)):
                total += repeats[j] * (math.lgamma(x[k] + counts[j]) - base)
        else:
            for j in range(len(counts)):
                total += repeats[j] * log_rising(x[k], counts[j])
        found[k] += total


@kernel
def _beta_binomial(eta: Floats, d: float, s: Floats, n: Floats, terms: Floats) -> float:
    """The log-likelihood for a mean of expit(η) and α + β = 1/d, without binomial coefficients.

    Fills `terms` with each area's derivatives by η, d, ηη, ηd and dd.
    """
    total = 0.0
    for i in range(len(eta)):
        odds, f = math.exp(eta[i]), n[i] - s[i]
        against = 1.0 / odds
        p, q = 1.0 / (1.0 + against), 1.0 / (1.0 + odds)
        a, a1, a2 = rising(d / p, s[i])
        b, b1, b2 = rising(d / q, f)
        c, c1, c2 = rising(d, n[i])
        total += a + b - c - s[i] * math.log1p(against) - f * math.log1p(odds)
        terms[0, i] = s[i] * q - f * p + d * (b1 * odds - a1 * against)
        terms[1, i] = a1 / p + b1 / q - c1
        terms[2, i] = d * (a1 * against + b1 * odds + d * (a2 * against**2 + b2 * odds**2)) - n[i] * p * q
        terms[3, i] = odds * (b1 + b2 * d / q) - against * (a1 + a2 * d / p)
        terms[4, i] = a2 / (p * p) + b2 / (q * q) - c2
    return total


@kernel
def _negative_binomial(eta: Floats, d: float, s: Floats, n: Floats, terms: Floats) -> float:
    """As `_beta_binomial`, for a mean count of n·exp(η) and a shape of 1/d, without s·log n - log s!."""
    total = 0.0
    for i in range(len(eta)):
        mean = n[i] * math.exp(eta[i])
        inverse = 1.0 / (1.0 + d * mean)
        a, a1, a2 = rising(d, s[i])
        ratio, ratio1, ratio2 = _log_ratio(d * mean)
        total += s[i] * eta[i] + a - (1.0 + s[i] * d) * mean * ratio
        terms[0, i] = (s[i] - mean) * inverse
        terms[1, i] = a1 - s[i] * mean * inverse - mean * mean * ratio1
        terms[2, i] = -mean * (1.0 + d * s[i]) * inverse**2
        terms[3, i] = (mean - s[i]) * mean * inverse**2
        terms[4, i] = a2 + s[i] * (mean * inverse) ** 2 - mean**3 * ratio2
    return total


@kernel
def beta_binomial(eta: Floats, d: Floats, s: Floats, n: Floats, values: Floats, terms: Floats) -> None:
    """`_beta_binomial` for several fits, one a row of each array."""
    for fit in range(len(d)):
        values[fit] = _beta_binomial(eta[fit], d[fit], s[fit], n[fit], terms[fit])


@kernel
def negative_binomial(eta: Floats, d: Floats, s: Floats, n: Floats, values: Floats, terms: Floats) -> None:
    """`_negative_binomial` for several fits, one a row of each array."""
    for fit in range(len(d)):
        values[fit] = _negative_binomial(eta[fit], d[fit], s[fit], n[fit], terms[fit])
