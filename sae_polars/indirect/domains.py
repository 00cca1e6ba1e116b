"""The population's domains, each with its synthetic and its direct mean and their design covariance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sae_polars.core import rules
from sae_polars.core.arguments import key_names, schema_of
from sae_polars.core.errors import DataError, counted, listing, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.population import Population
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame, Ints, Mask, Names
from sae_polars.indirect.evidence import Direct, Evidence, Pools
from sae_polars.indirect.regression import Regression, numeric_columns
from sae_polars.survey.codes import numbered, representatives, summed

_NAME = "population"
ROWS_TO_JUDGE = 20
_NUMBERS_AT_ONCE = 5_000_000
# A standard error below this share of its estimate is a zero that did not cancel exactly.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Domains:
    """One value a domain of the population, sorted by key. Estimates and variances are those of means.

    `direct` is NaN where unsampled, and `synthetic` where the sample cannot give it. `gradient` takes the
    coefficients of the domain's `pool` to its synthetic mean. `labels` holds the `over` and `classes`
    columns; `binary` marks proportions. `measured` is the share of the regression's variance that comes from
    blocks that are not fragile, if all blocks vary alike.
    """

    keys: pl.DataFrame
    labels: pl.DataFrame
    group: Ints
    binary: Mask
    size: Floats
    pool: Ints
    gradient: Floats
    rows: Floats
    missing: Floats
    clusters: Floats
    freedom: Floats
    single: Mask
    enumerated: Mask
    measured: Floats
    weight: Floats
    direct: Floats
    direct_variance: Floats
    synthetic: Floats
    synthetic_variance: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Known:
    """Which columns of `population` are read. It has one row a domain, or a domain and post-stratum."""

    regression: Regression
    size: Term
    classes: tuple[str, ...]
    over: tuple[str, ...]

    @classmethod
    def bind(
        cls,
        population: Frame,
        regression: Regression,
        size: Column,
        classes: Names | None,
        over: tuple[str, ...],
    ) -> "Known":
        schema = schema_of(population, _NAME)
        found = cls(
            regression,
            term(size, schema, "size", table=_NAME),
            key_names("classes", classes, schema, _NAME),
            over,
        )
        found.key_schema(schema)
        return found

    def key_schema(self, schema: pl.Schema) -> pl.Schema:
        """The dtypes of the domain keys in a population table, whose columns are checked."""
        model = self.regression
        for option, names in (
            ("within", model.within),
            ("poststrata", model.poststrata),
            ("classes", self.classes),
        ):
            key_names(option, names, schema, _NAME)
        self.size.require_in(schema, "size", _NAME)
        return Population.bind(pl.LazyFrame(schema=schema), model.domain, None, model.x).key_schema

    def read(
        self, table: pl.DataFrame, evidence: Evidence, direct: Direct, group: int | None = None
    ) -> Domains:
        """Match the sample with a population table that has the `over` columns and rows for every group.

        Or with a new table for one `group`; that need not agree with the sample, and gives no warnings.
        """
        model, sampled, pools, quiet = self.regression, evidence.domains, evidence.pools, group is not None
        names = self.over + model.domain
        reader = Population(tuple(dict.fromkeys(names + model.poststrata)), None, pl.Schema())
        table, sizes, domain = self._checked(reader.read(table))
        first, count = representatives(domain), int(domain.max()) + 1
        keys, size = table.select(names)[first], summed(domain, sizes, count)
        position = replace(reader, domain=names).locate(keys, sampled.keys, quiet=quiet)
        groups = numbered(keys, self.over) if group is None else np.full(count, group)

        def own(values: NDArray[Any], absent: float = 0) -> NDArray[Any]:
            return np.where(position >= 0, values[position], values.dtype.type(absent))

        pool = _matched(table.select(self.over + model.pool), pools.keys, table.height, quiet)
        moved = (position >= 0) & (pool[first] != own(sampled.pool))
        if moved.any() and not quiet:
            raise DataError(
                f"The frame and population disagree on {listing(model.within)} (within=) for "
                f"{counted(int(moved.sum()), 'domain')}: {rules.key_listing(keys.filter(moved))}. Give each "
                "domain the same region in both."
            )
        stratum = _matched(table.select(model.poststrata), pools.strata, table.height, quiet)
        z = reader.means(table, pools.coding) - pools.centre[pool, stratum]
        known = _estimable(pools, pool, stratum, z, model.by_domain)
        if not known.all() and not model.by_domain and not quiet:
            self._report(table.filter(~known), len(np.unique(domain[~known])))
        if not quiet:
            _warn_of_other_units(pools, pool[known], stratum[known], z[known], sizes[known])
        share = sizes / size[domain]
        synthetic = summed(domain, share * np.einsum("ij,ij->i", z, pools.beta[pool, stratum]), count)
        synthetic[domain[~known]] = np.nan
        gradient = np.zeros((count, *pools.beta.shape[1:]))
        gradient[domain[known], stratum[known]] = (share[:, None] * z)[known]
        if model.by_domain:
            gradient -= pools.totals[pool[first]] / size[:, None, None]
        load = share**2 / np.maximum(pools.clusters[pool, stratum], 1)
        fragile = known & pools.fragile[pool, stratum]
        gradient, pool = gradient.reshape(count, -1), pool[first]

        rows = own(sampled.rows)
        if not quiet and (rows > size + 0.5).any():
            short = keys.filter(rows > size + 0.5)
            warn(
                f"In population, {self.size.name!r} is below the number of sampled rows in "
                f"{counted(short.height, 'domain')}: {rules.key_listing(short)}. Check the sizes."
            )
        divisor = np.where(rows > 0, own(sampled.weight) if direct.endswith("hajek") else size, np.nan)
        mean = own(sampled.total) / divisor + (synthetic if direct.startswith("greg") else 0.0)
        covariance = np.full(count, np.nan)
        if sampled.cross is not None:
            covariance = np.einsum("ij,ij->i", sampled.cross[position], gradient) / divisor
        return Domains(
            keys,
            table.select(self.over + self.classes)[first] if self.over or self.classes else pl.DataFrame(),
            groups,
            evidence.binary[groups],
            size,
            pool,
            gradient,
            rows,
            own(sampled.missing),
            own(sampled.clusters),
            own(sampled.freedom),
            own(sampled.single),
            own(sampled.enumerated),
            1 - summed(domain, load * fragile, count) / summed(domain, load, count),
            own(sampled.weight),
            mean,
            snapped(own(sampled.variance) / divisor**2, mean),
            synthetic,
            snapped(_quadratic(gradient, pools.covariance, pool), synthetic),
            covariance,
        )

    def _checked(self, table: pl.DataFrame) -> tuple[pl.DataFrame, Floats, Ints]:
        """The rows that hold anyone, with their sizes and the numbers of their domains."""
        model = self.regression
        labels = list(dict.fromkeys(model.within + self.classes))
        checks = [rules.positive(self.size, or_zero=bool(model.poststrata))]
        rules.enforce(
            table, checks + [rules.present(key, table.schema[key]) for key in labels], model.domain, _NAME
        )
        sizes, domain = floats(self.size.read(table)), numbered(table, self.over + model.domain)
        problems = {f"{self.size.name!r} is zero throughout": summed(domain, sizes, len(sizes))[domain] == 0}
        for key in labels if model.poststrata else ():
            codes = numbered(table, [key])
            problems[f"{key!r} varies within"] = codes != codes[representatives(domain)][domain]
        for problem, rows in problems.items():
            if rows.any():
                keys = table.select(model.domain).filter(rows).unique().sort(model.domain)
                raise DataError(
                    f"In population, {problem} {counted(keys.height, 'domain')}: {rules.key_listing(keys)}. "
                    "Correct or remove them."
                )
        return table.filter(sizes > 0), sizes[sizes > 0], domain[sizes > 0]

    def _report(self, rows: pl.DataFrame, domains: int) -> None:
        model = self.regression
        names = list(dict.fromkeys(self.over + (model.within + model.poststrata or model.domain)))
        keys = rows.select(names).unique().sort(names)
        warn(
            f"The sample is empty, or lacks the range of covariates needed, for {listing(names)} "
            f"{rules.key_listing(keys)}. That leaves {counted(domains, 'domain')} without an estimate. Merge "
            "regions, post-strata or levels."
        )


def snapped(variance: Floats, estimate: Floats) -> Floats:
    """The variance, with exactly zero in place of rounding error."""
    return np.where(variance <= (_ROUNDING * estimate) ** 2, 0.0, variance)


def _warn_of_other_units(pools: Pools, pool: Ints, stratum: Ints, z: Floats, sizes: Floats) -> None:
    """By Chebyshev's inequality, at most 4% of a population lies in domains 5 standard deviations out."""
    for j in numeric_columns(pools.coding):
        spread = pools.spread[pool, stratum, j]
        judged = (pools.rows[pool, stratum] >= ROWS_TO_JUDGE) & (spread > 0)
        if sizes @ (judged & (np.abs(z[:, j]) > 5 * spread)) > sizes @ judged / 2:
            warn(
                f"For most of population, {pools.coding.names[j]!r} lies far outside its range in the "
                "sample. It must hold each domain's mean, not its total, in the sample's units."
            )


