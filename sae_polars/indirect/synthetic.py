"""The verb `synthetic`."""

from concurrent.futures import Executor

from sae_polars.core.arguments import unused
from sae_polars.core.fit import Fit
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.indirect.assisted import plan
from sae_polars.indirect.assisted_model import Estimator, Statistic
from sae_polars.indirect.estimators import Mse
from sae_polars.indirect.evidence import Direct
from sae_polars.survey.design import Design


@verb
def synthetic(
    frame: Frame,
    /,
    y: Columns,
    *,
    domain: Names,
    population: Frame,
    design: Design | None = None,
    size: Column = "N",
    x: Columns | None = None,
    ratio: Column | None = None,
    scale: Column | None = None,
    poststrata: Names | None = None,
    within: Names | None = None,
    mse: Mse = "marker",
    classes: Names | None = None,
    direct: Direct = "hajek",
    statistic: Statistic = "mean",
    where: Column | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[Fit]:
    """Give each domain what a mean, ratio or regression of a larger sample predicts for it.

    The variance is small and no domain needs a sample, but the estimate is biased as far as the domain
    differs from the rest. Without `x`, `ratio` and `poststrata` it is the mean of the sample or region.

    Parameters
    ----------
    y
        The outcome; a list gives a long table with `variable`. Rows where it is null are left out.
    domain, design
        The key columns of a domain, and how the sample was drawn.
    population, size
        One row a domain: its keys, its number of units in `size`, and each covariate's mean.
    x, scale
        Covariates, and a known factor of the residual's standard deviation.
    ratio
        In place of `x`, one covariate that `y` is proportional to: the ratio estimator.
    poststrata
        Columns whose categories each get their own mean, ratio or regression. `population` then has one row
        for each domain and post-stratum.
    within
        Columns of `population` that name a region of whole domains. Each region is fitted on its own sample.
    mse
        With S the synthetic and D the direct estimate: "unbiased" is (S - D)² - v(S - D) + v(S), and
        "simplified" is (S - D)² - v(D); both are very unstable. "average" is the mean of "unbiased" over a
        class of domains. "marker" adds the class's mean squared bias to the domain's own v(S). "none" skips
        it. A squared bias estimated below zero counts as zero, with a note; the fit's table "mse_terms"
        has the raw values.
    classes
        Columns of `population` that group like domains for those averages. By default all are one class.
    direct
        The estimate D: "hajek", "horvitz_thompson", "greg" or "greg_hajek", as in `composite`.
    statistic
        "mean" or "total".
    where
        A sub-population, which `population` then describes. Unlike a filter it keeps the design whole.
    intercept, over, level, executor
        As in every verb.

    Returns
    -------
    One row for each domain of `population`, with the result columns, `n`, `n_clusters`, `direct` and
    `direct_mse`.
    """
    if mse in ("unbiased", "simplified", "none"):
        unused(f"with mse={mse!r}", classes=classes)
    model = "ratio" if ratio is not None else "mean" if x is None else "regression"
    method = model if poststrata is None else f"{model} by post-stratum"
    estimator = Estimator("synthetic", method, statistic, level, direct, mse)
    return plan(
        frame,
        y,
        estimator,
        domain=domain,
        design=design,
        population=population,
        size=size,
        x=x,
        ratio=ratio,
        scale=scale,
        poststrata=poststrata,
        within=within,
        where=where,
        intercept=intercept,
        over=over,
        executor=executor,
        classes=classes,
    )
