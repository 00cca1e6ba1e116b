"""Loops over the rows of a census: sorting, x'β, and each unit's expected indicators.

In the kernels for incomes, unit j's transformed income t is normal with mean `centre[j]` and standard
deviation `spread[j]`.
"""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel
from sae_polars.kernels.elementary import circle, exp, log, normal_cdf

_DENSITY = 1 / math.sqrt(2 * math.pi)
# In standard deviations: how far an integral reaches, and where the end of the range begins to matter.
_REACH, _NEAR = 7.5, 5.0


def sort_by_cell(cell: Ints, cells: int) -> tuple[Ints, Ints, Ints]:
    """The order that sorts rows by cell, without those of cell -1; the cells found, and their starts."""
    counts = np.bincount(cell + 1, minlength=cells + 1)[1:]
    ends = np.cumsum(counts)
    order, present = np.empty(ends[-1], np.int64), np.flatnonzero(counts)
    _place(cell, ends - counts, order)
    return order, present, np.concatenate([[0], ends[present]])


@kernel
def _place(cell: Ints, free: Ints, order: Ints) -> None:
    for j in range(len(cell)):
        if cell[j] >= 0:
            order[free[cell[j]]] = j
            free[cell[j]] += 1


@kernel
def add_linear(
    numeric: Floats, centre: Floats, slopes: Floats, codes: Ints, effects: Floats, eta: Floats
) -> None:
    """Add the numeric covariates' part of x'β, and the effect of each row's levels, to `eta`."""
    for k in range(numeric.shape[0]):
        slope, origin = slopes[k], centre[k]
        for j in range(len(eta)):
            eta[j] += slope * (numeric[k, j] - origin)
    for k in range(codes.shape[0]):
        for j in range(len(eta)):
            eta[j] += effects[codes[k, j]]


@kernel
def normal_shortfall(centre: Floats, spread: Floats, line: float, factor: float, moments: Floats) -> None:
    """Fill `moments[k]` with E[(factor·(line - t))ᵏ; t < line].

    With d = line - centre, they follow mₖ = d·mₖ₋₁ + (k - 1)·spread²·mₖ₋₂, before the factor.
    """
    for j in range(len(centre)):
        moments[0, j] = normal_cdf((line - centre[j]) / spread[j])
    if len(moments) > 1:
        for j in range(len(centre)):
            a = (line - centre[j]) / spread[j]
            moments[1, j] = factor * spread[j] * (a * moments[0, j] + _DENSITY * exp(-0.5 * a * a))
    for k in range(2, len(moments)):
        one, two, this = moments[k - 1], moments[k - 2], moments[k]
        for j in range(len(centre)):
            scaled = factor * spread[j]
            this[j] = factor * (line - centre[j]) * one[j] + (k - 1) * scaled * scaled * two[j]


@kernel
def lognormal_shortfall(centre: Floats, spread: Floats, line: float, factor: float, moments: Floats) -> None:
    """Fill `moments[k]` with E[(factor·(1 - v))ᵏ; v < 1], where v = exp(t - line).

    With d = line - centre, E[vᵏ; v < 1] = exp(k²·spread²/2 - k·d) Φ(d/spread - k·spread).
    """
    for j in range(len(centre)):
        moments[0, j] = normal_cdf((line - centre[j]) / spread[j])
    for k in range(1, len(moments)):
        this = moments[k]
        for j in range(len(centre)):
            distance, tilt = line - centre[j], k * spread[j]
            this[j] = exp(0.5 * tilt * tilt - k * distance) * normal_cdf(distance / spread[j] - tilt)
    # Repeated differences turn the powers of v into those of 1 - v.
    for step in range(1, len(moments)):
        for k in range(len(moments) - 1, step - 1, -1):
            before, this = moments[k - 1], moments[k]
            for j in range(len(centre)):
                this[j] = factor * (before[j] - this[j])


