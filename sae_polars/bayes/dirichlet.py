"""The verb `hb_dirichlet`."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import polars as pl

from sae_polars.bayes.chains import Chains, Convergence, StoredPosterior, central
from sae_polars.bayes.counts import design_effect_column, read_counts
from sae_polars.bayes.multinomial import Constraint, Table, sample_shares
from sae_polars.bayes.posterior import BayesFit, BayesModel, Draws, Interval, Reporting
from sae_polars.bayes.priors import SHARE_TOLERANCE, BetaPrior, DirichletPrior, shares
from sae_polars.core.area_table import Areas, AreaTable
from sae_polars.core.arguments import domain_and_over, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError
from sae_polars.core.groups import Groups
from sae_polars.core.model import Part
from sae_polars.core.results import UNSAMPLED, result_frame, result_schema
from sae_polars.core.terms import terms
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb

Overall: TypeAlias = float | Sequence[float] | BetaPrior | DirichletPrior

MOST_CATEGORIES = 30
_EXTRAS = ("direct", "direct_mse", "synthetic")


@verb
def hb_dirichlet(
    frame: Frame,
    /,
    successes: Columns,
    *,
    domain: Names,
    trials: Column | None = None,
    overall: Overall | None = None,
    weight: Column | None = None,
    size: Column | None = None,
    design_effect: float | Column | None = None,
    interval: Interval = "equal_tailed",
    draws: int = 1_000,
    chains: int = 4,
    warmup: int = 400,
    seed: int | None = None,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[BayesFit]:
    """Each area's shares of several categories, which can use knowledge of the overall shares.

    Counts are multinomial with the area's shares π, shares are Dirichlet(τμ), μ is uniform and τ has the
    prior 1/(1 + τ)². With two categories this is `hb_beta_binomial`.

    Parameters
    ----------
    successes
        The counts, one column a category. Null or zero counts in all of them mark an unsampled area.
    domain
        The key columns of an area.
    trials
        The total, if the categories do not make it up. The rest is then one more category, not reported.
    overall
        What is known of the weighted means of the shares: nothing, their values in the order of
        `successes`, or a `DirichletPrior`. With one category, a number or a `BetaPrior` will do.
    weight
        Each area's weight in those means, such as its population. By default, its trials.
    size
        Each area's population. With it, the targets are the shares among those units rather than π.
    design_effect
        A number or column by which the counts are divided, to give the effective sizes of a complex design.
    interval
        Whether `lower` and `upper` are "equal_tailed" or of "highest_density".
    draws, chains, warmup, seed
        Each of the Markov chains keeps `draws` iterations after `warmup` others.
    over, level
        As in every verb.

    Returns
    -------
    One row for each area and category (`variable`), with the posterior mean (`estimate`), variance (`mse`)
    and interval, `direct`, `direct_mse` and `synthetic`. The fit has the tables "parameters" and
    "convergence".
    """
    schema = schema_of(frame)
    categories = terms(successes, schema, "successes")
    if not 1 + (trials is None) <= len(categories) <= MOST_CATEGORIES:
        raise ArgumentError(
            f"successes= takes 2 to {MOST_CATEGORIES} columns (or one with trials=), not {len(categories)}."
        )
    if not domain_and_over(domain, over, schema, ("variable",))[0]:
        raise ArgumentError("domain= must name at least one column.")
    constraint = _constraint(overall, len(categories), complete=trials is None)
    reporting = Reporting.of(level, interval, draws, seed)
    plan = Chains.of(chains, warmup, reporting)
    counted: dict[str, Column] = {
        f"successes[{index}]": item.source if isinstance(item.source, str) else item.raw
        for index, item in enumerate(categories)
    }
    others = {name: value for name, value in (("trials", trials), ("weight", weight)) if value is not None}
    layout = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed={**counted, **others, **design_effect_column(design_effect)},
        known={"size": size},
        extras=_EXTRAS,
        level=level,
    )
    method = "no constraint"
    if constraint is not None:
        method = "fixed overall shares" if constraint.size is None else "prior on the overall shares"

    def run() -> BayesFit:
        table = collect(frame)
        areas, groups = layout.read(table), Groups.of(table, layout.over)
        solved = groups.each(
            lambda index: _solve(areas.take(groups.rows[index]), list(counted), constraint, plan, reporting)
        )
        estimates, rows = groups.stack([item for item, _ in solved])
        return BayesFit("hb_dirichlet", method, layout.domain, estimates, rows, [part for _, part in solved])

    keys = {name: schema[name] for name in (*layout.over, *layout.domain)}
    return Plan(pl.Schema({**keys, "variable": pl.String(), **result_schema(_EXTRAS)}), run)


def _constraint(overall: Overall | None, count: int, complete: bool) -> Constraint | None:
    """The constraint, with a last share for the rest of the trials if the given ones leave room for it."""
    if overall is None:
        return None
    mean, size = (
        (overall.mean, overall.size) if isinstance(overall, BetaPrior | DirichletPrior) else (overall, None)
    )
    given = shares("overall", [mean] if isinstance(mean, Real) else mean)
    total = sum(given)
    if len(given) != count:
        raise ArgumentError(f"overall= has {len(given)} shares for the {count} columns of successes=.")
    if complete and total < 1 - SHARE_TOLERANCE:
        raise ArgumentError(f"The shares in overall= add up to {total:g}; without trials= they must make 1.")
    found = (*given, 1 - total) if total < 1 - SHARE_TOLERANCE else tuple(share / total for share in given)
    return Constraint(found, size)


def _solve(
    areas: Areas, options: list[str], constraint: Constraint | None, chains: Chains, reporting: Reporting
) -> tuple[pl.DataFrame, Part]:
    areas = areas.take(areas.key_order())
    counts = read_counts(areas, options, "trials" if "trials" in areas.values else None)
    names, spare = (
        [areas.layout.observed[option].name for option in options],
        counts.hits.sum(axis=0) < counts.tries * (1 - 1e-9),
    )
    rest = len(names) == 1 or bool(spare.any()) if constraint is None else len(constraint.shares) > len(names)
    if spare.any() and not rest:
        raise DataError(
            f"The shares in overall= add up to 1, but the categories do not make up the trials in "
            f"{areas.named(spare)}. Leave a share for the rest."
        )
    table = Table.of(areas, counts, rest=rest)
    found = sample_shares(table, constraint, chains)
    parameters = {
        **{f"mu_{name}": found.mu[..., k] for k, name in enumerate(names)},
        "tau": found.tau,
        **{f"overall_{name}": found.overall[..., k] for k, name in enumerate(names)},
    }
    draws = Draws(found.shares[:, :, : len(names)].swapaxes(2, 3).reshape(*found.tau.shape, -1), parameters)
    area = np.repeat(np.arange(len(areas)), len(names))
    keys = areas.keys[area].with_columns(variable=pl.Series(names * len(areas), dtype=pl.String))
    model = Shares(keys, StoredPosterior(draws), Convergence.check(draws), reporting)
    direct = counts.rates.T.ravel()
    columns = model.stored.summary(reporting)[0] | {
        "direct": direct,
        "direct_mse": direct * (1 - direct) / np.where(counts.sampled, counts.effective[1], np.nan)[area],
        "synthetic": np.tile(found.mu.mean(axis=(0, 1))[: len(names)], len(areas)),
    }
    result = keys.hstack(result_frame(columns, {UNSAMPLED: ~counts.sampled[area]}, reporting.level, _EXTRAS))
    summaries = {name: central(name, item) for name, item in parameters.items()}
    return result, Part(model, summaries, iterations=chains.warmup + chains.draws)


@dataclass(frozen=True, eq=False)
class Shares(BayesModel):
    keys: pl.DataFrame
    stored: StoredPosterior
    convergence: Convergence
    reporting: Reporting

    def posterior(self) -> StoredPosterior:
        return self.stored

    def mixing(self) -> tuple[float, float]:
        return self.convergence.worst

    def tables(self) -> dict[str, pl.DataFrame]:
        return self.convergence.tables(self.keys, self.stored.draws, self.reporting)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return self.stored.cross_error(weights, region, regions)
