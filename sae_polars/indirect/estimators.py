"""From a domain's direct and synthetic means to its GREG, synthetic or composite estimate, and the MSE.

With D the direct mean, S the synthetic one and v a design variance, (S - D)² - v(S - D) estimates the squared
bias of S without bias. Every MSE here builds on that (Rao and Molina 2015, chapter 3).
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.errors import BoundaryWarning, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.results import NO_MSE, UNSAMPLED
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.indirect.domains import Domains, snapped
from sae_polars.indirect.evidence import Pools
from sae_polars.survey.codes import numbered, representatives, summed

Mse: TypeAlias = Literal["marker", "average", "unbiased", "simplified", "none"]
Weighting: TypeAlias = Literal["common", "optimal", "sample_size", "squared"]

NOT_SAMPLED = "unsampled"
NO_REGRESSION = "the sample of its region, post-stratum or levels cannot give a synthetic estimate"
TOO_SMALL = "too small a sample for a regression of its own"
NO_RESIDUALS = "one cluster, or one row in a post-stratum: no variance"
NO_FREEDOM = "no degrees of freedom: no interval"
NO_VARIANCE = "no variance can be measured in its strata"
ZERO_VARIANCE = "zero variance: not a sign of certainty"
FRAGILE = "a region or post-stratum rests on one cluster: its variance is left out"
NO_COMPARISON = "no direct estimate with a variance to measure the error against"
FLOORED = "squared bias estimated below zero: taken as zero"
BORROWED = "no usable direct variance: taken from the other domains"
NO_WEIGHT = "no domain of its class has a direct variance: no weight"


@dataclass(frozen=True, eq=False)
class Estimates:
    """Result columns for means, and notes. Intervals are normal, or Student's with `freedom`."""

    columns: dict[str, Floats]
    notes: dict[str, Mask]
    freedom: Floats | None = None


def greg_estimates(domains: Domains, pools: Pools, by_domain: bool) -> Estimates:
    sampled, known = domains.rows > 0, ~np.isnan(domains.direct)
    variance, freedom = domains.direct_variance, domains.freedom
    void = known & domains.fragile & by_domain
    if by_domain:
        # The residuals' total and the coefficients vary together: this is the variance with g-weights.
        variance = variance + domains.synthetic_variance + 2 * domains.covariance
        variance = np.where(
            variance <= 1e-13 * domains.direct_variance, 0.0, snapped(variance, domains.direct)
        )
        spare = np.maximum(domains.rows - pools.rank.sum(axis=1)[domains.pool], 1)
        variance = np.where(void, np.nan, variance * np.maximum(domains.rows - 1, 1) / spare)
        freedom = np.minimum(freedom, spare)
    variance = np.where(known, variance, np.nan)
    random = (variance >= 0) & ~domains.enumerated
    notes = {
        NOT_SAMPLED: ~sampled,
        TOO_SMALL if by_domain else NO_REGRESSION: sampled & ~known,
        NO_RESIDUALS: void,
        NO_VARIANCE: known & ~void & np.isnan(variance),
        NO_FREEDOM: random & (freedom < 1),
        ZERO_VARIANCE: random & (variance == 0),
    }
    columns = {"estimate": domains.direct, "mse": variance, "synthetic": domains.synthetic}
    return Estimates(columns, notes, np.where(domains.enumerated, 1.0, freedom))


def direct_variance(domains: Domains, hajek: bool) -> Floats:
    """The direct mean's variance. For a Hájek mean in one cluster the formula's zero means nothing."""
    return np.where(np.isnan(domains.direct) | (domains.single & hajek), np.nan, domains.direct_variance)


@dataclass(frozen=True, eq=False)
class Classes:
    """Averages over the domains of each class that have a direct variance; NaN where there is none.

    `bias2` may be negative. `gamma` is the common weight. `cluster_variance`, taken over all classes, is
    what a direct mean's variance would be with one cluster.
    """

    keys: pl.DataFrame
    domains: Floats
    bias2: Floats
    variance: Floats
    gamma: Floats
    cluster_variance: float

    @classmethod
    def of(cls, domains: Domains, variance: Floats, totals: bool) -> "Classes":
        """The common weight minimises the summed MSE of the `totals`, or else of the means."""
        labels, gap = domains.labels, (domains.synthetic - domains.direct) ** 2
        code = numbered(labels, labels.columns) if labels.width else np.zeros(len(gap), np.int64)
        usable, size = ~np.isnan(gap + variance), int(code.max()) + 1
        count = summed(code, usable.astype(np.float64), size)

        def mean(values: Floats) -> Floats:
            return summed(code[usable], values[usable], size) / np.where(count > 0, count, np.nan)

        weight = domains.size**2 if totals else 1.0
        clusters = _clusters(domains)[usable & ~domains.enumerated]
        spare = float((clusters - 1).sum())
        pooled = float(clusters**2 @ variance[usable & ~domains.enumerated]) / spare if spare > 0 else np.nan
        return cls(
            labels[representatives(code)] if labels.width else labels,
            count,
            mean(squared_bias(domains, variance)),
            mean(domains.synthetic_variance),
            _optimal(mean(weight * variance), mean(weight * gap)),
            pooled,
        )

    def of_domains(self, values: Floats, domains: Domains) -> Floats:
        """Each domain's value of its class."""
        position: Ints = np.zeros(len(domains.size), np.int64)
        if self.keys.width:
            position = match_keys(domains.labels, self.keys, "population", "the fit", overlap=False)
        return np.where(position >= 0, values[position], np.nan)

    def warn_of_no_bias(self) -> None:
        if (self.bias2 < 0).any():
            where = f" in class {key_listing(self.keys.filter(self.bias2 < 0))}" if self.keys.width else ""
            warn(
                f"The mean squared bias of the synthetic estimates is estimated below zero{where}, and taken "
                "as zero. The MSE then holds only their variance, and is likely far too low.",
                BoundaryWarning,
            )


