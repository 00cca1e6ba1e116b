"""The unconstrained hierarchical beta-binomial model, by quadrature over log τ and logit μ."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.bayes.counts import Counts
from sae_polars.bayes.marginals import BetaMixture
from sae_polars.bayes.multinomial import Table, tallies
from sae_polars.bayes.posterior import Draws, Posterior, Reporting
from sae_polars.bayes.quadrature import Rule, integrate
from sae_polars.core.model import shared_cross_error
from sae_polars.core.types import Floats, Ints

_DRAWN_AT_ONCE = 1_000_000


def fit_rule(table: Table) -> Rule:
    """The posterior of (log τ, logit μ)."""
    hits = table.counts.effective[0]
    successes, failures = hits.sum(axis=1) + 0.5
    return integrate(partial(_log_density, tallies(hits)), np.array([5.0, np.log(successes / failures)]))


def shapes(points: Floats) -> Floats:
    """τμ and τ(1 - μ), one row a point."""
    return np.asarray(np.exp(points[:, :1]) * scipy.special.expit(points[:, 1:] * [1, -1]), np.float64)


def _log_density(tallied: Floats, points: Floats) -> Floats:
    found = (points - 2 * np.logaddexp(0, points)).sum(axis=1)
    for size, counts, repeats in zip(shapes(points).T, tallied[0], tallied[1], strict=False):
        used = repeats > 0
        kernels.bayes_counts.add_log_rising(np.ascontiguousarray(size), counts[used], repeats[used], found)
    logs, index = np.unique(points[:, 0], return_inverse=True)
    totals, used = np.zeros(len(logs)), tallied[1, 2] > 0
    kernels.bayes_counts.add_log_rising(np.exp(logs), tallied[0, 2, used], tallied[1, 2, used], totals)
    return np.asarray(found - totals[index], np.float64)


@dataclass(frozen=True, eq=False)
class BetaPosterior(Posterior):
    """The posterior of the areas' rates. Only `sample` and `cross_error` heed the sizes of the table."""

    rule: Rule
    table: Table

    @property
    def shape(self) -> tuple[int, int]:
        # Beta quantiles are dear, so the blocks are made small enough to share among threads.
        return len(self.table.order), 8 * len(self._shapes)

    def marginals(self, rows: slice) -> BetaMixture:
        s, f = self._hits[:, rows, None]
        return BetaMixture(self.rule.nodes[1], s + self._shapes[:, 0], f + self._shapes[:, 1])

    def sample(self, generator: np.random.Generator, count: int) -> Draws:
        table, points = self.table, self.rule.sample(generator, count)
        values, overall = np.empty((count, len(table.order))), np.empty(count)
        size = max(1, _DRAWN_AT_ONCE // len(table.order))
        for part in (slice(start, start + size) for start in range(0, count, size)):
            shares = table.draw_shares(generator, shapes(points[part]), table.order).take(
                self._places, axis=2
            )
            overall[part] = shares[:, 0] @ table.weights
            table.finish(generator, shares)
            values[part] = shares[:, 0]
        parameters = {
            "mu": scipy.special.expit(points[:, 1]),
            "tau": np.exp(points[:, 0]),
            "overall": overall,
        }
        return Draws(values[None], {name: item[None] for name, item in parameters.items()})

    def distinct_summary(self, reporting: Reporting) -> dict[str, Floats]:
        """The columns of `summary`, worked out once for each distinct pair of counts."""
        hits, index = np.unique(self._hits, axis=1, return_inverse=True)
        ones = np.ones(hits.shape[1])
        distinct = Table(Counts(hits, hits.sum(axis=0), ones), ones, None, np.arange(len(ones)))
        columns = BetaPosterior(self.rule, distinct).summary(reporting)[0]
        return {name: column[index.ravel()] for name, column in columns.items()}

    def overall(self) -> BetaMixture:
        """The weighted mean of the rates. At each node it is taken as the beta with its exact two moments."""

        def sums(rows: slice) -> Floats:
            found, weights = self.marginals(rows), self.table.weights[rows]
            size = found.a + found.b
            mean, rest = found.a / size, found.b / size
            return np.array([weights @ mean, weights @ rest, weights**2 @ (mean * rest / (size + 1))])

        means, others, variances = np.sum(self.by_block(sums), axis=0)[:, None]
        size = np.maximum(means * others / variances - 1, 1e-12)
        return BetaMixture(self.rule.nodes[1], means * size, others * size)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        mass, unseen = self.rule.nodes[1], self.table.unseen

        def loadings(rows: slice) -> Floats:
            found = self.marginals(rows)
            means = found.a / (found.a + found.b)
            return np.asarray((means - (means @ mass)[:, None]) * np.sqrt(mass), np.float64)

        if unseen is not None:
            weights = weights * unseen / (unseen + self.table.counts.tries)
        return shared_cross_error(np.vstack(self.by_block(loadings)), weights, region, regions)

    def gamma(self) -> Floats:
        """The posterior mean of n/(n + τ)."""
        logs, index = np.unique(self.rule.nodes[0][:, 0], return_inverse=True)
        n, nodes = (
            self._hits.sum(axis=0),
            zip(np.bincount(index, self.rule.nodes[1]), np.exp(logs), strict=True),
        )
        return np.asarray(np.minimum(sum(mass * n / (n + tau) for mass, tau in nodes), 1.0), np.float64)

    @cached_property
    def _shapes(self) -> Floats:
        return shapes(self.rule.nodes[0])

    @cached_property
    def _hits(self) -> Floats:
        return self.table.counts.effective[0]

    @cached_property
    def _places(self) -> Ints:
        return np.argsort(self.table.order)
