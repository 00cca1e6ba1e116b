"""From a domain's direct and synthetic means to its GREG, synthetic or composite estimate, and the MSE.

With D the direct mean, S the synthetic one and v a design variance, (S - D)² - v(S - D) estimates the squared
bias of S without bias. Every MSE here builds on that (Rao and Molina 2015, chapter 3).
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.errors import BoundaryWarning, listing, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.results import NO_MSE, UNSAMPLED
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.indirect.domains import Domains, snapped
from sae_polars.indirect.evidence import Pools
from sae_polars.survey.codes import numbered, representatives, summed
from sae_polars.survey.intervals import NO_FREEDOM, ONLY_LONELY
from sae_polars.survey.intervals import UNSAMPLED as NOT_SAMPLED

Mse: TypeAlias = Literal["marker", "average", "unbiased", "simplified", "none"]
Weighting: TypeAlias = Literal["common", "optimal", "sample_size", "squared"]

NO_REGRESSION = "the sample of its region, post-stratum or levels cannot give a synthetic estimate"
TOO_SMALL = "too small a sample for a regression of its own"
NO_RESIDUALS = "no more clusters than coefficients: no variance"
LONE_STRATUM = "a post-stratum rests on one cluster: its variance is taken from the others"
ZERO_VARIANCE = "the zero variance is no sign of certainty"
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
    void = np.zeros(len(known), bool)
    if by_domain:
        # The residuals' total and the coefficients vary together: this is the variance with g-weights.
        variance = variance + domains.synthetic_variance + 2 * domains.covariance
        variance = np.where(
            variance <= 1e-13 * domains.direct_variance, 0.0, snapped(variance, domains.direct)
        )
        # Each coefficient that is fitted to the domain takes a degree of freedom from its clusters.
        clusters = np.maximum(_clusters(domains), freedom + 1)
        spare = clusters - pools.rank.sum(axis=1)[domains.pool]
        void = known & ((domains.measured == 0) | (spare < 1)) & ~domains.enumerated
        variance = variance * clusters / np.where(void, np.nan, np.maximum(spare, 1) * domains.measured)
        freedom = np.minimum(freedom, spare)
    variance = np.where(known, variance, np.nan)
    random = (variance >= 0) & ~domains.enumerated
    notes = {
        NOT_SAMPLED: ~sampled,
        TOO_SMALL if by_domain else NO_REGRESSION: sampled & ~known,
        NO_RESIDUALS: void,
        LONE_STRATUM: random & (domains.measured < 1) & by_domain,
        ONLY_LONELY: known & ~void & np.isnan(variance),
        NO_FREEDOM: random & (freedom < 1),
        ZERO_VARIANCE: random & (variance == 0),
    }
    columns = {"estimate": domains.direct, "mse": variance, "synthetic": domains.synthetic}
    return Estimates(columns, notes, np.where(domains.enumerated, 1.0, freedom))


def direct_variance(domains: Domains, hajek: bool) -> Floats:
    """The direct mean's variance. For a Hájek mean in one cluster the formula's zero means nothing.

    Replicate weights may hide the clusters; then only that zero gives such a domain away.
    """
    hidden = np.isnan(domains.clusters) & (domains.direct_variance == 0) & ~domains.binary
    void = np.isnan(domains.direct) | ((domains.single | hidden) & hajek)
    return np.where(void, np.nan, domains.direct_variance)


@dataclass(frozen=True, eq=False)
class Classes:
    """Averages over the domains of each class that have a direct variance; NaN where there is none.

    `bias2` may be negative. `gamma` is the common weight. `cluster_variance`, taken over the class's whole
    `group`, is what a direct mean's variance would be with one cluster.
    """

    keys: pl.DataFrame
    group: Ints
    domains: Floats
    bias2: Floats
    variance: Floats
    gamma: Floats
    cluster_variance: Floats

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
        clusters, first = _clusters(domains), representatives(code)
        random = usable & (clusters > 1) & ~domains.enumerated
        group, groups, clusters = domains.group[random], int(domains.group.max()) + 1, clusters[random]
        pooled = summed(group, variance[random] * clusters**2 / (clusters - 1), groups)
        pooled /= np.maximum(np.bincount(group, minlength=groups), 1)
        return cls(
            labels[first] if labels.width else labels,
            domains.group[first],
            count,
            mean(squared_bias(domains, variance)),
            mean(domains.synthetic_variance),
            _optimal(mean(weight * variance), mean(weight * gap)),
            np.where(pooled > 0, pooled, np.nan)[domains.group[first]],
        )

    def of_domains(self, values: Floats, domains: Domains) -> Floats:
        """Each domain's value of its class."""
        position: Ints = np.zeros(len(domains.size), np.int64)
        if self.keys.width:
            position = match_keys(domains.labels, self.keys, "population", "the fit", overlap=False)
        return np.where(position >= 0, values[position], np.nan)

    def warn_of_no_bias(self) -> None:
        if (self.bias2 < 0).any():
            where = ""
            if self.keys.width:
                where = f" for {listing(self.keys.columns)} {key_listing(self.keys.filter(self.bias2 < 0))}"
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
    mse = np.where(asked, snapped(own + np.maximum(bias2, 0.0), domains.synthetic), np.nan)
    notes = {
        UNSAMPLED: known & (domains.rows == 0),
        NO_REGRESSION: ~known,
        NO_MSE: known & ~asked,
        NO_COMPARISON: asked & np.isnan(mse),
        FLOORED: asked & (bias2 < 0),
        FRAGILE: asked & (domains.measured < 1),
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
    typical = classes.of_domains(classes.cluster_variance, domains) / np.maximum(_clusters(domains), 1)
    own = np.where(borrowed, typical, variance)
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
    mse = np.where(asked, snapped(mse, estimate), np.nan)
    notes = {text: rows & (gamma != 1) for text, rows in synthetic.notes.items()}
    notes |= {
        NO_WEIGHT: known & np.isnan(gamma),
        NO_MSE: ~np.isnan(estimate) & ~asked,
        NO_COMPARISON: asked & np.isnan(mse),
        BORROWED: borrowed & (own > 0) & ((method == "optimal") | (asked & (gamma > 0))),
        ZERO_VARIANCE: (mse == 0) & ~domains.enumerated,
    }
    columns = {"estimate": estimate, "mse": mse, "synthetic": domains.synthetic, "gamma": gamma}
    # Satterthwaite's degrees of freedom, for the share of the MSE that is the domain's own variance.
    noisy = np.where(borrowed | ~(mse > 0), 0.0, part(gamma**2, own))
    share = np.clip(noisy / np.where(mse > 0, mse, 1.0), 1e-3, 1.0)
    return Estimates(synthetic.columns | columns, notes, np.maximum(domains.freedom, 1) / share**2)


def _optimal(variance: Floats, gap: Floats) -> Floats:
    """The weight on the direct estimate, 1 - v(D)/(S - D)², or zero."""
    reach = np.maximum(gap, variance)
    return np.asarray(1 - np.divide(variance, reach, out=np.zeros(len(gap)), where=reach != 0))


def _clusters(domains: Domains) -> Floats:
    return np.where(np.isnan(domains.clusters), domains.rows, domains.clusters)
