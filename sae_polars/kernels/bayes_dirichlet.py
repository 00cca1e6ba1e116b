"""A sampler for multinomial counts with Dirichlet(τμ) shares π, under the constraint Σ ωπ = θ.

Shares are broken like a stick: stage k gives category k the fraction expit(x) of what is left, and those
fractions are independent betas. A `point` holds the stage logits of μ, then log τ, then the stage logits of
θ if it has a prior. `overall` is θ itself, or else its Dirichlet parameters.

Areas in the constraint are "bound": `hits[category, area]` are their counts, and `logs` their log shares,
which stay finite where shares would underflow. The other areas are integrated out: `free[0, category]` lists
their distinct counts (totals last), and `free[1]` how often each occurs.
"""

import math

import numpy as np

from sae_polars.kernels.bayes_chains import MOST_SHRINKS, leap, on_ellipse, open_ellipse, shrink
from sae_polars.kernels.bayes_counts import log_rising
from sae_polars.kernels.compiler import Floats, Ints, kernel
from sae_polars.kernels.elementary import exp, inlined, log

_MOST_LOG_TAU = (
    23.0  # Beyond τ = 1e10 the beta density is all rounding, and the prior has no mass to speak of.
)
_FAR = 600.0
_SWEEPS = 4


@inlined
def _logit_moments(a: float, b: float) -> tuple[float, float]:
    """Nearly the mean and standard deviation of the logit of a Beta(a, b)."""
    mean = log((a + 0.5) / (b + 0.5)) - 1.0 / a + 1.0 / b
    return mean, math.sqrt(1.0 / (a * a) + 1.0 / (a + 0.5) + 1.0 / (b * b) + 1.0 / (b + 0.5))


@kernel
def _unpack(point: Floats, overall: Floats, small: Floats) -> float:
    """Fill `small` with τμ, its sums over later categories, θ and its sums. Returns the log prior."""
    stages, total = small.shape[1] - 1, 0.0
    for part in range(2):
        shares, later = small[2 * part], small[2 * part + 1]
        left = 1.0
        for k in range(stages + 1):
            if part and len(point) == stages + 1:
                shares[k] = overall[k]
                continue
            shares[k] = left
            if k < stages:
                odds = math.exp(point[part * (stages + 1) + k])
                shares[k], left = left * odds / (1.0 + odds), left / (1.0 + odds)
            total += math.log(shares[k]) * (overall[k] if part else 1.0)
            shares[k] *= 1.0 if part else math.exp(point[stages])
        later[stages] = 0.0
        for k in range(stages, 0, -1):
            later[k - 1] = later[k] + shares[k]
    return float(total + point[stages] - 2.0 * math.log1p(math.exp(point[stages])))


@kernel
def _meet(x: Floats, pull: Floats, mass: Floats, logit: float) -> tuple[float, float]:
    """The c at which the `mass`-weighted mean of expit(x + c·pull) has this logit, and the sum's slope."""
    c, low, high, reach = 0.0, -math.inf, math.inf, 0.0
    for count in range(200):
        taken = left = slope = 0.0
        for i in range(len(x)):
            odds = exp(x[i] + c * pull[i])
            rest = 1.0 / (1.0 + odds)
            taken += mass[i] * (odds * rest)
            left += mass[i] * rest
            slope += mass[i] * (odds * rest) * rest * pull[i]
        miss = math.log(taken / left) - logit
        step = -miss / (slope / taken + slope / left)
        if abs(miss) < 1e-8 and abs(step) < 1e-5:
            return c + step, slope
        if abs(miss) < 1e-13:
            return c, slope
        if miss < 0.0:
            low = c
        else:
            high = c
        reach = 4.0 * reach if count else 2.0
        c += step if abs(step) < reach else math.copysign(reach, -miss)
        if not low < c < high or (count > 12 and count % 2 == 0 and high - low < math.inf):
            c = 0.5 * (low + high)
    return math.nan, math.nan


@kernel
def log_density(
    point: Floats,
    e: Floats,
    hits: Floats,
    later: Floats,
    weights: Floats,
    direction: Floats,
    free: Floats,
    overall: Floats,
    logs: Floats,
    work: Floats,
    small: Floats,
) -> float:
    """The posterior of `point` and of the line e + c·`direction` of standardised logits, stage by stage.

    Each line meets the constraint once; `logs` is filled with the shares there. `later` holds the counts of
    the later categories.
    """
    stages, areas = e.shape
    for j in range(len(point)):
        if abs(point[j]) > 100.0 or point[stages] > _MOST_LOG_TAU:
            return -math.inf
    total = _unpack(point, overall, small)
    for k in range(stages + 2):
        size = small[0, k] if k <= stages else small[0, 0] + small[1, 0]
        for j in range(free.shape[2]):
            total += (1.0 if k <= stages else -1.0) * free[1, k, j] * log_rising(size, free[0, k, j])
    if areas == 0:
        return total
    x, pull, mass, stick = work[0], work[1], work[2], logs[stages]
    for i in range(areas):
        stick[i] = 0.0
    for k in range(stages):
        alpha, beta = small[0, k], small[1, k]
        s, f, standard, along, own = hits[k], later[k], e[k], direction[k], logs[k]
        for i in range(areas):
            mean, spread = _logit_moments(s[i] + alpha, f[i] + beta)
            x[i], pull[i] = mean + spread * standard[i], spread * along[i]
            total += log(spread)
        for i in range(areas):
            mass[i] = weights[i] * exp(stick[i])
        c, slope = _meet(x, pull, mass, math.log(small[2, k] / small[3, k]))
        total -= math.log(slope) + areas * (
            math.lgamma(alpha) + math.lgamma(beta) - math.lgamma(alpha + beta)
        )
        for i in range(areas):
            logit = x[i] + c * pull[i]
            shared = log(1.0 + exp(-abs(logit)))
            taken, left = (logit if logit < 0.0 else 0.0) - shared, (-logit if logit > 0.0 else 0.0) - shared
            total += (s[i] + alpha) * taken + (f[i] + beta) * left
            own[i] = stick[i] + taken
            stick[i] += left
    return total if total < math.inf else -math.inf


