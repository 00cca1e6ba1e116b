"""A fitted linear mixed model: its domain estimates, its effects and their errors."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
import scipy

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import BoundaryWarning, DataError, listing, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.model import Likelihood, Residuals
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.replicates import run_replicates
from sae_polars.core.types import Floats, Ints
from sae_polars.unit.covariances import Blocks, Optimum, axes_of, minimise, root_of
from sae_polars.unit.domains import Domains, require_one_row_each
from sae_polars.unit.fitting import ENUMERATED, Estimates, Group, UnitModel, beside
from sae_polars.unit.mixed_equations import Effects, Equations, Simulator, Solution, Targets, slopes_of
from sae_polars.unit.uncertainty import UNIT_ERROR, Uncertainty

EFFECT_COLUMNS = ("effect", "term")

_BATCH = 10


def distinct(keys: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
    """The sorted distinct rows of key columns, and each row's place among them."""
    levels, place = keys.unique().sort(keys.columns), SCRATCH + "place"
    found = keys.join(levels.with_row_index(place), on=keys.columns, how="left", maintain_order="left")
    return levels, found[place].cast(pl.Int64).to_numpy(writable=True)


def spread_over(row: Ints, level: Ints, loadings: Floats, shape: tuple[int, int]) -> Any:
    """A sparse matrix of `shape` rows and levels, with a column an effect, from rows of a term's Z."""
    width = loadings.shape[1]
    columns = level[:, None] * width + np.arange(width)
    entries = (loadings.ravel(), (np.repeat(row, width), columns.ravel()))
    return scipy.sparse.csr_array(entries, (shape[0], shape[1] * width))


def term_targets(
    item: Effects, keys: pl.DataFrame, row: Ints, loadings: Floats, count: int, table: str
) -> tuple[Any, Any]:
    """A term's sampled and fresh parts of `count` targets, from `loadings` at the levels named by `keys`."""
    levels, place = distinct(keys.select(item.levels.columns))
    known = match_keys(levels, item.levels, table, "the sample", overlap=False)
    seen, number = known[place] >= 0, np.cumsum(known < 0)
    return (
        spread_over(row[seen], known[place[seen]], loadings[seen], (count, item.levels.height)),
        spread_over(row[~seen], number[place[~seen]] - 1, loadings[~seen], (count, int((known < 0).sum()))),
    )


def fit_mixed(group: Group, effects: Sequence[Effects], restricted: bool) -> tuple["Mixed", Likelihood, int]:
    """The model, its likelihood and the steps taken."""
    sample, units = group.sample, group.units
    equations = Equations.of(sample, effects)
    size = float(sample.model.means[-1] ** 2 @ sample.model.total)
    if not equations.ww[-1, -1] > 1e-13 * sample.model.within[-1, -1] + 1e-26 * size:
        raise DataError(
            "The outcome is constant, or an exact function of the covariates, so no variance can be "
            "estimated. Drop any covariate that was computed from the outcome."
        )
    optimum = _highest_peak(equations, restricted)
    uncertainty = Uncertainty.of(
        partial(_determinants, equations),
        [*optimum.blocks, np.ones((1, 1))],
        [*equations.floors, 0.0],
        [*(item.levels.height for item in effects), sample.rows],
        [*(item.name for item in effects), UNIT_ERROR],
        not restricted,
    )
    for item, block, singular in zip(effects, optimum.blocks, optimum.singular, strict=True):
        if singular and block.any():
            warn(
                f"The covariance of the effects {listing(item.terms)} of {item.name!r} is estimated as "
                "singular: a variance is zero or a correlation is ±1.",
                BoundaryWarning,
            )
        elif singular:
            which = "" if item.columns == (0,) else f" {listing(item.terms)}"
            warn(
                f"The variance of the effects{which} of {item.name!r} is estimated at zero.", BoundaryWarning
            )
    at = equations.solve([axes_of(block) for block in optimum.blocks])
    p, rows = len(at.step), sample.rows
    sigma2_e = at.squares / (rows - restricted * p)

    residual = units.columns[p] - at.beta @ units.columns[:p]
    for item, found in zip(effects, equations.split(at.effects[:, None]), strict=True):
        loadings = item.loadings(np.ones(len(residual)), units.columns[p + 1 :])
        residual -= (loadings * found[item.level[units.cell], :, 0]).sum(axis=1)
    model = Mixed(
        group.output,
        sample,
        group.domains,
        tuple(effects),
        optimum.blocks,
        sigma2_e,
        restricted,
        at.beta,
        at.root,
        uncertainty,
        unit_spread(residual * units.root_precision),
    )
    deviance = rows * np.log(2 * np.pi * sigma2_e) + at.factor.log_determinant + at.squares / sigma2_e
    likelihood = Likelihood(-0.5 * deviance - sample.log_scale, p + len(uncertainty.axes), rows)
    return model, likelihood, optimum.iterations


