"""The verb `ebp`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import polars as pl

from sae_polars.core.arguments import (
    choice,
    confidence,
    domain_and_over,
    number,
    schema_of,
    unused,
    whole_number,
)
from sae_polars.core.errors import ArgumentError
from sae_polars.core.fit import Fit
from sae_polars.core.model_matrix import covariates
from sae_polars.core.replicates import MOST_REPLICATES, check_executor, check_seed
from sae_polars.core.terms import term
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.unit.poverty.call import Call, Mse, check_replicates
from sae_polars.unit.poverty.census import Census
from sae_polars.unit.poverty.income import POWERS, Method, Specification, TransformName
from sae_polars.unit.poverty.income_model import solve_income
from sae_polars.unit.poverty.indicators import Indicators, Lines, Wanted
from sae_polars.unit.poverty.mapping import table_schema
from sae_polars.unit.poverty.survey import Survey

_DRAWS = 200


@verb
def ebp(
    frame: Frame,
    /,
    y: Column,
    *,
    x: Columns | None = None,
    domain: Names,
    census: Frame,
    count: Column | None = None,
    size: Column | None = None,
    weight: Column | None = None,
    transform: TransformName = "log",
    shift: float | None = None,
    power: float | None = None,
    indicators: Wanted | None = None,
    threshold: Lines | None = None,
    relative_threshold: Lines | None = None,
    geographies: Sequence[Names] | None = None,
    method: Method = "reml",
    mse: Mse = "none",
    replicates: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[Fit]:
    """Map poverty and inequality: the empirical best predictor of indicators of an income, by area.

    The transformed income follows the nested error model T(y) = x'β + v + e. Each indicator is its
    expectation over every unit of the census, given the sample (Molina and Rao 2010). The census form is
    used, so sample and census rows need no link.

    Parameters
    ----------
    y
        The income or other measure of welfare. Rows where it is null are left out, with a warning.
    x
        Covariates, in the sample and in the census.
    domain
        The key columns of the areas that have an effect v, in both tables.
    census
        One row a unit, in any order. A LazyFrame is read in batches.
    count
        How many like units each census row stands for.
    size
        The people in each unit, such as a household's size. Indicators are then of people. The sample
        needs this column only for `relative_threshold`.
    weight
        The sample's survey weight, for the pseudo-EBP. It also weights the sample's median.
    transform
        "log", "identity", "log_shift" (log(y + shift) with an estimated shift) or "box_cox".
    shift
        A known number that is added to y under "log" or "box_cox".
    power
        A known Box-Cox power, from -1 to 2. By default it is estimated.
    indicators
        Exact: "mean", "headcount", "poverty_gap", "poverty_severity". Simulated: "median", percentiles such
        as "quantile_10", "gini", "quintile_share_ratio", and any function of an area's sorted incomes and
        their weights. A mapping gives them other names. The default is the mean and, with a poverty line,
        the headcount and the gap.
    threshold, relative_threshold
        One poverty line or several: in the unit of y, or as fractions of the sample's median. With several,
        each measure is named after its line, as in "headcount_8000" and "headcount_60%".
    geographies
        Further sets of areas, each a census column or a list of them. `[]` among them is the whole census.
    method
        "reml" or "ml", for the variances and the transform's parameter.
    mse, replicates
        "bootstrap" gives the parametric bootstrap MSE, from 200 replicates by default.
    draws
        Simulated populations for the simulated indicators; 200 by default.
    seed
        Fixes the bootstrap and the simulation.
    executor
        Its workers read the census's files and run the replicates.
    intercept, over, level
        As in every verb. A census without the `over` columns serves every group.

    Returns
    -------
    One row an area and indicator: the keys, `geography` (with `geographies`), `indicator`, `threshold`, the
    result columns, the sample size `n` and the census's `size`. The fit's table "effects" has each sampled
    domain's effect.
    """
    choice("method", method, Method)
    specification = _specification(transform, shift, power, method)
    wanted = Indicators.bind(indicators, threshold, relative_threshold)
    replicates = check_replicates(mse, replicates)
    if not wanted.simulated:
        unused("when every indicator is computed exactly", draws=draws)
        if not replicates:
            unused("without mse='bootstrap' or a simulated indicator", seed=seed)
    draws = _DRAWS if draws is None else whole_number("draws", draws, 1, MOST_REPLICATES)
    seed = check_seed(seed)
    check_executor(executor)

    schema = schema_of(frame)
    domains, groups = domain_and_over(domain, over, schema, ())
    terms = covariates(x, schema, intercept)
    columns = Census.bind(census, "census", groups, domains, geographies, terms, count, size)
    read = {"weight": weight, "size": size if wanted.relative else None}
    positive = {name: term(item, schema, name) for name, item in read.items() if item is not None}
    survey = Survey(groups, domains, term(y, schema, "y"), terms, intercept, positive)
    solve = partial(
        solve_income,
        outcome=survey.y.name,
        specification=specification,
        indicators=wanted,
        census=columns,
        level=confidence(level),
        draws=draws,
        seed=seed,
    )
    result = table_schema(columns, census.collect_schema(), True, groups)
    call = Call("ebp", f"{method}, {transform}", survey, columns, solve, replicates, seed, executor)
    return Plan(
        pl.Schema({**{key: schema[key] for key in groups}, **result}), partial(call.run, frame, census)
    )


def _specification(
    transform: TransformName, shift: float | None, power: float | None, method: Method
) -> Specification:
    choice("transform", transform, TransformName)
    if transform == "log_shift":
        unused("with transform='log_shift', which estimates it; transform='log' takes one", shift=shift)
    elif transform == "identity":
        unused("with transform='identity'", shift=shift)
    if transform != "box_cox":
        unused("without transform='box_cox'", power=power)
    power = None if power is None else number("power", power)
    if power is not None and not POWERS[0] <= power <= POWERS[1]:
        raise ArgumentError(f"power={power!r} must be from {POWERS[0]:g} to {POWERS[1]:g}.")
    return Specification(transform, None if shift is None else number("shift", shift), power, method)
