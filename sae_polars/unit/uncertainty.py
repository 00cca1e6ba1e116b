"""Allowing, in an MSE, for the estimation of the covariance blocks θ of a Gaussian linear model.

Derivatives are taken by complex steps. With t = h√i, Im f(±t) = ±h f'/√2 + h² f''/2 up to terms that cancel
or are h⁴ times smaller. The value of f is never subtracted, and a step may leave a singular block's boundary.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sae_polars.core.errors import DataError, listing
from sae_polars.core.types import Floats
from sae_polars.unit.covariances import Blocks, axes_of

UNIT_ERROR = "the unit error"

Function: TypeAlias = Callable[[Blocks], Floats]
"""An analytic function of roots Λ of the blocks ΛΛ', which may be complex."""

_ROUNDING = 2e-16
_SMALL_STEP = 1e-7


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sampling error of θ̂, as directions in which to move its `blocks`.

    θ̂ has the covariance Σ `lengths`²·dd' over the directions d of `axes`, and the `bias`, if any.
    """

    blocks: Blocks
    axes: list[Blocks]
    lengths: Floats
    bias: Blocks | None
    step: float

    @classmethod
    def of(
        cls,
        determinants: Function,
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
        # The equations lose as many digits as the largest variance has over its floor.
        noise = _ROUNDING * (
            1 + max(np.trace(one) / floor for one, floor in zip(blocks, floors, strict=True) if floor)
        )
        step = float(np.clip(noise**0.2, 0.02, 0.1))
        rough, owners = _directions(determinants, blocks, floors, levels)
        pilot = np.array([_derivatives(determinants, blocks, unit, _SMALL_STEP) for unit in rough])
        # Where log|V| has a curvature of one, V stays regular for a whole step, however unequal the levels.
        sizes = np.sqrt(np.maximum(-pilot[:, 1, 0], _SMALL_STEP))
        units = [[entry / size for entry in unit] for unit, size in zip(rough, sizes, strict=True)]

        def curvature(weights: Floats) -> float:
            return float(_derivatives(determinants, blocks, _combined(units, weights), step)[1].sum())

        identity = np.eye(len(units))
        second = np.diag([curvature(row) for row in identity])
        for j, k in zip(*np.tril_indices(len(units), -1), strict=True):
            both = curvature(identity[j] + identity[k])
            second[j, k] = second[k, j] = (both - second[j, j] - second[k, k]) / 2
        values, vectors = np.linalg.eigh(-second / 2)
        if not values[0] > 2 * step**4 + 30 * noise / step:
            involved = dict.fromkeys(names[owners[j]] for j in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-2))
            raise DataError(
                f"The sample cannot determine the variances of {listing(involved)}: they cannot be told "
                "apart from each other or from the covariates. Drop one of them, or the covariate at fault."
            )
        # Unlike the eigenvectors, the columns of a symmetric root do not turn with rounding.
        root = (vectors / np.sqrt(values)) @ vectors.T
        lengths, score = np.linalg.norm(root, axis=0), pilot[:, 0, 1] / (2 * sizes)
        axes = [_combined(units, axis) for axis in (root / lengths).T]
        return cls(blocks, axes, lengths, _combined(units, root @ root @ score) if lost else None, step)

    def allowance(self, error: Function, at_estimate: Floats) -> Floats:
        """The estimate of the MSE, g1 + g2 + 2·g3 less the effect of θ̂'s bias, for `error` = g1 + g2.

        Because V is linear in θ, g3 is -½ the Hessian of `error` times Cov θ̂ (Harville and Jeske 1992).
        """
        twice_g3 = np.zeros_like(at_estimate)
        for axis, length in zip(self.axes, self.lengths, strict=True):
            twice_g3 -= length**2 * _derivatives(error, self.blocks, axis, self.step)[1]
        plain = at_estimate + np.maximum(twice_g3, 0.0)
        if self.bias is None:
            return plain
        bias = _derivatives(error, self.blocks, self.bias, _SMALL_STEP)[0]
        return np.where(plain > bias, plain - bias, plain)


def _derivatives(function: Function, blocks: Blocks, direction: Blocks, step: float) -> tuple[Floats, Floats]:
    """The first and second derivatives along a direction."""
    pairs, side = list(zip(blocks, direction, strict=True)), step / np.sqrt(2)
    up, down = (
        function([_moved_root(block, sign * side * entry) for block, entry in pairs]).imag for sign in (1, -1)
    )
    return (up - down) / (2 * side), (up + down) / step**2


def _moved_root(block: Floats, move: Floats) -> Floats:
    """A complex Λ with ΛΛ' = `block` + (1 + i)·`move`, by Cholesky's method with pivoting.

    In the principal axes of the real part, the diagonal cannot vanish while other entries remain.
    """
    values, vectors = np.linalg.eigh(block + move)
    rest = np.diag(values) + 1j * (vectors.T @ move @ vectors)
    root = np.zeros_like(rest)
    for column in root.T:
        j = np.argmax(np.abs(np.diag(rest)))
        if rest[j, j]:
            column[:] = rest[j] / np.sqrt(rest[j, j])
            rest -= np.outer(column, column)
            rest[j] = rest[:, j] = 0.0
    return np.asarray(vectors @ root)


def _directions(
    determinants: Function, blocks: Blocks, floors: Sequence[float], levels: Sequence[int]
) -> tuple[list[Blocks], list[int]]:
    """For each θ, a direction along which a whole step changes V by about its own size, and its block."""
    roots = [axes_of(block) for block in blocks]
    middle = determinants(roots)[0]
    units: list[Blocks] = []
    owners = []
    for index, (block, floor) in enumerate(zip(blocks, floors, strict=True)):
        size, reference = len(block), block
        if floor:
            wider = [*roots[:index], axes_of(block + floor * np.eye(size)), *roots[index + 1 :]]
            rise = determinants(wider)[0] - middle
            # The rise in log|V| measures the variance with which an effect is observed, all sources counted.
            noise = floor * levels[index] * size / rise if rise > 0 else floor
            reference = block + noise * np.eye(size)
        root = np.linalg.cholesky(reference)
        for j, k in zip(*np.tril_indices(size), strict=True):
            entry = np.outer(root[:, j], root[:, k])
            entry = entry if j == k else (entry + entry.T) / np.sqrt(2)
            units.append([entry if other == index else 0 * item for other, item in enumerate(blocks)])
            owners.append(index)
    return units, owners


def _combined(units: Sequence[Blocks], weights: Floats) -> Blocks:
    return [np.tensordot(weights, np.array(entries), 1) for entries in zip(*units, strict=True)]
