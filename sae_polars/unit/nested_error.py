"""The verb `nested_error`."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import polars as pl

from sae_polars.core.arguments import choice, confidence, domain_and_over, key_names, schema_of
from sae_polars.core.errors import ArgumentError, listing
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part
from sae_polars.core.model_matrix import covariates
from sae_polars.core.results import SHRINKAGE, result_schema
from sae_polars.core.terms import term, terms
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.unit.components import Method
from sae_polars.unit.domains import PopulationLayout
from sae_polars.unit.fitting import VARIABLE, ErrorMethod, Group, Mse, Output, fit_groups, require_domain
from sae_polars.unit.joint import MOST_OUTCOMES, solve_joint
from sae_polars.unit.one_fold import solve_one_fold
from sae_polars.unit.sample import UnitLayout
from sae_polars.unit.two_fold import solve_two_fold


@verb
def nested_error(
    frame: Frame,
    /,
    y: Columns,
    *,
    x: Columns | None = None,
    domain: Names,
    population: Frame,
    size: Column | None = None,
    count: Column | None = None,
    method: Method = "reml",
    mse: Mse = "analytic",
    scale: Column | None = None,
    subdomain: Names | None = None,
    weight: Column | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[Fit]:
    """Estimate domain means from unit rows, by a regression with a random effect for each domain.

    The model is y = x'β + v + k·e, with Var v = σ²ᵥ and Var e = σ²ₑ (Battese, Harter and Fuller 1988). The
    frame is read once, in batches.

    Parameters
    ----------
    y
        The outcome. Rows where it is null are left out, with a warning. A list of up to 8 outcomes is fitted
        jointly, with correlated effects and errors, and gives a long table with `variable`.
    x
        Covariates of the units.
    domain
        The key columns of a domain.
    population
        One row a domain: its keys and the mean of each covariate, as `population_means` gives them.
    size
        The population's column of domain sizes. With it, sampled units keep their observed values and only
        the others are predicted. Without it, domains are taken to be large and the target is X̄'β + v.
    count
        Instead of `size`, where `population` lists large subdomains: the column that weights them within
        their domain.
    method
        How the variances are estimated: "reml", "ml", or "henderson" (method III, fitting constants).
    mse
        "analytic" is the second-order formula that suits `method`, "bootstrap" the parametric bootstrap.
    scale
        The known factor k of each unit's standard deviation.
    subdomain
        The key columns of clusters within a domain, which get a further effect of variance σ²ᵤ. For
        estimates at both levels, give `population` these columns too, and `size` or `count`: the result has
        one row a subdomain, and the fit's `tables["domains"]` one row a domain. If `population` has one row
        a domain, so has the result, and the clusters' effects are taken to average zero.
    weight
        Survey weights, for the design-consistent pseudo-EBLUP of You and Rao (2002).
    replicates, seed
        The number of bootstrap replicates (200 unless given), and their seed.
    intercept, over, level
        As in every verb.
    executor
        Workers that each reduce their own part of the frame, and run batches of replicates.

    Returns
    -------
    One row a domain of `population`, with the result columns, `n` and `synthetic`. With one outcome and no
    `subdomain` it also has `direct` (the survey regression estimate), `direct_mse` and `gamma`.

    Notes
    -----
    `Fit.tables` has "effects"; "mse_terms" with one outcome and no `subdomain`; and "domains", the estimates
    of whole domains, when `population` lists subdomains with their `size` or `count`.

    `weight`, `subdomain` and several outcomes exclude each other, and the last two need "reml" or "ml".
    """
    schema, side = schema_of(frame), schema_of(population, "population")
    choice("method", method, Method)
    errors = ErrorMethod.bind(mse, replicates, seed, executor)
    outcomes = terms(y, schema, "y")
    if not 1 <= len(outcomes) <= MOST_OUTCOMES:
        raise ArgumentError(f"y= takes 1 to {MOST_OUTCOMES} outcomes, not {len(outcomes)}.")
    joint = len(outcomes) > 1
    variables = tuple(item.name for item in outcomes) if joint or isinstance(y, list | tuple) else ()
    finer = key_names("subdomain", subdomain, schema)
    _refuse_combinations(method, joint, bool(finer), weight is not None)
    extras = ("n", "synthetic") if joint or finer else ("n", *SHRINKAGE)
    written = [*result_schema(extras), *([VARIABLE] if variables else [])]
    domains, groups = domain_and_over(domain, over, schema, written)
    require_domain(domains)
    taken = [name for name in finer if name in (*domains, *groups, *written)]
    if taken:
        raise ArgumentError(
            f"subdomain= has {listing(taken)}, which is in domain=, in over= or among the result's columns. "
            "Name only the columns that tell clusters apart within a domain."
        )
    if 0 < sum(name in side for name in finer) < len(finer):
        raise ArgumentError(f"population has only some of the subdomain keys {listing(finer)}. Give it all.")
    layout = UnitLayout(
        groups,
        (*domains, *finer),
        outcomes,
        covariates(x, schema, intercept),
        intercept,
        None if scale is None else term(scale, schema, "scale"),
        None if weight is None else term(weight, schema, "weight"),
    )
    known = PopulationLayout.of(layout, domains, side, size, count, mse != "none")
    output = Output(known, True, variables, extras, errors, confidence(level))
    solver: Callable[[Group, Method], Part]
    solver = solve_joint if joint else solve_two_fold if finer else solve_one_fold
    solve = partial(solver, method=method)
    return Plan(
        pl.Schema({**{name: schema[name] for name in groups}, **output.schema(side)}),
        partial(fit_groups, Fit, "nested_error", method, frame, population, layout, output, solve, executor),
    )


def _refuse_combinations(method: Method, joint: bool, two_fold: bool, weighted: bool) -> None:
    given = {"several outcomes": joint, "subdomain=": two_fold, "weight=": weighted}
    names = [name for name, present in given.items() if present]
    if len(names) > 1:
        raise ArgumentError(
            f"nested_error cannot combine {' with '.join(names)}. Keep one of them; outcomes can also be "
            "fitted one at a time."
        )
    if method == "henderson" and (joint or two_fold):
        raise ArgumentError(f"method='henderson' is not available with {names[0]}. Use 'reml' or 'ml'.")
