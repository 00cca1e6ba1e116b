"""What `greg`, `synthetic` and `composite` share: their options, their run, and their fitted model."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars.core import rules
from sae_polars.core.arguments import (
    SCRATCH,
    choice,
    confidence,
    domain_and_over,
    key_names,
    schema_of,
    unused,
)
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.model import Model, Part, shared_cross_error
from sae_polars.core.model_matrix import Coefficients, covariates
from sae_polars.core.replicates import check_executor
from sae_polars.core.results import COUNTS, SHRINKAGE, normal_quantile, result_frame, result_schema
from sae_polars.core.terms import Term, term, terms
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan
from sae_polars.indirect import estimators
from sae_polars.indirect.domains import Domains, Known
from sae_polars.indirect.estimators import Classes, Estimates, Mse, Weighting
from sae_polars.indirect.evidence import Direct, Evidence, gather_evidence
from sae_polars.indirect.regression import Regression, Source, fit_blocks
from sae_polars.survey.codes import representatives
from sae_polars.survey.design import Design
from sae_polars.survey.sampling import Sampling

Statistic: TypeAlias = Literal["mean", "total"]

NULL_OUTCOMES = "rows with a null outcome left out"
OUTSIDE = "proportion outside [0, 1]"
_EXTRAS = {"greg": ("synthetic",), "synthetic": ("direct", "direct_mse"), "composite": SHRINKAGE}
_POWER_OF_SIZE = {"estimate": 1, "mse": 2, "direct": 1, "direct_mse": 2, "synthetic": 1}
_VARIABLE, _OUTCOME = "variable", SCRATCH + "outcome"


@dataclass(frozen=True)
class Estimator:
    """Which estimate is made of a domain's direct and synthetic means."""

    verb: Literal["greg", "synthetic", "composite"]
    method: str
    statistic: Statistic
    level: float
    direct: Direct
    mse: Mse = "none"
    weighting: Weighting = "common"
    delta: float = 1.0

    def __post_init__(self) -> None:
        choice("statistic", self.statistic, Statistic)
        choice("direct", self.direct, Direct)
        choice("mse", self.mse, Mse)
        confidence(self.level)

    @property
    def extras(self) -> tuple[str, ...]:
        return (*COUNTS, *_EXTRAS[self.verb])


def plan(
    frame: Frame,
    y: Columns,
    estimator: Estimator,
    *,
    domain: Names,
    design: Design | None,
    population: Frame,
    size: Column,
    x: Columns | None,
    ratio: Column | None,
    scale: Column | None,
    poststrata: Names | None,
    within: Names | None,
    where: Column | None,
    intercept: bool,
    over: Names | None,
    executor: Executor | None,
    classes: Names | None = None,
    by_domain: bool = False,
) -> Plan[Fit]:
    """Check the options against the schemas."""
    check_executor(executor)
    schema, written = schema_of(frame), result_schema(estimator.extras)
    sampling, outcomes = Sampling.bind(design, schema), terms(y, schema, "y")
    domains, groups = domain_and_over(domain, over, schema, written)
    if not domains or not outcomes:
        raise ArgumentError(f"{'y' if domains else 'domain'}= needs at least one column.")
    rows, outcome = frame.lazy(), outcomes[0]
    if isinstance(y, list | tuple) or len(outcomes) > 1:
        # Each outcome has its own regressions and its own nulls, so each becomes a group.
        if _VARIABLE in schema:
            raise ArgumentError(f"Several outcomes are told apart in a column {_VARIABLE!r}. Rename yours.")
        rows = pl.concat(
            rows.with_columns(item.expr.alias(_OUTCOME), pl.lit(item.name).alias(_VARIABLE))
            for item in outcomes
        )
        outcome, groups = Term(_OUTCOME, _OUTCOME, (_OUTCOME,)), (*groups, _VARIABLE)
        schema = pl.Schema({**schema, _VARIABLE: pl.String()})
        sampling = Sampling.bind(design, schema)
    if ratio is not None:
        unused("with ratio=", x=x, scale=scale, intercept=None if intercept else False)
    regression = Regression(
        outcome,
        None if where is None else term(where, schema, "where"),
        covariates(x, schema, intercept) if ratio is None else (term(ratio, schema, "ratio"),),
        intercept and ratio is None,
        None if scale is None else term(scale, schema, "scale"),
        ratio is not None,
        domains,
        key_names("within", within, schema_of(population, "population"), "population"),
        key_names("poststrata", poststrata, schema),
        by_domain,
    )
    known = Known.bind(population, regression, size, classes)
    twice = [name for name in (*regression.within, *regression.poststrata, *known.classes) if name in groups]
    if twice:
        raise ArgumentError(
            f"{listing(twice)} is in over=, which already keeps its groups apart. Name it once."
        )
    regions = regression.within if all(name in schema for name in regression.within) else ()
    keys = tuple(dict.fromkeys((*groups, *domains, *regression.poststrata, *regions)))
    source = Source(rows, sampling, groups, keys, executor)
    result = {**{name: schema[name] for name in groups}, **known.key_schema(population.collect_schema())}
    checks = [rules.not_infinite(item) for item in outcomes]
    return Plan(pl.Schema({**result, **written}), partial(_run, source, population, known, estimator, checks))


