"""Estimating the covariance matrices of a Gaussian linear model, and allowing for that in an MSE.

The model's V is linear in the entries θ of some covariance matrices, here called blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sae_polars.core.errors import ConvergenceError, DataError, listing
from sae_polars.core.types import Floats

Blocks: TypeAlias = Sequence[Floats]

_MOST_STEPS = 200
_FLAT = 1e-4
_ZERO = 1e-9
_STEP = 3e-4


def root_of(block: Floats) -> Floats:
    """The symmetric Λ with ΛΛ' equal to a covariance matrix, which may be singular."""
    values, vectors = np.linalg.eigh(block)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def correlation(block: Floats, one: int, other: int) -> float:
    """Zero if either variance is."""
    product = block[one, one] * block[other, other]
    return float(np.clip(block[one, other] / np.sqrt(product), -1, 1)) if product > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """The estimated blocks, and which of them are singular."""

    blocks: list[Floats]
    singular: list[bool]
    iterations: int


def minimise(
    deviance: Callable[[Blocks], tuple[float, Blocks]], start: Blocks, floors: Sequence[float]
) -> Optimum:
    """Newton's method on the blocks' lower triangular roots, in which a singular block is an ordinary point.

    `deviance` takes the roots and also gives its gradient for each. `floors` are variances small enough to
    count as near zero in each block.
    """
    lower = [np.tril_indices(len(root)) for root in start]
    ends = np.cumsum([len(rows) for rows, _ in lower])[:-1]

    def unpack(point: Floats) -> list[Floats]:
        roots = [np.zeros_like(root) for root in start]
        for root, entries, values in zip(roots, lower, np.split(point, ends), strict=True):
            root[entries] = values
        return roots

    def pack(matrices: Blocks) -> Floats:
        return np.concatenate([matrix[entries] for matrix, entries in zip(matrices, lower, strict=True)])

    def evaluate(point: Floats) -> tuple[float, Floats]:
        value, gradient = deviance(unpack(point))
        return (value, pack(gradient)) if np.isfinite(value) else (np.inf, np.full(len(point), np.nan))

    def scales(point: Floats) -> Floats:
        sizes = [(root**2).sum(axis=1) + floor for root, floor in zip(unpack(point), floors, strict=True)]
        return np.sqrt(np.concatenate([size[rows] for size, (rows, _) in zip(sizes, lower, strict=True)]))

    point, iterations = _newton(evaluate, scales, pack(start))
    blocks, singular = [], []
    for root, floor in zip(unpack(point), floors, strict=True):
        vectors, values, _ = np.linalg.svd(root)
        zero = values**2 < _ZERO * floor
        blocks.append((vectors * np.where(zero, 0.0, values**2)) @ vectors.T)
        singular.append(bool(zero.any()))
    return Optimum(blocks, singular, iterations)


