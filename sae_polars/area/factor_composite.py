"""The verb `factor_composite`."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.area.correlated.outcomes import (
    VARIABLE,
    Covariances,
    Direct,
    OutcomeModel,
    Outcomes,
    OutcomeTable,
)
from sae_polars.area.factor_model import (
    FLOOR,
    FixedFactors,
    Prediction,
    RandomFactors,
    fit_fixed_factors,
    fit_random_factors,
    precision,
)
from sae_polars.core.area_table import AreaEstimates
from sae_polars.core.arguments import choice, whole_number
from sae_polars.core.errors import ArgumentError, BoundaryWarning, DataError, listing, warn
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part, Residuals, shared_cross_error
from sae_polars.core.types import Columns, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb

FactorMethod: TypeAlias = Literal["reml", "deville"]

MOST_OUTCOMES = 50
_EXTRAS = ("direct", "direct_mse", "synthetic", "variance_ratio")
_NO_VARIANCE = "no MSE: the printed formula gives zero when sigma2_v is zero"


@verb
def factor_composite(
    frame: Frame,
    /,
    y: Columns,
    *,
    variance: Columns,
    covariance: Covariances | None = None,
    domain: Names | None = None,
    factors: int = 2,
    method: FactorMethod = "reml",
    degenerate: Literal["error", "unsampled"] = "error",
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[Fit]:
    """Shrink several related outcomes toward a few common factors. No covariates are needed.

    Parameters
    ----------
    y, variance
        The direct estimates of up to 50 outcomes, and their sampling variances in the same order.
    covariance
        Sampling covariances by pair of outcomes, as in `{("y1", "y2"): "c12"}`. Absent pairs are zero.
    domain
        The key columns of an area.
    factors
        The dimension of the subspace.
    method
        "reml" allows for the estimated subspace in σ² and in the MSE. "deville" is the algorithm as printed;
        its variance does not, and its intervals are far too narrow.
    degenerate
        An estimate whose variance is zero or null is an "error" or is "unsampled".
    over
        Columns whose groups are fitted separately.
    level
        The coverage of the interval.

    Returns
    -------
    Each input row once for each outcome (`variable`), with the result columns, `direct`, `direct_mse`, the
    smoothed value `synthetic`, and `variance_ratio` = mse / direct_mse. The fit has the parameter
    `sigma2_v` and the table "loadings".

    References
    ----------
    Attal-Toubert and Sautory, "Amélioration de la précision d'estimateurs sur petits domaines à l'aide d'un
    modèle à effets fixes", INSEE.
    """
    choice("method", method, FactorMethod)
    choice("degenerate", degenerate, ("error", "unsampled"))
    table = OutcomeTable.bind(
        frame,
        y,
        variance=variance,
        covariance=covariance,
        domain=domain,
        over=over,
        extras=_EXTRAS,
        level=level,
    )
    count, factors = len(table.names), whole_number("factors", factors)
    if not factors < count <= MOST_OUTCOMES:
        raise ArgumentError(
            f"y= has {count} outcomes; it needs more than factors={factors}, and at most {MOST_OUTCOMES}."
        )
    solve = partial(_solve, factors=factors, method=method, degenerate=degenerate)
    return Plan(
        table.schema(frame.collect_schema()),
        partial(table.fit, frame, solve, Fit, "factor_composite", method),
    )


def _solve(
    outcomes: Outcomes, factors: int, method: FactorMethod, degenerate: Literal["error", "unsampled"]
) -> tuple[AreaEstimates, Part]:
    direct, names = outcomes.direct(degenerate), np.array(outcomes.layout.names)
    scarce = direct.sampled.sum(axis=0) < factors + 3
    if scarce.any():
        raise DataError(
            f"{listing(names[scarce].tolist())} is sampled in fewer than {factors + 3} areas, too few for "
            f"factors={factors}. Use fewer factors."
        )
    origin = direct.y.mean(axis=0, where=direct.sampled)
    spread = direct.y.std(axis=0, ddof=1, where=direct.sampled)
    constant = spread <= 1e-14 * np.abs(origin)
    if constant.any():
        raise DataError(f"{listing(names[constant].tolist())} is the same in every area. Drop it from y=.")
    scaled = _standardised(outcomes, direct, origin, spread, complete=method == "deville")
    fit = (
        fit_random_factors(scaled, factors)
        if method == "reml"
        else fit_fixed_factors(scaled, factors, spread)
    )
    if method == "deville":
        warn("method='deville' takes the subspace as known, so its MSE is too small. Do not publish it.")
    if fit.sigma2 <= FLOOR:
        warn(
            "The variance about the factors is estimated at zero: the estimates are the smoothed values.",
            BoundaryWarning,
        )
    if not fit.loadings[:, -1].any():
        warn(f"The data support fewer than factors={factors}: the last has no loadings.", BoundaryWarning)
    model = FactorComposite(outcomes, degenerate, origin, spread, fit)
    parameters = {"sigma2_v": fit.sigma2 if fit.sigma2 > FLOOR else 0.0}
    return model.estimate(outcomes), Part(model, parameters, iterations=fit.iterations)


def _standardised(
    outcomes: Outcomes, direct: Direct, origin: Floats, spread: Floats, complete: bool
) -> Direct:
    partly = np.asarray(direct.sampled.any(axis=1) & ~direct.sampled.all(axis=1))
    if complete and partly.any():
        raise DataError(
            f"Only some outcomes are sampled in {outcomes.areas[0].named(partly)}. method='deville' needs "
            "all or none; use method='reml'."
        )
    y = np.where(direct.sampled, (direct.y - origin) / spread, 0.0)
    return Direct(y, direct.covariance / np.outer(spread, spread), direct.sampled, direct.notes)


@dataclass(frozen=True, eq=False)
class FactorComposite(OutcomeModel):
    """A fit on outcomes less their `origin`, over their `spread` between areas (the root of Γ)."""

    degenerate: Literal["error", "unsampled"]
    origin: Floats
    spread: Floats
    fit: RandomFactors | FixedFactors

    def estimate(self, outcomes: Outcomes) -> AreaEstimates:
        direct, found = self._predict(outcomes)
        certain = direct.sampled & (isinstance(self.fit, FixedFactors) and self.fit.sigma2 <= FLOOR)
        mse, variance = np.where(certain, np.nan, found.mse * self.spread**2), outcomes.given("variance")
        columns = {
            "estimate": self.origin + self.spread * found.estimate,
            "mse": mse,
            "direct": outcomes.given("y"),
            "direct_mse": variance,
            "synthetic": self.origin + self.spread * found.smoothed,
            "variance_ratio": mse / np.where(direct.sampled, variance, np.nan),
        }
        flat = {name: values.ravel() for name, values in columns.items()}
        return AreaEstimates(flat, {**direct.notes, _NO_VARIANCE: certain.ravel()})

    def tables(self) -> dict[str, pl.DataFrame]:
        columns = {
            VARIABLE: self.outcomes.layout.names,
            "mean": self.origin + self.spread * self.fit.centre,
            **{f"factor_{index}": self.spread * axis for index, axis in enumerate(self.fit.loadings.T, 1)},
            "synthetic_se": self.spread * np.sqrt(self.fit.sigma2),
        }
        return {"loadings": pl.DataFrame(columns)}

    def residuals(self) -> Residuals:
        direct, _ = self._predict(self.outcomes)
        w, _ = precision(
            self.fit.loadings @ self.fit.loadings.T + self.fit.sigma2 * np.eye(len(self.spread)), direct
        )
        pull = np.einsum("rjk,rk->rj", w, direct.y - self.fit.centre)
        return Residuals((pull / np.sqrt(np.where(direct.sampled, np.einsum("rjj->rj", w), np.nan))).ravel())

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        _, found = self._predict(self.outcomes)
        scaled, place = (
            weights.reshape(found.estimate.shape) * self.spread,
            region.reshape(found.estimate.shape),
        )
        together = (place[:, :, None] == place[:, None, :]) & ~np.eye(len(self.spread), dtype=bool)
        within = (
            scaled * np.einsum("rjk,rk->rj", found.own * together, np.where(place >= 0, scaled, 0.0))
        ).ravel()
        shared = found.shared.reshape(len(region), found.shared.shape[2])
        total = shared_cross_error(shared, scaled.ravel(), region, regions)
        return total + np.bincount(region[region >= 0], within[region >= 0], regions)

    def _predict(self, outcomes: Outcomes) -> tuple[Direct, Prediction]:
        complete = isinstance(self.fit, FixedFactors)
        direct = _standardised(outcomes, outcomes.direct(self.degenerate), self.origin, self.spread, complete)
        return direct, self.fit.predict(direct)