@kernel
def _standardise(logs: Floats, hits: Floats, later: Floats, small: Floats, e: Floats, rest: Floats) -> None:
    stages, areas = e.shape
    for i in range(areas):
        rest[i] = logs[stages, i]
    for k in range(stages - 1, -1, -1):
        alpha, beta, s, f, own, standard = small[0, k], small[1, k], hits[k], later[k], logs[k], e[k]
        for i in range(areas):
            mean, spread = _logit_moments(s[i] + alpha, f[i] + beta)
            logit = own[i] - rest[i]
            standard[i] = (logit - mean) / spread
            rest[i] = (own[i] if logit > 0.0 else rest[i]) + log(1.0 + exp(-abs(logit)))


@kernel
def _log_gamma_draw(generator: np.random.Generator, shape: float) -> float:
    if shape >= 1.0:
        return math.log(generator.standard_gamma(shape))
    return math.log(generator.standard_gamma(shape + 1.0)) - generator.standard_exponential() / shape


@kernel
def _trade(
    generator: np.random.Generator,
    masses: tuple[float, float, float, float],
    shapes: tuple[float, float, float, float],
) -> tuple[float, float, float, float]:
    """The changes in the log masses ωπ of two areas' two categories, under a move that keeps all sums.

    The first two cells gain what the last two lose, and the smaller of each pair comes first. The move draws
    the first cell's part p of the two smaller masses, from the beta that fits its density at the peak.
    """
    gain, gain2, loss, loss2 = masses
    a, a2, b, b2 = shapes
    whole = max(gain, loss) + math.log1p(math.exp(-abs(gain - loss)))
    if whole - min(gain2, loss2) > _FAR:
        return 0.0, 0.0, 0.0, 0.0
    # The larger cells, over their present masses, are base + ratio·p and base2 + ratio2·(1 - p).
    ratio, ratio2 = math.exp(whole - gain2), math.exp(whole - loss2)
    base, base2 = 1.0 - math.exp(gain - gain2), 1.0 - math.exp(loss - loss2)
    power, power2 = max(a2 - 1.0, 0.0), max(b2 - 1.0, 0.0)
    p, q, size = a / (a + b), b / (a + b), 0.0
    for _ in range(3):
        u, v = ratio / (base + ratio * p), ratio2 / (base2 + ratio2 * q)
        size = (a * q * q + b * p * p) / (p * q) + (power * u * u + power2 * v * v) * p * q
        step = (a * q - b * p + (power * u - power2 * v) * p * q) / size
        step = min(max(step, -0.8 * p), 0.8 * q)
        p, q = p + step, q - step
    logit = _log_gamma_draw(generator, size * p) - _log_gamma_draw(generator, size * q)
    odds = math.exp(-abs(logit))
    shared = math.log1p(odds)
    up, down = whole + min(logit, 0.0) - shared - gain, whole + min(-logit, 0.0) - shared - loss
    up2 = math.log(base + ratio * (odds if logit < 0.0 else 1.0) / (1.0 + odds))
    down2 = math.log(base2 + ratio2 * (1.0 if logit < 0.0 else odds) / (1.0 + odds))
    chance = (a - size * p) * up + (b - size * q) * down + (a2 - 1.0) * up2 + (b2 - 1.0) * down2
    if whole - min(gain2 + up2, loss2 + down2) <= _FAR and chance > -generator.standard_exponential():
        return up, up2, down, down2
    return 0.0, 0.0, 0.0, 0.0


