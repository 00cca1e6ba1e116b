"""What a sample says of its domains and regressions, with the design covariances: the second pass."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError, counted, listing
from sae_polars.core.model_matrix import Coding
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.indirect.regression import (
    MOST_NUMBERS,
    REREAD,
    Blocks,
    Cells,
    Regression,
    Source,
    centre_name,
    numeric_columns,
)
from sae_polars.survey.codes import compact, representatives, summed
from sae_polars.survey.linear import Linear
from sae_polars.survey.totals import Totals, reduce_totals

Direct: TypeAlias = Literal["hajek", "horvitz_thompson", "greg", "greg_hajek"]
"""A domain's total of y, or (greg) of the residuals, divided by N, or (hajek) by the sum of its weights."""

_RESIDUAL, _PIVOT = SCRATCH + "residual", SCRATCH + "pivot"


@dataclass(frozen=True, eq=False)
class SampledDomains:
    """One value a domain. `total` is that of `Direct`; `variance` is its own, taken about the domain's mean
    for the Hájek kinds; `cross` is its covariance with the coefficients of the domain's pool."""

    keys: pl.DataFrame
    pool: Ints
    rows: Floats
    missing: Floats
    clusters: Floats
    freedom: Floats
    single: Mask
    enumerated: Mask
    weight: Floats
    total: Floats
    variance: Floats
    cross: Floats | None


@dataclass(frozen=True, eq=False)
class Pools:
    """The regressions, as in `Blocks`, with the axes (pools, post-strata, …).

    `covariance` is that of all a pool's coefficients, post-stratum after post-stratum. A block is `fragile`
    if its residuals say nothing of its variance: it is fitted exactly, or lies in one cluster.
    """

    keys: pl.DataFrame
    group: Ints
    strata: pl.DataFrame
    coding: Coding
    centre: Floats
    beta: Floats
    blind: Floats
    rank: Ints
    rows: Floats
    totals: Floats
    spread: Floats
    fragile: Mask
    clusters: Floats
    covariance: Floats | None


@dataclass(frozen=True, eq=False)
class Evidence:
    """The sample, reduced. It does not depend on the population's sizes and means.

    Domain and pool keys start with the `over` columns. `binary` says, for each group, whether every outcome
    is 0 or 1.
    """

    domains: SampledDomains
    pools: Pools
    binary: Mask


def gather_evidence(
    source: Source, regression: Regression, cells: Cells, blocks: Blocks, direct: Direct, jointly: bool
) -> Evidence:
    """The coefficients get a covariance if they are needed `jointly` with the domains, or it is cheap."""
    first, groups = representatives(cells.domain), int(cells.group.max()) + 1
    present = blocks.by_cell["rows"] + blocks.by_cell["missing"] > 0
    domain_pool = _pool_of_domains(cells, present, regression)
    by_domain = {name: summed(cells.domain, sums, len(first)) for name, sums in blocks.by_cell.items()}
    weight = by_domain["w0"]
    # Sums of squares of y are taken about the group's mean, so that they do not cancel.
    pivot = _ratio(*(summed(cells.group, blocks.by_cell[name], groups) for name in ("wy", "w0")))
    pivot *= direct == "hajek"
    with_slopes = jointly or cells.shape[1] == 1
    totals = _residual_totals(source, regression, cells, blocks, direct, pivot[cells.group], with_slopes)

    total = summed(cells.domain, totals.values[:, 0], len(first))
    gradient = np.ones((len(cells.domain), 1))
    if direct.endswith("hajek"):
        gradient = np.column_stack([gradient, -_ratio(total, weight)[cells.domain]])
    own = Linear.of(totals, gradient, range(gradient.shape[1]), cells.domain)
    covariance = cross = None
    if with_slopes:
        slopes = _slopes(totals, cells, blocks, gradient.shape[1])
        covariance = slopes.covariance()
        cross = own.covariance(slopes, domain_pool)[:, 0] if jointly else None
    support = totals.support(target=cells.domain)
    columns: dict[str, NDArray[Any]] = {
        "rows": by_domain["rows"],
        "missing": by_domain["missing"],
        "clusters": support.clusters,
        "freedom": support.freedom,
        "single": support.single,
        "enumerated": support.enumerated,
        "weight": weight,
        "total": total + pivot[cells.group[first]] * weight,
        "variance": own.variance()[:, 0],
    }
    names = ("centre", "beta", "blind", "rank", "rows", "totals", "spread")
    by_block = {name: getattr(blocks, name) for name in names}
    by_block["fragile"], by_block["clusters"] = _support(totals, cells, blocks)
    by_block = {name: item.reshape(*cells.shape, *item.shape[1:]) for name, item in by_block.items()}

    heads, listed = representatives(cells.pool), by_domain["rows"] + by_domain["missing"] > 0
    domains = SampledDomains(
        _keys(cells, source.over + regression.domain, first[listed]),
        domain_pool[listed],
        cross=None if cross is None else cross[listed],
        **{name: column[listed] for name, column in columns.items()},
    )
    pools = Pools(
        _keys(cells, source.over + regression.pool, heads),
        cells.group[heads],
        _keys(cells, regression.poststrata, representatives(cells.stratum)),
        blocks.coding,
        covariance=covariance,
        **by_block,
    )
    return Evidence(domains, pools, summed(cells.group, blocks.by_cell["not_binary"], groups) == 0)


