"""The fitted form of `greg`, `synthetic` and `composite`, and its result table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.arguments import choice, confidence
from sae_polars.core.model import Model, shared_cross_error
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.results import COUNTS, SHRINKAGE, normal_quantile, result_frame, result_schema
from sae_polars.core.types import Floats, Ints
from sae_polars.indirect import estimators
from sae_polars.indirect.domains import Domains, Known
from sae_polars.indirect.estimators import Classes, Estimates, Mse, Weighting
from sae_polars.indirect.evidence import Direct, Evidence
from sae_polars.survey.intervals import t_quantile

Statistic: TypeAlias = Literal["mean", "total"]

NULL_OUTCOMES = "rows with a null outcome left out"
OUTSIDE = "proportion outside [0, 1]"
_EXTRAS = {"greg": ("synthetic",), "synthetic": ("direct", "direct_mse"), "composite": SHRINKAGE}
_POWER_OF_SIZE = {"estimate": 1, "mse": 2, "direct": 1, "direct_mse": 2, "synthetic": 1}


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

    def direct_variance(self, domains: Domains) -> Floats:
        return estimators.direct_variance(domains, self.direct.endswith("hajek"))

    def size(self, domains: Domains) -> Floats:
        """What takes a mean to the statistic."""
        return domains.size if self.statistic == "total" else np.ones(len(domains.size))


@dataclass(frozen=True, eq=False)
class Fitted:
    """All `over` groups at once. `groups` holds their keys."""

    known: Known
    estimator: Estimator
    evidence: Evidence
    classes: Classes
    domains: Domains
    groups: pl.DataFrame

    def result(self, domains: Domains) -> pl.DataFrame:
        estimator, found = self.estimator, self._estimates(domains)
        estimate, mse, level = found.columns["estimate"], found.columns["mse"], estimator.level
        width = normal_quantile(level) if found.freedom is None else t_quantile(level, found.freedom)
        margin = np.where((mse > 0) | domains.enumerated, width * np.sqrt(mse), np.nan)
        size, columns = estimator.size(domains), {"n": domains.rows, "n_clusters": domains.clusters}
        for name, values in found.columns.items():
            columns[name] = values * size ** _POWER_OF_SIZE.get(name, 0)
        for name, limit in (("lower", estimate - margin), ("upper", estimate + margin)):
            columns[name] = np.where(domains.binary, np.clip(limit, 0, 1), limit) * size
        outside = domains.binary & (np.abs(estimate - 0.5) > 0.5 + 1e-12)
        notes = {**found.notes, NULL_OUTCOMES: domains.missing > 0, OUTSIDE: outside}
        return domains.keys.hstack(result_frame(columns, notes, level, estimator.extras))

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats]:
        """For each block, the map to the coefficients of x itself, and those: NaN where not determined."""
        pools, width = self.evidence.pools, len(self.evidence.pools.coding.names)
        back = np.eye(width) - pools.coding.constant[:, None] * pools.centre.reshape(-1, 1, width)
        values = np.einsum("bij,bj->bi", back, pools.beta.reshape(-1, width))
        blind = pools.blind.reshape(-1, width, width)
        reach = np.abs(back) @ np.abs(blind).max(axis=1)[:, :, None]
        unknown = (np.abs(back @ blind.transpose(0, 2, 1)) > 1e-9 * reach).any(axis=2)
        return back, np.where(unknown, np.nan, values)

    @cached_property
    def tables(self) -> dict[str, tuple[pl.DataFrame, Ints]]:
        """Each table without the `over` columns, and the group of each of its rows."""
        pools, domains, classes, found = self.evidence.pools, self.domains, self.classes, {}
        if self.known.regression.pool or self.known.regression.poststrata:
            names, blocks = pools.coding.names, np.flatnonzero(pools.rows.ravel() > 0)
            pool, stratum = np.divmod(np.repeat(blocks, len(names)), pools.rows.shape[1])
            keys = {key.name: key[pool] for key in pools.keys} | {
                key.name: key[stratum] for key in pools.strata
            }
            values = {"term": list(names) * len(blocks), "estimate": self.coefficients[1][blocks].ravel()}
            found["coefficients"] = self._beside(pl.DataFrame(keys), values), pools.group[pool]
        if self.estimator.mse != "none":
            variance, square = self.estimator.direct_variance(domains), self.estimator.size(domains) ** 2
            own = np.where(np.isnan(domains.synthetic), np.nan, domains.synthetic_variance)
            errors = {
                "variance": own * square,
                "covariance": np.where(np.isnan(own + variance), np.nan, domains.covariance) * square,
                "unbiased": (own + estimators.squared_bias(domains, variance)) * square,
                "simplified": ((domains.synthetic - domains.direct) ** 2 - variance) * square,
            }
            found["mse_terms"] = self._beside(domains.keys, errors), domains.group
            averages = {"domains": classes.domains.astype(np.int64), "squared_bias": classes.bias2}
            found["classes"] = self._beside(classes.keys, {**averages, "gamma": classes.gamma}), classes.group
        return found

    def _estimates(self, domains: Domains) -> Estimates:
        estimator = self.estimator
        if estimator.verb == "greg":
            return estimators.greg_estimates(domains, self.evidence.pools, self.known.regression.by_domain)
        shared = domains, estimator.direct_variance(domains), self.classes, estimator.mse
        if estimator.verb == "synthetic":
            return estimators.synthetic_estimates(*shared)
        return estimators.composite_estimates(*shared, estimator.weighting, estimator.delta)

    def _beside(self, keys: pl.DataFrame, values: dict[str, Any]) -> pl.DataFrame:
        """Keys and values as one table. A value named like a key gets an underscore."""
        named = {name + "_" * (name in keys.columns): column for name, column in values.items()}
        return pl.DataFrame([*keys, *pl.DataFrame(named, nan_to_null=True)]).drop(self.known.over)


@dataclass(frozen=True, eq=False)
class Assisted(Model):
    """One group of a fit. `predict` takes another population table."""

    fitted: Fitted
    group: int

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        return pl.Schema(
            {**self.fitted.known.key_schema(schema), **result_schema(self.fitted.estimator.extras)}
        )

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        fitted, known = self.fitted, self.fitted.known
        new = new.with_columns(key.new_from_index(self.group, new.height) for key in fitted.groups)
        return fitted.result(known.read(new, fitted.evidence, fitted.estimator.direct, self.group)).drop(
            known.over
        )

    def coefficients(self) -> Coefficients | None:
        pools, regression = self.fitted.evidence.pools, self.fitted.known.regression
        if regression.pool or regression.poststrata or pools.covariance is None:
            return None
        back, values = (item[self.group] for item in self.fitted.coefficients)
        covariance = back @ pools.covariance[self.group] @ back.T
        covariance[np.isnan(values)] = np.nan
        return Coefficients(pools.coding.names, values, covariance)

    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: table[self._rows(group)] for name, (table, group) in self.fitted.tables.items()}

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats | None:
        """What synthetic estimates share through their coefficients. Their biases count as unrelated."""
        fitted, domains = self.fitted, self.fitted.domains
        covariances = fitted.evidence.pools.covariance
        if fitted.estimator.verb != "synthetic" or fitted.known.regression.pool or covariances is None:
            return None
        covariance, rows = covariances[self.group], self._rows(domains.group)
        if not np.isfinite(covariance).all():
            return None
        spread = np.sqrt(np.diag(covariance))
        spread[spread == 0] = 1.0
        values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
        shared = (domains.gradient[rows] * spread) @ vectors * np.sqrt(np.maximum(values, 0.0))
        return shared_cross_error(shared, weights * fitted.estimator.size(domains)[rows], region, regions)

    def _rows(self, group: Ints) -> slice:
        return slice(*np.searchsorted(group, [self.group, self.group + 1]).tolist())
