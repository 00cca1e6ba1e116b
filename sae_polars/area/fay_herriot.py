"""The verb `fay_herriot`: its options, and which of them go together."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import get_args

from sae_polars.area.eblup_resampling import Resampling
from sae_polars.area.fay_herriot_model import AnyMethod, Bootstrap, Mse, Options, solve
from sae_polars.area.many_fits import estimate_all_groups
from sae_polars.area.measurement_error import XVariance, error_pairs
from sae_polars.area.sampling_covariance import check_covariance
from sae_polars.area.selection import Criterion
from sae_polars.area.transforms import Transform, TransformName
from sae_polars.core.area_table import AreaTable, Degenerate
from sae_polars.core.arguments import choice, number, schema_of, unused, whole_number
from sae_polars.core.errors import ArgumentError
from sae_polars.core.fit import Fit
from sae_polars.core.model_matrix import covariates
from sae_polars.core.replicates import MOST_REPLICATES, check_executor, check_seed
from sae_polars.core.results import SHRINKAGE
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb

_MSE_OF = {"robust": ("analytic", "bootstrap", "none"), "ybarra_lohr": ("analytic", "jackknife", "none")}
_NEED_INDEPENDENCE = ("jackknife", "jackknife_one_step", "conditional")


@verb
def fay_herriot(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    x: Columns | None = None,
    domain: Names | None = None,
    method: AnyMethod | None = None,
    mse: Mse = "analytic",
    scale: Column | None = None,
    transform: TransformName | None = None,
    n: Column | None = None,
    size: Column | None = None,
    covariance: Frame | None = None,
    x_variance: XVariance | None = None,
    tuning: float | None = None,
    select: Criterion | None = None,
    degenerate: Degenerate = "error",
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    replicates: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Plan[Fit]:
    """Shrink each area's direct estimate toward a regression on area covariates.

    The model is y = x'β + b·v + e, where the area effect v has the unknown variance σ² and the sampling
    error e has the given variance.

    Parameters
    ----------
    y, variance
        The direct estimate and its sampling variance. A null `y` marks an unsampled area, which is predicted.
    x
        Covariates, known for every area.
    domain
        The key columns of an area.
    method
        How σ² is estimated: "reml" (the default), "ml", the moments of Fay and Herriot ("fh") or of Prasad
        and Rao ("pr"), "adjusted" likelihood (never zero), "robust" to outliers, or "ybarra_lohr" (the
        default with `x_variance`).
    mse
        "analytic" is the second-order estimator that fits the method. The others are "area_specific",
        "naive" (g1 + g2), "naive_g1", "kass_steffey", "conditional" (design-based), "jackknife",
        "jackknife_one_step", "bootstrap" (with bootstrap intervals), "laird_louis", "butar_lahiri", "none".
    scale
        The known factor b of each area's effect.
    transform
        Fit on the "log", "logit" or "arcsine" scale. `y`, `variance` and all results stay on their own scale.
    n
        With "arcsine", the effective sample size, in place of `variance`. It admits rates of 0 and 1.
    size
        With "arcsine", the area's number of units. The result is then the rate among those very units, which
        scatters about the model's rate the more, the fewer they are.
    covariance
        Covariances between the sampling errors of different areas: a frame `from`, `to`, `covariance`.
    x_variance
        For covariates measured with error, the column of error variances by covariate name, and of
        covariances by pair of names.
    tuning
        With "robust", Huber's constant; 1.345 by default.
    select
        Choose among the covariates stepwise, by "aic" or "bic".
    degenerate
        An estimate whose variance is zero or null is an "error", is "unsampled", or (zero only) is "exact".
    intercept
        Whether the regression has one.
    over
        Columns whose groups are fitted separately.
    level
        The coverage of the interval.
    replicates, seed
        For the three bootstraps; 200 replicates by default.
    executor
        Runs the batches of bootstrap or jackknife replicates.

    Returns
    -------
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` and `gamma`. The fit has
    the parameter `sigma2_v`, and the tables "mse_terms" (g1, g2, g3) and, with `select`, "selection".

    References
    ----------
    Fay and Herriot (1979), JASA 74. Rao and Molina (2015), Small Area Estimation, chapters 6, 8 and 9.
    """
    method = _method(method, mse, x_variance, covariance)
    choice("degenerate", degenerate, Degenerate)
    schema = schema_of(frame)
    if transform is not None:
        choice("transform", transform, TransformName)
    if transform != "arcsine":
        unused("without transform='arcsine'", n=n, size=size)
    if size is not None and (covariance is not None or mse in ("conditional", "bootstrap")):
        raise ArgumentError("size= cannot go with covariance=, mse='conditional' or mse='bootstrap'.")
    if n is not None:
        default = isinstance(variance, str) and variance == "mse"
        exact = degenerate if degenerate == "exact" else None
        unused("with n=", variance=None if default else variance, covariance=covariance, degenerate=exact)
    if method != "robust":
        unused("without method='robust'", tuning=tuning)
    if select is not None:
        choice("select", select, Criterion)
        if not covariates(x, schema, intercept) or method in _MSE_OF:
            raise ArgumentError("select= needs covariates in x=, and a method that has a likelihood.")
    numeric = (
        [item.name for item in covariates(x, schema, intercept) if not item.categorical] if x_variance else []
    )
    pairs = error_pairs(x_variance, numeric) if x_variance else {}
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed={"y": y, "variance": variance} if n is None else {"y": y, "n": n},
        known={"scale": scale, "size": size},
        finite=dict(zip(pairs, (x_variance or {}).values(), strict=True)),
        x=x,
        intercept=intercept,
        extras=SHRINKAGE,
        level=level,
    )
    if covariance is not None:
        check_covariance(covariance, table.domain)
    huber = 1.345 if tuning is None else number("tuning", tuning, 0.1, 100)
    options = Options(method, mse, degenerate, transform and Transform(transform), select, huber, pairs)
    work = partial(solve, options=options, resampling=_resampling(mse, replicates, seed, executor))
    sides = None if covariance is None else {"covariance": covariance}
    at_once = partial(estimate_all_groups, options=options)
    return Plan(
        table.schema(schema),
        partial(table.fit, frame, work, Fit, "fay_herriot", method, sides, None if sides else at_once),
    )


def _method(
    method: AnyMethod | None, mse: Mse, x_variance: XVariance | None, covariance: Frame | None
) -> AnyMethod:
    if x_variance is not None and not (isinstance(x_variance, Mapping) and x_variance):
        raise ArgumentError("x_variance= takes a mapping from covariate names to columns of error variances.")
    chosen: AnyMethod = ("ybarra_lohr" if x_variance else "reml") if method is None else method
    choice("method", chosen, AnyMethod)
    choice("mse", mse, Mse)
    if (chosen == "ybarra_lohr") != bool(x_variance):
        raise ArgumentError("x_variance= and method='ybarra_lohr' go together. Leave method= out.")
    if chosen in _MSE_OF and mse not in _MSE_OF[chosen]:
        raise ArgumentError(f"method={chosen!r} has no mse={mse!r}. Use one of {_MSE_OF[chosen]}.")
    if covariance is not None and (chosen in _MSE_OF or mse in _NEED_INDEPENDENCE):
        option = f"method={chosen!r}" if chosen in _MSE_OF else f"mse={mse!r}"
        raise ArgumentError(f"{option} assumes independent sampling errors, so it cannot take covariance=.")
    return chosen


def _resampling(mse: Mse, replicates: int | None, seed: int | None, executor: Executor | None) -> Resampling:
    check_executor(executor)
    if mse not in get_args(Bootstrap):
        idle = None if mse == "jackknife" else executor
        unused(f"with mse={mse!r}", replicates=replicates, seed=seed, executor=idle)
        return Resampling(0, 0, executor)
    count = 200 if replicates is None else whole_number("replicates", replicates, 2, MOST_REPLICATES)
    return Resampling(count, check_seed(seed), executor)