def _run(
    source: Source, population: Frame, known: Known, estimator: Estimator, checks: list[rules.Rule]
) -> Fit:
    table, regression = collect(population), known.regression
    if table.is_empty():
        raise DataError("population has no rows, so there is no domain to estimate.")
    cells, blocks, check = fit_blocks(
        source, regression, checks, partial(_with_regions, table, known, source)
    )
    groups = Groups.of(cells.keys[representatives(cells.group)], source.over)
    groups.each(check)
    jointly = regression.by_domain or estimator.mse != "none"
    evidence = gather_evidence(source, regression, cells, blocks, estimator.direct, jointly)
    shares = groups.share(table, "population")

    def solve(index: int) -> tuple[pl.DataFrame, Part]:
        domains = known.read(shares[index], evidence[index], estimator.direct)
        variance = estimators.direct_variance(domains, estimator.direct.endswith("hajek"))
        classes = Classes.of(domains, variance, estimator.statistic == "total")
        parameters = {}
        if estimator.mse in ("marker", "average"):
            classes.warn_of_no_bias()
            if not known.classes and not np.isnan(classes.bias2[0]):
                parameters["squared_bias"] = max(float(classes.bias2[0]), 0.0)
        model = Assisted(known, estimator, evidence[index], classes, domains)
        return model.result(domains), Part(model, parameters)

    solved = groups.each(solve)
    estimates, stacked = groups.stack([result for result, _ in solved])
    parts = [part for _, part in solved]
    return Fit(estimator.verb, estimator.method, regression.domain, estimates, stacked, parts)


def _with_regions(
    population: pl.DataFrame, known: Known, source: Source, cells: pl.DataFrame
) -> pl.DataFrame:
    """The sample's cells with their `within` columns, from the population if the frame lacks them."""
    regions = [name for name in known.regression.within if name not in cells.columns]
    if not regions:
        return cells
    keys = [*(name for name in source.over if name in population.columns), *known.regression.domain]
    pairs = population.select(*keys, *regions).unique()
    require_keys(pairs, keys, "population", f"Each domain must lie in one {listing(regions)}.")
    position = pl.Series(match_keys(cells.select(keys), pairs.select(keys), "the sample", "population"))
    # A domain that the population lacks has no region, and so serves no other domain.
    return cells.hstack(pairs.select(pl.col(regions).gather(position.replace(-1, None))))


