"""The quick way through `fay_herriot(over=...)` with many groups: one kernel call and no loop in Python.

It serves the common options. Anything else, and any bad input, goes group by group, where errors are named.
"""

import numpy as np

from sae_polars import kernels
from sae_polars.area.eblup import KERNEL_CODE, AreaData, Shrinkage
from sae_polars.area.eblup_mse import second_order
from sae_polars.area.fay_herriot_model import AT_ZERO, Options, publish
from sae_polars.core.area_table import AreaEstimates, Areas
from sae_polars.core.errors import BoundaryWarning, DataError
from sae_polars.core.groups import Groups
from sae_polars.core.model_matrix import Coding
from sae_polars.core.types import Floats

_FEWEST_GROUPS = 50


def estimate_all_groups(areas: Areas, groups: Groups, options: Options) -> AreaEstimates | None:
    """The estimates of every group, or None if they must be fitted one by one."""
    layout = areas.layout
    if (
        len(groups) < _FEWEST_GROUPS
        or options.method not in KERNEL_CODE
        or (options.mse, options.degenerate, options.select) != ("analytic", "error", None)
        or layout.known
        or any(item.categorical for item in layout.x)
    ):
        return None
    try:
        sampled, notes = options.usable(areas)
    except DataError:
        return None
    matrix = areas.matrix(Coding(layout.x, {}, layout.intercept))
    data, found = AreaData.of(matrix, *options.observed(areas, sampled), sampled), np.empty((5, len(areas)))
    ends, method = np.cumsum([len(rows) for rows in groups.rows]), KERNEL_CODE[options.method]
    if not kernels.many_fits.fit_groups(
        data.z, data.y, data.psi, groups.order, ends, layout.intercept, method, found
    ):
        return None
    at_zero = np.flatnonzero(found[0, groups.order[ends - 1]] == 0).tolist()
    if at_zero:
        groups.warn(at_zero, AT_ZERO, BoundaryWarning)
    shrinkage = _AllGroups(data, found)
    return publish(areas, options, shrinkage, second_order(shrinkage), notes)


class _AllGroups(Shrinkage):
    """Every area with the parameters of its own group."""

    def __init__(self, data: AreaData, found: Floats) -> None:
        self._blend(data, found[0], found[1], found[2], found[3])
        self._synthetic_variance: Floats = found[4]

    @property
    def synthetic_variance(self) -> Floats:
        return self._synthetic_variance

    @property
    def g2(self) -> Floats:
        return self.rest**2 * self._synthetic_variance
