"""What a fit keeps of each group, and what the publishing tools may ask of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np
import polars as pl

from sae_polars.core.errors import SaeError, holding_warnings
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.types import Floats, Ints

_NO_PREDICTION = "This fit has no model that could be applied to another table."


@dataclass(frozen=True, eq=False)
class Residuals:
    """A model's view of its own data. Arrays follow the group's rows of `estimates`, NaN where unsampled.

    `residual` and `effect` are standardised: near N(0, 1) if the model holds. `unit` holds the standardised
    residuals of unit rows (or a sample of them) for unit-level models, in any order.
    """

    residual: Floats
    effect: Floats | None = None
    leverage: Floats | None = None
    cooks_distance: Floats | None = None
    unit: Floats | None = None


class Model:
    """The fitted state of one group. Subclasses are frozen dataclasses of plain data, so that they pickle."""

    keeps_rows: ClassVar[bool] = False
    """Whether `predict` returns the new table's own rows, each equally often. If not, it is not shown the
    `over` columns."""

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        """The schema that `predict` returns for a table of this schema, whose columns it checks."""
        raise SaeError(_NO_PREDICTION)

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        """The verb's result for another table, with the parameters held fixed."""
        raise SaeError(_NO_PREDICTION)

    def coefficients(self) -> Coefficients | None:
        """The regression coefficients, if the model has any."""
        return None

    def tables(self) -> Mapping[str, pl.DataFrame]:
        """Further named results, shown in `Fit.tables`."""
        return {}

    def residuals(self) -> Residuals | None:
        """None if the model has no residuals."""
        return None

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats | None:
        """For each region, Σ wᵢwⱼ Cov(errorᵢ, errorⱼ) over its pairs of distinct rows i ≠ j.

        Arrays follow the group's rows of `estimates`; rows with region -1 take no part. Adding Σ wᵢ² mseᵢ
        gives the MSE of the region's weighted sum. None if the model cannot tell.
        """
        return None


@dataclass(frozen=True)
class Likelihood:
    """The full log-likelihood at the estimates, so that AIC compares covariates under REML too."""

    value: float
    parameters: int
    observations: int


@dataclass(frozen=True, eq=False)
class Part:
    """One group's fit."""

    model: Model
    parameters: Mapping[str, float] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    iterations: int = 0


class PartsOnDemand(Sequence[Part]):
    """The parts of a fit whose estimates and warnings were found another way. Each is fitted at first use."""

    def __init__(self, solve: Callable[[int], Part], count: int) -> None:
        self._solve, self._count = cache(solve), count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        with holding_warnings():
            return self._solve(range(self._count)[index])


def shared_cross_error(shared: Floats, weights: Floats, region: Ints, regions: int) -> Floats:
    """`Model.cross_error` where Cov(errorᵢ, errorⱼ) is the product of rows i and j of `shared`."""
    inside = region >= 0
    weighted, region = shared[inside] * weights[inside, None], region[inside]
    total = -np.bincount(region, np.einsum("ij,ij->i", weighted, weighted), regions)
    for column in weighted.T:
        total += np.bincount(region, column, regions) ** 2
    return np.asarray(total, np.float64)
