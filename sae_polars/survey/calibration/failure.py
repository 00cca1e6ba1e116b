"""Why no weights were found: the targets in conflict, or the tightest bounds that can be met."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from sae_polars.core.errors import ConvergenceError, DataError, SaeError, listing
from sae_polars.core.types import Floats
from sae_polars.survey.calibration.cells import Recipe
from sae_polars.survey.calibration.newton import Outcome, Problem
from sae_polars.survey.calibration.sample import Sample
from sae_polars.survey.calibration.targets import Targets, in_replicate
from sae_polars.survey.calibration.units import Matrix, Units, averaged

_MOST_UNITS = 20_000
_MOST_SECONDS = 20.0


def failure(recipe: Recipe, targets: Targets, problem: Problem, outcome: Outcome, sample: Sample) -> SaeError:
    """The error for a problem that was not solved."""
    opening, distance = in_replicate(recipe, problem.column), recipe.distance

    def named(gap: Floats) -> str:
        size = np.round(np.abs(gap) / np.abs(gap).max(), 6)
        worst = np.argsort(-size, kind="stable")[: np.count_nonzero(size > 1e-3)]
        return listing((targets.label(recipe, index) for index in worst), len(worst))

    if outcome.status == "conflict":
        return DataError(
            f"{opening}The totals of {named(outcome.gap)} conflict. In this sample one follows from the "
            "others (they cover the same rows, or a column is constant or collinear), but the given totals "
            "do not agree with that. Correct them, merge categories, or drop a margin."
        )
    stalled = ConvergenceError(
        f"{opening}Calibration did not converge in {outcome.steps} steps: {named(outcome.gap)} still differ "
        f"from their totals by up to {np.abs(outcome.gap).max():.1e} of their size. Merge small categories, "
        "drop a nearly collinear margin, or widen any bounds."
    )
    if distance.method == "linear":
        return stalled
    spread = outcome.scale[targets.edges[-1] :] / (problem.size if problem.size > 0 else problem.before)
    (pool,) = sample.visit([(problem.group, partial(Pool.of, problem.column, spread))])
    program = Program.of(pool.thinned(_MOST_UNITS), problem.targets, outcome.scale)
    if outcome.status == "stalled":
        gap = program.shortfall(distance.lower, distance.upper)
        if gap is None or np.abs(gap).max() < 1e-7 or not program.exact:
            return stalled
    if distance.bounded:
        refusal = f"No weights meet the margins within bounds=({distance.lower:g}, {distance.upper:g})."
        bounds = program.narrowest()
        if bounds is not None:
            tightest = "The tightest" if program.exact else "Nearly the tightest"
            return DataError(
                f"{opening}{refusal} {tightest} bounds that can be met are {bounds}. They would put "
                "most weights at a bound, so choose wider ones, or merge categories."
            )
    gap = program.shortfall(0.0, math.inf)
    if gap is None or np.abs(gap).max() < 1e-7:
        return DataError(
            f"{opening}No ratios from {distance.lower:g} to {distance.upper:g} meet the margins; "
            f"furthest off are {named(outcome.gap)}. Widen any bounds, or merge categories."
        )
    return DataError(
        f"{opening}The margins cannot be met without negative weights, whatever the bounds: given the other "
        f"totals, the sample cannot reach those of {named(gap)}. Check them, or merge categories."
    )


@dataclass(frozen=True, eq=False)
class Pool:
    """Units for a linear program. If they are many, those alike in all but nearby numbers are merged.

    Merged units share one ratio, so bounds that the pool can meet are bounds that the sample can meet.
    `spread` is the typical size of each numeric column, and `fineness` the bins to a unit of that.
    """

    matrix: Matrix
    weights: Floats
    spread: Floats
    fineness: float = math.inf

    @classmethod
    def of(cls, column: int, spread: Floats, units: Units) -> "Pool":
        used = np.flatnonzero(units.weights[column])
        return cls(scipy.sparse.csr_array(units.matrix)[used], units.weights[column, used], spread)

    def __add__(self, other: "Pool") -> "Pool":
        matrix = scipy.sparse.vstack([self.matrix, other.matrix], format="csr")
        weights = np.concatenate([self.weights, other.weights])
        both = Pool(matrix, weights, self.spread, min(self.fineness, other.fineness))
        return both.thinned(10 * _MOST_UNITS)

    def thinned(self, most: int) -> "Pool":
        pool, fineness = self, min(self.fineness, 64.0)
        first = self.matrix.shape[1] - len(self.spread)
        probe = np.random.default_rng(0).uniform(1, 2, self.matrix.shape[1])
        while len(pool.weights) > most and fineness >= 0.5:
            bins = np.floor(np.arcsinh(pool.matrix[:, first:].toarray() / self.spread) * fineness)
            # A random projection gives equal rows, and only those, the same number.
            pattern = pool.matrix[:, :first] @ probe[:first] + bins @ probe[first:]
            key = np.copysign(np.abs(pattern.min()) + 1 + pattern, pool.weights)
            group = np.unique(key.round(11), return_inverse=True)[1]
            matrix, weights = averaged(pool.matrix, group, pool.weights), np.bincount(group, pool.weights)
            pool = Pool(
                matrix, weights.astype(np.float64), self.spread, fineness if first < len(probe) else math.inf
            )
            fineness = fineness / 2 if first < len(probe) else 0.0
        return pool


@dataclass(frozen=True, eq=False)
class Program:
    """The calibration equations `effects @ ratios = targets`, scaled. Not `exact` if units were merged."""

    effects: Matrix
    targets: Floats
    exact: bool

    @classmethod
    def of(cls, pool: Pool, targets: Floats, scale: Floats) -> "Program":
        # An average unit has an effect of about 1, which the solver's absolute tolerances expect.
        rows = len(pool.weights) / scale
        effects = scipy.sparse.diags_array(rows) @ pool.matrix.T @ scipy.sparse.diags_array(pool.weights)
        return cls(effects, targets * rows, pool.fineness == math.inf)

    def narrowest(self) -> tuple[float, float] | None:
        """The bounds 0 ≤ L ≤ 1 ≤ U of least width that can be met, rounded outward.

        A ratio is L + h/s with h in [0, 1] and s = 1/(U − L). In h, s and m = L·s the equations are linear.
        """
        count = self.effects.shape[1]
        extra = np.column_stack([-self.targets, self.effects.sum(axis=1)])
        around_one = np.zeros((2, count + 2))
        around_one[:, count:] = [[-1.0, 1.0], [1.0, -1.0]]
        found = _minimise(
            np.concatenate([np.zeros(count), [-1.0, 0.0]]),
            [self.effects, extra],
            np.zeros(len(self.targets)),
            [(0.0, 1.0)] * count + [(0.0, 1e9), (0.0, None)],
            A_ub=around_one,
            b_ub=[0.0, 1.0],
        )
        if found is None or found[-2] < 1e-9:
            return None
        lower, upper = found[-1] / found[-2], (found[-1] + 1) / found[-2]
        return max(math.floor(1000 * lower - 0.01), 0) / 1000, math.ceil(1000 * upper + 0.01) / 1000

    def shortfall(self, lower: float, upper: float) -> Floats | None:
        """What each total lacks, as a share of its scale, when ratios within the bounds come nearest."""
        width, count = self.effects.shape
        identity = scipy.sparse.eye_array(width)
        found = _minimise(
            np.concatenate([np.zeros(count), np.ones(2 * width)]),
            [self.effects, identity, -identity],
            self.targets,
            [(lower, upper)] * count + [(0.0, None)] * (2 * width),
        )
        return None if found is None else (found[count : count + width] - found[count + width :]) / count


def _minimise(
    cost: Floats, blocks: Sequence[Matrix], right: Floats, bounds: Any, **more: Any
) -> Floats | None:
    equations = scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks])
    options = {"time_limit": _MOST_SECONDS, "presolve": False}
    found = scipy.optimize.linprog(
        cost, A_eq=equations, b_eq=right, bounds=bounds, method="highs-ipm", options=options, **more
    )
    return np.asarray(found.x, np.float64) if found.status == 0 else None
