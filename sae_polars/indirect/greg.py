"""The verb `greg`."""

from concurrent.futures import Executor
from typing import Literal

from sae_polars.core.arguments import choice, unused
from sae_polars.core.fit import Fit
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.indirect.assisted import plan
from sae_polars.indirect.assisted_model import Estimator, Statistic
from sae_polars.survey.design import Design


@verb
def greg(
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
    coefficients: Literal["pooled", "domain"] = "pooled",
    statistic: Statistic = "mean",
    where: Column | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[Fit]:
    """Correct each domain's direct estimate by a regression on covariates whose domain means are known.

    The total is Σ w·y + (X - Σ w·x)'β over the domain's sample. It is nearly unbiased under the design
    whether or not the regression holds; a good regression only lowers its variance.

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
    coefficients
        "pooled" fits β on the whole sample (the modified direct estimator); the variance is that of the
        domain's total of the residuals. "domain" fits it on the domain's own rows, and with `poststrata`
        gives the post-stratified estimator. A domain too small for that gets a null and a note.
    statistic
        "mean" or "total".
    where
        A sub-population, which `population` then describes. Unlike a filter it keeps the design whole.
    intercept, over, level, executor
        As in every verb.

    Returns
    -------
    One row for each domain of `population`, with the result columns, `n`, `n_clusters` and `synthetic`, the
    regression's prediction. An unsampled domain has a null estimate.
    """
    choice("coefficients", coefficients, ("pooled", "domain"))
    if coefficients == "domain":
        unused("with coefficients='domain'", within=within)
    estimator = Estimator("greg", f"{coefficients} coefficients", statistic, level, "greg")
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
        by_domain=coefficients == "domain",
    )
