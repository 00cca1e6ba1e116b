"""What `greg`, `synthetic` and `composite` share: their options and their run."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH, domain_and_over, key_names, schema_of, unused
from sae_polars.core.deferral import collect, settled
from sae_polars.core.errors import ArgumentError, DataError, listing, warn
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.model import Part
from sae_polars.core.model_matrix import covariates
from sae_polars.core.replicates import check_executor
from sae_polars.core.results import result_schema
from sae_polars.core.terms import Term, term, terms
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan
from sae_polars.indirect.assisted_model import Assisted, Estimator, Fitted
from sae_polars.indirect.domains import ROWS_TO_JUDGE, Domains, Known
from sae_polars.indirect.estimators import Classes
from sae_polars.indirect.evidence import gather_evidence
from sae_polars.indirect.regression import Regression, Source, fit_blocks
from sae_polars.survey.codes import numbered, representatives, summed
from sae_polars.survey.design import Design
from sae_polars.survey.sampling import Sampling

_VARIABLE, _OUTCOME = "variable", SCRATCH + "outcome"


def plan(
    frame: Frame,
    y: Columns,
    estimator: Estimator,
    *,
    domain: Names,
    design: Design | None,
    population: Frame,
    size: Column,
    x: Columns | None,
    ratio: Column | None,
    scale: Column | None,
    poststrata: Names | None,
    within: Names | None,
    where: Column | None,
    intercept: bool,
    over: Names | None,
    executor: Executor | None,
    classes: Names | None = None,
    by_domain: bool = False,
) -> Plan[Fit]:
    """Check the options against the schemas."""
    check_executor(executor)
    schema, written = schema_of(frame), result_schema(estimator.extras)
    sampling, outcomes = Sampling.bind(design, schema), terms(y, schema, "y")
    domains, groups = domain_and_over(domain, over, schema, written)
    if not domains or not outcomes:
        raise ArgumentError(f"{'y' if domains else 'domain'}= needs at least one column.")
    rows, outcome = frame.lazy(), outcomes[0]
    several = isinstance(y, list | tuple) or (isinstance(y, pl.Expr) and y.meta.has_multiple_outputs())
    result = {name: schema[name] for name in groups}
    if several:
        # Each outcome has its own regressions and its own nulls, so each becomes a group.
        if _VARIABLE in schema:
            raise ArgumentError(f"Several outcomes are told apart in a column {_VARIABLE!r}. Rename yours.")
        rows = pl.concat(
            rows.with_columns(item.expr.alias(_OUTCOME), pl.lit(item.name).alias(_VARIABLE))
            for item in outcomes
        )
        outcome, groups = Term(_OUTCOME, _OUTCOME, (_OUTCOME,)), (*groups, _VARIABLE)
        schema = pl.Schema({**schema, _VARIABLE: pl.String()})
        sampling = Sampling.bind(design, schema)
    if ratio is not None:
        unused("with ratio=", x=x, scale=scale, intercept=None if intercept else False)
    regression = Regression(
        outcome,
        None if where is None else term(where, schema, "where"),
        covariates(x, schema, intercept) if ratio is None else (term(ratio, schema, "ratio"),),
        intercept and ratio is None,
        None if scale is None else term(scale, schema, "scale"),
        ratio is not None,
        domains,
        key_names("within", within, schema_of(population, "population"), "population"),
        key_names("poststrata", poststrata, schema),
        by_domain,
    )
    known = Known.bind(population, regression, size, classes, groups)
    twice = [name for name in (*regression.within, *regression.poststrata, *known.classes) if name in groups]
    if twice:
        raise ArgumentError(
            f"{listing(twice)} is in over=, which already keeps its groups apart. Name it once."
        )
    regions = regression.within if all(name in schema for name in regression.within) else ()
    keys = tuple(dict.fromkeys((*groups, *domains, *regression.poststrata, *regions)))
    source = Source(rows, sampling, groups, keys, executor)
    result |= known.key_schema(population.collect_schema())
    if several:
        result[_VARIABLE] = pl.String()
    full = pl.Schema({**result, **written})
    return Plan(full, partial(_run, source, population, known, estimator, outcomes, full))


def _run(
    source: Source,
    population: Frame,
    known: Known,
    estimator: Estimator,
    outcomes: tuple[Term, ...],
    schema: pl.Schema,
) -> Fit:
    table, regression = collect(population), known.regression
    if table.is_empty():
        raise DataError("population has no rows, so there is no domain to estimate.")
    source, checks = replace(source, rows=settled(source.rows)), [*map(rules.not_infinite, outcomes)]
    cells, blocks, check = fit_blocks(
        source, regression, checks, partial(_with_regions, table, known, source)
    )
    groups = Groups.of(cells.keys[representatives(cells.group)], source.over)
    groups.each(check)
    jointly = regression.by_domain or estimator.mse != "none"
    evidence = gather_evidence(source, regression, cells, blocks, estimator.direct, jointly)
    domains = known.read(groups.stack(groups.share(table, "population"))[0], evidence, estimator.direct)
    needs_size = not estimator.direct.endswith("hajek") or estimator.weighting in ("sample_size", "squared")
    if needs_size and not (regression.by_domain and (regression.ratio or blocks.coding.constant.any())):
        _check_weights(domains, groups)
    classes = Classes.of(domains, estimator.direct_variance(domains), estimator.statistic == "total")
    if estimator.mse in ("marker", "average"):
        classes.warn_of_no_bias()
    fitted = Fitted(known, estimator, evidence, classes, domains, groups.keys)
    estimates = fitted.result(domains).select(schema.names())
    if regression.y.name == _OUTCOME:
        rank = estimates[_VARIABLE].cast(pl.Enum([item.name for item in outcomes])).to_physical().to_numpy()
        estimates = estimates[np.lexsort((rank, numbered(estimates, source.over[:-1] + regression.domain)))]
    parts = [Part(Assisted(fitted, index)) for index in range(len(groups))]
    return Fit(
        estimator.verb,
        estimator.method,
        regression.domain,
        estimates,
        Groups.of(estimates, source.over),
        parts,
    )


def _check_weights(domains: Domains, groups: Groups) -> None:
    """Warn of weights that do not count the population's units, such as those scaled to a mean of 1."""
    rows, weight, size = (
        summed(domains.group, values, len(groups)) for values in (domains.rows, domains.weight, domains.size)
    )
    off = np.flatnonzero((rows >= ROWS_TO_JUDGE) & ((weight < size / 2) | (weight > 2 * size)))
    if len(off):
        where = f" (for {listing(groups.over)} {rules.key_listing(groups.keys[off])})" if groups.over else ""
        warn(
            f"The weights of the rows with an outcome add up to {weight[off[0]]:,.6g}, but the sizes in "
            f"population to {size[off[0]]:,.6g}{where}. This estimator is wrong unless both count the same "
            "units: give the Design weights that add up to the population."
        )


def _with_regions(
    population: pl.DataFrame, known: Known, source: Source, cells: pl.DataFrame
) -> pl.DataFrame:
    """The sample's cells with their `within` columns, from the population if the frame lacks them."""
    regions = [name for name in known.regression.within if name not in cells.columns]
    if not regions:
        return cells
    keys = [*(name for name in source.over if name in population.columns), *known.regression.domain]
    pairs = population.select(*keys, *regions).unique()
    require_keys(pairs, keys, "population", f"Each domain must lie in one {listing(regions)}.")
    position = pl.Series(match_keys(cells.select(keys), pairs.select(keys), "the sample", "population"))
    # A domain that the population lacks has no region, and so serves no other domain.
    return cells.hstack(pairs.select(pl.col(regions).gather(position.replace(-1, None))))
