"""The verb `direct`."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.arguments import choice, confidence, domain_and_over, number, schema_of, unused
from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.core.population import Population
from sae_polars.core.replicates import check_executor
from sae_polars.core.terms import Term, term, terms
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.survey.design import Design, listed
from sae_polars.survey.intervals import NO_FREEDOM, Estimates, describe
from sae_polars.survey.measures import POVERTY, Survey
from sae_polars.survey.output import Domains, long_frame, long_schema, wide_columns, wide_frame
from sae_polars.survey.quantiles import estimate_quantiles
from sae_polars.survey.ratios import estimate_ratios
from sae_polars.survey.sampling import Sampling

Statistic: TypeAlias = Literal[
    "mean", "total", "ratio", "quantile", "headcount", "poverty_gap", "poverty_severity"
]

MOST_JOINT_OUTCOMES = 30


@verb
def direct(
    frame: Frame,
    /,
    y: Columns,
    *,
    domain: Names | None = None,
    design: Design | None = None,
    statistic: Statistic = "mean",
    denominator: Column | None = None,
    quantile: float | Sequence[float] | None = None,
    threshold: float | Column | None = None,
    where: Column | None = None,
    population: Frame | None = None,
    size: Column | None = None,
    covariance: bool = False,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[pl.DataFrame]:
    """Estimate each domain from its own sampled rows, with the variance that the design implies.

    Parameters
    ----------
    y
        The outcome, or a list of them, which adds the column `variable`. A Boolean gives a proportion. Text
        gives the share (or total) of each level, under `level`. A null or NaN is left out of that outcome.
    domain
        The key columns of a domain. None estimates for the whole population.
    design
        The weights, strata, clusters or replicate weights. None means a simple random sample.
    statistic
        "mean" is Σwy/Σw, "total" Σwy, and "ratio" Σwy/Σwx. "quantile" is the least value that holds that
        share of the weight, with Woodruff's interval. "headcount" is the share with y below `threshold`;
        "poverty_gap" is the mean of max(0, 1 − y/threshold), and "poverty_severity" that of its square.
    denominator
        The x of a ratio. Rows where it is null are left out.
    quantile
        The probability of a quantile, 0.5 by default. A list adds the column `quantile`.
    threshold
        The poverty line: a number, or a column. It is taken as known, without sampling error.
    where
        A Boolean that picks a sub-population. Unlike a filter, it keeps the design's count of clusters.
    population
        One row a domain. Each gets a row in the result, sampled or not.
    size
        The column of `population` that counts a domain's units (those that meet `where`, if given). A total
        is then that size times the mean.
    covariance
        True gives one row a domain, with `{y}`, `{y}_mse`, `{y}_n` and `{y}_note` for each outcome and
        `{y1}_{y2}_covariance` for each pair, as the multivariate models take them.
    over
        Columns that split the frame into separate samples, such as years, each with its own design.
    level
        The coverage of the interval: Student's on the domain's degrees of freedom, or Korn and Graubard's
        where the outcome is 0 or 1.
    executor
        Where the parts of the frame are reduced. Clusters and domains may span parts.

    Returns
    -------
    One row a domain, sorted by key: the result columns; `n` rows used, in `n_clusters` clusters (absent if
    the design has only replicate weights); `n_missing` outcomes; `degrees_of_freedom`; `deff`, the variance
    over that of `n` rows drawn at random with replacement; and `n_effective`, which is `n / deff`.
    """
    choice("statistic", statistic, Statistic)
    choice("covariance", covariance, (False, True))
    check_executor(executor)
    schema = schema_of(frame)
    outcomes = _outcomes(y, schema, statistic)
    probabilities = _probabilities(quantile, statistic)
    sampling = Sampling.bind(design, schema)
    clusters = bool(sampling.clusters or not sampling.replicates)
    if covariance:
        labels = pl.Schema()
        columns = _joint_schema(outcomes, statistic)
        unused("with covariance=True, which gives no intervals", level=None if level == 0.95 else level)
    else:
        labels = _labels(y, outcomes, quantile)
        columns = pl.Schema({**labels, **long_schema(clusters)})
    domains, groups = domain_and_over(domain, over, schema, columns)
    survey = Survey.bind(
        frame,
        sampling,
        outcomes,
        domain=domains,
        over=groups,
        where=where,
        denominator=_denominator(denominator, schema, statistic),
        poverty=_poverty(threshold, schema, statistic),
        executor=executor,
    )
    known = _population(population, size, domains, statistic)
    keys = {name: schema[name] for name in survey.keys} | dict(known[0].key_schema if known else {})
    total = statistic == "total" and size is None
    job = _Job(survey, known, total, probabilities, labels, clusters, confidence(level))
    return Plan(pl.Schema({**keys, **columns}), job.wide if covariance else job.long)


@dataclass(frozen=True, eq=False)
class _Job:
    """A checked call. `total` is false for a total of known size, which is a mean until it is scaled."""

    survey: Survey
    population: tuple[Population, Frame] | None
    total: bool
    probabilities: tuple[float, ...]
    labels: pl.Schema
    clusters: bool
    level: float

    def long(self) -> pl.DataFrame:
        survey = self.survey.settled()
        if self.probabilities:
            estimates, measures = estimate_quantiles(survey, self.probabilities, self.level)
        else:
            measures = survey.measures()
            found = estimate_ratios(survey, measures, total=self.total)
            estimates = describe(found, self.level, total=self.total)
        variables = [self.survey.outcomes[item.outcome].name for item in measures]
        labels = pl.DataFrame(
            pl.Series(name, variables if name == "variable" else [item.label for item in measures], dtype)
            for name, dtype in self.labels.items()
        )
        return long_frame(self._domains(estimates), estimates, labels, self.clusters, self.level)

    def wide(self) -> pl.DataFrame:
        survey = self.survey.settled()
        found = estimate_ratios(survey, survey.measures(), total=self.total, joint=True)
        assert found.covariance is not None
        estimates = describe(found, self.level, total=self.total)
        notes = {text: rows for text, rows in estimates.notes.items() if text != NO_FREEDOM}
        names = [item.name for item in self.survey.outcomes]
        return wide_frame(self._domains(estimates), replace(estimates, notes=notes), found.covariance, names)

    def _domains(self, estimates: Estimates) -> Domains:
        if not np.any(estimates.columns["n"] + estimates.columns["n_missing"]):
            raise DataError("No row has a positive weight and meets where=, so there is nothing to estimate.")
        sampled = Domains.sampled(estimates.cells)
        return sampled.of_population(*self.population, self.survey.over) if self.population else sampled


def _outcomes(y: Columns, schema: pl.Schema, statistic: Statistic) -> tuple[Term, ...]:
    found = terms(y, schema, "y", text=statistic in ("mean", "total"))
    if not found:
        raise ArgumentError("y= selects no column. Give at least one outcome.")
    return found


def _labels(y: Columns, outcomes: Sequence[Term], quantile: object) -> pl.Schema:
    several = isinstance(y, list | tuple) or (isinstance(y, pl.Expr) and y.meta.has_multiple_outputs())
    wanted = [
        ("variable", pl.String(), several),
        ("level", pl.String(), any(item.categorical for item in outcomes)),
        ("quantile", pl.Float64(), isinstance(quantile, list | tuple)),
    ]
    return pl.Schema({name: dtype for name, dtype, shown in wanted if shown})


def _joint_schema(outcomes: Sequence[Term], statistic: Statistic) -> pl.Schema:
    if statistic == "quantile" or any(item.categorical for item in outcomes):
        raise ArgumentError(
            "covariance=True takes neither quantiles nor text outcomes. Give each level as a Boolean outcome."
        )
    if not 2 <= len(outcomes) <= MOST_JOINT_OUTCOMES:
        raise ArgumentError(
            f"covariance=True takes 2 to {MOST_JOINT_OUTCOMES} outcomes, not {len(outcomes)}."
        )
    columns = wide_columns([item.name for item in outcomes])
    twice = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
    if twice:
        raise ArgumentError(f"The result would have {listing(twice)} twice. Give the outcomes other aliases.")
    return pl.Schema(columns)


def _probabilities(quantile: float | Sequence[float] | None, statistic: Statistic) -> tuple[float, ...]:
    if statistic != "quantile":
        unused('without statistic="quantile"', quantile=quantile)
        return ()
    found = tuple(number("quantile", item, 0, 1) for item in listed(0.5 if quantile is None else quantile))
    if not found or len(set(found)) < len(found):
        raise ArgumentError("quantile= takes one probability, or a list of different ones.")
    return found


def _denominator(denominator: Column | None, schema: pl.Schema, statistic: Statistic) -> Term | None:
    if statistic != "ratio":
        unused('without statistic="ratio"', denominator=denominator)
        return None
    if denominator is None:
        raise ArgumentError('statistic="ratio" needs denominator=.')
    return term(denominator, schema, "denominator")


def _poverty(
    threshold: float | Column | None, schema: pl.Schema, statistic: Statistic
) -> tuple[Term | float, int] | None:
    if statistic not in POVERTY:
        unused(f"with statistic={statistic!r}", threshold=threshold)
        return None
    if threshold is None:
        raise ArgumentError(f"statistic={statistic!r} needs the poverty line in threshold=.")
    if isinstance(threshold, str | pl.Expr):
        return term(threshold, schema, "threshold"), POVERTY[statistic]
    return number("threshold", threshold, 0 if POVERTY[statistic] else -np.inf), POVERTY[statistic]


def _population(
    population: Frame | None, size: Column | None, domain: Sequence[str], statistic: Statistic
) -> tuple[Population, Frame] | None:
    if statistic != "total":
        unused('without statistic="total"', size=size)
    if population is None:
        unused("without population=", size=size)
        return None
    if not domain:
        raise ArgumentError("population= is matched by key, so it needs domain=.")
    return Population.bind(population, domain, size), population
