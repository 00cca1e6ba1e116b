"""`SamplingPlan`: stratified samples in one or two stages from a population in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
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
from sae_polars.core.terms import floats, term
from sae_polars.core.types import Column, Floats, Frame, Ints, Names
from sae_polars.publish.regions import Regions
from sae_polars.survey.design import Design, listed

SampleSize: TypeAlias = int | float | Mapping[Any, int]

_ADDED = ("weight", "fpc", "fpc_units")
_CERTAIN = "certain"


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
    proportional_to
        A positive column or expression. The first stage then draws with probability in proportion to its sum
        over a cluster's rows (`pl.lit(1)` counts them), systematically from a list in random order.
    """

    strata: Names | None = None
    cluster: str | None = None
    clusters: SampleSize | None = None
    units: SampleSize | None = None
    proportional_to: Column | None = None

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
        strata = self.strata if self.proportional_to is None else [*listed(self.strata), _CERTAIN]
        return Design("weight", strata=strata, cluster=self.cluster, fpc=stages)

    def draw(self, population: Frame, /, *, seed: int | None = None) -> pl.DataFrame:
        """One sample: rows of the population with `weight`, `fpc` and, for two stages, `fpc_units`.

        With `proportional_to`, `certain` marks the clusters so large that every sample has them.
        """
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

    @property
    def chance(self) -> Floats:
        """Each item's probability of being drawn, once its group is."""
        return np.asarray((self.taken / self.size)[self.group], np.float64)

    @property
    def fpc(self) -> Floats | Ints:
        """For each item, the population count that gives its group's sampling fraction."""
        return self.size[self.group]


@dataclass(frozen=True, eq=False)
class _UnequalStage(_Stage):
    """A first stage, so all groups take part. Items are drawn in proportion to their `measure`."""

    measure: Floats

    @cached_property
    def chance(self) -> Floats:
        certain = (self.taken == self.size)[self.group]
        while True:
            left = (self.taken - np.bincount(self.group, certain))[self.group]
            total = np.bincount(self.group, self.measure * ~certain)[self.group]
            chance = np.divide(left * self.measure, total, out=np.ones(len(total)), where=~certain)
            full = chance >= 1 - 1e-12
            if np.array_equal(full, certain):
                return chance
            certain = full

    @property
    def fpc(self) -> Floats:
        """Certain items are a stratum apart. For the rest, the fraction is Hartley and Rao's Σπ²/n."""
        stratum = 2 * self.group + (self.chance == 1)
        drawn, squares = (np.bincount(stratum, self.chance**power)[stratum] for power in (1, 2))
        return np.asarray(np.round(drawn) ** 2 / squares, np.float64)

    def draw(self, generator: np.random.Generator, groups: Ints) -> Ints:
        shuffled = np.lexsort((generator.random(len(self.group)), self.group))
        points = np.arange(self.taken.sum()) + np.repeat(generator.random(len(self.taken)), self.taken)
        return np.sort(shuffled[np.searchsorted(np.cumsum(self.chance[shuffled])[:-1], points, "right")])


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
        measure = None
        if plan.proportional_to is not None:
            measure = term(plan.proportional_to, schema, "proportional_to", table="population")
        if taken := [name for name in (*_ADDED, *([_CERTAIN] if measure else [])) if name in schema]:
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
        stages = [_Stage(units.code, size, _taken("units", plan.units, size, layers.keys, stratum))]
        item = np.arange(rows.height)
        if plan.cluster is not None:
            count, item = np.bincount(stratum), units.code
            drawn = _taken("clusters", plan.clusters, count, layers.keys, np.arange(len(count)))
            stages.insert(0, _Stage(stratum, count, drawn))
        first, columns = stages[0], {}
        if measure is not None:
            rules.enforce(rows, [rules.positive(measure)], keys, "population")
            sums = np.asarray(np.bincount(item, floats(measure.read(rows))), np.float64)
            first = stages[0] = _UnequalStage(first.group, first.size, first.taken, sums)
            columns[_CERTAIN] = first.chance[item] == 1
        if plan._two_stages:
            columns["fpc_units"] = stages[1].fpc
        chance = first.chance[item] * (1.0 if plan.cluster is None else stages[1].chance)
        return cls(rows.with_columns(weight=1 / chance, fpc=first.fpc[item], **columns), tuple(stages))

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
