"""The Dirichlet-multinomial model on arrays, with or without a constraint on the overall shares.

Nandram and Sayit's beta-binomial model is its case of two categories. μ is uniform, and τ has the density
1/(1 + τ)².
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.bayes.chains import Chains, Guide, Sampler, fingerprint, run_chains
from sae_polars.bayes.counts import Counts
from sae_polars.bayes.posterior import require_room
from sae_polars.bayes.quadrature import laplace
from sae_polars.core.area_table import Areas
from sae_polars.core.errors import DataError
from sae_polars.core.replicates import stream
from sae_polars.core.types import Floats, Ints


@dataclass(frozen=True)
class Constraint:
    """The overall share of each category: fixed if `size` is None, and else the mean of their prior."""

    shares: tuple[float, ...]
    size: float | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """One group's counts, with a category for the rest of the trials if there is one.

    `weights` add up to one, and `unseen` is each area's number of unsampled units, if that was given.
    """

    counts: Counts
    weights: Floats
    unseen: Ints | None
    order: Ints

    @classmethod
    def of(cls, areas: Areas, counts: Counts, *, rest: bool, fitting: bool = True) -> "Table":
        if rest:
            hits = np.vstack([counts.hits, np.maximum(counts.tries - counts.hits.sum(axis=0), 0.0)])
            counts = Counts(hits, counts.tries, counts.design_effect)
        weights = areas.values.get("weight", counts.tries)
        if fitting and not counts.sampled.any():
            raise DataError("No area has a count with trials, so there is nothing to estimate.")
        if fitting and not ((weights >= 0).all() and weights.any()):
            raise DataError(
                f"Weight {areas.layout.observed['weight'].name!r} is null or negative, or zero everywhere: "
                f"{areas.named(~(weights >= 0) | (not weights.any()))}. Give every area its weight."
            )
        unseen = None
        if "size" in areas.values:
            unseen = np.rint(areas.values["size"] - counts.tries).astype(np.int64)
            short = (unseen < 0) | (unseen + counts.tries == 0)
            if short.any():
                raise DataError(
                    f"Size {areas.layout.known['size'].name!r} is below the number of trials, or below 1, in "
                    f"{areas.named(short)}. Correct it."
                )
        return cls(counts, weights / math.fsum(weights) if fitting else weights, unseen, areas.key_order())

    @cached_property
    def salt(self) -> int:
        return fingerprint(self.counts.hits[:, self.order])

    def draw_shares(self, generator: np.random.Generator, alpha: Floats, rows: Ints) -> Floats:
        """Some areas' shares, (draws, categories, areas), for draws of τμ and without the constraint."""
        hits = self.counts.effective[0][:, rows]
        shares = np.ones((len(alpha), len(hits), len(rows)))
        for k in range(len(hits) - 1):
            later = alpha[:, k + 1 :].sum(axis=1, keepdims=True) + hits[k + 1 :].sum(axis=0)
            shares[:, k] = shares[:, -1] * generator.beta(alpha[:, k, None] + hits[k], later)
            shares[:, -1] -= shares[:, k]
        return shares

    def finish(self, generator: np.random.Generator, shares: Floats) -> None:
        """Turn draws of all areas' shares into those of their finite populations, if these have sizes."""
        if self.unseen is None:
            return
        rows, hits = self.order, self.counts.hits[:, self.order]
        unseen = self.unseen[rows]
        left, size = np.tile(unseen, (len(shares), 1)), self.counts.tries[rows] + unseen
        for k in range(len(hits)):
            later = shares[:, k:, rows].sum(axis=1)
            taken = left
            if k < len(hits) - 1:
                taken = generator.binomial(left, shares[:, k, rows] / np.maximum(later, 1e-300))
            shares[:, k, rows], left = (hits[k] + taken) / size, left - taken


def tallies(hits: Floats) -> Floats:
    """The distinct positive counts of each category and of the totals, and how often each occurs."""
    found = [np.unique(row[row > 0], return_counts=True) for row in (*hits, hits.sum(axis=0))]
    table = np.zeros((2, len(found), max(len(values) for values, _ in found)))
    for k, (values, repeats) in enumerate(found):
        table[:, k, : len(values)] = values, repeats
    return table


def stick_shares(logits: Floats) -> Floats:
    """The shares that stage logits (the last dimension) give."""
    ones = np.ones((*logits.shape[:-1], 1))
    left = np.concatenate([ones, np.cumprod(scipy.special.expit(-logits), axis=-1)], axis=-1)
    return np.asarray(left * np.concatenate([scipy.special.expit(logits), ones], axis=-1), np.float64)


def _later(values: Floats) -> Floats:
    """For each category but the last, the sum over the later ones."""
    return np.ascontiguousarray(np.cumsum(values[:0:-1], axis=0)[::-1])


