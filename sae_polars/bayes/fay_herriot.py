"""The verb `hb_fay_herriot`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from sae_polars.area.eblup import AreaData
from sae_polars.area.transforms import Transform, TransformName
from sae_polars.bayes.linear import Hyperposterior, LinearData, LinearPosterior, require_proper
from sae_polars.bayes.posterior import BayesFit, BayesModel, Interval, Reporting
from sae_polars.bayes.priors import Prior, VariancePrior, prior_name
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas, AreaTable, Degenerate
from sae_polars.core.arguments import choice, unused
from sae_polars.core.errors import DataError
from sae_polars.core.model import Part, Residuals
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.results import SHRINKAGE, UNSAMPLED, Notes
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb


@verb
def hb_fay_herriot(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    x: Columns | None = None,
    domain: Names | None = None,
    prior: Prior = "flat",
    scale: Column | None = None,
    transform: TransformName | None = None,
    n: Column | None = None,
    degenerate: Degenerate = "error",
    interval: Interval = "equal_tailed",
    draws: int = 4_000,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[BayesFit]:
    """The Fay-Herriot model with the uncertainty of its variance integrated out.

    The model is y = x'β + b·v + e, with Var v = σ², Var e the given variance and a flat prior on β. The
    posterior is found by quadrature over σ², so it has no chains and no Monte Carlo error.

    Parameters
    ----------
    y, variance
        The direct estimate and its sampling variance. A null `y` marks an unsampled area, which is predicted.
    x
        Covariates, known for every area.
    domain
        The key columns of an area.
    prior
        The prior of σ²: "flat", `InverseGammaPrior` or `HalfCauchyPrior`. "inverse_gamma" (shape 0.001, scale
        0.001·v) and "half_cauchy" (scale √v) take v from the median sampling variance.
    scale
        The known factor b.
    transform
        Fit on the "log", "logit" or "arcsine" scale. Results are those of the posterior on the original one.
    n
        Under "arcsine", the effective sample size: the variance is then 1/(4n), and `y` may be 0 or 1.
    degenerate
        What to do with an estimate whose variance is zero or null: "error", "unsampled" or "exact".
    interval
        Whether `lower` and `upper` are "equal_tailed" or of "highest_density".
    draws, seed
        How many joint draws the fit's `draws` and `to_arviz` make, and from which seed.
    intercept, over, level
        As in every verb.

    Returns
    -------
    The input's rows with the posterior mean (`estimate`), variance (`mse`) and interval, `direct`,
    `direct_mse`, `synthetic` and `gamma`. The fit has the table "parameters".
    """
    method = f"{prior_name(prior)} prior"
    choice("degenerate", degenerate, Degenerate)
    if transform is not None:
        choice("transform", transform, TransformName)
    if transform != "arcsine":
        unused("without transform='arcsine'", n=n)
    if n is not None:
        unused(
            "with n=, which gives the variance",
            variance=None if isinstance(variance, str) and variance == "mse" else variance,
            degenerate=None if degenerate == "error" else degenerate,
        )
    reporting = Reporting.of(level, interval, draws, seed)
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed={"y": y, "variance": variance} if n is None else {"y": y, "n": n},
        known={"scale": scale},
        x=x,
        intercept=intercept,
        extras=SHRINKAGE,
        level=level,
    )
    reading = _Reading(None if transform is None else Transform(transform), degenerate)
    solve = partial(_solve, reading=reading, prior=prior, reporting=reporting)
    return Plan(
        table.schema(frame.collect_schema()),
        partial(table.fit, frame, solve, BayesFit, "hb_fay_herriot", method),
    )


@dataclass(frozen=True)
class _Reading:
    """How the survey's numbers become the model's."""

    transform: Transform | None
    degenerate: Degenerate

    def direct(self, areas: Areas) -> tuple[Floats, Floats, Mask, Notes]:
        """The estimates and variances on the model's scale, which areas have them, and the others' notes."""
        y = areas.values["y"]
        if self.transform is not None and "n" in areas.values:
            n, sampled = areas.values["n"], ~np.isnan(y)
            if not (n[sampled] > 0).all():
                raise DataError(
                    f"Sample size {areas.layout.observed['n'].name!r} is null, zero or negative in "
                    f"{areas.named(sampled & ~(n > 0))} with an estimate. Correct it."
                )
            self.transform.check(areas, sampled, ends=True)
            return (
                self.transform.forward(y, n)[0],
                0.25 / np.where(sampled, n, 1),
                sampled,
                {UNSAMPLED: ~sampled},
            )
        sampled, notes = areas.direct(self.degenerate)
        if self.transform is None:
            return y, areas.values["variance"], sampled, notes
        self.transform.check(areas, sampled)
        return *self.transform.forward(y, areas.values["variance"]), sampled, notes


def _solve(areas: Areas, reading: _Reading, prior: Prior, reporting: Reporting) -> tuple[AreaEstimates, Part]:
    y, psi, sampled, _ = reading.direct(areas)
    basis, z = areas.basis(sampled)
    scaled = AreaData.of(z, y, psi, sampled, areas.values.get("scale"))
    y, psi = scaled.y[sampled], scaled.psi[sampled]
    data = LinearData(np.ascontiguousarray(scaled.z[:, sampled]), y, psi, len(y))
    spread = float(np.var(y - np.linalg.lstsq(data.z.T, y)[0] @ data.z))
    unit = float(np.median(psi[psi > 0])) if psi.any() else spread
    density = VariancePrior.of(prior, unit)
    require_proper(density, len(y), len(data.z))
    if not density.wall and not psi.all():
        _require_misfit(data.z[:, psi == 0].T, y[psi == 0], density)
    hyper = Hyperposterior.fit(data, basis, density, np.log([max(spread, unit)]))
    model = HierarchicalFayHerriot(areas, hyper, reading, reporting)
    return model.estimate(areas), Part(model, hyper.parameters())


def _require_misfit(z: Floats, y: Floats, prior: VariancePrior) -> None:
    """Refuse exact areas that lie on the regression, and so make the likelihood infinite at σ² = 0."""
    beta, _, rank, _ = np.linalg.lstsq(z, y)
    if len(y) - rank >= 2 * prior.power and np.abs(y - z @ beta).max() <= 1e-12 * np.abs(y).max():
        raise DataError(
            f"The posterior is improper: the covariates fit all {len(y):,} exact areas without error. "
            "Use sae.InverseGammaPrior, or degenerate='unsampled'."
        )


@dataclass(frozen=True, eq=False)
class HierarchicalFayHerriot(AreaModel, BayesModel):
    hyper: Hyperposterior
    reading: _Reading
    reporting: Reporting

    def estimate(self, areas: Areas) -> AreaEstimates:
        posterior, notes = self._posterior(areas)
        columns, more = posterior.summary(self.reporting)
        synthetic, transform, y = (
            self.hyper.beta @ posterior.target,
            self.reading.transform,
            areas.values["y"],
        )
        columns |= {
            "direct": y,
            "direct_mse": areas.values["variance"]
            if "variance" in areas.values
            else y * (1 - y) * 4 * posterior.psi * posterior.effect**2,
            "synthetic": synthetic if transform is None else transform.inverse(synthetic),
            "gamma": posterior.gamma,
        }
        return AreaEstimates(columns, {**notes, **more})

    def posterior(self) -> LinearPosterior:
        return self._posterior(self.areas)[0]

    def coefficients(self) -> Coefficients:
        return self.hyper.coefficients()

    def tables(self) -> dict[str, pl.DataFrame]:
        return {"parameters": self.hyper.table(self.reporting)}

    def residuals(self) -> Residuals:
        return self.posterior().residuals()

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return self.posterior().cross_error(weights, region, regions)

    def _posterior(self, areas: Areas) -> tuple[LinearPosterior, Notes]:
        y, psi, sampled, notes = self.reading.direct(areas)
        basis, zero = self.hyper.basis, np.zeros(len(areas))
        data = AreaData.of(
            basis.apply(areas.matrix(basis.coding)), y, psi, sampled, areas.values.get("scale")
        )
        b = zero + 1 if data.b is None else data.b
        transform = self.reading.transform
        return LinearPosterior(
            self.hyper, data.z, data.y, data.psi, zero, b * data.z, b, zero, transform
        ), notes
