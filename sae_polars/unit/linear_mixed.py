"""The verb `linear_mixed`, and the fit that it gives."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Literal, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars.core import rules
from sae_polars.core.arguments import choice, confidence, domain_and_over, key_names, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part
from sae_polars.core.model_matrix import covariates
from sae_polars.core.results import NO_MSE, result_frame, result_schema
from sae_polars.core.terms import floats, term
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.unit.covariances import correlation
from sae_polars.unit.domains import PopulationLayout
from sae_polars.unit.fitting import ErrorMethod, Group, Mse, Output, fit_groups, require_domain
from sae_polars.unit.mixed_equations import Targets
from sae_polars.unit.mixed_model import EFFECT_COLUMNS, Mixed, distinct, fit_mixed, term_targets
from sae_polars.unit.random_effects import RandomEffect, RandomTerm, bind_random
from sae_polars.unit.sample import UnitLayout

Method: TypeAlias = Literal["reml", "ml"]

_EXTRAS = ("n", "synthetic")
_WEIGHTS = "weights"


@dataclass(frozen=True, eq=False, repr=False)
class MixedFit(Fit):
    """The `Fit` of `linear_mixed`."""

    def combine(self, weights: Frame, /) -> pl.DataFrame:
        """The EBLUP and MSE of any sums l'β + m'v.

        Parameters
        ----------
        weights
            One row for each entry of l or m: `target` (the name of the sum), `term` and `weight`. A row for
            a coefficient names it in `term`. A row for a random effect also has its key columns, and
            "intercept" or the slope's name in `term`; all other key columns are null. A level that was
            not sampled is predicted at zero, and adds its variance to the MSE.

        Returns
        -------
        One row a target, sorted, with the result columns.
        """
        model = self._parts[0].model
        assert isinstance(model, Mixed)
        if self.over:
            raise ArgumentError("With over=, combine the effects of one group: fit.groups[key].combine(...).")
        schema = schema_of(weights, _WEIGHTS)
        key_names(_WEIGHTS, ["target", "term"], schema, "that frame")
        weight = term("weight", schema, _WEIGHTS, table="that frame")
        keys = list(dict.fromkeys(name for item in model.effects for name in item.levels.columns))
        if {"target", "weight"} & set(keys):
            raise ArgumentError("A key of random= is named 'target' or 'weight'. Rename it and fit again.")
        strange = [name for name in schema if name not in ("target", "term", "weight", *keys)]
        if strange:
            raise ArgumentError(f"Column {listing(strange)} of weights is none of the keys {listing(keys)}.")
        table = collect(weights).with_columns(pl.col("term").cast(pl.String))
        if table.is_empty():
            raise DataError("There are no rows in weights, so there is nothing to estimate.")
        present = [rules.present(name, table.schema[name]) for name in ("target", "term")]
        rules.enforce(table, [*present, rules.complete(weight)], table=_WEIGHTS)
        names, targets = _targets(model, table, keys)
        estimate, mse = model.predict_targets(targets)
        columns = {"estimate": estimate, "mse": mse}
        return names.hstack(result_frame(columns, {NO_MSE: np.isnan(mse)}, model.output.level))


def _targets(model: Mixed, table: pl.DataFrame, keys: Sequence[str]) -> tuple[pl.DataFrame, Targets]:
    names, row = distinct(table.select("target"))
    weight, basis = floats(table["weight"]), model.sample.basis
    given = {key: table[key].is_not_null().to_numpy() if key in table.columns else False for key in keys}
    used = np.zeros(table.height, bool)

    def rows_of(by: Sequence[str], terms: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have just these keys and one of these terms, and which term."""
        place = table["term"].replace_strict(terms, range(len(terms)), default=-1).to_numpy()
        chosen = place >= 0
        for key in keys:
            chosen &= given[key] == (key in by)
        used[chosen] = True
        return chosen, place[chosen]

    fixed = np.zeros((names.height, len(basis.centre)))
    chosen, place = rows_of((), basis.coding.names)
    np.add.at(fixed, (row[chosen], place), weight[chosen])
    parts = []
    for item in model.effects:
        chosen, place = rows_of(item.levels.columns, item.terms)
        loadings = weight[chosen, None] * item.transform[place]
        levels = table.filter(chosen) if chosen.any() else item.levels.clear()
        parts.append(term_targets(item, levels, row[chosen], loadings, names.height, _WEIGHTS))
    if not used.all():
        unknown = table.filter(~used).drop("target", "weight")
        raise DataError(
            f"The model has no coefficient or effect for {counted(unknown.height, 'row')} of weights "
            f"({', '.join(unknown.columns)} {rules.key_listing(unknown)}). Name them as fit.coefficients "
            "and fit.tables['effects'] do."
        )
    sampled = scipy.sparse.hstack([part[0] for part in parts], "csr")
    return names, Targets(
        (fixed @ basis.back).T, sampled, [part[1] for part in parts], np.zeros(names.height)
    )


