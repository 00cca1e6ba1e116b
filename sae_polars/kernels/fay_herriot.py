"""The variance of the area effects in y = Zβ + v + e, with Var v = σ² and Var e = ψ known.

Symbols follow Rao and Molina (2015), section 6.1, with w = 1/(σ² + ψ) and r = y - Zβ. An area with
ψ = ∞ has weight zero: that is how unsampled and deleted areas are left out. One step costs O(mp²).
"""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, kernel
from sae_polars.kernels.linalg import inverse_root, solve_with_root, weighted_cross

REML, ML, FAY_HERRIOT, PRASAD_RAO, ADJUSTED = range(5)

_TOLERANCE = 1e-11
_MOST_STEPS = 200
# Where some ψ is zero, σ² stays above this share of the data's spread, so that every w is finite.
_FLOOR = 1e-9


def workspace(z: Floats) -> tuple[Floats, Floats]:
    """Scratch space. After a fit, `rows[0]` is w, `rows[1]` is r, `small[0]` is the root T of
    (Z'WZ)⁻¹ = TT' and `small[2, 0]` is β."""
    return np.empty((3, z.shape[1])), np.zeros((4, z.shape[0], z.shape[0]))


@kernel
def _trace(z: Floats, rows: Floats, small: Floats) -> float:
    """tr[(Z'WZ)⁻¹ Z' diag(rows[2]) Z], once `_regress` has left the root."""
    root, cross, trace = small[0], small[1], 0.0
    weighted_cross(z, rows[2], cross)
    for k in range(z.shape[0]):
        for i in range(k + 1):
            for j in range(k + 1):
                trace += root[i, k] * cross[i, j] * root[j, k]
    return trace


@kernel
def _regress(z: Floats, y: Floats, rows: Floats, small: Floats, traced: bool) -> float:
    """Least squares with the weights `rows[0]`. Returns `_trace` if `traced`, and NaN if singular."""
    p, m = z.shape
    w, r, root, cross, beta, right = rows[0], rows[1], small[0], small[1], small[2, 0], small[3, 0]
    weighted_cross(z, w, cross)
    if inverse_root(cross, root, 1e-14) >= 0:
        return math.nan
    for j in range(p):
        total = 0.0
        for i in range(m):
            total += w[i] * z[j, i] * y[i]
        right[j] = total
    solve_with_root(root, right, beta)
    for i in range(m):
        r[i] = y[i]
    for j in range(p):
        slope = beta[j]
        for i in range(m):
            r[i] -= slope * z[j, i]
    return _trace(z, rows, small) if traced else 0.0


@kernel
def scoring_step(
    z: Floats, y: Floats, psi: Floats, sigma2: float, method: int, spare: int, rows: Floats, small: Floats
) -> tuple[float, float]:
    """The estimating equation for σ² over its expected slope, and Σw². `spare` is m - p."""
    w, r, squared = rows[0], rows[1], rows[2]
    for i in range(len(y)):
        w[i] = 1.0 / (sigma2 + psi[i])
        squared[i] = w[i] * w[i]
    trace = _regress(z, y, rows, small, method == REML or method == ADJUSTED)  # noqa: SIM109
    sum_w = sum_w2 = sum_wr2 = sum_w2r2 = 0.0
    for i in range(len(y)):
        sum_w += w[i]
        sum_w2 += squared[i]
        sum_wr2 += w[i] * r[i] * r[i]
        sum_w2r2 += squared[i] * r[i] * r[i]
    if method == FAY_HERRIOT:
        return (sum_wr2 - spare + trace) / sum_w, sum_w2
    adjustment = 2.0 / sigma2 if method == ADJUSTED else 0.0
    return (sum_w2r2 - sum_w + trace + adjustment) / sum_w2, sum_w2


@kernel
def log_likelihood(sigma2: float, method: int, rows: Floats, small: Floats) -> float:
    """What `method` maximises, up to a constant, from the workspace of the last step."""
    total = 0.0
    for i in range(rows.shape[1]):
        if rows[0, i] > 0.0:
            total += 0.5 * (math.log(rows[0, i]) - rows[0, i] * rows[1, i] * rows[1, i])
    if method != ML:
        for j in range(small.shape[1]):
            total += math.log(small[0, j, j])
    return total + math.log(sigma2) if method == ADJUSTED else total


