"""Sampling errors that are correlated between areas, as when clusters cross their borders."""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy

from sae_polars.area.eblup import AreaData
from sae_polars.core import rules
from sae_polars.core.area_table import Areas
from sae_polars.core.arguments import require, schema_of
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.keys import match_keys
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Floats, Frame, Ints

LARGEST_BLOCK = 4_000
_NAME = "covariance"


def check_covariance(covariance: Frame, domain: tuple[str, ...]) -> None:
    """The checks of `covariance=` that need no data."""
    schema = schema_of(covariance, _NAME)
    require(schema, ["from", "to"], _NAME, _NAME)
    term(_NAME, schema, _NAME, table=_NAME)
    if len(domain) != 1:
        raise ArgumentError(
            "covariance= needs domain= to name one column, the key that `from` and `to` hold."
        )


def decorrelate(data: AreaData, areas: Areas, table: pl.DataFrame, strangers: bool = False) -> AreaData:
    """Rotate each block of linked areas onto the eigenvectors of its sampling covariance.

    Pairs with an unsampled area are skipped; so are unknown areas, if `strangers` are allowed.
    """
    first, second, covariance = _pairs(areas, table, strangers)
    used = data.sampled[first] & data.sampled[second] & (covariance != 0)
    first, second, covariance, count = first[used], second[used], covariance[used], len(areas)
    # By way of correlations, the covariances follow any transformation and scale of the variances.
    given = areas.values["variance"]
    with np.errstate(divide="ignore", invalid="ignore"):
        covariance *= np.sqrt(data.psi[first] / given[first] * data.psi[second] / given[second])
    links = scipy.sparse.csr_array((covariance, (first, second)), (count, count))
    links = links + links.T
    _, label = scipy.sparse.csgraph.connected_components(links, directed=False)
    sizes = np.bincount(label)
    if sizes.max() > LARGEST_BLOCK:
        raise DataError(
            f"covariance= links {sizes.max():,} areas into one block; the limit is {LARGEST_BLOCK:,}. "
            "Leave out the weakest links."
        )
    psi, alone = data.psi.copy(), np.flatnonzero(sizes[label] == 1)
    rows, columns, values = [alone], [alone], [np.ones(len(alone))]
    for block in np.split(np.argsort(label, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(block) > 1:
            matrix = links[block][:, block].toarray() + np.diag(data.psi[block])
            psi[block], vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0.0, neginf=0.0))
            if not np.isfinite(matrix).all() or psi[block[0]] <= 1e-12 * psi[block[-1]]:
                raise DataError(
                    f"The variances and covariances of {areas.named(label == label[block[0]])} are not "
                    "positive definite. Check that covariance= holds covariances and matches these variances."
                )
            rows.append(np.repeat(block, len(block)))
            columns.append(np.tile(block, len(block)))
            values.append(vectors.ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    rotation = scipy.sparse.csr_array(entries, (count, count))
    z = np.ascontiguousarray(data.z @ rotation)
    return replace(data, z=z, y=data.y @ rotation, psi=psi, rotation=rotation)


def _pairs(areas: Areas, table: pl.DataFrame, strangers: bool) -> tuple[Ints, Ints, Floats]:
    """Each pair once, as row numbers."""
    ends = ["from", "to"]
    checks = [
        *(rules.present(end, table.schema[end]) for end in ends),
        rules.complete(Term(_NAME, _NAME, ())),
    ]
    rules.enforce(table, checks, table=_NAME)
    first, second = (
        match_keys(table.select(end), areas.keys, _NAME, "the frame", overlap=False) for end in ends
    )
    known = (first >= 0) & (second >= 0)
    if not strangers and not known.all():
        unknown = sorted({*table["from"].filter(first < 0), *table["to"].filter(second < 0)}, key=str)
        raise DataError(
            f"covariance= names {counted(len(unknown), 'area')} that the frame lacks: {listing(unknown)}. "
            "Remove those rows."
        )
    table, first, second = table.filter(known), first[known], second[known]
    if (first == second).any():
        own = listing(table["from"].filter(first == second))
        raise DataError(
            f"covariance= pairs {own} with itself. Variances belong in variance=; remove those rows."
        )
    covariance = floats(table[_NAME])
    code = np.minimum(first, second) * len(areas) + np.maximum(first, second)
    _, once, inverse = np.unique(code, return_index=True, return_inverse=True)
    differs = ~np.isclose(covariance, covariance[once][inverse], rtol=1e-9, atol=0)
    if differs.any():
        pairs = rules.key_listing(table.select(ends).filter(differs))
        raise DataError(f"covariance= gives different values for the same pair: {pairs}. Keep one.")
    return first[once], second[once], covariance[once]
