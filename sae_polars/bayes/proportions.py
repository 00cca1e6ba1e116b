"""The verb `hb_beta_binomial`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
import scipy

from sae_polars.bayes.beta_quadrature import BetaPosterior, fit_rule
from sae_polars.bayes.chains import (
    Chains,
    Convergence,
    StoredPosterior,
    central,
    fitted_rows,
    with_fitted_rows,
)
from sae_polars.bayes.counts import design_effect_column, read_counts
from sae_polars.bayes.multinomial import Constraint, Table, sample_shares
from sae_polars.bayes.posterior import (
    BayesFit,
    BayesModel,
    Draws,
    Interval,
    Posterior,
    Reporting,
    parameter_table,
    require_room,
)
from sae_polars.bayes.priors import BetaPrior
from sae_polars.bayes.quadrature import Rule
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas, AreaTable
from sae_polars.core.arguments import number, unused
from sae_polars.core.model import Part, Residuals
from sae_polars.core.replicates import stream
from sae_polars.core.results import SHRINKAGE, UNSAMPLED
from sae_polars.core.types import Column, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb


@verb
def hb_beta_binomial(
    frame: Frame,
    /,
    successes: Column,
    *,
    trials: Column,
    domain: Names | None = None,
    overall: float | BetaPrior | None = None,
    weight: Column | None = None,
    size: Column | None = None,
    design_effect: float | Column | None = None,
    interval: Interval = "equal_tailed",
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[BayesFit]:
    """Nandram and Sayit's hierarchical beta-binomial model, which can use knowledge of the overall rate.

    Successes are binomial with the area's rate π, rates are Beta(μτ, (1 - μ)τ), and the prior of (μ, τ) is
    1/(1 + τ)². Without `overall` the posterior is found by quadrature, and with it by Markov chains.

    Parameters
    ----------
    successes, trials
        The counts, which need not be whole. Null successes or zero trials mark an unsampled area.
    domain
        The key columns of an area.
    overall
        What is known of the weighted mean of the rates: nothing, its value, or a `BetaPrior`.
    weight
        Each area's weight in that mean, such as its population. By default, its trials.
    size
        Each area's population. With it, the target is the proportion among those units rather than π.
    design_effect
        A number or column by which the counts are divided, to give the effective sizes of a complex design.
    interval
        Whether `lower` and `upper` are "equal_tailed" or of "highest_density".
    draws, chains, warmup, seed
        With `overall`, each of 4 chains keeps 1,000 draws after a warm-up of 400, unless these say otherwise.
        Without it there are no chains, and 4,000 independent draws.
    over, level
        As in every verb.

    Returns
    -------
    The input's rows with the posterior mean (`estimate`), variance (`mse`) and interval, `direct`,
    `direct_mse`, `synthetic` and `gamma`. The fit's table "parameters" has the posterior of μ, τ and the
    overall rate; with chains there is also "convergence".
    """
    reporting = Reporting.of(
        level, interval, (4_000 if overall is None else 1_000) if draws is None else draws, seed
    )
    if overall is None:
        unused("without overall=, since no chains are run", chains=chains, warmup=warmup)
        solve, method = partial(_integrate, reporting=reporting), "no constraint"
    else:
        rate = overall.mean if isinstance(overall, BetaPrior) else number("overall", overall, 0, 1)
        constraint = Constraint((rate, 1 - rate), overall.size if isinstance(overall, BetaPrior) else None)
        plan = Chains.of(4 if chains is None else chains, 400 if warmup is None else warmup, reporting)
        solve = partial(_sample, constraint=constraint, chains=plan, reporting=reporting)
        method = "fixed overall rate" if constraint.size is None else "prior on the overall rate"
    observed = {"successes": successes, "trials": trials, **design_effect_column(design_effect)}
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed=observed if weight is None else {**observed, "weight": weight},
        known={"size": size},
        extras=SHRINKAGE,
        level=level,
    )
    run = partial(table.fit, frame, solve, BayesFit, "hb_beta_binomial", method)
    return Plan(table.schema(frame.collect_schema()), run)


def _table(areas: Areas, *, fitting: bool) -> Table:
    return Table.of(areas, read_counts(areas, ["successes"], "trials"), rest=True, fitting=fitting)


def _estimates(table: Table, columns: dict[str, Floats], mu: float, gamma: Floats) -> AreaEstimates:
    counts = table.counts
    direct = counts.rates[0]
    if table.unseen is not None:
        gamma = 1 - (1 - gamma) * table.unseen / (table.unseen + counts.tries)
    columns |= {
        "direct": direct,
        "direct_mse": direct * (1 - direct) / np.where(counts.sampled, counts.effective[1], np.nan),
        "synthetic": np.full(len(direct), mu),
        "gamma": gamma,
    }
    return AreaEstimates(columns, {UNSAMPLED: ~counts.sampled})


def _residuals(table: Table, mu: float, tau: float) -> Residuals:
    n = np.where(table.counts.sampled, table.counts.effective[1], np.nan)
    residual = (table.counts.rates[0] - mu) / np.sqrt(mu * (1 - mu) * (tau + n) / (n * (tau + 1)))
    return Residuals(residual, residual)


def _integrate(areas: Areas, reporting: Reporting) -> tuple[AreaEstimates, Part]:
    table = _table(areas, fitting=True)
    rule = fit_rule(table)
    (points, mass), overall = rule.nodes, float(BetaPosterior(rule, table).overall().moments()[0][0])
    mu = float(mass @ scipy.special.expit(points[:, 1]))
    tau = float(np.exp(rule.axis_quantiles(0, [0.5])[0]))
    model = UnconstrainedRates(areas, table, rule, mu, tau, reporting)
    return model.estimate(areas), Part(model, {"mu": mu, "tau": tau, "overall": overall})


@dataclass(frozen=True, eq=False)
class UnconstrainedRates(AreaModel, BayesModel):
    """`mu` is a posterior mean and `tau` a median, since τ has no mean."""

    table: Table
    rule: Rule
    mu: float
    tau: float
    reporting: Reporting

    def estimate(self, areas: Areas) -> AreaEstimates:
        table = self.table if areas is self.areas else _table(areas, fitting=False)
        rates = BetaPosterior(self.rule, table)
        if table.unseen is None:
            return _estimates(table, rates.distinct_summary(self.reporting), self.mu, rates.gamma())
        columns = self._finite(table).summary(self.reporting)[0]
        mean, variance = rates.each(lambda found: found.moments())
        unseen, size = table.unseen.astype(float), table.unseen + table.counts.tries
        columns["estimate"] = (table.counts.hits[0] + unseen * mean) / size
        columns["mse"] = unseen * (mean * (1 - mean) + (unseen - 1) * variance) / size**2
        return _estimates(table, columns, self.mu, rates.gamma())

    def posterior(self) -> Posterior:
        return BetaPosterior(self.rule, self.table) if self.table.unseen is None else self._finite(self.table)

    def tables(self) -> dict[str, pl.DataFrame]:
        rule, tails, (points, mass) = self.rule, self.reporting.tails, self.rule.nodes
        spread = float(mass @ (scipy.special.expit(points[:, 1]) - self.mu) ** 2)
        overall = BetaPosterior(rule, self.table).overall()
        rows = {
            "mu": [self.mu, spread, *scipy.special.expit(rule.axis_quantiles(1, tails))],
            "tau": [self.tau, np.inf, *np.exp(rule.axis_quantiles(0, tails))],
            "overall": [
                *(item[0] for item in overall.moments()),
                *(overall.quantile(tail)[0] for tail in tails),
            ],
        }
        return {"parameters": parameter_table(rows)}

    def residuals(self) -> Residuals:
        return _residuals(self.table, self.mu, self.tau)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return BetaPosterior(self.rule, self.table).cross_error(weights, region, regions)

    def _finite(self, table: Table) -> StoredPosterior:
        require_room(self.reporting.draws, len(table.order))
        generator = stream(self.reporting.seed, table.salt)
        return StoredPosterior(BetaPosterior(self.rule, table).sample(generator, self.reporting.draws))


def _sample(
    areas: Areas, constraint: Constraint, chains: Chains, reporting: Reporting
) -> tuple[AreaEstimates, Part]:
    table = _table(areas, fitting=True)
    found = sample_shares(table, constraint, chains)
    parameters = {"mu": found.mu[..., 0], "tau": found.tau, "overall": found.overall[..., 0]}
    draws = Draws(np.ascontiguousarray(found.shares[:, :, 0]), parameters)
    summaries = {name: central(name, item) for name, item in parameters.items()}
    model = ConstrainedRates(areas, table, StoredPosterior(draws), Convergence.check(draws), reporting)
    return model.estimate(areas), Part(model, summaries, iterations=chains.warmup + chains.draws)


@dataclass(frozen=True, eq=False)
class ConstrainedRates(AreaModel, BayesModel):
    table: Table
    stored: StoredPosterior
    convergence: Convergence
    reporting: Reporting

    def estimate(self, areas: Areas) -> AreaEstimates:
        table, posterior = self.table, self.stored
        mu, tau = (self.stored.draws.parameters[name] for name in ("mu", "tau"))
        if areas is not self.areas:
            table, generator = _table(areas, fitting=False), stream(self.reporting.seed)
            position = fitted_rows(self.areas, areas, table.counts.sampled)
            alpha = np.column_stack([(mu * tau).ravel(), ((1 - mu) * tau).ravel()])
            shares = table.draw_shares(generator, alpha, table.order).take(np.argsort(table.order), axis=2)
            table.finish(generator, shares)
            posterior = with_fitted_rows(shares[:, 0].reshape(*mu.shape, -1), self.stored, position)
        n = table.counts.effective[1]
        gamma = np.mean([n / (n + value) for value in np.quantile(tau, (np.arange(100) + 0.5) / 100)], axis=0)
        return _estimates(table, posterior.summary(self.reporting)[0], float(mu.mean()), gamma)

    def posterior(self) -> StoredPosterior:
        return self.stored

    def mixing(self) -> tuple[float, float]:
        return self.convergence.worst

    def tables(self) -> dict[str, pl.DataFrame]:
        return self.convergence.tables(self.areas.keys, self.stored.draws, self.reporting)

    def residuals(self) -> Residuals:
        return _residuals(
            self.table, *(central(name, self.stored.draws.parameters[name]) for name in ("mu", "tau"))
        )

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return self.stored.cross_error(weights, region, regions)
