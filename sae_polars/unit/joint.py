"""The nested error model for several outcomes at once (Fuller and Harter 1987)."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core.errors import BoundaryWarning, ConvergenceError, DataError, SaeError, listing, warn
from sae_polars.core.model import Likelihood, Part, Residuals, shared_cross_error
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.replicates import run_replicates
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.unit.components import Components, Method, Within, fit_components
from sae_polars.unit.covariances import Blocks, Optimum, axes_of, correlation, minimise, root_of
from sae_polars.unit.domains import Domains
from sae_polars.unit.fitting import VARIABLE, Estimates, Group, UnitModel
from sae_polars.unit.joint_equations import JointData, JointSolution, JointTargets, design
from sae_polars.unit.mixed_model import distinct, unit_spread
from sae_polars.unit.sample import Moments, Sample
from sae_polars.unit.uncertainty import UNIT_ERROR, Uncertainty

MOST_OUTCOMES = 8
_BATCH = 10


def solve_joint(group: Group, method: Method) -> Part:
    sample, units, names = group.sample, group.units, group.output.variables
    assert sample.pattern is not None
    p, r = len(sample.basis.centre), len(names)
    areas, area = distinct(sample.keys)
    patterns, pattern = np.unique(sample.pattern, return_inverse=True)
    observed = (patterns[:, None] >> np.arange(r) & 1).astype(bool)
    within = np.array([sample.pattern_within[bits] for bits in patterns])
    alone = [
        _fit_alone(sample, area, observed[pattern, j], within[observed[:, j]].sum(axis=0), j, name)
        for j, name in enumerate(names)
    ]
    # Each outcome is measured from its own fit, in units of its own σₑ.
    origin, spread = np.array([fit.at.beta for fit in alone]), np.sqrt([fit.sigma2_e for fit in alone])
    turn = np.block([[np.eye(p), -origin.T / spread], [np.zeros((r, p)), np.diag(1 / spread)]])
    order = np.argsort(area, kind="stable")
    means, rows = (
        (sample.model.means.T[order] - sample.centres) @ turn,
        np.bincount(pattern, sample.count).astype(float),
    )
    data = JointData(
        area[order],
        pattern[order],
        sample.model.total[order],
        means[:, :p],
        means[:, p:] * observed[pattern[order]],
        observed,
        rows,
        turn.T @ within @ turn,
    )
    floors = [areas.height / float(data.total.sum()), 0.0]
    ratios = np.array([fit.at.ratio for fit in alone])
    optimum = _highest_peak(data, ratios, _unit_root(data, names), floors, method == "reml")
    uncertainty = Uncertainty.of(
        lambda roots: data.solve(roots).determinants,
        optimum.blocks,
        floors,
        [areas.height, sample.rows],
        ["the area effects", UNIT_ERROR],
        method == "ml",
    )
    if optimum.singular[0]:
        warn(
            "The covariance of the area effects is estimated as singular: a variance is zero, or the effects "
            "on one outcome follow from those on the others.",
            BoundaryWarning,
        )
    at = _solve_at(data, optimum.blocks)
    values = (units.columns.T - sample.centres) @ turn
    residual = (design(values[:, :p], values[:, p:]) - at.predicted[area[units.cell]]) @ at.contrast
    residual *= units.root_precision[:, None]
    model = Joint(
        group.output,
        sample,
        group.domains,
        data,
        areas,
        order,
        turn,
        optimum.blocks,
        method == "reml",
        uncertainty,
        np.concatenate([unit_spread(residual[observed[pattern[units.cell], j], j]) for j in range(r)]),
    )
    counts = rows @ observed
    deviance = at.squares + at.determinants[0] + counts @ np.log(2 * np.pi * spread**2)
    log_scale = sample.cell_log_scale @ observed[pattern].sum(axis=1)
    likelihood = Likelihood(float(-0.5 * deviance - log_scale), r * p + r * (r + 1), int(counts.sum()))
    return Part(model, _parameters(optimum.blocks, spread, names), likelihood, optimum.iterations)


def _fit_alone(sample: Sample, area: Ints, cells: Mask, within: Floats, index: int, name: str) -> Components:
    """One outcome's own fit, which also checks that its rows can support the model."""
    p, model = len(sample.basis.centre), sample.centred()[0]
    if not cells.any():
        raise DataError(f"Outcome {name!r} is null in every row, so there is nothing to estimate.")
    columns = [*range(p), p + index]
    pooled = Moments.of(model.means[columns], area, int(area.max()) + 1, model.total * cells)
    pooled = replace(pooled, within=pooled.within + within[np.ix_(columns, columns)])
    cross = pooled.within[:p, :p] + (pooled.means[:p] * pooled.total) @ pooled.means[:p].T
    if np.linalg.eigvalsh(cross)[0] < 1e-10:
        raise DataError(
            f"The covariates {listing(sample.basis.coding.names)} are collinear in the rows that have "
            f"outcome {name!r}. Drop one, or merge the levels that those rows lack."
        )
    try:
        found = Within.of(pooled, int(sample.count @ cells))
        return fit_components(pooled, found)
    except SaeError as error:
        raise type(error)(f"For outcome {name!r}: {error}") from None