def _highest_peak(equations: Equations, restricted: bool) -> Optimum:
    """Climb to a peak; then scan the size of each term's variance, and climb any other peak that shows."""
    deviance, floors = partial(equations.deviance, restricted=restricted), equations.floors
    first = minimise(deviance, [0.5 * np.eye(item.width) for item in equations.effects], floors)
    found, roots = [first], [root_of(block) for block in first.blocks]
    for index, (block, floor) in enumerate(zip(first.blocks, floors, strict=True)):
        shape = np.linalg.cholesky(block + 0.01 * (floor + np.trace(block)) * np.eye(len(block)))
        sizes = np.geomspace(0.03 * floor, 1e4, 10)
        trials = [
            [*roots[:index], shape * np.sqrt(size) / np.linalg.norm(shape), *roots[index + 1 :]]
            for size in sizes
        ]
        values = np.array([np.inf, *(equations.solve(item).deviance(restricted) for item in trials), np.inf])
        own = np.searchsorted(sizes, np.trace(block))
        for place in np.flatnonzero(values[1:-1] < np.minimum(values[:-2], values[2:]) - 1e-6):
            if place not in (own - 1, own):
                found.append(minimise(deviance, trials[place], floors))
    best = min(found, key=lambda item: item.deviance)
    return replace(best, iterations=sum(item.iterations for item in found))


def unit_spread(residual: Floats) -> Floats:
    """Residuals scaled to a mean square of one."""
    return residual / np.sqrt(np.mean(residual**2)) if residual.any() else residual


def _solve_at(equations: Equations, roots: Blocks) -> tuple[Solution, float]:
    """The solution for roots of which the last is σₑ, and that variance."""
    unit = roots[-1][0, 0]
    return equations.solve([root / unit for root in roots[:-1]]), unit**2


def _determinants(equations: Equations, roots: Blocks) -> Floats:
    at, unit = _solve_at(equations, roots)
    terms = np.array([at.factor.log_determinant, at.log_information])
    return np.asarray(terms + np.log(unit) * np.array([equations.rows, -len(at.step)]))


def _error(equations: Equations, targets: Targets, roots: Blocks) -> Floats:
    at, unit = _solve_at(equations, roots)
    return unit * at.error(targets)


def _replicates(
    simulator: Simulator,
    blocks: Blocks,
    restricted: bool,
    targets: Targets,
    generator: np.random.Generator,
    count: int,
) -> Floats:
    """The sum over some replicates of the squared change that estimating the variances makes."""
    roots, floors = [root_of(block) for block in blocks], simulator.equations.floors
    start = [axes_of(one + 0.1 * floor * np.eye(len(one))) for one, floor in zip(blocks, floors, strict=True)]
    total = np.zeros(len(targets.noise))
    for _ in range(count):
        drawn = simulator.draw(roots, generator)
        refitted = minimise(partial(drawn.deviance, restricted=restricted), start, floors).blocks
        estimate = drawn.solve([axes_of(block) for block in refitted]).estimate(targets)
        total += (estimate - drawn.solve(roots).estimate(targets)) ** 2
    return total


