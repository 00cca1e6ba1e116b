"""The verb `logistic_mixed`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import polars as pl

from sae_polars.core.arguments import choice, confidence, domain_and_over, schema_of, unused
from sae_polars.core.fit import Fit
from sae_polars.core.model_matrix import covariates
from sae_polars.core.replicates import check_executor, check_seed
from sae_polars.core.terms import term
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.unit.poverty.call import Call, Mse, check_replicates
from sae_polars.unit.poverty.census import Census
from sae_polars.unit.poverty.mapping import table_schema
from sae_polars.unit.poverty.proportion_model import Predictor, solve_proportion
from sae_polars.unit.poverty.survey import Survey


@verb
def logistic_mixed(
    frame: Frame,
    /,
    y: Column,
    *,
    x: Columns | None = None,
    domain: Names,
    population: Frame,
    count: Column | None = None,
    size: Column | None = None,
    trials: Column | None = None,
    predictor: Predictor = "best",
    geographies: Sequence[Names] | None = None,
    mse: Mse = "none",
    replicates: int | None = None,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[Fit]:
    """Estimate each area's proportion from a yes-or-no outcome and the covariates of all its units.

    The model is logit p = x'β + v with a normal area effect v, fitted by maximum likelihood with adaptive
    Gauss-Hermite quadrature.

    Parameters
    ----------
    y
        0 or 1, or Boolean; with `trials`, a count of successes. Null rows are left out, with a warning.
    x
        Covariates, in the sample and in the population.
    domain
        The key columns of the areas that have an effect v, in both tables.
    population
        One row a unit, or a cell of like units, in any order. A LazyFrame is read in batches. Domain means
        of the covariates will not do, since the model is not linear.
    count
        How many like units each population row stands for.
    size
        The people in each unit of the population, such as a household's size. Proportions are then of people.
    trials
        How many like units each sample row stands for.
    predictor
        "best" averages p over the law of v given the sample; "plug_in" puts in the mode of v.
    geographies
        Further sets of areas, each a population column or a list of them. `[]` among them is the whole.
    mse, replicates, seed
        "bootstrap" gives the parametric bootstrap MSE, from 200 replicates by default.
    executor
        Its workers read the population's files and run the replicates.
    intercept, over, level
        As in every verb. A population without the `over` columns serves every group.

    Returns
    -------
    One row an area: the keys, `geography` (with `geographies`), the result columns, the sample size `n` and
    the population's `size`. The fit's table "effects" has each sampled domain's effect.
    """
    choice("predictor", predictor, Predictor)
    replicates = check_replicates(mse, replicates)
    if not replicates:
        unused("without mse='bootstrap'", seed=seed)
    check_executor(executor)

    schema = schema_of(frame)
    domains, groups = domain_and_over(domain, over, schema, ())
    terms = covariates(x, schema, intercept)
    columns = Census.bind(population, "population", groups, domains, geographies, terms, count, size)
    positive = {} if trials is None else {"trials": term(trials, schema, "trials")}
    survey = Survey(groups, domains, term(y, schema, "y"), terms, intercept, positive)
    solve = partial(
        solve_proportion, outcome=survey.y.name, predictor=predictor, census=columns, level=confidence(level)
    )
    result = table_schema(columns, population.collect_schema(), False, groups)
    call = Call(
        "logistic_mixed", f"ml, {predictor}", survey, columns, solve, replicates, check_seed(seed), executor
    )
    return Plan(
        pl.Schema({**{key: schema[key] for key in groups}, **result}), partial(call.run, frame, population)
    )
