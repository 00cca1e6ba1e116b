"""The verb `multivariate_fay_herriot`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.area.correlated import system as systems
from sae_polars.area.correlated.block_system import BlockPoint, BlockSystem, Covariance
from sae_polars.area.correlated.likelihood import Method, Parameter, Solution, search
from sae_polars.area.correlated.model import Mse, Options
from sae_polars.area.correlated.outcomes import Covariances, Direct, OutcomeModel, Outcomes, OutcomeTable
from sae_polars.core.area_table import EXACT, AreaEstimates, Degenerate
from sae_polars.core.arguments import choice
from sae_polars.core.errors import ArgumentError, BoundaryWarning, DataError, listing, warn
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part, Residuals
from sae_polars.core.model_matrix import Basis, Coefficients
from sae_polars.core.results import NO_MSE
from sae_polars.core.types import Columns, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb

AreaCovariance: TypeAlias = Literal["unstructured", "diagonal"]

MOST_OUTCOMES = {"unstructured": 15, "diagonal": 50}
MOST_MATRIX_ENTRIES = 100_000_000
_ZERO, _TIED = 1e-9, 1e-4


@verb
def multivariate_fay_herriot(
    frame: Frame,
    /,
    y: Columns,
    *,
    variance: Columns,
    covariance: Covariances | None = None,
    x: Columns | Mapping[str, Columns | None] | None = None,
    domain: Names | None = None,
    structure: AreaCovariance = "unstructured",
    method: Method = "reml",
    mse: Mse = "analytic",
    degenerate: Degenerate = "error",
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[Fit]:
    """The Fay-Herriot model for several outcomes: each estimate also borrows from its area's other outcomes.

    The model is y = Xβ + v + e for each area's vector of outcomes, with Var v = Σ and Var e given.

    Parameters
    ----------
    y, variance
        The direct estimates and, in the same order, their sampling variances. A null outcome is predicted.
    covariance
        The column of sampling covariances for each pair of outcomes, as in `{("y1", "y2"): "c12"}`.
        Pairs that are left out have independent errors.
    x
        Covariates of every outcome, or a mapping from each outcome to its own. Coefficients are never shared.
    domain
        The key columns of an area.
    structure
        Σ is "unstructured" (up to 15 outcomes) or "diagonal" (up to 50).
    method
        "reml" or "ml".
    mse
        "analytic" is the second-order estimator; "none" saves its cost.
    degenerate
        An estimate whose variance is zero or null is an "error", is "unsampled", or (zero only) is "exact".
    intercept
        Whether each regression has one.
    over
        Columns whose groups are fitted separately.
    level
        The coverage of the interval.

    Returns
    -------
    Each input row once for each outcome, with `variable`, the result columns, `direct`, `direct_mse` and
    `synthetic` in place of the outcomes' own columns. The fit has the parameters `sigma2_v[y1]` and
    `rho_v[y1,y2]`, and the tables "area_covariance" and "mse_terms".

    References
    ----------
    Benavent and Morales (2016), Computational Statistics and Data Analysis 94. Rao and Molina (2015), Small
    Area Estimation, chapter 8.
    """
    options = Options.check(method, mse, degenerate, None)
    choice("structure", structure, AreaCovariance)
    table = OutcomeTable.bind(
        frame,
        y,
        variance=variance,
        covariance=covariance,
        domain=domain,
        over=over,
        x=x,
        intercept=intercept,
        extras=("direct", "direct_mse", "synthetic"),
        level=level,
    )
    if len(table.names) > MOST_OUTCOMES[structure]:
        raise ArgumentError(
            f"structure={structure!r} is limited to {MOST_OUTCOMES[structure]} outcomes; y= has "
            f"{len(table.names)}. Model fewer together, or use factor_composite."
        )
    work = partial(_solve, options=options, structure=structure)
    run = partial(table.fit, frame, work, Fit, "multivariate_fay_herriot", method)
    return Plan(table.schema(frame.collect_schema()), run)


def _solve(outcomes: Outcomes, options: Options, structure: AreaCovariance) -> tuple[AreaEstimates, Part]:
    direct, names = outcomes.direct(options.degenerate), outcomes.layout.names
    exact = direct.notes.get(EXACT, np.zeros(direct.y.size, bool)).reshape(direct.y.shape)
    bases, typical, start = [], np.empty(len(names)), np.empty(len(names))
    for k, areas in enumerate(outcomes.areas):
        sampled, psi = direct.sampled[:, k], np.where(exact[:, k], 0.0, direct.covariance[:, k, k])
        try:
            basis, z = areas.basis(sampled)
        except DataError as error:
            raise DataError(f"For the outcome {names[k]!r}: {error}") from None
        bases.append(basis)
        typical[k] = systems.typical_variance(direct.y[sampled, k], psi[sampled])
        start[k] = systems.starting_variance(
            z, direct.y[:, k], psi + systems.EXACT_SHARE * typical[k], sampled
        )
    pairs = [(k, k) for k in range(len(names))]
    if structure == "unstructured":
        pairs += _linked_pairs(names, direct.sampled)
    layout = Layout(tuple(bases), typical, tuple(pairs))
    system, z = layout.system(outcomes, direct)
    _require_untied(names, direct, z)
    evaluate = partial(system.point, restricted=options.method == "reml")
    if structure == "diagonal":
        variances = [
            Parameter(name, "variance", (size,), 0.0, math.inf, size)
            for name, size in zip(names, start, strict=True)
        ]
        theta, point, steps = search(evaluate, variances)
    else:
        theta, point, steps = _search_roots(system, options.method, pairs, start)
    linear = [Parameter("", "free", (), -math.inf, math.inf, 1.0)] * len(theta)
    solution = systems.conclude(system, theta, point, linear, options.method, restricted_information=False)
    likelihood = systems.likelihood(point, options.method, len(theta), int(np.count_nonzero(direct.sampled)))
    model = Multivariate(outcomes, options, layout, solution, {})
    found, terms = model.publish(outcomes, direct, system, z)
    parameters = _reported(names, layout.covariance(theta).matrix, start, structure)
    return found, Part(replace(model, terms=terms), parameters, likelihood, steps)


@dataclass(frozen=True, eq=False)
class Layout:
    """Each outcome's basis and typical sampling variance, and the entries of Σ that make up θ."""

    bases: tuple[Basis, ...]
    typical: Floats
    pairs: tuple[tuple[int, int], ...]

    @cached_property
    def slopes(self) -> Floats:
        slopes = np.zeros((len(self.pairs), len(self.bases), len(self.bases)))
        for index, (one, other) in enumerate(self.pairs):
            slopes[index, one, other] = slopes[index, other, one] = 1.0
        return slopes

    @cached_property
    def columns(self) -> list[slice]:
        """Where each outcome's coefficients stand in β."""
        ends = np.cumsum([len(basis.centre) for basis in self.bases]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def covariance(self, theta: Floats) -> Covariance:
        return Covariance(np.tensordot(theta, self.slopes, 1), self.slopes, {})

    def system(self, outcomes: Outcomes, direct: Direct) -> tuple[BlockSystem, Floats]:
        """The system, and the model matrix of the long table."""
        width = self.columns[-1].stop
        if direct.y.size * width > MOST_MATRIX_ENTRIES:
            raise DataError(
                f"Areas × outcomes × coefficients is {direct.y.size * width:,}; the limit is "
                f"{MOST_MATRIX_ENTRIES:,}. Use fewer covariates, or fit regions apart with over=."
            )
        z = np.zeros((*direct.y.shape, width))
        for k, (areas, basis) in enumerate(zip(outcomes.areas, self.bases, strict=True)):
            z[:, k, self.columns[k]] = basis.apply(areas.matrix(basis.coding))
        z = z.reshape(-1, width)
        # Slightly larger variances keep V invertible where errors are exact, or tied by a constraint.
        psi, own = direct.covariance.copy(), np.arange(len(self.bases))
        psi[:, own, own] = np.maximum(psi[:, own, own] * (1 + 1e-10), systems.EXACT_SHARE * self.typical)
        return BlockSystem(
            self.covariance, np.arange(len(z)), z, direct.y.ravel(), direct.sampled.ravel(), psi
        ), z


@dataclass(frozen=True, eq=False)
class Multivariate(OutcomeModel):
    """A fitted group."""

    options: Options
    layout: Layout
    solution: Solution
    terms: Mapping[str, Floats]

    def estimate(self, outcomes: Outcomes) -> AreaEstimates:
        direct = outcomes.direct(self.options.degenerate)
        return self.publish(outcomes, direct, *self.layout.system(outcomes, direct))[0]

    def publish(
        self, outcomes: Outcomes, direct: Direct, system: BlockSystem, z: Floats
    ) -> tuple[AreaEstimates, dict[str, Floats]]:
        """The result, and the terms of the MSE."""
        smoothed, synthetic = system.smooth(self.solution), z @ self.solution.regression.beta
        exact = direct.notes.get(EXACT, False)
        if self.options.mse == "none":
            terms: dict[str, Floats] = {}
            mse, notes = np.full(len(z), np.nan), {**direct.notes, NO_MSE: np.ones(len(z), bool)}
        else:
            psi, typical = np.einsum("ijj->ij", system.psi), np.tile(self.layout.typical, len(outcomes))
            sampling = systems.Sampling(psi.ravel(), direct.sampled.ravel(), typical)
            mse, terms, doubts = systems.mse_terms(system, self.solution, smoothed, sampling, curved=False)
            mse, notes = np.where(exact, 0.0, mse), {**direct.notes, **doubts}
        columns = {
            "estimate": np.where(exact, direct.y.ravel(), synthetic + smoothed.effect),
            "mse": mse,
            "direct": outcomes.given("y").ravel(),
            "direct_mse": outcomes.given("variance").ravel(),
            "synthetic": synthetic,
        }
        return AreaEstimates(columns, notes), terms

    def coefficients(self) -> Coefficients:
        fitted, layout = self.solution.regression, self.layout
        back, terms = np.zeros(fitted.root.shape), []
        for name, basis, own in zip(self.outcomes.layout.names, layout.bases, layout.columns, strict=True):
            back[own, own] = basis.back
            terms += [f"{name}:{term}" for term in basis.coding.names]
        return Coefficients(tuple(terms), back @ fitted.beta, back @ fitted.root @ (back @ fitted.root).T)

    def tables(self) -> dict[str, pl.DataFrame]:
        names, error = self.outcomes.layout.names, np.sqrt(np.diag(self.solution.covariance))
        first, second = ([names[pair[side]] for pair in self.layout.pairs] for side in (0, 1))
        entries = pl.DataFrame(
            {"first": first, "second": second, "covariance": self.solution.theta, "se": error}
        )
        terms = {"mse_terms": self.outcomes.keys.with_columns(**self.terms)} if self.terms else {}
        return {"area_covariance": entries, **terms}

    def residuals(self) -> Residuals:
        direct = self.outcomes.direct(self.options.degenerate)
        return (
            self.layout.system(self.outcomes, direct)[0]
            .smooth(self.solution)
            .residuals(direct.sampled.ravel())
        )

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        system, _ = self.layout.system(self.outcomes, self.outcomes.direct(self.options.degenerate))
        return systems.cross_error(
            system, self.solution, system.smooth(self.solution), weights, region, regions
        )


@dataclass(frozen=True, eq=False)
class _RootPoint:
    """A point seen from the lower triangle of L, where Σ = LL'. `jacobian` is ∂θ/∂L."""

    theta: Floats
    point: BlockPoint
    jacobian: Floats
    rows: Ints
    columns: Ints

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def gradient(self) -> Floats:
        return self.point.gradient @ self.jacobian

    @property
    def average(self) -> Floats:
        return self._curvature(self.point.average)

    @property
    def hessian(self) -> Floats:
        return self._curvature(self.point.hessian)

    def _curvature(self, in_theta: Floats) -> Floats:
        bend = self.point.in_covariance[np.ix_(self.rows, self.rows)] * (
            self.columns[:, None] == self.columns
        )
        return np.asarray(self.jacobian.T @ in_theta @ self.jacobian + 2 * bend)


def _search_roots(
    system: BlockSystem, method: Method, pairs: Sequence[tuple[int, int]], start: Floats
) -> tuple[Floats, BlockPoint, int]:
    """Maximise over the Cholesky factor, which keeps Σ positive semi-definite and lets it become singular."""
    columns, rows = np.array(pairs).T

    def evaluate(entries: Floats) -> _RootPoint:
        root = np.zeros((len(start), len(start)))
        root[rows, columns] = entries
        theta = (root @ root.T)[rows, columns]
        jacobian = (rows[:, None] == rows) * root[np.ix_(columns, columns)]
        jacobian += (columns[:, None] == rows) * root[np.ix_(rows, columns)]
        return _RootPoint(theta, system.point(theta, method == "reml"), jacobian, rows, columns)

    parameters = [
        Parameter("", "free", (size if row == column else 0.0,), -math.inf, math.inf, size)
        for row, column, size in zip(rows, columns, np.sqrt(start)[rows], strict=True)
    ]
    _, found, steps = search(evaluate, parameters)
    return found.theta, found.point, steps


def _linked_pairs(names: Sequence[str], sampled: Mask) -> list[tuple[int, int]]:
    pairs = list(combinations(range(len(names)), 2))
    apart = [(names[j], names[k]) for j, k in pairs if np.count_nonzero(sampled[:, j] & sampled[:, k]) < 3]
    if apart:
        raise DataError(
            f"The outcomes {listing(apart)} are estimated together in fewer than 3 areas, so the "
            "covariance of their area effects cannot be estimated. Use structure='diagonal'."
        )
    return pairs


def _require_untied(names: Sequence[str], direct: Direct, z: Floats) -> None:
    """A sum of outcomes with neither effects nor errors makes the likelihood unbounded."""
    complete = direct.sampled.all(axis=1)
    errors = direct.covariance[complete].sum(axis=0)
    unit = np.sqrt(np.diag(errors))
    if not unit.all() or np.linalg.eigvalsh(errors / np.outer(unit, unit))[0] >= _TIED:
        return
    y, covariates = direct.y[complete], z.reshape(*direct.y.shape, -1)[complete].sum(axis=1)
    residual = y - covariates @ np.linalg.lstsq(covariates, y)[0]
    values, vectors = np.linalg.eigh((errors + residual.T @ residual) / np.outer(unit, unit))
    if values[0] < _TIED:
        tied = listing(name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.01)
        raise DataError(
            f"The outcomes {tied} and their errors are tied by a formula, as shares that add up to one are. "
            "Leave one of them out: its estimate is what the others leave."
        )


def _reported(
    names: Sequence[str], matrix: Floats, start: Floats, structure: AreaCovariance
) -> dict[str, float]:
    """Variances and correlations by name, with a warning if Σ is singular."""
    present = np.diag(matrix) > _ZERO * start
    variances = np.where(present, np.diag(matrix), 0.0)
    unit = np.sqrt(np.where(present, variances, np.inf))
    correlation = np.clip(matrix / np.outer(unit, unit), -1.0, 1.0)
    if not present.all():
        absent = listing(name for name, kept in zip(names, present, strict=True) if not kept)
        warn(f"The variance of the area effects of {absent} is estimated at zero.", BoundaryWarning)
    if present.any() and np.linalg.eigvalsh(correlation[np.ix_(present, present)])[0] < 1e-6:
        warn(
            "The covariance of the area effects is estimated as singular: one outcome's effect is a linear "
            "function of the others'. The fit is valid; structure='diagonal' asks less of the data.",
            BoundaryWarning,
        )
    found = {f"sigma2_v[{name}]": float(value) for name, value in zip(names, variances, strict=True)}
    linked = combinations(range(len(names)), 2) if structure == "unstructured" else ()
    return found | {f"rho_v[{names[j]},{names[k]}]": float(correlation[j, k]) for j, k in linked}