@kernel
def add_power_moments(
    centre: Floats,
    spread: Floats,
    power: float,
    low: float,
    high: float,
    offset: float,
    factor: float,
    rule: Floats,
    moments: Floats,
) -> None:
    """Add E[(offset + factor·v)ᵏ⁺¹; low < t < high] to `moments[k]`, where v = (1 + power·t)^(1/power).

    `rule` holds the nodes and weights of a quadrature on (0, 1). It is laid over the part of the range
    that counts for each unit, which reaches further up as v grows faster. Where `low` is near, the nodes
    are squared to crowd toward it, since v has no derivative at zero.
    """
    count = len(centre)
    start, width, term, value = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for j in range(count):
        base = 1.0 + power * centre[j]
        tilt = 2.0 * spread[j] / base if 2.0 * base > spread[j] else 4.0
        bottom, top = (low - centre[j]) / spread[j], (high - centre[j]) / spread[j]
        start[j] = bottom if bottom > -_REACH else -_REACH
        top = top if top < _REACH + tilt else _REACH + tilt
        width[j] = top - start[j] if top > start[j] else 0.0
    inverse = 1.0 / power
    for q in range(rule.shape[1]):
        node, weight = rule[0, q], rule[1, q] * _DENSITY
        for j in range(count):
            z = start[j] + width[j] * (node * node if start[j] > -_NEAR else node)
            base = 1.0 + power * (centre[j] + spread[j] * z)
            value[j] = log(base if base > 1e-300 and width[j] > 0.0 else 1.0) * inverse
            term[j] = -0.5 * z * z
        for j in range(count):
            value[j] = offset + factor * exp(value[j])
        for j in range(count):
            term[j] = weight * width[j] * (2.0 * node if start[j] > -_NEAR else 1.0) * exp(term[j])
        for k in range(len(moments)):
            this = moments[k]
            for j in range(count):
                term[j] *= value[j]
                this[j] += term[j]


@kernel
def expected_chance(eta: Floats, domain: Ints, factors: Floats, weights: Floats, chance: Floats) -> None:
    """Fill `chance` with the mean of logistic(η + v), where exp v is `factors[d, q]` with `weights[d, q]`."""
    odds = np.empty(len(eta))
    for j in range(len(eta)):
        odds[j] = exp(eta[j] if eta[j] < 300.0 else 300.0)
        chance[j] = 0.0
    first = 0
    while first < len(eta):
        d, last = domain[first], first + 1
        while last < len(eta) and domain[last] == d:
            last += 1
        own, total = odds[first:last], chance[first:last]
        for q in range(factors.shape[1]):
            factor, weight = factors[d, q], weights[d, q]
            for j in range(len(own)):
                total[j] += weight * (own[j] * factor) / (1.0 + own[j] * factor)
        first = last


def normal_draws(generator: np.random.Generator, rows: int, columns: int, sigma: float) -> Floats:
    """Normal numbers with the mean zero, a few times faster than NumPy's own, which are made one by one."""
    bits = generator.bit_generator.random_raw((rows * columns + 1) // 2).view(np.int64)
    pairs = np.empty((2, len(bits)))
    _box_muller(bits, sigma, pairs[0], pairs[1])
    return pairs.ravel()[: rows * columns].reshape(rows, columns)


@kernel
def _box_muller(bits: Ints, sigma: float, one: Floats, other: Floats) -> None:
    """Of each 64 random bits, 40 give the radius, which reaches 7.5σ, and 24 the angle."""
    for j in range(len(bits)):
        uniform = (((bits[j] >> 24) & 0xFFFFFFFFFF) + 0.5) * 2.0**-40
        one[j] = sigma * math.sqrt(-2.0 * log(uniform))
    for j in range(len(bits)):
        sine, cosine = circle((np.int32(bits[j] & 0xFFFFFF) + 0.5) * 2.0**-24 - 0.5)
        other[j] = one[j] * sine
        one[j] *= cosine


@kernel
def gini(values: Floats, weights: Floats, found: Floats) -> None:
    """For each sorted row of `values`, Σ w·y·(2C - w)/(W Σ w·y) - 1, where C is the running sum of w.

    `weights` has a row for each, or one for all. The result is NaN unless the total is positive.
    """
    for draw in range(len(values)):
        y, w = values[draw], weights[min(draw, len(weights) - 1)]
        running, total, ranked = 0.0, 0.0, 0.0
        for j in range(len(y)):
            running += w[j]
            total += w[j] * y[j]
            ranked += w[j] * y[j] * (2.0 * running - w[j])
        found[draw] = ranked / (running * total) - 1.0 if total > 0.0 else math.nan


@kernel
def lorenz(values: Floats, weights: Floats, share: float, quantile: Floats, below: Floats) -> None:
    """For each sorted row of `values`, the quantile at `share`, and the sum of w·y over that share of Σw.

    Where the running weight meets the share exactly, the quantile lies halfway to the next value.
    """
    for draw in range(len(values)):
        y, w = values[draw], weights[min(draw, len(weights) - 1)]
        whole = 0.0
        for j in range(len(y)):
            whole += w[j]
        target, slack = share * whole, 1e-12 * whole
        running, total, j = 0.0, 0.0, 0
        while j < len(y) - 1 and running + w[j] < target - slack:
            running += w[j]
            total += w[j] * y[j]
            j += 1
        tied = j < len(y) - 1 and running + w[j] <= target + slack
        quantile[draw] = 0.5 * (y[j] + y[j + 1]) if tied else y[j]
        below[draw] = total + (target - running) * y[j]