@dataclass(frozen=True, eq=False)
class DirichletSampler(Sampler):
    """`hits` and `weights` are those of the areas in the constraint, and `free` tallies the others."""

    hits: Floats
    weights: Floats
    free: Floats
    constraint: Constraint | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.hits.shape

    def guide(self) -> Guide:
        overall = self._totals + 0.5
        point = np.append(np.log(overall[:-1] / _later(overall)), 2.0)
        if self.constraint is not None and self.constraint.size is not None:
            overall = overall + self._overall
            point = np.append(point, np.log(overall[:-1] / _later(overall)))
        e = np.zeros((len(self.hits) - 1, self.hits.shape[1]))
        for _ in range(1 + (self.constraint is not None)):
            point, covariance = laplace(partial(self._heights, e, self._direction(point)), point, 0.1)
        shrink = np.minimum(1.5 / np.sqrt(np.diag(covariance)), 1.0)
        return Guide.of(point, covariance * np.outer(shrink, shrink))

    def start(self, generator: np.random.Generator, guide: Guide, point: Floats) -> Floats:
        e = generator.standard_normal((len(self.hits) - 1, self.hits.shape[1]))
        for _ in range(30):
            height, logs = self._evaluate(point, e, self._direction(guide.centre))
            if np.isfinite(height):
                return logs
            point[:], e = (point + guide.centre) / 2, e / 2
        raise DataError(
            "The overall rate is too far from the counts for the sampler to start. Check overall=."
        )

    def advance(
        self,
        generator: np.random.Generator,
        guide: Guide,
        point: Floats,
        state: Floats,
        points: Floats,
        values: Floats,
    ) -> None:
        data = (
            self.hits,
            self._later_hits,
            self.weights,
            self._direction(guide.centre),
            self.free,
            self._overall,
        )
        pivot = int(self._totals.argmax())
        kernels.bayes_dirichlet.advance(
            generator, *data, pivot, guide.centre, guide.root, point, state, points, values
        )

    @cached_property
    def _totals(self) -> Floats:
        return np.asarray(self.hits.sum(axis=1) + (self.free[0] * self.free[1]).sum(axis=1)[:-1], np.float64)

    @cached_property
    def _later_hits(self) -> Floats:
        return _later(self.hits)

    @cached_property
    def _overall(self) -> Floats:
        if self.constraint is None:
            return np.ones(len(self.hits))
        return np.asarray(np.array(self.constraint.shares) * (self.constraint.size or 1.0), np.float64)

    def _direction(self, point: Floats) -> Floats:
        """How fast each standardised logit moves the weighted sum: the cheapest way to meet the constraint.

        It is scaled so that a unit step moves a typical logit by one.
        """
        stages = len(self.hits) - 1
        shapes = self.hits + (np.exp(point[stages]) * stick_shares(point[:stages]))[:, None]
        a, b = shapes[:-1], _later(shapes)
        spread = np.sqrt(1 / a + 1 / a**2 + 1 / b + 1 / b**2)
        slope = self.weights * a * b / ((a + b) * shapes.sum(axis=0))
        found = slope * spread
        typical = (found**2).sum(axis=1) / np.maximum(slope.sum(axis=1), 1e-300)
        return np.ascontiguousarray(found / typical[:, None])

    def _heights(self, e: Floats, along: Floats, points: Floats) -> Floats:
        return np.array([self._evaluate(point, e, along)[0] for point in points])

    def _evaluate(self, point: Floats, e: Floats, along: Floats) -> tuple[float, Floats]:
        logs, work, small = np.empty(self.shape), np.empty((4, self.shape[1])), np.empty((4, self.shape[0]))
        data = (self.hits, self._later_hits, self.weights, along, self.free, self._overall)
        return kernels.bayes_dirichlet.log_density(
            np.ascontiguousarray(point), e, *data, logs, work, small
        ), logs


@dataclass(frozen=True, eq=False)
class MultinomialDraws:
    """Draws by chain and iteration: `shares` by category and area, μ and the overall shares by category."""

    shares: Floats
    mu: Floats
    tau: Floats
    overall: Floats


def sample_shares(table: Table, constraint: Constraint | None, chains: Chains) -> MultinomialDraws:
    """Run the chains, and draw the areas outside the constraint from their exact conditional laws."""
    (hits, tries), order = table.counts.effective, table.order
    require_room(chains.count * chains.draws, hits.size)
    inside = (table.weights[order] > 0) & (constraint is not None)
    bound, free = order[inside], order[~inside]
    # About how far each area can move the weighted sums, under a prior worth twenty trials.
    rough = (hits + 20 * (hits.sum(axis=1, keepdims=True) + 0.5) / (tries.sum() + len(hits))) / (tries + 20)
    reach = (table.weights**2 * (rough * (1 - rough)).sum(axis=0) / (tries + 20))[bound].astype(np.float32)
    bound = bound[np.argsort(reach, kind="stable")]
    sampler = DirichletSampler(
        np.ascontiguousarray(hits[:, bound]), table.weights[bound], tallies(hits[:, free]), constraint
    )
    points, values = run_chains(sampler, chains, table.salt)
    stages = len(hits) - 1
    mu, tau = stick_shares(points[..., :stages]), np.exp(points[..., stages])
    shares, overall = np.empty((*tau.shape, *hits.shape)), np.empty(mu.shape)
    generator = stream(chains.seed, table.salt)
    for chain, own in enumerate(shares):
        own[:, :, bound] = values[chain]
        own[:, :, free] = table.draw_shares(generator, mu[chain] * tau[chain, :, None], free)
        overall[chain] = own @ table.weights
        table.finish(generator, own)
    if constraint is not None and constraint.size is None:
        overall[:] = constraint.shares
    return MultinomialDraws(shares, mu, tau, overall)
