"""What the samplers share: elliptical slice steps, and the diagnostics of their chains.

A slice step (Nishihara, Murray and Adams 2014) is guided by a Student distribution with a given centre and
lower triangular root. It is valid however poor the guide; with a good one it moves far at its first try.
"""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel

MOST_SHRINKS = 100
_FREEDOM = 6.0


@kernel
def open_ellipse(
    generator: np.random.Generator, point: Floats, centre: Floats, root: Floats, axes: Floats
) -> float:
    """Fill the two `axes` of a random ellipse through `point`. Returns the guide's log density there."""
    size, squares = len(point), 0.0
    for j in range(size):
        value = point[j] - centre[j]
        for k in range(j):
            value -= root[j, k] * axes[0, k]
        axes[0, j] = value / root[j, j]
        squares += axes[0, j] ** 2
    scale = math.sqrt((_FREEDOM + squares) / (2.0 * generator.standard_gamma((_FREEDOM + size) / 2)))
    for j in range(size):
        axes[1, j] = scale * generator.standard_normal()
    return -0.5 * (_FREEDOM + size) * math.log1p(squares / _FREEDOM)


@kernel
def on_ellipse(angle: float, centre: Floats, root: Floats, axes: Floats, point: Floats) -> float:
    """Fill `point` with the ellipse's at an angle. Returns the guide's log density there."""
    cosine, sine, squares = math.cos(angle), math.sin(angle), 0.0
    for j in range(len(point)):
        point[j] = centre[j]
    for k in range(len(point)):
        value = cosine * axes[0, k] + sine * axes[1, k]
        squares += value * value
        for j in range(k, len(point)):
            point[j] += root[j, k] * value
    return -0.5 * (_FREEDOM + len(point)) * math.log1p(squares / _FREEDOM)


@kernel
def shrink(
    generator: np.random.Generator, angle: float, low: float, high: float
) -> tuple[float, float, float]:
    """The next angle and bracket, once an angle has been refused."""
    if angle < 0.0:
        low = angle
    else:
        high = angle
    return low + (high - low) * generator.random(), low, high


@kernel
def leap(generator: np.random.Generator, root: Floats, coordinate: int) -> float:
    """A Cauchy step for one coordinate. The log of a variance has a long tail that ellipses seldom reach."""
    return float(2.0 * root[coordinate, coordinate] * math.tan(math.pi * (generator.random() - 0.5)))


@kernel
def _normal_scores(ordered: Floats, order: Ints, table: Floats, scores: Floats) -> None:
    """Ties share their mean rank; `table` has an entry for every half rank."""
    first = 0
    while first < len(order):
        last = first
        while last + 1 < len(order) and ordered[last + 1] == ordered[first]:
            last += 1
        for k in range(first, last + 1):
            scores[order[k]] = table[first + last]
        first = last + 1


@kernel
def _centre(values: Floats, chains: int) -> tuple[float, float]:
    """Centre each chain. Returns the variance within chains, and the estimate of the whole variance."""
    length = len(values) // chains
    within = total = squares = 0.0
    for chain in range(chains):
        own = values[chain * length : (chain + 1) * length]
        mean = 0.0
        for t in range(length):
            mean += own[t]
        mean /= length
        for t in range(length):
            own[t] -= mean
            within += own[t] * own[t]
        total += mean
        squares += mean * mean
    between = (squares - total * total / chains) / (chains - 1)
    return within / (len(values) - chains), within / len(values) + between


@kernel
def _effective_size(centred: Floats, chains: int, within: float, whole: float) -> float:
    """Autocorrelations are summed in pairs while these are positive and falling (Geyer 1992)."""
    length = len(centred) // chains
    if not whole > 0.0:
        return math.nan
    time, previous = -1.0, math.inf
    for even in range(0, length - 2, 2):
        pair = first = 0.0
        for lag in range(even, even + 2):
            total = 0.0
            for chain in range(chains):
                early = centred[chain * length : (chain + 1) * length - lag]
                late = centred[chain * length + lag : (chain + 1) * length]
                for t in range(len(early)):
                    total += early[t] * late[t]
            pair += 1.0 - (within - total / len(centred)) / whole if lag else 1.0
            first = pair if lag == even else first
        if pair <= 0.0:
            time += max(first, 0.0)
            break
        previous = min(pair, previous)
        time += 2.0 * previous
    return len(centred) / max(time, 1.0 / math.log10(len(centred)))


@kernel
def diagnose(
    values: Floats, orders: Ints, chains: int, table: Floats, work: Floats, outward: Ints, found: Floats
) -> None:
    """Fill each row of `found` with R-hat, the bulk and the tail effective size (Vehtari et al. 2021).

    A row of `values` holds the split chains end to end, and that of `orders` sorts it.
    """
    count, scores, ordered, folded = values.shape[1], work[0], work[1], work[2]
    for row in range(len(values)):
        own, order = values[row], orders[row]
        for k in range(count):
            ordered[k] = own[order[k]]
        if ordered[0] == ordered[count - 1]:
            found[row, 0] = found[row, 1] = found[row, 2] = math.nan
            continue
        _normal_scores(ordered, order, table, scores)
        within, whole = _centre(scores, chains)
        found[row, 0], found[row, 1] = (
            math.sqrt(whole / within),
            _effective_size(scores, chains, within, whole),
        )

        below, above = count // 2 - 1, count // 2
        median = 0.5 * (ordered[below] + ordered[above])
        for k in range(count):
            if above == count or (below >= 0 and median - ordered[below] <= ordered[above] - median):
                folded[k], outward[k] = median - ordered[below], order[below]
                below -= 1
            else:
                folded[k], outward[k] = ordered[above] - median, order[above]
                above += 1
        _normal_scores(folded, outward, table, scores)
        within, whole = _centre(scores, chains)
        if whole > found[row, 0] ** 2 * within:
            found[row, 0] = math.sqrt(whole / within)

        found[row, 2] = count * math.log10(count)
        for share in (0.05, 0.95):
            limit = ordered[int(share * (count - 1))]
            for k in range(count):
                scores[k] = 1.0 if own[k] <= limit else 0.0
            within, whole = _centre(scores, chains)
            size = _effective_size(scores, chains, within, whole)
            if size < found[row, 2]:
                found[row, 2] = size