def _unit_root(data: JointData, names: Sequence[str]) -> Floats:
    """A start for the root of Σₑ, from the complete rows. Refuses outcomes whose Σₑ cannot be estimated."""
    p, r = data.z.shape[1], len(names)
    apart = np.argwhere(~(data.observed.T @ data.observed))
    if len(apart):
        pair = listing(names[j] for j in apart[0])
        raise DataError(f"No row has both outcomes {pair}, so they cannot be fitted jointly. Fit them apart.")
    last = len(data.rows) - 1
    if not data.observed[last].all() or data.rows[last] - np.count_nonzero(data.pattern == last) < p + r:
        return np.eye(r)
    cross = data.within[last]
    residual = cross[p:, p:] - cross[p:, :p] @ np.linalg.pinv(cross[:p, :p], 1e-10) @ cross[:p, p:]
    dependent = kernels.linalg.inverse_root(residual, np.zeros((r, r)), 1e-9)
    if dependent >= 0:
        raise DataError(
            f"Outcome {names[dependent]!r} is a linear function of {listing(names[:dependent])} and the "
            "covariates. Drop it, and compute it from the other estimates."
        )
    return np.linalg.cholesky(residual / (data.rows[last] - np.count_nonzero(data.pattern == last)))


def _highest_peak(
    data: JointData, ratios: Floats, unit: Floats, floors: Sequence[float], restricted: bool
) -> Optimum:
    """Climb from the outcomes' own fits, from no area effects, and from fixed area effects.

    Slopes that differ within and between areas can give a peak near each of the last two, and one that
    shows only in a combination of the outcomes.
    """
    deviance, least = partial(data.deviance, restricted=restricted), 0.1 * floors[0] * np.eye(len(unit))
    own = [np.sqrt(np.diag(ratios) + least), unit / np.linalg.norm(unit, axis=1, keepdims=True)]
    found = [minimise(deviance, own, floors)]
    total = axes_of(found[0].blocks[0] + found[0].blocks[1])
    fixed = data.solve([1e3 * np.sqrt(floors[0]) * unit, unit])
    effects = fixed.predicted @ fixed.contrast
    starts = [np.sqrt(least) @ total, total], [axes_of(effects.T @ effects / data.areas + least), unit]
    for start in starts:
        with suppress(ConvergenceError):
            found.append(minimise(deviance, start, floors))
    best = min(found, key=lambda item: item.deviance)
    return replace(best, iterations=sum(item.iterations for item in found))