@kernel
def _sweep(
    generator: np.random.Generator,
    logs: Floats,
    hits: Floats,
    log_weights: Floats,
    alpha: Floats,
    pivot: int,
    first: int,
    window: int,
    order: Ints,
) -> None:
    """Pair the areas from `first` on, at random within about `window` places, and trade each category
    against the pivot."""
    areas = len(order) - first
    for i in range(areas):
        order[i] = first + i
    for i in range(areas - 1):
        j = i + int(generator.random() * min(window, areas - i))
        order[i], order[j] = order[j], order[i]
    for place in range(areas - 1, -1, -2):
        i, j = order[place], order[place - 1 if place else 1]
        for k in range(len(logs)):
            if k == pivot:
                continue
            cells = (k, i), (pivot, j), (pivot, i), (k, j)
            one, two, three, four = cells
            if logs[one] + log_weights[i] > logs[two] + log_weights[j]:
                one, two = two, one
            if logs[three] + log_weights[i] > logs[four] + log_weights[j]:
                three, four = four, three
            moves = _trade(
                generator,
                (
                    logs[one] + log_weights[one[1]],
                    logs[two] + log_weights[two[1]],
                    logs[three] + log_weights[three[1]],
                    logs[four] + log_weights[four[1]],
                ),
                (
                    hits[one] + alpha[one[0]],
                    hits[two] + alpha[two[0]],
                    hits[three] + alpha[three[0]],
                    hits[four] + alpha[four[0]],
                ),
            )
            logs[one] += moves[0]
            logs[two] += moves[1]
            logs[three] += moves[2]
            logs[four] += moves[3]


@kernel
def _renew(
    generator: np.random.Generator,
    logs: Floats,
    hits: Floats,
    weights: Floats,
    overall: Floats,
    small: Floats,
    point: Floats,
) -> None:
    """Where θ has a prior: offer each area a draw from its unconstrained law, and let θ follow."""
    alpha, tried, theta, moved = small[0], np.empty(len(logs)), small[2], np.empty(len(logs))
    for i in range(len(weights)):
        top, total, chance = -math.inf, 0.0, 0.0
        for k in range(len(logs)):
            tried[k] = _log_gamma_draw(generator, hits[k, i] + alpha[k])
            top = max(top, tried[k])
        for k in range(len(logs)):
            total += math.exp(tried[k] - top)
        for k in range(len(logs)):
            tried[k] -= top + math.log(total)
            moved[k] = theta[k] + weights[i] * (math.exp(tried[k]) - math.exp(logs[k, i]))
            # A change by more than this factor would leave θ to rounding error. It is barred both ways.
            change = math.log(moved[k] / theta[k])
            chance += (overall[k] - 1.0) * change if abs(change) < 12.0 else -math.inf
        if chance > -generator.standard_exponential():
            for k in range(len(logs)):
                logs[k, i], theta[k] = tried[k], moved[k]
    rest = theta[-1]
    for k in range(len(logs) - 2, -1, -1):
        point[len(logs) + k] = math.log(theta[k] / rest)
        rest += theta[k]


@kernel
def advance(
    generator: np.random.Generator,
    hits: Floats,
    later: Floats,
    weights: Floats,
    direction: Floats,
    free: Floats,
    overall: Floats,
    pivot: int,
    centre: Floats,
    root: Floats,
    point: Floats,
    logs: Floats,
    points: Floats,
    values: Floats,
) -> None:
    """Run one iteration for each row of `points`, and keep the shares in the rows that `values` has."""
    categories, areas = logs.shape
    e, work, small = np.empty((categories - 1, areas)), np.empty((4, areas)), np.empty((4, categories))
    axes, order, log_weights = np.empty((2, len(point))), np.empty(areas, np.int64), work[3]
    for i in range(areas):
        log_weights[i] = math.log(weights[i])
    for step in range(len(points)):
        _unpack(point, overall, small)
        # Areas come sorted by how much they can move the sum. Trades between neighbours move both far;
        # trades between any two carry mass across the whole table.
        for sweep in range(_SWEEPS if areas > 1 else 0):
            top = areas
            # The areas that weigh most have few equals, and so need more trades.
            while top == areas or top > 2:
                window = 4 if sweep % 2 and top == areas else top
                _sweep(generator, logs, hits, log_weights, small[0], pivot, areas - top, window, order)
                top = top // 4 if top > 256 else top // 2
        if len(point) > categories:
            _renew(generator, logs, hits, weights, overall, small, point)
        _standardise(logs, hits, later, small, e, work[0])
        height = log_density(point, e, hits, later, weights, direction, free, overall, logs, work, small)
        for _ in range(2):
            before = point[categories - 1]
            point[categories - 1] += leap(generator, root, categories - 1)
            tried = log_density(point, e, hits, later, weights, direction, free, overall, logs, work, small)
            if tried > height - generator.standard_exponential():
                height = tried
            else:
                point[categories - 1] = before
            level = (
                height - open_ellipse(generator, point, centre, root, axes) - generator.standard_exponential()
            )
            angle = 2.0 * math.pi * generator.random()
            low, high = angle - 2.0 * math.pi, angle
            for tries in range(MOST_SHRINKS + 1):
                guide = on_ellipse(angle if tries < MOST_SHRINKS else 0.0, centre, root, axes, point)
                height = log_density(
                    point, e, hits, later, weights, direction, free, overall, logs, work, small
                )
                if height - guide > level:
                    break
                angle, low, high = shrink(generator, angle, low, high)
        for j in range(len(point)):
            points[step, j] = point[j]
        if step < len(values):
            for k in range(categories):
                for i in range(areas):
                    values[step, k, i] = math.exp(logs[k, i])
