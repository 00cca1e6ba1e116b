"""Stepwise choice of the covariates of a Fay-Herriot model."""

import math
from collections.abc import Callable
from functools import cache
from typing import Literal, TypeAlias

import polars as pl

from sae_polars.area.eblup import AreaData, fit_eblup
from sae_polars.core.area_table import Areas
from sae_polars.core.model_matrix import Basis, Coding
from sae_polars.core.types import Mask

Criterion: TypeAlias = Literal["aic", "bic"]


def select_covariates(
    areas: Areas,
    full: Coding,
    sampled: Mask,
    arrays: Callable[[Basis], AreaData],
    criterion: Criterion,
    log_jacobian: float,
) -> tuple[Basis, pl.DataFrame]:
    """Add or drop one covariate at a time while the criterion falls, from the full and from the empty model.

    Candidates are fitted by maximum likelihood. Returns the better end point, and the steps that led to it.
    """
    names = [item.name for item in full.terms]
    penalty = 2.0 if criterion == "aic" else math.log(sampled.sum())

    def basis(chosen: frozenset[str]) -> Basis:
        levels = {name: found for name, found in full.levels.items() if name in chosen}
        coding = Coding(tuple(item for item in full.terms if item.name in chosen), levels, full.intercept)
        return Basis.from_rows(coding, areas.matrix(coding), sampled)

    @cache
    def score(chosen: frozenset[str]) -> float:
        if not chosen and not full.intercept:
            return math.inf
        fit = fit_eblup(arrays(basis(chosen)), "ml")
        return penalty * (len(fit.beta) + 1) - 2 * (fit.log_likelihood + log_jacobian)

    def descend(chosen: frozenset[str]) -> list[frozenset[str]]:
        path = [chosen]
        while score(best := min((path[-1] ^ {name} for name in names), key=score)) < score(path[-1]):
            path.append(best)
        return [step for step in path if score(step) < math.inf]

    path = min(descend(frozenset(names)), descend(frozenset()), key=lambda steps: score(steps[-1]))
    steps = {
        "x": [[name for name in names if name in step] for step in path],
        criterion: list(map(score, path)),
    }
    return basis(path[-1]), pl.DataFrame(steps, schema_overrides={"x": pl.List(pl.String)})