@dataclass(frozen=True, eq=False)
class Assisted(Model):
    """A sample's regressions and domain totals. `predict` takes another population table."""

    known: Known
    estimator: Estimator
    evidence: Evidence
    classes: Classes
    domains: Domains

    def result(self, domains: Domains) -> pl.DataFrame:
        estimator, found = self.estimator, self._estimates(domains)
        estimate = found.columns["estimate"]
        notes = {**found.notes, NULL_OUTCOMES: domains.missing > 0}
        margin = _quantile(estimator.level, found.freedom) * np.sqrt(found.columns["mse"])
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        if self.evidence.binary:
            notes[OUTSIDE] = np.abs(estimate - 0.5) > 0.5 + 1e-12
            limits = {name: np.clip(values, 0, 1) for name, values in limits.items()}
        size = self._size(domains)
        columns = {
            name: values * size ** _POWER_OF_SIZE.get(name, 0) for name, values in found.columns.items()
        }
        columns |= {name: values * size for name, values in limits.items()}
        columns |= {"n": domains.rows, "n_clusters": domains.clusters}
        return domains.keys.hstack(result_frame(columns, notes, estimator.level, estimator.extras))

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        return pl.Schema({**self.known.key_schema(schema), **result_schema(self.estimator.extras)})

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        return self.result(self.known.read(new, self.evidence, self.estimator.direct, quiet=True))

    def coefficients(self) -> Coefficients | None:
        pools = self.evidence.pools
        if pools.keys.width or pools.strata.width or pools.covariance is None:
            return None
        back, values = self._on_own_scale()
        covariance = back[0] @ pools.covariance[0] @ back[0].T
        covariance[np.isnan(values[0])] = np.nan
        return Coefficients(pools.coding.names, values[0], covariance)

    def tables(self) -> dict[str, pl.DataFrame]:
        pools, domains, found = self.evidence.pools, self.domains, {}
        if pools.keys.width or pools.strata.width:
            names, blocks = pools.coding.names, np.flatnonzero(pools.rows.ravel() > 0)
            places = np.divmod(np.repeat(blocks, len(names)), pools.rows.shape[1])
            keys = {
                key.name: key[at]
                for side, at in zip((pools.keys, pools.strata), places, strict=True)
                for key in side
            }
            values = {"term": list(names) * len(blocks), "estimate": self._on_own_scale()[1][blocks].ravel()}
            found["coefficients"] = _beside(pl.DataFrame(keys), values)
        if self.estimator.mse != "none":
            variance = estimators.direct_variance(domains, self.estimator.direct.endswith("hajek"))
            bias2, own = estimators.squared_bias(domains, variance), domains.synthetic_variance
            errors = {
                "variance": np.where(np.isnan(domains.synthetic), np.nan, own),
                "covariance": domains.covariance,
                "unbiased": own + bias2,
                "simplified": (domains.synthetic - domains.direct) ** 2 - variance,
            }
            square = self._size(domains) ** 2
            found["mse_terms"] = _beside(domains.keys, {name: item * square for name, item in errors.items()})
            classes = self.classes
            averages = {"domains": classes.domains.astype(np.int64), "squared_bias": classes.bias2}
            found["classes"] = _beside(classes.keys, {**averages, "gamma": classes.gamma})
        return found

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats | None:
        """What synthetic estimates share through their coefficients. Their biases count as unrelated."""
        covariance = self.evidence.pools.covariance
        if self.estimator.verb != "synthetic" or covariance is None or len(covariance) > 1:
            return None
        if not np.isfinite(covariance).all():
            return None
        spread = np.sqrt(np.diag(covariance[0]))
        spread[spread == 0] = 1.0
        values, vectors = np.linalg.eigh(covariance[0] / np.outer(spread, spread))
        shared = (self.domains.gradient * spread) @ vectors * np.sqrt(np.maximum(values, 0.0))
        return shared_cross_error(shared, weights * self._size(self.domains), region, regions)

    def _estimates(self, domains: Domains) -> Estimates:
        estimator = self.estimator
        if estimator.verb == "greg":
            return estimators.greg_estimates(domains, self.evidence.pools, self.known.regression.by_domain)
        variance = estimators.direct_variance(domains, estimator.direct.endswith("hajek"))
        if estimator.verb == "synthetic":
            return estimators.synthetic_estimates(domains, variance, self.classes, estimator.mse)
        return estimators.composite_estimates(
            domains, variance, self.classes, estimator.mse, estimator.weighting, estimator.delta
        )

    def _size(self, domains: Domains) -> Floats:
        """What takes a mean to the statistic."""
        return domains.size if self.estimator.statistic == "total" else np.ones(len(domains.size))

    def _on_own_scale(self) -> tuple[Floats, Floats]:
        """For each block, the map to the coefficients of x itself, and those: NaN where not determined."""
        pools, width = self.evidence.pools, len(self.evidence.pools.coding.names)
        back = np.eye(width) - pools.coding.constant[:, None] * pools.centre.reshape(-1, 1, width)
        values = np.einsum("bij,bj->bi", back, pools.beta.reshape(-1, width))
        blind = pools.blind.reshape(-1, width, width)
        reach = np.abs(back) @ np.abs(blind).max(axis=1)[:, :, None]
        unknown = (np.abs(back @ blind.transpose(0, 2, 1)) > 1e-9 * reach).any(axis=2)
        return back, np.where(unknown, np.nan, values)


def _beside(keys: pl.DataFrame, values: dict[str, Any]) -> pl.DataFrame:
    """Keys and values as one table. A value named like a key gets an underscore."""
    named = {name + "_" * (name in keys.columns): column for name, column in values.items()}
    return pl.DataFrame([*keys, *pl.DataFrame(named, nan_to_null=True)])


def _quantile(level: float, freedom: Floats | None) -> Floats | float:
    if freedom is None:
        return normal_quantile(level)
    distinct, position = np.unique(np.where(freedom >= 1, freedom, np.nan), return_inverse=True)
    return np.asarray(scipy.special.stdtrit(distinct, 0.5 + level / 2)[position])