def _parameters(blocks: Blocks, spread: Floats, names: Sequence[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for letter, block in zip("ve", blocks, strict=True):
        found |= {f"sigma2_{letter}[{name}]": block[j, j] * spread[j] ** 2 for j, name in enumerate(names)}
        for j, k in combinations(range(len(names)), 2):
            found[f"rho_{letter}[{names[j]},{names[k]}]"] = correlation(block, j, k)
    return found


def _solve_at(data: JointData, blocks: Blocks) -> JointSolution:
    return data.solve([axes_of(block) for block in blocks])


def _replicates(
    data: JointData,
    blocks: Blocks,
    restricted: bool,
    targets: JointTargets,
    generator: np.random.Generator,
    count: int,
) -> Floats:
    """The sum over some replicates of the squared change that estimating the covariances makes."""
    floor, roots = data.areas / float(data.total.sum()), [root_of(block) for block in blocks]
    start = [axes_of(blocks[0] + 0.1 * floor * np.eye(len(blocks[0]))), roots[1]]
    total = np.zeros(len(targets.area) * len(blocks[0]))
    for _ in range(count):
        drawn = data.draw(roots, generator)
        seen = replace(targets, means=drawn.design[targets.cell])
        refitted = minimise(partial(drawn.deviance, restricted=restricted), start, [floor, 0.0]).blocks
        one, other = (seen.estimate(drawn, _solve_at(drawn, item)) for item in (refitted, blocks))
        total += (one - other) ** 2
    return total


@dataclass(frozen=True, eq=False)
class Joint(UnitModel):
    """`data` has the sample's cells in `order`, with the outcomes standardised by `turn`. `blocks` are Σᵥ
    and Σₑ on that scale."""

    data: JointData
    areas: pl.DataFrame
    order: Ints
    turn: Floats
    blocks: Blocks
    restricted: bool
    uncertainty: Uncertainty
    unit_residuals: Floats

    @property
    def _spread(self) -> Floats:
        return 1 / np.diag(self.turn)[self.data.z.shape[1] :]

    def estimate(self, domains: Domains, executor: Executor | None = None) -> Estimates:
        data, method = self.data, self.output.mse
        at, targets = _solve_at(data, self.blocks), self._targets(domains)
        error = targets.error(data, at) * (np.nan if method.kind == "none" else 1.0)
        if method.kind == "analytic":
            error = self.uncertainty.allowance(lambda roots: targets.error(data, data.solve(roots)), error)
        elif method.kind == "bootstrap":
            work = partial(_replicates, data, self.blocks, self.restricted, targets)
            for total in run_replicates(
                work, method.replicates, seed=method.seed, batch=_BATCH, label="bootstrap", executor=executor
            ):
                error += total / method.replicates
        observed = np.empty((len(self.order), len(self._spread)))
        observed[self.order] = data.observed[data.pattern]
        n = domains.sums(observed.T * self.sample.count).T
        complete = np.zeros(n.size, bool) if domains.size is None else (n >= domains.size[:, None]).ravel()
        spread = np.tile(self._spread, len(domains))
        columns = {
            "estimate": (targets.z @ self._origin.T).ravel() + spread * targets.estimate(data, at),
            "mse": spread**2 * np.maximum(error, 0.0) * ~complete,
            "n": n.ravel(),
            "synthetic": (domains.z.T @ self._beta(at).T).ravel(),
        }
        return self.output.estimates(domains.keys, columns, complete)

    def coefficients(self) -> Coefficients:
        at, basis = self._solution(), self.sample.basis
        names = tuple(f"{outcome}:{name}" for outcome in self.output.variables for name in basis.coding.names)
        back = np.kron(np.diag(self._spread), basis.back)
        return Coefficients(names, (self._beta(at) @ basis.back.T).ravel(), back @ at.covariance @ back.T)

    def tables(self) -> dict[str, pl.DataFrame]:
        at, r = self._solution(), len(self._spread)
        rows = np.arange(self.areas.height * r)
        values = {
            VARIABLE: pl.Series(self.output.variables).gather(rows % r),
            "estimate": (at.predicted @ at.contrast * self._spread).ravel(),
            "se": (np.sqrt(self._effect_error(at)) * self._spread).ravel(),
        }
        return {"effects": self.areas[rows // r].hstack(pl.DataFrame(values))}

    def residuals(self) -> Residuals:
        at, area = self._solution(), self._targets(self.domains).area
        variance = np.diag(at.area) - self._effect_error(at)
        variance = np.where(variance > 1e-9 * np.diag(at.area), variance, np.nan)
        effect = at.predicted @ at.contrast / np.sqrt(variance)
        effect = np.where(area[:, None] >= 0, effect[area], np.nan).ravel()
        return Residuals(effect, effect, unit=self.unit_residuals)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        at, r = self._solution(), len(self._spread)
        form, error = self._targets(self.domains).forms(self.data, at)
        weights = weights * np.tile(self._spread, len(form))
        shared = form[:, :, :-1].reshape(len(weights), -1) @ root_of(at.covariance)
        total = shared_cross_error(shared, weights, region, regions)
        for j, k in combinations(range(r), 2):
            together = (region[j::r] == region[k::r]) & (region[j::r] >= 0)
            products = 2 * weights[j::r] * weights[k::r] * error[:, j, k]
            total += np.bincount(region[j::r][together], products[together], regions)
        return total

    @property
    def _origin(self) -> Floats:
        p = self.data.z.shape[1]
        return self.sample.centred()[1] - self.turn[:p, p:].T * self._spread[:, None]

    def _beta(self, at: JointSolution) -> Floats:
        """The coefficients of Z on the user's scale, a row an outcome."""
        return self._origin + at.beta.reshape(len(self._spread), -1) * self._spread[:, None]

    def _solution(self) -> JointSolution:
        return _solve_at(self.data, self.blocks)

    @staticmethod
    def _effect_error(at: JointSolution) -> Floats:
        lever = at.predicted[:, :, :-1]
        error = np.einsum("ijj->ij", at.conditional) + ((lever @ at.covariance) * lever).sum(axis=2)
        return np.asarray(np.maximum(error, 0.0))

    def _targets(self, domains: Domains) -> JointTargets:
        sample, data, p = self.sample, self.data, len(domains.z)
        left, row = domains.remainder(sample), domains.row[self.order]
        area = np.full(len(domains) + 1, -1)
        area[row] = data.area
        z, size, cell = domains.z, np.ones(len(domains)), np.empty(0, np.int64)
        if domains.size is not None:
            size, cell = domains.size, np.flatnonzero(row >= 0)
            z = left.z + domains.sums(sample.plain.means[:p] * sample.count) / size
        place, row = self.order[cell], row[cell]
        means = (sample.plain.means.T[place] - sample.centres) @ self.turn
        return JointTargets(
            z.T,
            area[:-1],
            left.noise,
            cell,
            row,
            sample.count[place] / size[row],
            sample.scale2[place] / size[row] ** 2,
            design(means[:, :p], means[:, p:] * data.observed[data.pattern[cell]]),
        )
