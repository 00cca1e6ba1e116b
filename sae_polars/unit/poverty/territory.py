"""The areas that one group is estimated for: its domains and those of the further geographies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.groups import Groups
from sae_polars.core.keys import locate_sampled
from sae_polars.core.types import Floats, Ints
from sae_polars.unit.poverty.census import Layout
from sae_polars.unit.poverty.survey import keys_at, run_starts

GEOGRAPHY = "geography"
_INDEX, _KIND = SCRATCH + "index", SCRATCH + "kind"


@dataclass(frozen=True, eq=False)
class Territory:
    """The cells of a layout from `first` on. Cell i lies in `domain[i]`, and in `area[g, i]` of geography g.

    `areas` holds the result's key columns, sorted, with null where a geography does not use a column.
    Geography 0 is the domains; `geography` says which each area is of. `mass` is each area's total size.
    """

    first: int
    domains: pl.DataFrame
    domain: Ints
    areas: pl.DataFrame
    area: Ints
    geography: Ints
    cell_mass: Floats

    @classmethod
    def of(cls, layout: Layout, first: int, count: int) -> "Territory":
        census = layout.census
        cells = layout.cells.slice(first, count)
        starts = run_starts(cells, census.domain)
        domains = keys_at(cells, census.domain, starts[:-1])
        domain = np.repeat(np.arange(domains.height), np.diff(starts))
        mass = layout.mass[first : first + count]
        if not census.geographies:
            return cls(first, domains, domain, domains, domain[None], np.zeros(count, np.int64), mass)
        kinds = (census.domain, *census.geographies)
        indexed = cells.with_row_index(_INDEX)
        found = pl.concat(
            [indexed.select(_INDEX, *keys, pl.lit(g).alias(_KIND)) for g, keys in enumerate(kinds)],
            how="diagonal",
        )
        found = found.group_by(*census.places, _KIND).agg(_INDEX).sort(census.places, nulls_last=False)
        geography = found[_KIND].cast(pl.Int64).to_numpy()
        owner = np.repeat(np.arange(found.height), found[_INDEX].list.len().to_numpy())
        area = np.empty((len(kinds), count), np.int64)
        area[geography[owner], found[_INDEX].list.explode(empty_as_null=False).to_numpy()] = owner
        names = pl.Series(GEOGRAPHY, [", ".join(keys) or "all" for keys in kinds]).gather(geography)
        return cls(first, domains, domain, found.select(census.places).hstack([names]), area, geography, mass)

    @property
    def last(self) -> int:
        """One past the last cell."""
        return self.first + len(self.domain)

    @cached_property
    def mass(self) -> Floats:
        return self.add_up(self.cell_mass)

    def add_up(self, values: Floats) -> Floats:
        """Sums by area of values whose first axis follows the cells."""
        if len(self.area) == 1:
            return values
        sums = np.zeros((len(self.geography), *values.shape[1:]))
        for area in self.area:
            np.add.at(sums, area, values)
        return sums

    def by_area(self, values: Floats) -> Floats:
        """Sums by area of one value a domain; NaN where an area holds only a part of some domain."""
        starts = np.searchsorted(self.domain, np.arange(self.domains.height))
        sums = np.zeros(len(self.geography))
        for area in self.area:
            np.add.at(sums, area[starts], values)
            divided = np.logical_or.reduceat(area != area[starts][self.domain], starts) & (values != 0)
            sums[area[divided[self.domain]]] = np.nan
        return sums

    def locate(self, sampled: pl.DataFrame, name: str, *, quiet: bool = False) -> Ints:
        """Each domain's position among the `sampled` ones, or -1. Warns of those that the census lacks."""
        return locate_sampled(self.domains, sampled, name, quiet=quiet)


def territories(layout: Layout, groups: Groups) -> list[Territory]:
    """Each group's territory. Groups that the census does not tell apart share one."""
    known: dict[int, Territory] = {}
    found = []
    for part in groups.share(
        layout.cells.with_row_index(_INDEX).select(_INDEX, *layout.census.over), layout.census.name
    ):
        first = int(part[_INDEX][0])
        if first not in known:
            known[first] = Territory.of(layout, first, part.height)
        found.append(known[first])
    return found
