"""The verb `composite`."""

from concurrent.futures import Executor

from sae_polars.core.arguments import choice, number, unused
from sae_polars.core.fit import Fit
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.indirect.assisted import plan
from sae_polars.indirect.assisted_model import Estimator, Statistic
from sae_polars.indirect.estimators import Mse, Weighting
from sae_polars.indirect.evidence import Direct
from sae_polars.survey.design import Design


@verb
def composite(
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
    method: Weighting = "common",
    delta: float | None = None,
    direct: Direct | None = None,
    mse: Mse = "marker",
    classes: Names | None = None,
    statistic: Statistic = "mean",
    where: Column | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[Fit]:
    """Average each domain's direct estimate D and synthetic estimate S: γ·D + (1 - γ)·S.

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
    method
        "common": one γ for a class of domains, 1 - Σ v(D) / Σ (S - D)². "optimal": the same for each
        domain alone, which is unstable. "sample_size": N̂/(δN) up to 1, where N̂ is the sum of the domain's
        weights. "squared": the square of that, the form of Särndal and Hidiroglou.
    delta
        The δ of "sample_size" and "squared"; 1 by default. A larger one leans more on the synthetic estimate.
    direct
        D as a mean. "hajek": Σ w·y / N̂. "horvitz_thompson": Σ w·y / N. "greg": S + Σ w·e / N, with e the
        residuals. "greg_hajek": S + Σ w·e / N̂. The default is "hajek", but "greg_hajek" for "squared".
    mse
        How the MSE of S is estimated: "marker", "average", "unbiased", "simplified" or "none", as in
        `synthetic`. The composite's is γ² v(D) + (1 - γ)² mse(S) + 2γ(1 - γ) cov(D, S).
    classes
        Columns of `population` that group like domains, for the common weight and the mean squared bias.
    statistic
        "mean" or "total".
    where
        A sub-population, which `population` then describes. Unlike a filter it keeps the design whole.
    intercept, over, level, executor
        As in every verb.

    Returns
    -------
    One row for each domain of `population`, with the result columns, `n`, `n_clusters`, `direct`,
    `direct_mse`, `synthetic` and `gamma`.
    """
    choice("method", method, Weighting)
    if method in ("common", "optimal"):
        unused(f"with method={method!r}", delta=delta)
    delta = 1.0 if delta is None else number("delta", delta, 0)
    if method != "common" and mse in ("unbiased", "simplified", "none"):
        unused(f"with method={method!r} and mse={mse!r}", classes=classes)
    if direct is None:
        direct = "greg_hajek" if method == "squared" else "hajek"
    estimator = Estimator("composite", method, statistic, level, direct, mse, method, delta)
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