def _keys(cells: Cells, names: tuple[str, ...], rows: Ints) -> pl.DataFrame:
    return cells.keys.select(names)[rows] if names else pl.DataFrame()


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0))


def _pool_of_domains(cells: Cells, present: Mask, regression: Regression) -> Ints:
    pool = cells.pool[representatives(cells.domain)]
    pool[cells.domain[present]] = cells.pool[present]
    astray = present & (pool[cells.domain] != cells.pool)
    if astray.any():
        keys = cells.keys.select(regression.domain).filter(astray).unique().sort(regression.domain)
        raise DataError(
            f"In the frame, {listing(regression.within)} (within=) varies within "
            f"{counted(keys.height, 'domain')}: {key_listing(keys)}. A domain must lie in one region; add "
            "the region to domain=."
        )
    return pool


def _residual_totals(
    source: Source,
    regression: Regression,
    cells: Cells,
    blocks: Blocks,
    direct: Direct,
    pivot: Floats,
    with_slopes: bool,
) -> Totals:
    """Totals of the direct part's variable, of 1 for the Hájek kinds, and of the estimating functions."""
    z, values = blocks.coding.exprs(), {_PIVOT: pivot}
    for j in numeric_columns(blocks.coding):
        values[centre_name(j)] = blocks.centre[cells.block, j]
        z[j] -= pl.col(centre_name(j))
    residual = regression.y.expr
    for j, column in enumerate(z):
        values[f"{SCRATCH}beta_{j}"] = blocks.beta[cells.block, j]
        residual -= column * pl.col(f"{SCRATCH}beta_{j}")
    error = pl.col(_RESIDUAL)
    variables = [error if direct.startswith("greg") else regression.y.expr - pl.col(_PIVOT)]
    variables += [pl.lit(1.0)] * direct.endswith("hajek")
    if with_slopes:
        variables += [error if regression.ratio else error * regression.precision * column for column in z]
    totals = reduce_totals(
        source.with_cell_values(cells.keys, values).with_columns(residual.alias(_RESIDUAL)),
        source.sampling,
        [regression.where_used(item).fill_null(0.0) for item in variables],
        keys=source.keys[len(source.over) :],
        over=source.over,
        marks=[regression.used],
        keyed=regression.kept,
        executor=source.executor,
    )
    if len(totals.values) != len(cells.block):
        raise DataError(REREAD)
    return totals


def _slopes(totals: Totals, cells: Cells, blocks: Blocks, first: int) -> Linear:
    """Each pool's coefficients, linearised: the inverse cross-products times the estimating functions."""
    (pools, strata), width = cells.shape, blocks.beta.shape[1]
    count = strata * width
    if count * (2 * len(totals.cell) * width + 2 * pools * count) > 2 * MOST_NUMBERS:
        raise DataError(
            f"The covariance of {count:,} coefficients in {counted(pools, 'set')}, over {len(totals.cell):,} "
            f"cells and clusters, is past the limit of {MOST_NUMBERS * 16e-9:g} GB. Use fewer post-strata or "
            "covariates, or mse='none' where the verb has it."
        )
    gradient = np.zeros((len(cells.block), strata, width, width))
    gradient[np.arange(len(cells.block)), cells.stratum] = blocks.inverse[cells.block]
    return Linear.of(totals, gradient.reshape(-1, count, width), range(first, first + width), cells.pool)


def _support(totals: Totals, cells: Cells, blocks: Blocks) -> tuple[Mask, Floats]:
    """Which blocks are fragile, and the clusters of each (its rows, where replicates hide the clusters)."""
    present, target = compact(cells.block, len(blocks.rows))
    support = totals.support(target=target)
    fragile, clusters = np.zeros(len(blocks.rows), bool), np.zeros(len(blocks.rows))
    fragile[present] = (support.single | (support.rows <= blocks.rank[present])) & ~support.enumerated
    clusters[present] = np.where(np.isnan(support.clusters), support.rows, support.clusters)
    return fragile, clusters