@kernel
def _root(
    z: Floats,
    y: Floats,
    psi: Floats,
    method: int,
    spare: int,
    sigma2: float,
    low: float,
    high: float,
    rows: Floats,
    small: Floats,
) -> tuple[float, int, float]:
    """Secant steps from `sigma2`, kept inside a shrinking bracket. Returns σ² (or NaN), steps and Σw²."""
    low_untried = method != ADJUSTED
    previous = previous_step = math.nan
    for count in range(1, _MOST_STEPS):
        step, sum_w2 = scoring_step(z, y, psi, sigma2, method, spare, rows, small)
        if math.isnan(step):
            break
        if step > 0.0:
            low, low_untried = sigma2, False
        else:
            high = sigma2
        slope = (previous_step - step) / (sigma2 - previous)
        move = step / slope if slope > 0.0 else step
        tolerance = _TOLERANCE * (sigma2 + 1.0 / math.sqrt(sum_w2))
        if abs(move) <= tolerance or high - low <= tolerance:
            return sigma2, count, sum_w2
        previous, previous_step = sigma2, step
        sigma2 += move
        if sigma2 <= low and low_untried:
            sigma2, low_untried = low, False
        elif not low < sigma2 < high or (count > 12 and count % 2 == 0):
            sigma2 = 0.5 * (low + high) if high < math.inf else 2.0 * sigma2
    return math.nan, _MOST_STEPS, math.nan


@kernel
def fit(
    z: Floats, y: Floats, psi: Floats, method: int, rows: Floats, small: Floats
) -> tuple[float, int, bool]:
    """σ² (NaN on failure), the steps taken, and whether σ² is at its lower limit. Fills the workspace."""
    m, least, most = 0, math.inf, 0.0
    for i in range(len(y)):
        sampled = psi[i] < math.inf
        rows[0, i] = 1.0 if sampled else 0.0
        rows[2, i] = psi[i] if sampled else 0.0
        m += sampled
        least = psi[i] if psi[i] < least else least
        most = rows[2, i] if rows[2, i] > most else most
    spare = m - z.shape[0]
    excess, squares = _regress(z, y, rows, small, spare > 0), 0.0
    for i in range(len(y)):
        squares += rows[0, i] * rows[1, i] * rows[1, i]
        excess -= rows[2, i]
    moment = (squares + excess) / spare
    floor = 0.0 if least > 0.0 else _FLOOR * (squares - excess) / spare
    sigma2, steps, sum_w2 = (floor if moment < floor else moment), 0, math.inf
    if method == ADJUSTED and moment < squares / spare / m + least:
        sigma2 = squares / spare / m + least
    if method != PRASAD_RAO:
        sigma2, steps, sum_w2 = _root(z, y, psi, method, spare, sigma2, floor, math.inf, rows, small)

    # With very unequal ψ the likelihood can have several peaks. If this one is within four standard
    # errors of zero, look for the others on a geometric grid and keep the highest.
    if method != FAY_HERRIOT and most > 10.0 * least and sigma2 * sigma2 * sum_w2 < 32.0:
        best = log_likelihood(sigma2, method, rows, small)
        if least == 0.0 and sigma2 <= floor:
            best = -math.inf  # The spike that exact areas make at zero is no estimate.
        left, rising = floor, False
        right = floor if method != ADJUSTED else floor + 1e-3 * sigma2
        while left < 3.0 * (squares + most):
            step, _ = scoring_step(z, y, psi, right, method, spare, rows, small)
            peak = right if right == 0.0 and step <= 0.0 else math.nan
            if rising and step <= 0.0 and not left <= sigma2 <= right:
                peak, more, _ = _root(z, y, psi, method, spare, right, left, right, rows, small)
                steps += more
            if not math.isnan(peak) and log_likelihood(peak, method, rows, small) > best:
                sigma2, best = peak, log_likelihood(peak, method, rows, small)
            left, rising = right, step > 0.0
            right = 3.0 * right if right > 0.0 else 0.1 * least
        sum_w2 = math.inf
    if sum_w2 == math.inf and math.isnan(scoring_step(z, y, psi, sigma2, method, spare, rows, small)[0]):
        sigma2 = math.nan
    return sigma2, steps, sigma2 <= floor


@kernel
def sampling_error(z: Floats, sigma2: float, method: int, rows: Floats, small: Floats) -> tuple[float, float]:
    """The asymptotic variance and bias of the estimator of σ², from the workspace of a fit.

    Datta and Lahiri (2000); Datta, Rao and Smith (2005); Li and Lahiri (2010).
    """
    m, sum_w, sum_w2, sum_v2 = 0, 0.0, 0.0, 0.0
    for i in range(rows.shape[1]):
        w = rows[0, i]
        m += w > 0.0
        sum_w += w
        sum_w2 += w * w
        sum_v2 += 1.0 / (w * w) if w > 0.0 else 0.0
    if method == PRASAD_RAO:
        return 2.0 * sum_v2 / (m * m), 0.0
    if method == FAY_HERRIOT:
        return 2.0 * m / (sum_w * sum_w), 2.0 * (m * sum_w2 - sum_w * sum_w) / (sum_w * sum_w * sum_w)
    if method == ML:
        return 2.0 / sum_w2, -_trace(z, rows, small) / sum_w2
    return 2.0 / sum_w2, 2.0 / (sigma2 * sum_w2) if method == ADJUSTED else 0.0
