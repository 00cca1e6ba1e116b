"""The verb `hb_nested_error`."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from sae_polars.area.transforms import Transform
from sae_polars.bayes.linear import Hyperposterior, LinearData, LinearPosterior, require_proper
from sae_polars.bayes.nested_census import CENSUS_EXTRAS, CensusCells, CensusModel, LogNormalMeans
from sae_polars.bayes.posterior import BayesFit, BayesModel, Interval, Reporting
from sae_polars.bayes.priors import Prior, VariancePrior, prior_name
from sae_polars.core import rules
from sae_polars.core.arguments import choice, domain_and_over, schema_of, unused
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted
from sae_polars.core.model import Part, Residuals
from sae_polars.core.model_matrix import Coefficients, by_column, covariates
from sae_polars.core.population import Population
from sae_polars.core.replicates import check_executor
from sae_polars.core.results import SHRINKAGE, UNSAMPLED, result_frame, result_schema
from sae_polars.core.terms import Term, term
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.unit.components import Within
from sae_polars.unit.sample import Sample, Samples, UnitLayout

_EXTRAS = ("n", *SHRINKAGE)
_GEOMETRIC = "geometric mean: the arithmetic one needs census="


@verb
def hb_nested_error(
    frame: Frame,
    /,
    y: Column,
    *,
    x: Columns | None = None,
    domain: Names,
    population: Frame | None = None,
    size: Column | None = None,
    census: Frame | None = None,
    count: Column | None = None,
    prior: Prior = "flat",
    scale: Column | None = None,
    transform: Literal["log"] | None = None,
    interval: Interval = "equal_tailed",
    draws: int = 4_000,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[BayesFit]:
    """The nested error model with the uncertainty of both variances integrated out.

    The model is y = x'β + v + k·e for unit rows, with a flat prior on β and on the log of Var e. The rows are
    read once, and the posterior is found by quadrature, so it has no chains and no Monte Carlo error.

    Parameters
    ----------
    y, x
        The outcome and the covariates of the sampled units.
    domain
        The key columns of a domain.
    population
        One row a domain: the keys, and each covariate's mean under the covariate's name.
    size
        The column of `population` with each domain's number of units. With it, the target is the mean of
        those units, of which the sampled ones are known; without, it is X̄'β + v.
    census, count
        Under "log", in place of `population`: the keys and covariates of every unit, or of cells of `count`
        units. The posterior is then summarised from `draws` independent draws.
    prior
        The prior of Var v: "flat", `InverseGammaPrior` or `HalfCauchyPrior`. "inverse_gamma" (shape 0.001,
        scale 0.001·s²) and "half_cauchy" (scale s) take s² from the variance within domains.
    scale
        The known factor k. It cannot be combined with `size`.
    transform
        "log" models log y; results are on the scale of y. With `census` they are for each domain's mean.
        `population` can only give its geometric mean.
    interval
        Whether `lower` and `upper` are "equal_tailed" or of "highest_density".
    draws, seed
        How many joint draws the fit's `draws` and `to_arviz` make, and from which seed.
    intercept, over, level, executor
        As in every verb.

    Returns
    -------
    One row for each domain of `population`, with the posterior mean (`estimate`), variance (`mse`) and
    interval, `n`, `direct` (the survey regression estimate), `direct_mse`, `synthetic` and `gamma`; from a
    `census`, only `n`. The fit has the table "parameters".
    """
    method = f"{prior_name(prior)} prior"
    reporting = Reporting.of(level, interval, draws, seed)
    check_executor(executor)
    if transform is not None:
        choice("transform", transform, ("log",))
    if census is None:
        unused("without census=", count=count)
    elif transform is None:
        raise ArgumentError(
            "census= serves transform='log'. Pass population_means of it as population= instead."
        )
    else:
        unused("with census=", population=population, size=size)
        if scale is not None:
            raise ArgumentError("census= cannot be combined with scale=.")
    if size is not None and scale is not None:
        raise ArgumentError("size= cannot be combined with scale=: the unsampled units' scales are unknown.")
    schema = schema_of(frame)
    domains, groups = domain_and_over(domain, over, schema, result_schema(_EXTRAS))
    if not domains:
        raise ArgumentError("domain= must name at least one column.")
    outcome, terms = term(y, schema, "y"), covariates(x, schema, intercept)
    modelled = outcome if transform is None else _logarithm(outcome)
    factor = None if scale is None else term(scale, schema, "scale")
    layout = UnitLayout(groups, domains, (modelled,), terms, intercept, factor)
    target: _Target | CensusCells
    if census is not None:
        side, target = census, CensusCells.bind(census, groups, domains, terms, count)
        keys, extras = target.key_schema(census.collect_schema()), tuple(CENSUS_EXTRAS)
    elif population is not None:
        known = Population.bind(population, domains, size, terms)
        side, target = population, _Target(known, None if transform is None else Transform(transform))
        keys, extras = known.key_schema, tuple(_EXTRAS)
    else:
        raise ArgumentError("Give population=, with each domain's covariate means, or census=.")

    def run() -> BayesFit:
        samples = _read(layout, frame, executor, None if transform is None else outcome)
        if isinstance(target, CensusCells):
            tables = samples.groups.share(target.read(side, executor), "census")
        else:
            tables = samples.groups.share(collect(side), "population")
        solved = samples.groups.each(
            lambda index: _solve(samples[index], tables[index], target, prior, reporting)
        )
        estimates, rows = samples.groups.stack([item for item, _ in solved])
        return BayesFit("hb_nested_error", method, domains, estimates, rows, [part for _, part in solved])

    return Plan(pl.Schema({**{name: schema[name] for name in groups}, **keys, **result_schema(extras)}), run)


def _logarithm(outcome: Term) -> Term:
    """log y, infinite rather than missing where y is negative, so that the pass over the rows refuses it."""
    return replace(outcome, source=outcome.expr.clip(lower_bound=0.0).log())


def _read(layout: UnitLayout, frame: Frame, executor: Executor | None, logged: Term | None) -> Samples:
    try:
        return layout.read(frame, executor)
    except DataError:
        if logged is not None:
            remedy = "transform='log' needs values above 0. Shift them: y=pl.col(...) + constant."
            broken = (logged.expr <= 0).fill_null(False)
            rules.enforce(frame, [rules.Rule(broken, logged.name, "zero or negative", remedy)], layout.keys)
        raise


@dataclass(frozen=True, eq=False)
class _Target:
    """What is estimated for each row of a population table."""

    population: Population
    transform: Transform | None


def _solve(
    sample: Sample, table: pl.DataFrame, target: _Target | CensusCells, prior: Prior, reporting: Reporting
) -> tuple[pl.DataFrame, Part]:
    hyper = _hyperposterior(sample, prior)
    if isinstance(target, CensusCells):
        means = LogNormalMeans(hyper, target, sample.keys, sample.count, reporting)
        result, stored = means.result(table, quiet=False)
        return result, Part(CensusModel(means, stored, reporting), hyper.parameters())
    table = target.population.read(table)
    model = HierarchicalNestedError(hyper, target, sample.keys, sample.count, table, reporting)
    return model.result(table, quiet=False), Part(model, hyper.parameters())


def _hyperposterior(sample: Sample, prior: Prior) -> Hyperposterior:
    moments, p = sample.model, len(sample.basis.centre)
    within = Within.of(moments, sample.rows)
    squares, areas = within.squares(moments.within), len(moments.total)
    if squares <= 1e-13 * moments.within[-1, -1]:
        raise DataError(
            "The posterior is improper: within domains, the covariates fit the outcome exactly. "
            "Look for a covariate that was computed from it, or an outcome that describes a whole domain."
        )
    # A few made-up rows without an area effect have the same cross-products as the rows within areas.
    z = np.hstack([moments.means[:p], within.root, np.zeros((p, 1))])
    y = np.concatenate([moments.means[p], within.inverse @ moments.within[:p, p], [math.sqrt(squares)]])
    psi = np.concatenate([1 / moments.total, np.ones(len(y) - areas)])
    data = LinearData(np.ascontiguousarray(z), y, psi, areas, sample.rows - p)
    unit = squares / within.freedom
    density = VariancePrior.of(prior, unit * sample.rows / float(moments.total.sum()))
    require_proper(density, areas, areas - within.between)
    start = np.log([sample.rows / moments.total.sum(), unit])
    return Hyperposterior.fit(data, sample.basis, density, start)


@dataclass(frozen=True, eq=False)
class HierarchicalNestedError(BayesModel):
    """`keys` and `count` describe the sampled domains; `table` is the fitted population table."""

    hyper: Hyperposterior
    target: _Target
    keys: pl.DataFrame
    count: Floats
    table: pl.DataFrame
    reporting: Reporting

    def result(self, table: pl.DataFrame, quiet: bool) -> pl.DataFrame:
        population, transform = self.target.population, self.target.transform
        position = population.locate(table, self.keys, quiet=quiet)
        posterior, sampled = self._posterior(table, position), position >= 0
        columns, notes = posterior.summary(self.reporting)
        share = 1 - posterior.effect
        synthetic = self.hyper.beta @ (posterior.target + share * posterior.z)
        direct = np.where(sampled, synthetic + posterior.y - self.hyper.beta @ posterior.z, np.nan)
        spread = (
            np.where(sampled, posterior.psi, np.nan) * posterior.effect * self.hyper.parameters()["sigma2_e"]
        )
        if transform is not None:
            spread = spread * transform.slope(direct) ** 2
            direct, synthetic = transform.inverse(direct), transform.inverse(synthetic)
        columns |= {
            "n": np.where(sampled, self.count[position], 0.0),
            "direct": direct,
            "direct_mse": np.where(np.isinf(spread), np.nan, spread),
            "synthetic": synthetic,
            "gamma": np.minimum(share + posterior.effect * posterior.gamma, 1.0),
        }
        notes = {UNSAMPLED: ~sampled, _GEOMETRIC: np.full(len(sampled), transform is not None), **notes}
        return table.select(population.domain).hstack(
            result_frame(columns, notes, self.reporting.level, _EXTRAS)
        )

    def posterior(self) -> LinearPosterior:
        return self._posterior(self.table, self.target.population.locate(self.table, self.keys, quiet=True))

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        known, terms = self.target.population, self.hyper.basis.coding.terms
        if known.size is not None:
            known.size.require_in(schema, "size", "the new table")
        keys = Population.bind(pl.LazyFrame(schema=schema), known.domain, None, terms).key_schema
        return pl.Schema({**keys, **result_schema(_EXTRAS)})

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        return self.result(self.target.population.read(new), quiet=True)

    def coefficients(self) -> Coefficients:
        return self.hyper.coefficients()

    def tables(self) -> dict[str, pl.DataFrame]:
        return {"parameters": self.hyper.table(self.reporting)}

    def residuals(self) -> Residuals:
        return self.posterior().residuals()

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return self.posterior().cross_error(weights, region, regions)

    def _posterior(self, table: pl.DataFrame, position: Ints) -> LinearPosterior:
        population, basis, data = self.target.population, self.hyper.basis, self.hyper.data
        means = by_column(basis.apply(population.means(table, basis.coding)))
        sampled, sizes = position >= 0, population.sizes(table)
        z, y = data.z[:, position] * sampled, data.y[position] * sampled
        share, extra = np.zeros((2, len(position)))
        if sizes is not None:
            share = self.count[position] * sampled / sizes
            if (share > 1).any():
                keys = table.select(population.domain).filter(share > 1)
                raise DataError(
                    f"The size in population is below the number of sampled rows in "
                    f"{counted(keys.height, 'domain')}: {rules.key_listing(keys)}. Correct it."
                )
            extra = (1 - share) / sizes
        # A domain that was sampled whole is known, whatever rounding its covariates' means have had.
        target = (means - share * z) * (share < 1)
        psi = np.where(sampled, data.psi[position], np.inf)
        return LinearPosterior(
            self.hyper, z, y, psi, share * y, target, 1 - share, extra, self.target.transform
        )
