"""`SamplingPlan`: stratified samples in one or two stages from a population in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import key_names, number, schema_of, unused, whole_number
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.core.keys import match_keys
from sae_polars.core.replicates import check_seed, stream
from sae_polars.core.types import Frame, Ints, Names
from sae_polars.publish.regions import Regions
from sae_polars.survey.design import Design

SampleSize: TypeAlias = int | float | Mapping[Any, int]

_ADDED = ("weight", "fpc", "fpc_units")


@dataclass(frozen=True, kw_only=True, eq=False)
class SamplingPlan:
    """How to draw a sample: at random without replacement, in each stratum and at each stage.

    A size is a count (all are taken where there are fewer), a fraction below 1 (rounded, but at least two),
    or a mapping from stratum to count.

    Parameters
    ----------
    strata
        The column, or the crossed columns, of the strata.
    cluster
        The column that names the first stage's clusters within a stratum. None samples the rows directly.
    clusters
        How many clusters to draw in each stratum.
    units
        How many rows to draw in each sampled cluster (None takes all), or without `cluster` in each stratum.
    """

    strata: Names | None = None
    cluster: str | None = None
    clusters: SampleSize | None = None
    units: SampleSize | None = None

    def __post_init__(self) -> None:
        if self.cluster is None:
            unused("without cluster=", clusters=self.clusters)
        if (self.units if self.cluster is None else self.clusters) is None:
            raise ArgumentError("Say how many to draw: clusters= with cluster=, and otherwise units=.")
        for option, size in {"clusters": self.clusters, "units": self.units}.items():
            if isinstance(size, Mapping):
                if not self.strata:
                    raise ArgumentError(
                        f"A mapping in {option}= goes by stratum. Name the column in strata=."
                    )
                for count in size.values():
                    whole_number(option, count)
            elif isinstance(size, Integral):
                whole_number(option, size)
            elif size is not None:
                number(option, size, 0, 1)

    @property
    def design(self) -> Design:
        """The design of a sample that `draw` gives."""
        stages = ["fpc", "fpc_units"] if self._two_stages else "fpc"
        return Design("weight", strata=self.strata, cluster=self.cluster, fpc=stages)

    def draw(self, population: Frame, /, *, seed: int | None = None) -> pl.DataFrame:
        """One sample: rows of the population with `weight`, `fpc` and, for two stages, `fpc_units`."""
        return SamplingFrame.of(self, population).draw(stream(check_seed(seed)))

    @property
    def _two_stages(self) -> bool:
        return self.cluster is not None and self.units is not None


@dataclass(frozen=True, eq=False)
class _Stage:
    """Items numbered in the order of their `group`, which has `size` of them; `taken` are drawn."""

    group: Ints
    size: Ints
    taken: Ints

    def draw(self, generator: np.random.Generator, groups: Ints) -> Ints:
        """The items drawn in some of the groups."""
        size = self.size[groups]
        place = np.arange(size.sum()) - np.repeat(np.cumsum(size) - size, size)
        items = np.repeat((np.cumsum(self.size) - self.size)[groups], size) + place
        shuffled = items[np.lexsort((generator.random(len(items)), self.group[items]))]
        return np.sort(shuffled[place < self.taken[self.group[items]]])


@dataclass(frozen=True, eq=False)
class SamplingFrame:
    """A population made ready for many draws: sorted, with the columns that a sample needs."""

    rows: pl.DataFrame
    stages: tuple[_Stage, ...]

    @classmethod
    def of(cls, plan: SamplingPlan, population: Frame) -> "SamplingFrame":
        schema = schema_of(population, "population")
        strata = key_names("strata", plan.strata, schema, "population")
        keys = [*strata, *key_names("cluster", plan.cluster, schema, "population")]
        if taken := [name for name in _ADDED if name in schema]:
            raise ArgumentError(
                f"Column {listing(taken)} of population would be overwritten. Rename it first."
            )
        rows = collect(population)
        if rows.is_empty():
            raise DataError("population has no rows, so there is nothing to draw.")
        # Sorting on every column makes a seed's sample independent of the order of the rows.
        plain = [name for name, dtype in schema.items() if not dtype.is_nested() and dtype != pl.Object]
        rows = rows.sort(list(dict.fromkeys([*keys, *plain])))
        layers, units = Regions.of(rows, strata), Regions.of(rows, list(dict.fromkeys(keys)))
        stratum, size = layers.code[units.first], np.bincount(units.code)
        last = _Stage(units.code, size, _taken("units", plan.units, size, layers.keys, stratum))
        weight, columns = (last.size / last.taken)[units.code], {"fpc": size[units.code]}
        if plan.cluster is None:
            return cls(rows.with_columns(weight=weight, **columns), (last,))
        count = np.bincount(stratum)
        drawn = _taken("clusters", plan.clusters, count, layers.keys, np.arange(len(count)))
        columns = {"fpc": count[layers.code], **({"fpc_units": columns["fpc"]} if plan._two_stages else {})}
        rows = rows.with_columns(weight=weight * (count / drawn)[layers.code], **columns)
        return cls(rows, (_Stage(stratum, count, drawn), last))

    def draw(self, generator: np.random.Generator) -> pl.DataFrame:
        chosen = np.arange(len(self.stages[0].size))
        for stage in self.stages:
            chosen = stage.draw(generator, chosen)
        return self.rows[chosen]


def _taken(
    option: str, size: SampleSize | None, available: Ints, strata: pl.DataFrame, stratum: Ints
) -> Ints:
    if size is None:
        return available
    wanted: Any = size
    if isinstance(size, Mapping):
        keys = [key if isinstance(key, tuple) else (key,) for key in size]
        if any(len(key) != strata.width for key in keys):
            raise ArgumentError(f"Each key of {option}= needs a value for each of {listing(strata.columns)}.")
        position = match_keys(strata, pl.DataFrame(keys, strata.columns, orient="row"), "population", option)
        if (position < 0).any() or len(keys) > strata.height:
            raise DataError(f"{option}= must list exactly the strata {rules.key_listing(strata)}.")
        wanted = np.array(list(size.values()))[position][stratum]
    elif not isinstance(size, Integral):
        wanted = np.maximum(np.floor(size * available + 0.5), 2)
    return np.asarray(np.minimum(wanted, available), np.int64)