def squared_bias(domains: Domains, variance: Floats) -> Floats:
    """Unbiased, and often negative."""
    difference = variance + domains.synthetic_variance - 2 * domains.covariance
    return np.asarray((domains.synthetic - domains.direct) ** 2 - difference)


def synthetic_estimates(domains: Domains, variance: Floats, classes: Classes, form: Mse) -> Estimates:
    known, own = ~np.isnan(domains.synthetic), domains.synthetic_variance
    if form == "unbiased":
        bias2 = squared_bias(domains, variance)
    elif form == "simplified":
        bias2 = (domains.synthetic - domains.direct) ** 2 - variance - own
    else:
        bias2 = classes.of_domains(classes.bias2, domains)
    if form == "average":
        own = np.where(bias2 < 0, own, classes.of_domains(classes.variance, domains))
    asked = known & (form != "none")
    mse = np.where(asked, own + np.maximum(bias2, 0.0), np.nan)
    notes = {
        UNSAMPLED: known & (domains.rows == 0),
        NO_REGRESSION: ~known,
        NO_MSE: known & ~asked,
        NO_COMPARISON: asked & np.isnan(mse),
        FLOORED: asked & (bias2 < 0),
        FRAGILE: asked & domains.fragile,
        ZERO_VARIANCE: (mse == 0) & ~domains.enumerated,
    }
    columns = {"estimate": domains.synthetic, "mse": mse, "direct": domains.direct, "direct_mse": variance}
    return Estimates(columns, notes)


def composite_estimates(
    domains: Domains, variance: Floats, classes: Classes, form: Mse, method: Weighting, delta: float
) -> Estimates:
    synthetic = synthetic_estimates(domains, variance, classes, form)
    sampled, known = ~np.isnan(domains.direct), ~np.isnan(domains.synthetic)
    # Neither a missing variance nor the zero of a unanimous sample may pass for certainty.
    borrowed = sampled & ~(variance > 0) & ~domains.enumerated
    own = np.where(borrowed, classes.cluster_variance / np.maximum(_clusters(domains), 1), variance)
    gap = domains.direct - domains.synthetic
    if method == "common":
        gamma = classes.of_domains(classes.gamma, domains)
    elif method == "optimal":
        gamma = _optimal(own, gap**2)
    else:
        gamma = np.minimum(domains.weight / (delta * domains.size), 1.0) ** (2 if method == "squared" else 1)
    gamma = np.where(sampled, gamma, np.where(known, 0.0, np.nan))

    def part(weight: Floats, values: Floats) -> Floats:
        return np.where(weight == 0, 0.0, weight * values)

    covariance = np.where(borrowed | (form == "simplified"), 0.0, domains.covariance)
    mse = part(gamma**2, own) + part((1 - gamma) ** 2, synthetic.columns["mse"])
    mse = np.maximum(mse + part(2 * gamma * (1 - gamma), covariance), 0.0)
    estimate = part(gamma, domains.direct) + part(1 - gamma, domains.synthetic)
    asked = ~np.isnan(estimate) & (form != "none")
    mse = np.where(asked, mse, np.nan)
    notes = {text: rows & (gamma != 1) for text, rows in synthetic.notes.items()}
    notes |= {
        NO_WEIGHT: known & np.isnan(gamma),
        NO_MSE: ~np.isnan(estimate) & ~asked,
        NO_COMPARISON: asked & np.isnan(mse),
        BORROWED: borrowed & (own > 0) & ((method == "optimal") | (asked & (gamma > 0))),
        ZERO_VARIANCE: (mse == 0) & ~domains.enumerated,
    }
    columns = {"estimate": estimate, "mse": mse, "synthetic": domains.synthetic, "gamma": gamma}
    return Estimates(synthetic.columns | columns, notes)


def _optimal(variance: Floats, gap: Floats) -> Floats:
    """The weight on the direct estimate, 1 - v(D)/(S - D)², or zero."""
    reach = np.maximum(gap, variance)
    return np.asarray(1 - np.divide(variance, reach, out=np.zeros(len(gap)), where=reach != 0))


def _clusters(domains: Domains) -> Floats:
    return np.where(np.isnan(domains.clusters), domains.rows, domains.clusters)
