"""The population table beside the sample: which domains are predicted, and what is left unobserved."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH, unused
from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.model_matrix import Coding
from sae_polars.core.population import SHARES, Population
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Ints, Mask
from sae_polars.unit.sample import Sample, Samples, UnitLayout

_ROW = SCRATCH + "row"
_ROUNDING = 1e-9


def square_name(scale: Term) -> str:
    """The population column that holds the domain mean of the squared scale."""
    return f"{scale.name}^2"


@dataclass(frozen=True, eq=False)
class Domains:
    """One group's population rows, sorted by key. `z` and `slopes` hold covariate means by column.

    `row` gives each sampled cell's population row, or -1. `size` is None for a large population, and
    `scale2`, the mean of k², where the table lacks it. `count` weights the rows of one domain.
    """

    keys: pl.DataFrame
    z: Floats
    slopes: Floats
    row: Ints
    size: Floats | None
    count: Floats | None
    scale2: Floats | None

    def __len__(self) -> int:
        return len(self.z.T)

    def sums(self, values: Floats) -> Floats:
        """Values of the sampled cells (the last axis), added up by population row."""
        if values.ndim > 1:
            return np.array([self.sums(item) for item in values]).reshape(*values.shape[:-1], len(self))
        return np.asarray(np.bincount(self.row + 1, values, len(self) + 1)[1:], np.float64)

    def named(self, rows: Mask) -> str:
        return f"{counted(int(rows.sum()), 'domain')} ({rules.key_listing(self.keys.filter(rows))})"

    def remainder(self, sample: Sample) -> "Remainder":
        n = self.sums(sample.count)
        if self.size is None:
            zeros = np.zeros(len(self))
            return Remainder(n, np.ones(len(self)), self.z, np.zeros((1, len(self))), zeros)
        size, p = self.size, len(self.z)
        short = n > size * (1 + _ROUNDING)
        if short.any():
            raise DataError(
                f"The size in population is below the number of sampled rows in {self.named(short)}. "
                "Correct it, or leave out size= to treat the domains as large."
            )
        left = np.where(n < size * (1 - _ROUNDING), 1 - n / size, 0.0)
        observed = self.sums(sample.plain.means * sample.count) / size
        seen = self.sums(sample.scale2)
        if self.scale2 is None:
            noise = left * np.where(n > 0, seen / np.maximum(n, 1), sample.scale2.sum() / sample.rows)
        else:
            noise = (self.scale2 - seen / size) * (left > 0)
            if (noise < 0).any():
                raise DataError(
                    f"The mean squared scale in population is too small for the sampled rows of "
                    f"{self.named(noise < 0)}. Compute it with population_means(scale=...)."
                )
        return Remainder(n, left, (self.z - observed[:p]) * (left > 0), observed[p:], noise / size)


@dataclass(frozen=True, eq=False)
class Remainder:
    """A domain's mean is `known` + `z`'β + `share`·v + an error of variance `noise`·σ²ₑ.

    `share` is the unsampled part of the domain, and `known` (a row an outcome) the sample's sum over the
    domain's size. In a large population they are one and zero.
    """

    n: Floats
    share: Floats
    z: Floats
    known: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class PopulationLayout:
    """The columns of a population table. It must have the `domain` keys and may have the `finer` ones.

    `size` is a finite population's size if `finite`, else only the weight of a row within its domain.
    `scale` is given if the MSE needs the domain means of its square.
    """

    domain: tuple[str, ...]
    finer: tuple[str, ...]
    x: tuple[Term, ...]
    slopes: tuple[Term, ...]
    size: Term | None
    finite: bool
    scale: Term | None

    @classmethod
    def of(
        cls,
        units: UnitLayout,
        domain: tuple[str, ...],
        schema: pl.Schema,
        size: Column | None,
        count: Column | None,
        mse: bool,
    ) -> "PopulationLayout":
        """From a verb's options, for a population table of this schema."""
        finer, finite, sizes = units.keys[len(domain) :], size is not None, None
        for name in {item.name for item in (*units.x, *units.slopes)} & set(finer) & set(schema):
            if schema[name] == SHARES or schema[name].is_float():
                raise ArgumentError(
                    f"{name!r} is both a covariate and the key of an effect, so population's column could "
                    f"hold either means or keys. Write the covariate as pl.col({name!r}).alias(...)."
                )
        if size is not None:
            unused("beside size=", count=count)
            sizes = term(size, schema, "size", table="population")
        elif count is not None:
            if not any(name in schema for name in finer):
                unused("where population has one row a domain", count=count)
            sizes = term(count, schema, "count", table="population")
        squared = units.scale if finite and mse else None
        return cls(domain, finer, units.x, units.slopes, sizes, finite, squared)

    def bind(self, schema: pl.Schema) -> Population:
        """Check a table's columns."""
        keys = (*self.domain, *(name for name in self.finer if name in schema))
        found = Population.bind(pl.LazyFrame(schema=schema), keys, None, (*self.x, *self.slopes))
        if self.size is not None:
            self.size.require_in(schema, "size" if self.finite else "count", "population")
        return replace(found, size=self.size)

    def read(self, table: pl.DataFrame, samples: Samples) -> "Populations":
        """Match a table with the samples of all groups at once."""
        groups, bound = samples.groups, self.bind(table.schema)
        shared = [key for key in groups.over if key in table.columns]
        table = replace(bound, domain=(*shared, *bound.domain)).read(table)
        keys = table.select(bound.domain)
        ends = np.full(1, table.height)
        if groups.over:
            numbered = groups.share(table.select(*shared, pl.int_range(pl.len()).alias(_ROW)), "population")
            ends = np.cumsum([part.height for part in numbered])
            table = table[pl.concat(numbered)[_ROW]]
            keys = groups.stack(numbered)[0].drop(_ROW).hstack(table.select(bound.domain))
        cells = samples.cells.keys.select(keys.columns)
        row = match_keys(cells, keys, "the sample", "population")
        _warn_of_lacking(cells, (row < 0) & samples.sampled)
        return Populations(self, bound, table, ends, row, samples, groups)

    def read_new(self, table: pl.DataFrame, sample: Sample) -> Domains:
        """Match another table with one fitted sample."""
        bound = self.bind(table.schema)
        table = bound.read(table)
        keys = table.select(bound.domain)
        row = match_keys(sample.keys.select(bound.domain), keys, "the sample", "population", overlap=False)
        z = sample.basis.apply(bound.means(table, sample.basis.coding)).T
        return Domains(keys, z, self.slope_means(table, bound), row, *self.sizes(table, bound))

    def slope_means(self, table: pl.DataFrame, bound: Population) -> Floats:
        if not self.slopes:
            return np.empty((0, table.height))
        return bound.means(table, Coding(self.slopes, {}, False)).T

    def sizes(self, table: pl.DataFrame, bound: Population) -> tuple[Floats | None, ...]:
        """The `size`, `count` and `scale2` of `Domains`."""
        size, scale2 = bound.sizes(table), None
        if self.scale is not None and square_name(self.scale) in table.columns:
            square = term(pl.col(square_name(self.scale)), table.schema, "scale", table="population")
            rules.enforce(table, [rules.positive(square)], bound.domain, "population")
            scale2 = floats(square.read(table))
        elif self.scale is not None:
            warn(
                f"population has no column {square_name(self.scale)!r}, the domain mean of the squared "
                "scale, so the MSE takes it from the sample. population_means(scale=...) writes it."
            )
        return size if self.finite else None, size, scale2