@verb
def linear_mixed(
    frame: Frame,
    /,
    y: Column,
    *,
    x: Columns | None = None,
    random: str | RandomEffect | Sequence[str | RandomEffect],
    domain: Names,
    population: Frame,
    size: Column | None = None,
    count: Column | None = None,
    method: Method = "reml",
    mse: Mse = "analytic",
    scale: Column | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
) -> Plan[MixedFit]:
    """Estimate domain means under the general linear mixed model y = Xβ + Zv + k·e.

    Effects may be crossed or nested, and slopes may be random. The frame is read once, in batches.

    Parameters
    ----------
    y
        The outcome. Rows where it is null are left out, with a warning.
    x
        The covariates with fixed coefficients.
    random
        The random effects: a key column's name for an intercept by its levels, or a `RandomEffect`.
    domain
        The key columns of a domain.
    population
        The mean of each covariate and slope, as `population_means` gives them. It has one row a domain,
        or one for each combination of a domain with the keys of further random effects. Effects whose keys
        it lacks are taken to average zero, which `note` says.
    size
        The population's column with each row's number of units. Sampled units then keep their observed
        values, and only the others are predicted.
    count
        Instead of `size`, for a large population: the column that weights a domain's several rows.
    method
        How the variances are estimated: "reml" or "ml".
    mse
        "analytic" is second-order and allows for the estimated variances; "bootstrap" is parametric.
    scale
        The known factor k of each unit's standard deviation.
    replicates, seed
        The number of bootstrap replicates (200 unless given), and their seed.
    intercept, over, level
        As in every verb.
    executor
        Workers that each reduce their own part of the frame, and run batches of replicates.

    Returns
    -------
    One row a domain of `population`, with the result columns, `n` and `synthetic`.

    Notes
    -----
    `Fit.parameters` has `sigma2_e`, `sigma2_v[keys]` for an intercept, `sigma2_v[keys,slope]` for a slope
    and `rho[keys,one,other]`. `Fit.tables` has "effects", and the fit's `combine` predicts any l'β + m'v.
    """
    schema, side = schema_of(frame), schema_of(population, "population")
    choice("method", method, Method)
    errors = ErrorMethod.bind(mse, replicates, seed, executor)
    domains, groups = domain_and_over(domain, over, schema, result_schema(_EXTRAS))
    require_domain(domains)
    found, slopes = bind_random(random, schema)
    keys = tuple(dict.fromkeys(name for item in found for name in item.by))
    taken = [name for name in keys if name in (*groups, *EFFECT_COLUMNS, "estimate", "se")]
    if taken:
        raise ArgumentError(
            f"Key column {listing(taken)} of random= is in over=, or has the name of a column of the table "
            "of effects. Keep it in one option, or rename it."
        )
    finer = tuple(name for name in keys if name not in domains)
    layout = UnitLayout(
        groups, domains + finer, (term(y, schema, "y"),), covariates(x, schema, intercept), intercept
    )
    layout = replace(layout, scale=None if scale is None else term(scale, schema, "scale"), slopes=slopes)
    known = PopulationLayout.of(layout, domains, side, size, count, mse != "none")
    output = Output(known, False, (), _EXTRAS, errors, confidence(level))
    solve = partial(_solve, random=found, restricted=method == "reml")
    return Plan(
        pl.Schema({**{name: schema[name] for name in groups}, **output.schema(side)}),
        partial(
            fit_groups, MixedFit, "linear_mixed", method, frame, population, layout, output, solve, executor
        ),
    )


def _solve(group: Group, random: Sequence[RandomTerm], restricted: bool) -> Part:
    model, likelihood, iterations = fit_mixed(
        group, [item.effects(group.sample) for item in random], restricted
    )
    parameters = {}
    for item, block in zip(random, model.covariances, strict=True):
        for j, (name, column) in enumerate(zip(item.terms, item.columns, strict=True)):
            parameters[f"sigma2_v[{item.name},{name}]" if column else f"sigma2_v[{item.name}]"] = block[j, j]
        for k, j in combinations(range(len(block)), 2):
            parameters[f"rho[{item.name},{item.terms[k]},{item.terms[j]}]"] = correlation(block, j, k)
    return Part(model, {**parameters, "sigma2_e": model.sigma2_e}, likelihood, iterations)