@dataclass(frozen=True, eq=False)
class _Means:
    """Domain means as targets, with what the sample already gives of them."""

    keys: pl.DataFrame
    targets: Targets
    known: Floats
    z: Floats
    n: Floats
    share: Floats


@dataclass(frozen=True, eq=False)
class Mixed(UnitModel):
    """`blocks` are the terms' covariance matrices over σ²ₑ, and Cov β = σ²ₑ `root` `root`'."""

    effects: tuple[Effects, ...]
    blocks: Blocks
    sigma2_e: float
    restricted: bool
    beta: Floats
    root: Floats
    uncertainty: Uncertainty
    unit_residuals: Floats

    @property
    def covariances(self) -> list[Floats]:
        """Each term's covariance matrix on the user's scale."""
        terms = zip(self.effects, self.blocks, strict=True)
        return [self.sigma2_e * item.transform @ block @ item.transform.T for item, block in terms]

    def estimate(self, domains: Domains, executor: Executor | None = None) -> Estimates:
        found = self._estimates(self._means(domains, self.output.by_cell), executor)
        absent = {item.name: item for item in self.effects if not self._holds(domains, item)}
        if not absent:
            return found
        place = distinct(self.sample.keys.select(self.output.population.domain))[1]
        for name, item in absent.items():
            if len(np.unique(place * item.levels.height + item.level)) == place.max() + 1:
                warn(
                    f"Each sampled domain lies in one level of {name!r}, yet the estimates leave out that "
                    f"effect, because population lacks its key. Add {listing(item.levels.columns)} to it, "
                    "unless the effect belongs to the measurement."
                )
        note = f"the effects of {listing(absent)} are taken to average zero, as population lacks their keys"
        return replace(found, notes={**found.notes, note: ~found.notes[ENUMERATED]})

    def predict_targets(self, targets: Targets, executor: Executor | None = None) -> tuple[Floats, Floats]:
        """The EBLUP of any targets, and its MSE by the fit's method."""
        at, method = self._solution(), self.output.mse
        if method.kind == "none":
            return at.estimate(targets), np.full(len(targets.noise), np.nan)
        error = at.error(targets)
        if method.kind == "analytic":
            error = self.uncertainty.allowance(partial(_error, at.equations, targets), error)
        else:
            # The BLUP's error is independent of that change (Kackar and Harville 1984), and is known exactly.
            simulator = Simulator.of(at.equations, self.sample)
            work = partial(_replicates, simulator, self.blocks, self.restricted, targets)
            for total in run_replicates(
                work, method.replicates, seed=method.seed, batch=_BATCH, label="bootstrap", executor=executor
            ):
                error += total / method.replicates
        return at.estimate(targets), self.sigma2_e * error

    def coefficients(self) -> Coefficients:
        return self.sample.basis.coefficients(self.beta, self.sigma2_e * self.root @ self.root.T)

    def tables(self) -> Mapping[str, pl.DataFrame]:
        at = self._solution()
        back = scipy.sparse.block_diag(
            [
                scipy.sparse.kron(scipy.sparse.eye_array(item.levels.height), item.transform)
                for item in self.effects
            ],
            "csr",
        )
        count = back.shape[0]
        none = [scipy.sparse.csr_array((count, 0)) for _ in self.effects]
        targets = Targets(np.zeros((len(self.beta), count)), back, none, np.zeros(count))
        labels = []
        for item in self.effects:
            rows = np.arange(item.levels.height * item.width)
            names = {"effect": [item.name] * len(rows), "term": np.array(item.terms)[rows % item.width]}
            labels.append(beside(item.levels[rows // item.width], pl.DataFrame(names)))
        table = pl.concat(labels, how="diagonal")
        keys = [name for name in table.columns if name not in EFFECT_COLUMNS]
        values = {"estimate": at.estimate(targets), "se": np.sqrt(self.sigma2_e * at.error(targets))}
        tables = {"effects": table.select("effect", *keys, "term").hstack(pl.DataFrame(values))}
        finer = self.domains.keys.width > len(self.output.population.domain)
        if self.output.by_cell and finer and self.domains.count is not None:
            tables["domains"] = self.output.frame(self._estimates(self._means(self.domains, False), None))
        return tables

    def residuals(self) -> Residuals:
        """A domain's residual is its predicted sum of effects over that prediction's standard error."""
        at, means = self._solution(), self._means(self.domains, self.output.by_cell)
        weights = means.targets.sampled
        none = [scipy.sparse.csr_array((weights.shape[0], 0)) for _ in self.effects]
        targets = Targets(0 * means.z, weights, none, 0 * means.n)
        starts = at.equations.starts
        parts = [weights[:, start:end] for start, end in pairwise(starts)]
        prior = at.error(Targets(targets.fixed, 0 * weights, parts, targets.noise))
        variance = prior - at.error(targets)
        variance = np.where((variance > 1e-9 * prior) & (means.n > 0), variance, np.nan)
        effect = at.estimate(targets) / np.sqrt(self.sigma2_e * variance)
        return Residuals(effect, effect, unit=self.unit_residuals)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        at, targets = self._solution(), self._means(self.domains, self.output.by_cell).targets
        inside = np.flatnonzero(region >= 0)
        sums = scipy.sparse.csr_array((weights[inside], (region[inside], inside)), (regions, len(region)))
        return np.asarray(
            self.sigma2_e * (at.error(targets.combined(sums)) - sums.power(2) @ at.error(targets))
        )

    def _solution(self) -> Solution:
        return Equations.of(self.sample, self.effects).solve([axes_of(block) for block in self.blocks])

    def _estimates(self, means: _Means, executor: Executor | None) -> Estimates:
        estimate, mse = self.predict_targets(means.targets, executor)
        columns = {
            "estimate": means.known + estimate,
            "mse": mse,
            "n": means.n,
            "synthetic": self.beta @ means.z,
        }
        return self.output.estimates(means.keys, columns, means.share == 0)

    @staticmethod
    def _holds(domains: Domains, item: Effects) -> bool:
        return set(item.levels.columns) <= set(domains.keys.columns)

    def _means(self, domains: Domains, by_cell: bool) -> _Means:
        left, slopes, count = domains.remainder(self.sample), domains.slopes, len(domains)
        if domains.size is not None and len(slopes):
            observed = domains.sums(slopes_of(self.sample).plain * self.sample.count) / domains.size
            slopes = (slopes - observed) * (left.share > 0)
        parts = [
            term_targets(
                item, domains.keys, np.arange(count), item.loadings(left.share, slopes), count, "population"
            )
            if self._holds(domains, item)
            else tuple(scipy.sparse.csr_array((count, size)) for size in (item.levels.height * item.width, 0))
            for item in self.effects
        ]
        sampled = scipy.sparse.hstack([part[0] for part in parts], "csr")
        targets = Targets(left.z, sampled, [part[1] for part in parts], left.noise)
        domain = self.output.population.domain
        if by_cell or domains.keys.width == len(domain):
            return _Means(domains.keys, targets, left.known[0], domains.z, left.n, left.share)
        require_one_row_each(domains, domain)
        keys, place = distinct(domains.keys.select(domain))
        size = np.ones(count) if domains.count is None else domains.count
        shares = size / np.bincount(place, size)[place]
        weights = scipy.sparse.csr_array((shares, (place, np.arange(count))), (keys.height, count))
        z, n = (weights @ domains.z.T).T, np.bincount(place, left.n).astype(float)
        return _Means(keys, targets.combined(weights), weights @ left.known[0], z, n, weights @ left.share)