@dataclass(frozen=True, eq=False)
class Populations:
    """The population rows of all groups, one group after another."""

    layout: PopulationLayout
    bound: Population
    table: pl.DataFrame
    ends: Ints
    row: Ints
    samples: Samples
    groups: Groups

    def of(self, index: int, sample: Sample) -> Domains:
        start, end = int(self.ends[index - 1]) if index else 0, int(self.ends[index])
        coding = sample.basis.coding
        if coding is self.samples.coding:
            raw = self._means[start:end]
        else:
            raw = self.bound.means(self.table[start:end], coding)
        cells = self.groups.rows[index]
        row = self.row[cells[self.samples.sampled[cells]]]
        return Domains(
            self._keys.slice(start, end - start),
            sample.basis.apply(raw).T,
            self._slopes[:, start:end],
            np.where(row < 0, -1, row - start),
            *(None if item is None else item[start:end] for item in self._sizes),
        )

    @cached_property
    def _keys(self) -> pl.DataFrame:
        return self.table.select(self.bound.domain)

    @cached_property
    def _means(self) -> Floats:
        return self.bound.means(self.table, self.samples.coding)

    @cached_property
    def _slopes(self) -> Floats:
        return self.layout.slope_means(self.table, self.bound)

    @cached_property
    def _sizes(self) -> tuple[Floats | None, ...]:
        return self.layout.sizes(self.table, self.bound)


def _warn_of_lacking(cells: pl.DataFrame, lacking: Mask) -> None:
    if lacking.any():
        keys = cells.filter(lacking).unique().sort(cells.columns)
        warn(
            f"population lacks {counted(keys.height, 'sampled domain')}: {rules.key_listing(keys)}. "
            "They serve the fit but get no estimate."
        )


def require_one_row_each(domains: Domains, domain: tuple[str, ...]) -> None:
    """Refuse several population rows for a domain when nothing says how to weight them."""
    if domains.count is None:
        finer = listing(name for name in domains.keys.columns if name not in domain)
        remedy = f"Give size= or count=, to weight the rows of {finer} within a domain."
        require_keys(domains.keys, domain, "population", remedy)