def _newton(
    evaluate: Callable[[Floats], tuple[float, Floats]], scales: Callable[[Floats], Floats], point: Floats
) -> tuple[Floats, int]:
    value, gradient = evaluate(point)
    previous, hessian = np.inf, None
    for count in range(1, _MOST_STEPS):
        scale = scales(point)
        if hessian is None:
            moved = np.array([evaluate(point + 1e-6 * shift)[1] for shift in np.diag(scale)])
            hessian = (moved - gradient) * scale / 1e-6
        if not np.isfinite(hessian).all():
            break
        curvature, directions = np.linalg.eigh((hessian + hessian.T) / 2)
        slope = (gradient * scale) @ directions
        lengths = -slope / np.maximum(np.abs(curvature), _FLAT)
        decrement, saddle = float(-slope @ lengths), curvature[0] < -100 * _FLAT
        if decrement < 1e-2 and not saddle and np.abs(lengths).max() < 0.1:
            # This near, the gradient is a surer guide than the deviance's last digits.
            point = point + scale * (directions @ lengths)
            if decrement < 1e-15 or 0.9 * previous < decrement < 1e-7:
                return point, count
            hessian = hessian if decrement < min(1e-3 * previous, 1e-4) else None
            previous, (value, gradient) = decrement, evaluate(point)
            continue
        if saddle and abs(lengths[0]) < 0.25:
            lengths[0] = np.copysign(0.25, lengths[0])
        step = scale * (directions @ lengths) / max(1.0, float(np.abs(lengths).max()))
        for _ in range(25):
            trial, trial_gradient = evaluate(point + step)
            if trial < value:
                break
            step /= 2
        else:
            if decrement < 1e-7:
                return point, count
            break
        while decrement > 1 and value - trial > 0.6 * -float(gradient @ step):
            # The deviance fell faster than a parabola would, so the minimum may lie much farther on.
            farther, farther_gradient = evaluate(point + 2 * step)
            if not farther < trial:
                break
            step, trial, trial_gradient = 2 * step, farther, farther_gradient
        point, value, gradient, previous, hessian = point + step, trial, trial_gradient, np.inf, None
    raise ConvergenceError(
        "The variances could not be estimated. Look for an outcome that the covariates and effects fit "
        "exactly, for outcomes that are functions of each other, and for more effects than the rows support."
    )


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sampling error of θ̂, as directions in which to move the blocks.

    Near a singular block, differences are taken about the `centre` just inside the boundary. θ̂ has the
    covariance Σ `lengths`²·dd' over the directions d of `axes`, and the bias Σ `bias`·d.
    """

    centre: list[Floats]
    axes: list[list[Floats]]
    lengths: Floats
    bias: Floats

    @classmethod
    def of(
        cls,
        determinants: Callable[[Blocks], Floats],
        blocks: Blocks,
        floors: Sequence[float],
        levels: Sequence[int],
        names: Sequence[str],
        lost: bool,
    ) -> "Uncertainty":
        """From the restricted information, which is -½ the Hessian of log|V| + log|X'V⁻¹X|.

        `determinants` gives these two terms. `levels` counts the effects that each block describes. If
        `lost`, the estimates are ML's, whose expected score is ½ the gradient of the second term.
        """
        centre, units, owners = _directions(determinants, blocks, floors, levels)
        count, middle = len(units), determinants(centre)

        def sides(weights: Floats) -> Floats:
            step = _combined(units, _STEP * weights)
            return np.array([determinants(_moved(centre, step, sign)) - middle for sign in (1, -1)])

        identity = np.eye(count)
        single = np.array([sides(row) for row in identity])
        second = np.diag(single.sum(axis=(1, 2)))
        for j in range(count):
            for k in range(j):
                both = sides(identity[j] + identity[k]).sum()
                second[j, k] = second[k, j] = (both - second[j, j] - second[k, k]) / 2
        values, vectors = np.linalg.eigh(-second / (2 * _STEP**2))
        if not values[0] > 1e-4 + 2e-15 * np.abs(middle).sum() / _STEP**2:
            involved = dict.fromkeys(names[owners[j]] for j in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-2))
            raise DataError(
                f"The sample cannot determine the variances of {listing(involved)}: they cannot be told "
                "apart from each other or from the covariates. Drop one of them, or the covariate at fault."
            )
        score = (single[:, 0, 1] - single[:, 1, 1]) / (4 * _STEP) * lost
        return cls(
            centre, [_combined(units, axis) for axis in vectors.T], values**-0.5, score @ vectors / values
        )

    def allowance(self, error: Callable[[Blocks], Floats], at_estimate: Floats) -> Floats:
        """The estimate of the MSE, g1 + g2 + 2·g3 less the effect of θ̂'s bias, for `error` = g1 + g2.

        Because V is linear in θ, g3 is -½ the Hessian of `error` times Cov θ̂ (Harville and Jeske 1992).
        """
        middle = error(self.centre)
        twice_g3, bias = np.zeros_like(middle), np.zeros_like(middle)
        for axis, length, drift in zip(self.axes, self.lengths, self.bias, strict=True):
            up, down = (error(_moved(self.centre, axis, sign * _STEP)) - middle for sign in (1, -1))
            twice_g3 -= (up + down) * (length / _STEP) ** 2
            bias += (up - down) * drift / (2 * _STEP)
        plain = at_estimate + np.maximum(twice_g3, 0.0)
        return np.where(plain > bias, plain - bias, plain)


def _directions(
    determinants: Callable[[Blocks], Floats], blocks: Blocks, floors: Sequence[float], levels: Sequence[int]
) -> tuple[list[Floats], list[list[Floats]], list[int]]:
    """A centre, and for each θ a direction along which a whole step would change V by about its own size."""
    middle, centre, units, owners = determinants(blocks)[0], [], [], []
    for index, (block, floor) in enumerate(zip(blocks, floors, strict=True)):
        size, reference = len(block), block
        if floor:
            wider = [item + floor * np.eye(size) if j == index else item for j, item in enumerate(blocks)]
            rise = determinants(wider)[0] - middle
            # The rise in log|V| measures the variance with which an effect is observed, all sources counted.
            noise = floor * levels[index] * size / rise if rise > 0 else floor
            reference = block + noise * np.eye(size)
        root = np.linalg.cholesky(reference)
        least = np.linalg.eigvalsh(np.linalg.solve(root, np.linalg.solve(root, block).T))[0]
        centre.append(block + max(2 * _STEP - least, 0.0) * reference)
        for j, k in zip(*np.tril_indices(size), strict=True):
            entry = np.outer(root[:, j], root[:, k])
            entry = entry if j == k else (entry + entry.T) / np.sqrt(2)
            units.append([entry if other == index else 0 * item for other, item in enumerate(blocks)])
            owners.append(index)
    return centre, units, owners


def _combined(units: Sequence[Blocks], weights: Floats) -> list[Floats]:
    return [np.tensordot(weights, np.array(entries), 1) for entries in zip(*units, strict=True)]


def _moved(blocks: Blocks, direction: Blocks, length: float) -> list[Floats]:
    return [block + length * step for block, step in zip(blocks, direction, strict=True)]
