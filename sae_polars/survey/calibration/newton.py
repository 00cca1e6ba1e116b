"""Finding the multipliers λ: a damped Newton descent on the convex dual, Σ d ∫F(x'λ) − λ't.

The solver is a generator. It yields multipliers and is sent the sums at them, so that many solvers (groups,
replicates) can share each pass over a file.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import scipy

from sae_polars.core.types import Floats
from sae_polars.survey.calibration.distance import Distance
from sae_polars.survey.calibration.units import Matrix, Moments

CONSISTENT = 1e-8
"""Totals that must be equal may differ by this share, as rounded figures do."""

_EXACT = 1e-13
_ACCEPTED = 1e-10
_MOST_STEPS = 300

Status: TypeAlias = Literal["solved", "conflict", "impossible", "stalled"]


@dataclass(frozen=True, eq=False)
class Problem:
    """One group's targets, for one `column` of weights (0 is the base weight, then the replicates).

    Errors are measured against `scale`, which is NaN for numeric targets: there the spread of the values
    serves. `before` sums the base weights; `size` is the population's, NaN if no margin gives it.
    """

    group: int
    column: int
    targets: Floats
    scale: Floats
    start: Floats
    before: float
    size: float

    @property
    def tiny(self) -> float:
        """The weight ratio below which a row has in effect left the sample."""
        return 1e-8 * (self.size / self.before if self.size > 0 else 1.0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a solver ended. `gap` is what the totals lack, as a share of `scale`."""

    status: Status
    multipliers: Floats
    moments: Moments
    gap: Floats
    scale: Floats
    steps: int


def newton(problem: Problem, distance: Distance) -> Generator[Floats, Moments, Outcome]:
    multipliers = problem.start
    now = yield multipliers
    first = now.curvature
    spread = np.sqrt(np.abs(first.diagonal()) * (problem.size if problem.size > 0 else problem.before))
    scale = np.where(np.isnan(problem.scale), np.maximum(spread, np.abs(problem.targets)), problem.scale)
    scale[scale == 0] = 1.0

    conflict = _beyond_reach(first, problem.targets - now.totals)
    if np.abs(conflict / scale).max() > CONSISTENT:
        return Outcome("conflict", multipliers, now, conflict / scale, scale, 0)
    targets = problem.targets - conflict

    status: Status = "stalled"
    gap = targets - now.totals
    error = np.abs(gap / scale).max()
    damping, growth, rejected, steps = 1e-9 * distance.bounded, 4.0, False, 0
    while error > _EXACT and steps < _MOST_STEPS:
        steps += 1
        # Damping by the first curvature keeps a step finite where F has gone flat at a bound.
        step = _inverse(now.curvature + damping * first if damping else now.curvature, 1e-12)[0](gap)
        trial = yield multipliers + step
        if _impossible(multipliers + step, trial, targets, problem, distance):
            status = "impossible"
            break
        next_gap = targets - trial.totals
        next_error = np.abs(next_gap / scale).max()
        if error <= _ACCEPTED and not next_error < error / 2:
            break
        gain = now.integral - trial.integral + step @ targets
        noise = 1e-12 * (abs(now.integral) + np.abs(multipliers) @ np.abs(targets) + problem.before)
        if (
            gain > 1e-4 * (step @ gap) + noise
            or step @ next_gap >= 0
            or (gain > -noise and next_error < error)
        ):
            multipliers, now, gap, error = multipliers + step, trial, next_gap, next_error
            damping, growth = damping / 8, 4.0
        else:
            damping = damping * growth if rejected else 1e-2
            growth, rejected = min(2 * growth, 1e3), True
            if damping > 1e30:
                break
    return Outcome("solved" if error <= _ACCEPTED else status, multipliers, now, gap / scale, scale, steps)


def _beyond_reach(curvature: Matrix, gap: Floats) -> Floats:
    """The part of the gap that no change of weights can close, because the targets are tied to each other.

    With H the curvature and R a small ridge, R(H + R)⁻¹ keeps the null space of H and erases the rest.
    """
    solve, ridge = _inverse(curvature, 1e-10)
    for _ in range(4):
        gap = ridge * solve(gap)
    return gap


def _inverse(matrix: Matrix, share: float) -> tuple[Callable[[Floats], Floats], Floats]:
    """A solver for the matrix plus a ridge, and that ridge: a `share` of the diagonal.

    Margins always overlap (each adds up to the population), so the matrix itself is singular.
    """
    diagonal = np.abs(matrix.diagonal())
    diagonal[diagonal < 1e-250] = 1.0
    unit = 1 / np.sqrt(diagonal)
    if isinstance(matrix, np.ndarray):
        scaled = matrix * unit * unit[:, None]
        scaled.flat[:: len(unit) + 1] += share
        solve: Callable[[Floats], Floats] = partial(np.linalg.solve, scaled)
        return lambda right: unit * solve(unit * right), share * diagonal
    scaling = scipy.sparse.diags_array(unit)
    scaled = (scaling @ matrix @ scaling + share * scipy.sparse.eye_array(len(unit))).tocsr()
    # Eliminating the small categories first confines the fill to the few large ones.
    order = np.argsort(np.diff(scaled.indptr), kind="stable")
    back = np.argsort(order)
    factor = scipy.sparse.linalg.splu(
        scaled[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return lambda right: unit * factor.solve((unit * right)[order])[back], share * diagonal


def _impossible(
    multipliers: Floats, at: Moments, targets: Floats, problem: Problem, distance: Distance
) -> bool:
    """Whether λ proves that no weights exist: any that met the targets would have Σ w·u = λ't."""
    if distance.method == "linear":
        return False
    if distance.upper < math.inf:
        reach = distance.upper * at.rise + distance.lower * at.fall
    elif problem.size > 0:
        floor = distance.lower * problem.before
        reach = distance.lower * (at.rise + at.fall) + max(problem.size - floor, 0.0) * at.most
    else:
        reach = distance.lower * at.fall if at.most <= 0 else math.inf
    return bool(multipliers @ targets > reach + 1e-9 * (np.abs(multipliers) @ np.abs(targets) + abs(reach)))
