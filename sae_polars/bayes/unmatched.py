"""The verb `hb_unmatched`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import polars as pl
import scipy

from sae_polars.bayes.chains import (
    Chains,
    Convergence,
    StoredPosterior,
    fingerprint,
    fitted_rows,
    run_chains,
    with_fitted_rows,
)
from sae_polars.bayes.linear import named_coefficients
from sae_polars.bayes.posterior import BayesFit, BayesModel, Draws, Interval, Reporting, require_room
from sae_polars.bayes.priors import Prior, VariancePrior, prior_name
from sae_polars.bayes.unmatched_sampler import Link, LinkName, UnmatchedSampler
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas, AreaTable
from sae_polars.core.arguments import choice, unused
from sae_polars.core.errors import ArgumentError, BoundaryWarning, DataError, warn
from sae_polars.core.model import Part, Residuals
from sae_polars.core.model_matrix import Basis, Coefficients
from sae_polars.core.replicates import stream
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb

_EXTRAS = ("direct", "direct_mse", "synthetic")
_IMPOSSIBLE = 6.0
ON_THE_PRIOR = "the data cannot rule out the end of the range: the result rests on the prior"


@verb
def hb_unmatched(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    x: Columns | None = None,
    domain: Names | None = None,
    link: LinkName = "log",
    count: Column | None = None,
    prior: Prior = "half_cauchy",
    degenerate: Literal["error", "unsampled"] = "error",
    interval: Interval = "equal_tailed",
    draws: int = 1_000,
    chains: int = 4,
    warmup: int = 400,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[BayesFit]:
    """You and Rao's unmatched model: direct estimates are normal as they stand, and a link is regressed.

    The model is y ~ N(θ, variance) and g(θ) ~ N(x'β, σ²). Unlike a transformed Fay-Herriot model it does not
    take g(y) to be unbiased, and `y` may be zero or negative.

    Parameters
    ----------
    y, variance
        The direct estimate and its sampling variance. A null `y` marks an unsampled area, which is predicted.
    x
        Covariates, known for every area. Their coefficients have a wide normal prior.
    domain
        The key columns of an area.
    link
        g: "log", "logit", or "undercount", which is log[θ/(θ + count)].
    count
        For "undercount", the census count; `y` then estimates the number that the census missed.
    prior
        The prior of σ²: `HalfCauchyPrior` or `InverseGammaPrior`. "half_cauchy" has scale 1, and
        "inverse_gamma" shape and scale 0.001. A flat prior would make the posterior improper.
    degenerate
        What to do with an estimate whose variance is zero or null: "error" or "unsampled".
    interval
        Whether `lower` and `upper` are "equal_tailed" or of "highest_density".
    draws, chains, warmup, seed
        Each of the Markov chains keeps `draws` iterations after `warmup` others.
    intercept, over, level
        As in every verb.

    Returns
    -------
    The input's rows with the posterior mean (`estimate`), variance (`mse`) and interval, `direct`,
    `direct_mse` and `synthetic`. The fit has the tables "parameters" and "convergence".
    """
    choice("link", link, LinkName)
    choice("degenerate", degenerate, ("error", "unsampled"))
    if prior_name(prior) == "flat":
        raise ArgumentError(
            "prior='flat' makes the posterior of an unmatched model improper, since the likelihood does not "
            "vanish as σ² grows. Use 'half_cauchy' or 'inverse_gamma'."
        )
    if link != "undercount":
        unused("without link='undercount'", count=count)
    elif count is None:
        raise ArgumentError("link='undercount' needs count=, the column of census counts.")
    reporting = Reporting.of(level, interval, draws, seed)
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed={"y": y, "variance": variance},
        known={"count": count},
        x=x,
        intercept=intercept,
        extras=_EXTRAS,
        level=level,
    )
    solve = partial(
        _solve,
        link=Link(link),
        prior=VariancePrior.of(prior, 1.0),
        degenerate=degenerate,
        chains=Chains.of(chains, warmup, reporting),
        reporting=reporting,
    )
    method = f"{link} link, {prior_name(prior)} prior"
    return Plan(
        table.schema(frame.collect_schema()),
        partial(table.fit, frame, solve, BayesFit, "hb_unmatched", method),
    )


def _solve(
    areas: Areas,
    link: Link,
    prior: VariancePrior,
    degenerate: Literal["error", "unsampled"],
    chains: Chains,
    reporting: Reporting,
) -> tuple[AreaEstimates, Part]:
    sampled, _ = areas.direct(degenerate)
    _require_possible(areas, sampled, link)
    require_room(chains.count * chains.draws, len(areas))
    order, c = areas.key_order(), _census(areas)
    # Even the rounding of the basis must not depend on row order, since a chain could magnify it.
    basis, z = areas.take(order).basis(sampled[order])
    z = z[np.argsort(order)]
    rows, others = order[sampled[order]], order[~sampled[order]]
    y, se = areas.values["y"][rows] / c[rows], np.sqrt(areas.values["variance"][rows]) / c[rows]
    level = math.log(float(np.median(np.maximum(y, se)))) if link.name == "log" else 0.0
    sampler = UnmatchedSampler(np.ascontiguousarray(z[rows].T), y, se, link, prior, level)
    salt = fingerprint(np.argsort(y, kind="stable"))
    points, linked = run_chains(sampler, chains, salt)
    values = np.empty((*points.shape[:2], len(areas)))
    for chain, own in zip(values, linked, strict=True):
        chain[:, rows] = c[rows] * link.inverse(own)
    values[:, :, others] = c[others] * _predictive(link, points, z[others], stream(chains.seed, salt))
    draws = Draws(
        values, {"sigma2_v": np.exp(points[..., -1]), **named_coefficients(basis, points[..., :-1])}
    )
    stored = StoredPosterior(draws, ~sampled & (link.name != "logit"))
    model = Unmatched(areas, basis, link, degenerate, points, stored, Convergence.check(draws), reporting)
    parameters = {"sigma2_v": float(draws.parameters["sigma2_v"].mean())}
    adrift = model.adrift(areas, z)
    if adrift.any():
        warn(
            f"The estimates are too noisy to keep the regression from the end of the link's range in "
            f"{areas.named(adrift)}. The prior pulls their results there, and can make them look precise. "
            "Use fewer covariates, larger areas, or hb_fay_herriot.",
            BoundaryWarning,
        )
    return model.estimate(areas), Part(model, parameters, iterations=chains.warmup + chains.draws)


def _require_possible(areas: Areas, sampled: Mask, link: Link) -> None:
    y, margin = areas.values["y"], _IMPOSSIBLE * np.sqrt(np.abs(areas.values["variance"]))
    outside = sampled & ((y < -margin) | ((y > 1 + margin) & (link.name == "logit")))
    if outside.any():
        raise DataError(
            f"{areas.layout.observed['y'].name!r} is more than {_IMPOSSIBLE:g} standard errors out of range "
            f"in {areas.named(outside)}. link={link.name!r} needs true values "
            + ("between 0 and 1. Divide percentages by 100." if link.name == "logit" else "above 0.")
        )


def _census(areas: Areas) -> Floats:
    return areas.values.get("count", np.ones(len(areas)))


def _predictive(link: Link, points: Floats, z: Floats, generator: np.random.Generator) -> Floats:
    return link.draw(generator, points[..., :-1] @ z.T, np.exp(points[..., -1:] / 2))


@dataclass(frozen=True, eq=False)
class Unmatched(AreaModel, BayesModel):
    """`points` holds the draws of the coefficients of Z, and then of log σ²."""

    basis: Basis
    link: Link
    degenerate: Literal["error", "unsampled"]
    points: Floats
    stored: StoredPosterior
    convergence: Convergence
    reporting: Reporting

    def estimate(self, areas: Areas) -> AreaEstimates:
        sampled, notes = areas.direct(self.degenerate)
        z, c, posterior = self._z(areas), _census(areas), self.stored
        if areas is not self.areas:
            position = fitted_rows(self.areas, areas, sampled)
            moved = (position >= 0) & ~np.isclose(z, self._z(self.areas)[position], rtol=1e-9).all(axis=1)
            if (moved & sampled).any():
                raise DataError(
                    f"The covariates of {areas.named(moved & sampled)} have changed. Fit the model again."
                )
            order, fresh = areas.key_order(), np.empty((*self.points.shape[:2], len(areas)))
            fresh[:, :, order] = c[order] * _predictive(
                self.link, self.points, z[order], stream(self.reporting.seed)
            )
            posterior = with_fitted_rows(fresh, self.stored, np.where(moved, -1, position))
            posterior = replace(posterior, unbounded=~sampled & (self.link.name != "logit"))
        columns, more = posterior.summary(self.reporting)
        columns |= {
            "direct": areas.values["y"],
            "direct_mse": areas.values["variance"],
            "synthetic": c * self.link.inverse(z @ self.points[..., :-1].mean(axis=(0, 1))),
        }
        return AreaEstimates(columns, {**notes, **more, ON_THE_PRIOR: self.adrift(areas, z)})

    def adrift(self, areas: Areas, z: Floats) -> Mask:
        """Where the likelihood levels off too soon to hold x'β, whose standard deviation is then over 2."""
        y, margin = areas.values["y"], 3 * np.sqrt(np.abs(areas.values["variance"]))
        clear = (y > margin) & ((y < 1 - margin) | (self.link.name != "logit"))
        loose = np.einsum("ij,ij->i", z @ self._beta_moments()[1], z) > 4
        return np.asarray(loose & ~clear, np.bool_)

    def posterior(self) -> StoredPosterior:
        return self.stored

    def mixing(self) -> tuple[float, float]:
        return self.convergence.worst

    def coefficients(self) -> Coefficients:
        return self.basis.coefficients(*self._beta_moments())

    def tables(self) -> dict[str, pl.DataFrame]:
        return self.convergence.tables(self.areas.keys, self.stored.draws, self.reporting)

    def residuals(self) -> Residuals:
        """Normal scores of each estimate's place among those that the model would give a new such area."""
        sampled, values = self.areas.direct(self.degenerate)[0], self.areas.values
        points = self.points[:1, :: max(1, self.points.shape[1] // 500)]
        (theta,) = _census(self.areas) * _predictive(self.link, points, self._z(self.areas), stream(0))
        se = np.sqrt(np.where(sampled, values["variance"], np.nan))
        below = scipy.special.ndtr((values["y"] - theta) / se).mean(axis=0)
        return Residuals(scipy.special.ndtri(np.clip(below, 1e-6, 1 - 1e-6)))

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return self.stored.cross_error(weights, region, regions)

    def _beta_moments(self) -> tuple[Floats, Floats]:
        beta = self.points.reshape(-1, self.points.shape[2])[:, :-1]
        return beta.mean(axis=0), np.atleast_2d(np.cov(beta.T))

    def _z(self, areas: Areas) -> Floats:
        return self.basis.apply(areas.matrix(self.basis.coding))