def _matched(keys: pl.DataFrame, known: pl.DataFrame, length: int, quiet: bool) -> Ints:
    if not keys.width:
        return np.zeros(length, np.int64)
    return match_keys(keys, known, _NAME, "the sample", overlap=not quiet)


def _estimable(pools: Pools, pool: Ints, stratum: Ints, z: Floats, by_domain: bool) -> Mask:
    """The population's rows whose mean their block's regression determines."""
    rows, rank = pools.rows[pool, stratum], pools.rank[pool, stratum]
    known = (pool >= 0) & (stratum >= 0) & (rows > 0)
    if by_domain:
        # A line through every point of a domain is no regression.
        known &= (rows > rank) | (rank == 1)
    doubtful = np.flatnonzero(known & (rank < z.shape[1]))
    for rows_at_once in np.array_split(doubtful, 1 + len(doubtful) * z.shape[1] ** 2 // _NUMBERS_AT_ONCE):
        blind = pools.blind[pool[rows_at_once], stratum[rows_at_once]]
        known[rows_at_once] = (np.abs(np.einsum("rij,rj->ri", blind, z[rows_at_once])) < 1e-6).all(axis=1)
    return np.asarray(known)


def _quadratic(gradient: Floats, covariance: Floats | None, pool: Ints) -> Floats:
    """Each row's g'Vg, with the V of its pool."""
    found = np.full(len(pool), np.nan)
    if covariance is not None:
        step = max(1, _NUMBERS_AT_ONCE // covariance[0].size)
        for start in range(0, len(pool), step):
            part = gradient[start : start + step]
            spread = np.einsum("dij,dj->di", covariance[pool[start : start + step]], part)
            found[start : start + step] = np.einsum("di,di->d", spread, part)
    return found
