"""The verb `population_means`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH, domain_and_over, schema_of
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.population import SHARES
from sae_polars.core.reduction import ROWS, Reduction, reduce_rows
from sae_polars.core.replicates import check_executor
from sae_polars.core.terms import Term, term, terms
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.unit.domains import square_name
from sae_polars.unit.fitting import require_domain

_SIZE = SCRATCH + "size"


@verb
def population_means(
    frame: Frame,
    /,
    x: Columns | None = None,
    *,
    domain: Names,
    count: Column | None = None,
    scale: Column | None = None,
    alias: str = "N",
    over: Names | None = None,
    executor: Executor | None = None,
) -> Plan[pl.DataFrame]:
    """Reduce a census to the `population=` table of the models: each domain's size and covariate means.

    Parameters
    ----------
    x
        The covariates, written as they will be in the model. An expression's mean is stored under its
        alias, or else under its text. A categorical covariate gives a list of its levels with their shares.
    domain
        The key columns of a domain.
    count
        How many units a row stands for, if the census is a table of cells.
    scale
        The model's `scale`. The mean of its square, which a finite population's MSE needs, is stored under
        its name followed by "^2".
    alias
        The name of the size column.
    over
        Further key columns, for a model that is fitted with the same `over`.
    executor
        Workers that each reduce their own part of the frame.

    Returns
    -------
    One row a domain, sorted by key. The size is Int64, or Float64 with `count`.
    """
    schema = schema_of(frame)
    check_executor(executor)
    if not isinstance(alias, str):
        raise ArgumentError(f"alias={alias!r} must be a column name.")
    domains, groups = domain_and_over(domain, over, schema, [alias])
    require_domain(domains)
    keys = (*groups, *domains)
    # A covariate that is itself a key is its own mean.
    found = [
        item
        for item in terms(x, schema, "x", text=True)
        if not (isinstance(item.source, str) and item.name in keys)
    ]
    units = None if count is None else term(count, schema, "count")
    checks = [*(rules.present(key, schema[key]) for key in keys), *map(rules.complete, found)]
    if units is not None:
        checks.append(rules.positive(units, or_zero=True))
    if scale is not None:
        spread = term(scale, schema, "scale")
        checks.append(rules.positive(spread))
        found.append(Term(square_name(spread), spread.expr**2, spread.roots))
    names = [*keys, alias, *(item.name for item in found)]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise ArgumentError(
            f"The result would have two columns named {listing(repeated)}. Give the covariate an alias, or "
            "the size another name with alias=."
        )
    result = pl.Schema(
        {
            **{key: schema[key] for key in keys},
            alias: pl.Int64() if units is None else pl.Float64(),
            **{item.name: SHARES if item.categorical else pl.Float64() for item in found},
        }
    )
    return Plan(result, partial(_means, frame, keys, found, units, alias, checks, executor))


def _means(
    frame: Frame,
    keys: Sequence[str],
    x: Sequence[Term],
    count: Term | None,
    alias: str,
    checks: Sequence[rules.Rule],
    executor: Executor | None,
) -> pl.DataFrame:
    named = {f"{SCRATCH}x{index}": item for index, item in enumerate(x)}
    factors = {name: item.raw for name, item in named.items() if item.categorical}
    sizes = {} if count is None else {_SIZE: count.expr}
    size = pl.col(ROWS if count is None else _SIZE)
    sums = {
        name: item.expr if count is None else item.expr * count.expr
        for name, item in named.items()
        if not item.categorical
    }
    reductions = [Reduction(keys, {**sizes, **sums}), *(Reduction([*keys, name], sizes) for name in factors)]
    table, *by_level = reduce_rows(
        frame.lazy().with_columns(**factors), reductions, rules=checks, named_by=keys, executor=executor
    )
    table = table.sort(keys)
    empty = table.filter(size == 0).select(keys)
    if count is not None and empty.height:
        raise DataError(
            f"Column {count.name!r} adds up to zero in {counted(empty.height, 'domain')} "
            f"({rules.key_listing(empty)}), which leaves no mean. Remove those rows."
        )
    for name, levels in zip(factors, by_level, strict=True):
        share = pl.struct(level=pl.col(name), share=size / size.sum())
        ordered = levels.filter(size > 0).with_columns(pl.col(name).cast(pl.String)).sort(*keys, name)
        table = table.hstack(ordered.group_by(keys, maintain_order=True).agg(share.alias(name)).select(name))
    means = [
        (pl.col(name) if item.categorical else pl.col(name) / size).alias(item.name)
        for name, item in named.items()
    ]
    return table.select(*keys, size.alias(alias), *means)
