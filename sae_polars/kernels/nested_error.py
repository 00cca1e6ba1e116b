"""The likelihood of y = z'β + v + e as a function of the ratio λ = σ²ᵥ/σ²ₑ alone.

Symbols follow Rao and Molina (2015), section 7.1. An area has the precision a = Σ 1/k² (`total`), the
weight w = 1/(λ + 1/a) and the residual r = ȳ - z̄'β. `means` holds z̄ and then ȳ, by column; `within` is the
cross-product of (z, y) about the area means. One step costs O(mp²), whatever the number of units.
"""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, kernel
from sae_polars.kernels.linalg import inverse_root, solve_with_root, weighted_cross

_TOLERANCE = 1e-12
_MOST_STEPS = 200
_GRID = 3.0


def workspace(means: Floats) -> tuple[Floats, Floats]:
    """Scratch space. After `regress`, `rows[0]` is w, `rows[1]` is r, `small[0]` is the root T of
    Cov β = σ²ₑTT' and `small[2, 0]` is β."""
    p = len(means) - 1
    return np.empty((3, means.shape[1])), np.zeros((4, p, p))


@kernel
def regress(means: Floats, total: Floats, within: Floats, ratio: float, rows: Floats, small: Floats) -> float:
    """Generalised least squares at one ratio. Returns the residual sum of squares Q, or NaN."""
    p, m = means.shape[0] - 1, means.shape[1]
    w, r, root, cross, beta, right = rows[0], rows[1], small[0], small[1], small[2, 0], small[3, 0]
    for i in range(m):
        w[i] = total[i] / (1.0 + ratio * total[i])
        r[i] = means[p, i]
    weighted_cross(means[:p], w, cross)
    for j in range(p):
        value = within[j, p]
        for i in range(m):
            value += w[i] * means[j, i] * r[i]
        right[j] = value
        for k in range(p):
            cross[j, k] += within[j, k]
    if inverse_root(cross, root, 1e-15) >= 0:
        return math.nan
    solve_with_root(root, right, beta)
    squares: float = within[p, p]
    for j in range(p):
        slope = beta[j]
        squares -= 2.0 * slope * within[j, p]
        for k in range(p):
            squares += slope * within[j, k] * beta[k]
        for i in range(m):
            r[i] -= slope * means[j, i]
    for i in range(m):
        squares += w[i] * r[i] * r[i]
    return squares


@kernel
def _scoring_step(
    means: Floats, total: Floats, within: Floats, ratio: float, lost: int, n: int, rows: Floats, small: Floats
) -> tuple[float, float, float]:
    """The profile score over its expected slope, Σw² and Q. `lost` is p for REML and 0 for ML."""
    squares = regress(means, total, within, ratio, rows, small)
    w, r, squared, root, cross = rows[0], rows[1], rows[2], small[0], small[1]
    sum_w = sum_w2 = sum_w2r2 = trace = 0.0
    for i in range(len(total)):
        squared[i] = w[i] * w[i]
        sum_w += w[i]
        sum_w2 += squared[i]
        sum_w2r2 += squared[i] * r[i] * r[i]
    weighted_cross(means[:lost], squared, cross)
    for k in range(lost):
        for i in range(k + 1):
            for j in range(k + 1):
                trace += root[i, k] * cross[i, j] * root[j, k]
    return ((n - lost) * sum_w2r2 / squares - sum_w + trace) / sum_w2, sum_w2, squares


@kernel
def _log_determinants(total: Floats, ratio: float, lost: int, root: Floats) -> float:
    """log|V/σ²ₑ|, plus log|σ²ₑZ'V⁻¹Z| for REML. It rises with the ratio."""
    value = 0.0
    for i in range(len(total)):
        value += math.log1p(ratio * total[i])
    for j in range(lost):
        value -= 2.0 * math.log(root[j, j])
    return value


@kernel
def climb(
    means: Floats,
    total: Floats,
    within: Floats,
    lost: int,
    n: int,
    ratio: float,
    low: float,
    high: float,
    rows: Floats,
    small: Floats,
) -> tuple[float, int, float]:
    """Secant steps to a peak between `low` and `high`. Returns the ratio (or NaN), the steps and Q."""
    zero_untried = low == 0.0
    previous = previous_step = math.nan
    for count in range(1, _MOST_STEPS):
        step, sum_w2, squares = _scoring_step(means, total, within, ratio, lost, n, rows, small)
        if math.isnan(step) or not squares > 0.0:
            break
        if step > 0.0:
            low, zero_untried = ratio, False
        else:
            high = ratio
        slope = (previous_step - step) / (ratio - previous)
        move = step / slope if slope > 0.0 else step
        tolerance = _TOLERANCE * (ratio + 1.0 / math.sqrt(sum_w2))
        if abs(move) <= tolerance or high - low <= tolerance:
            return ratio, count, squares
        previous, previous_step = ratio, step
        ratio += move
        if ratio <= 0.0 and zero_untried:
            ratio, zero_untried = 0.0, False
        elif not low < ratio < high or (count > 12 and count % 2 == 0):
            ratio = 0.5 * (low + high) if high < math.inf else 2.0 * low + step
    return math.nan, _MOST_STEPS, math.nan


@kernel
def highest_peak(
    means: Floats, total: Floats, within: Floats, lost: int, n: int, least: float, rows: Floats, small: Floats
) -> tuple[float, int]:
    """The ratio (or NaN) at the highest peak found along a geometric grid, and the steps taken.

    Unequal areas, or slopes that differ within and between areas, can give several peaks. No ratio has a Q
    below `least`, the residual sum of squares within areas; that bounds the likelihood and ends the search.
    """
    largest = 0.0
    for i in range(len(total)):
        largest = total[i] if total[i] > largest else largest
    best, lowest, steps = math.nan, math.inf, 0
    left = right = 0.0
    rising = False
    while right * largest < 1e18:
        step, _, squares = _scoring_step(means, total, within, right, lost, n, rows, small)
        if math.isnan(step):
            break
        steps += 1
        if step <= 0.0:
            determinants = _log_determinants(total, right, lost, small[0])
            peak, deviance = right, math.inf
            if right == 0.0:
                deviance = (n - lost) * math.log(squares) + determinants
            elif rising:
                peak, more, squares = climb(means, total, within, lost, n, right, left, right, rows, small)
                if math.isnan(peak):
                    break
                deviance = (n - lost) * math.log(squares) + _log_determinants(total, peak, lost, small[0])
                steps += more
            if deviance < lowest:
                best, lowest = peak, deviance
            if (n - lost) * math.log(least) + determinants >= lowest:
                return best, steps
        left, rising = right, step > 0.0
        right = _GRID * right if right > 0.0 else 0.1 / largest
    return (math.nan if rising else best), steps
