"""From a direct estimate and its variance to its interval, design effect and notes."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy

from sae_polars.core.types import Floats, Mask
from sae_polars.survey.ratios import Ratios

UNSAMPLED = "unsampled: no direct estimate"
NO_MEMBER = "no sampled row meets where= with a positive weight: no direct estimate"
NO_ANSWER = "every sampled outcome is missing"
NO_DENOMINATOR = "the denominator's total is zero"
ONE_CLUSTER = "one cluster: no variance can be estimated"
UNMOVED = "the replicates treat the domain as one cluster: no variance can be estimated"
ONLY_LONELY = "only lonely strata: no variance to average"
NO_FREEDOM = "no degrees of freedom: no interval"
ENUMERATED = "every sampled unit was certain to be drawn: zero variance"
ALL_EQUAL = "all answers are equal: the zero variance is no sign of certainty"
NO_VARIATION = "the design shows no variation: zero variance"
PATCHY = "some replicates give the domain no weight: the variance is from the others"
INCOMPLETE = "missing outcomes add nothing to the total"


@dataclass(frozen=True, eq=False)
class Estimates:
    """Result columns and notes, each of shape (cells, measures)."""

    cells: pl.DataFrame
    columns: dict[str, Floats]
    notes: dict[str, Mask]


def t_quantile(level: float, freedom: Floats) -> Floats:
    """The half-width, in standard errors, of a two-sided Student interval; NaN without freedom."""
    distinct, position = np.unique(freedom.ravel(), return_inverse=True)
    widths = scipy.special.stdtrit(np.where(distinct > 0, distinct, np.nan), 0.5 + level / 2)
    return np.asarray(widths[position].reshape(freedom.shape))


def describe(found: Ratios, level: float, *, total: bool = False) -> Estimates:
    """Student intervals on each domain's own degrees of freedom; Korn and Graubard's for proportions."""
    estimate, variance, support = found.estimate, found.variance, found.support
    t = t_quantile(level, support.freedom)
    # Any other zero variance may be an accident of the sample, so it gets no interval of zero width.
    exact = (variance == 0) & support.enumerated
    margin = np.where(exact, 0.0, np.where(variance > 0, t * np.sqrt(variance), np.nan))
    lower, upper = estimate - margin, estimate + margin
    lower = np.where(found.bounded, np.maximum(lower, 0.0), lower)
    if not total:
        upper = np.where(found.bounded, np.minimum(upper, 1.0), upper)
        rates = found.binary & ~exact & (support.freedom > 0) & ~np.isnan(variance)
        rates &= (variance > 0) | found.constant
        lower[rates], upper[rates] = _korn_graubard(
            estimate[rates], variance[rates], support.rows[rates], t[rates], level
        )
    compared = (variance > 0) & (found.simple_variance > 0)
    deff = np.divide(variance, found.simple_variance, out=np.full(variance.shape, np.nan), where=compared)
    columns = {
        "estimate": estimate,
        "mse": variance,
        "lower": lower,
        "upper": upper,
        "n": support.rows,
        "n_clusters": support.clusters,
        "n_missing": found.missing,
        "degrees_of_freedom": support.freedom,
        "deff": deff,
        "n_effective": support.rows / deff,
    }
    empty, known, zero = support.rows == 0, ~np.isnan(estimate), variance == 0
    equal = found.constant & ~exact
    notes = {
        NO_MEMBER: empty & (found.missing == 0),
        NO_ANSWER: empty & (found.missing > 0),
        NO_DENOMINATOR: ~empty & ~known,
        ONE_CLUSTER: found.single & support.single,
        UNMOVED: found.single & ~support.single,
        ONLY_LONELY: known & np.isnan(variance) & ~found.single,
        NO_FREEDOM: (variance > 0) & (support.freedom == 0),
        ENUMERATED: zero & support.enumerated,
        ALL_EQUAL: zero & equal,
        NO_VARIATION: zero & ~equal & ~support.enumerated,
        PATCHY: found.patchy,
        INCOMPLETE: known & (found.missing > 0) & total,
    }
    return Estimates(found.cells, columns, notes)


def _korn_graubard(
    rate: Floats, variance: Floats, rows: Floats, t: Floats, level: float
) -> tuple[Floats, Floats]:
    """Clopper-Pearson limits for the effective sample size, shrunk for the design's few degrees of freedom.

    At a rate of 0 or 1 the effective size is unknown, and the number of rows stands in.
    """
    size = np.divide(rate * (1 - rate), variance, out=rows.copy(), where=variance > 0)
    size *= (t_quantile(level, rows - 1) / t) ** 2
    hits, misses, tail = size * rate, size * (1 - rate), 0.5 - level / 2
    lower = np.where(rate > 0, scipy.special.betaincinv(hits, misses + 1, tail), 0.0)
    upper = np.where(rate < 1, scipy.special.betaincinv(hits + 1, misses, 1 - tail), 1.0)
    return lower, upper
