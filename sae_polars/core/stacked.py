"""`over=` for an estimator that is written over `Segments`: all groups go through it in one call."""

from collections.abc import Callable

import numpy as np

from sae_polars import kernels
from sae_polars.core.area_table import AreaEstimates, Areas
from sae_polars.core.errors import SaeError, holding_warnings, warn
from sae_polars.core.groups import Groups
from sae_polars.core.model_matrix import Basis, by_column
from sae_polars.core.segments import Segments
from sae_polars.core.types import Floats, Mask

_FEWEST_GROUPS = 20
# Beyond this many products in a group's X'X, BLAS gains more than a loop over the groups costs.
_MOST_PRODUCTS = 250_000


class _UnsuitedError(Exception):
    """The groups cannot share one model matrix, or would gain nothing by it."""


def estimate_stacked(
    fit: Callable[[Areas, Segments], tuple[AreaEstimates, object]], areas: Areas, groups: Groups
) -> AreaEstimates | None:
    """An `at_once` for `AreaTable.fit`. Any error leaves the groups to be fitted singly, which names it."""
    if len(groups) < _FEWEST_GROUPS:
        return None
    segments = Segments(np.array([len(rows) for rows in groups.rows]), groups)
    try:
        with holding_warnings() as held:
            found = fit(areas.take(groups.order), segments)[0]
    except (SaeError, _UnsuitedError):
        return None
    for message, category in held:
        warn(message, category)
    place = np.empty_like(groups.order)
    place[groups.order] = np.arange(len(place))
    return AreaEstimates(
        {name: values[place] for name, values in found.columns.items()},
        {text: rows[place] for text, rows in found.notes.items()},
    )


def stacked_basis(areas: Areas, fitted: Mask, segments: Segments) -> tuple[Basis | None, Floats]:
    """Z by column, orthonormal in each segment's `fitted` rows, and the `Basis` if there is only one."""
    if len(segments) == 1:
        basis, matrix = areas.basis(fitted)
        return basis, by_column(matrix)
    coding, count = areas.coding(fitted), segments.count(fitted)
    size = len(coding.columns)
    if count.min() <= size or len(areas) * size**2 > _MOST_PRODUCTS * len(segments):
        raise _UnsuitedError
    columns, weight = by_column(areas.matrix(coding)), fitted.astype(np.float64)
    if coding.constant.any():
        centre = segments.project(columns, weight) / count[:, None] * ~coding.constant
        columns = columns - centre.T.repeat(segments.sizes, axis=1)
    # A group that lacks a level of a covariate shows here as collinear. It needs a coding of its own.
    roots = np.zeros((len(segments), size, size))
    if not kernels.segments.fill_roots(segments.inner(columns * weight, columns), roots):
        raise _UnsuitedError
    return None, segments.product(columns, roots)
