"""The verb `fay_herriot`."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from sae_polars.area.eblup import AreaData, Eblup, Method, Shrinkage, fit_eblup
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas, AreaTable, Degenerate
from sae_polars.core.arguments import choice
from sae_polars.core.errors import BoundaryWarning, warn
from sae_polars.core.fit import Fit
from sae_polars.core.model import Likelihood, Part, Residuals, shared_cross_error
from sae_polars.core.model_matrix import Basis, Coefficients
from sae_polars.core.results import SHRINKAGE, Notes
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb


@verb
def fay_herriot(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    x: Columns | None = None,
    domain: Names | None = None,
    method: Method = "reml",
    mse: Literal["analytic"] = "analytic",
    scale: Column | None = None,
    degenerate: Degenerate = "error",
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[Fit]:
    """Shrink each area's direct estimate toward a regression on area covariates.

    The model is y = x'β + b·v + e, with Var v = σ² and Var e the given variance.

    Parameters
    ----------
    y, variance
        The direct estimate and its sampling variance. A null `y` marks an unsampled area, which is predicted.
    x
        Covariates, known for every area.
    domain
        The key columns of an area.
    method
        How σ² is estimated.
    mse
        How the error is estimated.
    scale
        The known factor b.
    degenerate
        What to do with an estimate whose variance is zero or null.
    intercept, over, level
        As in every verb.

    Returns
    -------
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` and `gamma`.
    """
    choice("method", method, Method)
    choice("mse", mse, ("analytic",))
    choice("degenerate", degenerate, Degenerate)
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed={"y": y, "variance": variance},
        known={"scale": scale},
        x=x,
        intercept=intercept,
        extras=SHRINKAGE,
        level=level,
    )
    solve = partial(_solve, method=method, degenerate=degenerate)
    return Plan(
        table.schema(frame.collect_schema()), partial(table.fit, frame, solve, Fit, "fay_herriot", method)
    )


def _solve(areas: Areas, method: Method, degenerate: Degenerate) -> tuple[AreaEstimates, Part]:
    sampled, notes = areas.direct(degenerate)
    basis, z = areas.basis(sampled)
    data = AreaData.of(z, areas.values["y"], areas.values["variance"], sampled, areas.values.get("scale"))
    fit = fit_eblup(data, method)
    if fit.at_zero:
        warn("The variance of the area effects is estimated at zero.", BoundaryWarning)
    model = FayHerriot(areas, basis, fit, degenerate)
    likelihood = Likelihood(fit.log_likelihood, len(fit.beta) + 1, int(np.count_nonzero(sampled)))
    part = Part(model, {"sigma2_v": 0.0 if fit.at_zero else fit.sigma2}, likelihood, fit.iterations)
    return _estimates(areas, fit.shrink(data), notes), part


def _estimates(areas: Areas, found: Shrinkage, notes: Notes) -> AreaEstimates:
    b = 1.0 if found.data.b is None else found.data.b
    plain = found.g1 + found.g2 + 2 * found.g3
    mse = plain - found.fit.bias * found.rest**2
    columns = {
        "estimate": b * found.estimate,
        "mse": b**2 * np.where(mse > 0, mse, plain),
        "direct": areas.values["y"],
        "direct_mse": areas.values["variance"],
        "synthetic": b * found.synthetic,
        "gamma": found.gamma,
    }
    return AreaEstimates(columns, notes)


@dataclass(frozen=True, eq=False)
class FayHerriot(AreaModel):
    basis: Basis
    fit: Eblup
    degenerate: Degenerate

    def estimate(self, areas: Areas) -> AreaEstimates:
        return _estimates(areas, *self._shrink(areas))

    def coefficients(self) -> Coefficients:
        return self.basis.coefficients(self.fit.beta, self.fit.root @ self.fit.root.T)

    def tables(self) -> dict[str, pl.DataFrame]:
        found, _ = self._shrink(self.areas)
        b = 1.0 if found.data.b is None else found.data.b
        terms = {"g1": b**2 * found.g1, "g2": b**2 * found.g2, "g3": b**2 * found.g3}
        return {"mse_terms": self.areas.keys.hstack(pl.DataFrame(terms))}

    def residuals(self) -> Residuals:
        found, _ = self._shrink(self.areas)
        leverage = np.where(found.data.sampled, found.w * found.synthetic_variance, np.nan)
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = found.residual * np.sqrt(found.w / free)
        return Residuals(residual, residual, leverage, residual**2 * leverage / (free * len(self.fit.beta)))

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        found, _ = self._shrink(self.areas)
        b = 1.0 if found.data.b is None else found.data.b
        return shared_cross_error(
            (self.fit.root.T @ found.data.z * found.rest * b).T, weights, region, regions
        )

    def _shrink(self, areas: Areas) -> tuple[Shrinkage, Notes]:
        sampled, notes = areas.direct(self.degenerate)
        z = self.basis.apply(areas.matrix(self.basis.coding))
        data = AreaData.of(z, areas.values["y"], areas.values["variance"], sampled, areas.values.get("scale"))
        return self.fit.shrink(data), notes
