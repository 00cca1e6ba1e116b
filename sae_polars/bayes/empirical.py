"""The empirical Bayes verbs for counts: `beta_binomial`, `logit_normal` and `poisson_gamma`."""

from collections.abc import Mapping
from functools import partial
from typing import Literal

from sae_polars.bayes.counts import design_effect_column
from sae_polars.bayes.empirical_error import Mse
from sae_polars.bayes.empirical_model import solve
from sae_polars.bayes.families import BetaBinomial, Family, LogitNormal, PoissonGamma
from sae_polars.bayes.marginal_fit import Method
from sae_polars.bayes.posterior import BayesFit, Interval, Reporting
from sae_polars.core.area_table import AreaTable
from sae_polars.core.arguments import choice
from sae_polars.core.errors import ArgumentError
from sae_polars.core.results import SHRINKAGE
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb


@verb
def beta_binomial(
    frame: Frame,
    /,
    successes: Column,
    *,
    trials: Column,
    x: Columns | None = None,
    domain: Names | None = None,
    method: Method = "ml",
    mse: Mse = "jackknife",
    design_effect: float | Column | None = None,
    interval: Interval = "equal_tailed",
    draws: int = 4_000,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[BayesFit]:
    """Shrink each area's proportion toward the others', under a beta prior estimated from all areas.

    Successes are binomial with the area's rate, and rates are Beta(α, β). With covariates, the prior's mean
    is expit(x'b) and α + β is common to all areas.

    Parameters
    ----------
    successes, trials
        The counts, which need not be whole. Null successes or zero trials mark an unsampled area.
    x
        Covariates, known for every area.
    domain
        The key columns of an area.
    method
        How the prior is estimated: "ml" or "moments".
    mse
        How the error of the estimated prior is added to the posterior variance: "jackknife" or "analytic".
    design_effect
        A number or column by which the counts are divided, to give the effective sizes of a complex design.
    interval
        "equal_tailed" or "highest_density", of the beta distribution with this `estimate` and `mse`.
    draws, seed
        How many joint draws the fit's `draws` and `to_arviz` make, and from which seed.
    intercept, over, level
        As in every verb.

    Returns
    -------
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` and `gamma`.
    """
    choice("method", method, Method)
    observed = {"successes": successes, "trials": trials, **design_effect_column(design_effect)}
    reporting = Reporting.of(level, interval, draws, seed)
    return _plan(
        "beta_binomial", BetaBinomial(), frame, observed, x, domain, over, intercept, method, mse, reporting
    )


@verb
def logit_normal(
    frame: Frame,
    /,
    successes: Column,
    *,
    trials: Column,
    x: Columns | None = None,
    domain: Names | None = None,
    method: Literal["ml"] = "ml",
    mse: Mse = "jackknife",
    design_effect: float | Column | None = None,
    interval: Interval = "equal_tailed",
    draws: int = 4_000,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[BayesFit]:
    """Shrink each area's proportion under a normal prior on the logit scale, estimated from all areas.

    Successes are binomial with the area's rate, whose logit is x'β + v with v ~ N(0, σ²). The likelihood and
    the posterior means are found by adaptive quadrature.

    Parameters
    ----------
    successes, trials
        The counts, which need not be whole. Null successes or zero trials mark an unsampled area.
    x
        Covariates, known for every area.
    domain
        The key columns of an area.
    method
        How the prior is estimated: only "ml".
    mse
        How the error of the estimated prior is added to the posterior variance: "jackknife" or "analytic".
    design_effect
        A number or column by which the counts are divided, to give the effective sizes of a complex design.
    interval
        "equal_tailed" or "highest_density", of the beta distribution with this `estimate` and `mse`.
    draws, seed
        How many joint draws the fit's `draws` and `to_arviz` make, and from which seed.
    intercept, over, level
        As in every verb.

    Returns
    -------
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` and `gamma`.
    """
    choice("method", method, ("ml",))
    observed = {"successes": successes, "trials": trials, **design_effect_column(design_effect)}
    reporting = Reporting.of(level, interval, draws, seed)
    return _plan(
        "logit_normal", LogitNormal(), frame, observed, x, domain, over, intercept, method, mse, reporting
    )


@verb
def poisson_gamma(
    frame: Frame,
    /,
    count: Column,
    *,
    exposure: Column | None = None,
    expected: Column | None = None,
    x: Columns | None = None,
    domain: Names | None = None,
    method: Method = "ml",
    mse: Mse = "jackknife",
    design_effect: float | Column | None = None,
    interval: Interval = "equal_tailed",
    draws: int = 4_000,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[BayesFit]:
    """Shrink each area's relative risk toward the others', under a gamma prior estimated from all areas.

    The count is Poisson with mean expected·θ, and θ is Gamma(shape α, rate β). With covariates, the prior's
    mean is exp(x'b) and α is common to all areas. The estimate is θ, not a rate.

    Parameters
    ----------
    count
        The number of cases. Null marks an unsampled area.
    exposure, expected
        Give one: the population at risk, which is multiplied by the overall rate, or the expected count.
    x
        Covariates, known for every area.
    domain
        The key columns of an area.
    method
        How the prior is estimated: "ml" or "moments".
    mse
        How the error of the estimated prior is added to the posterior variance: "jackknife" or "analytic".
    design_effect
        A number or column by which the counts are divided, to give the effective sizes of a complex design.
    interval
        "equal_tailed" or "highest_density", of the gamma distribution with this `estimate` and `mse`.
    draws, seed
        How many joint draws the fit's `draws` and `to_arviz` make, and from which seed.
    intercept, over, level
        As in every verb.

    Returns
    -------
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` and `gamma`.
    """
    choice("method", method, Method)
    given = {
        name: value for name, value in (("exposure", exposure), ("expected", expected)) if value is not None
    }
    if len(given) != 1:
        raise ArgumentError(
            "Give either exposure= (the population at risk) or expected= (the expected count)."
        )
    observed = {"count": count, **given, **design_effect_column(design_effect)}
    reporting = Reporting.of(level, interval, draws, seed)
    return _plan(
        "poisson_gamma", PoissonGamma(), frame, observed, x, domain, over, intercept, method, mse, reporting
    )


def _plan(
    name: str,
    family: Family,
    frame: Frame,
    observed: Mapping[str, Column],
    x: Columns | None,
    domain: Names | None,
    over: Names | None,
    intercept: bool,
    method: Method,
    mse: Mse,
    reporting: Reporting,
) -> Plan[BayesFit]:
    choice("mse", mse, Mse)
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed=observed,
        x=x,
        intercept=intercept,
        extras=SHRINKAGE,
        level=reporting.level,
    )
    fit = partial(solve, family=family, method=method, mse=mse, reporting=reporting)
    return Plan(table.schema(frame.collect_schema()), partial(table.fit, frame, fit, BayesFit, name, method))
