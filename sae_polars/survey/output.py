"""The rows and columns of `direct`'s result."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl

from sae_polars.core.deferral import collect
from sae_polars.core.errors import DataError
from sae_polars.core.groups import Groups
from sae_polars.core.population import Population
from sae_polars.core.results import note_series, result_frame, result_schema
from sae_polars.core.types import Floats, Frame, Ints, Mask
from sae_polars.survey.intervals import UNSAMPLED, Estimates

_COUNTS = ("n", "n_clusters", "n_missing", "degrees_of_freedom")
_SCALED = {"estimate": 1, "lower": 1, "upper": 1, "mse": 2}


@dataclass(frozen=True, eq=False)
class Domains:
    """The domains to report: their keys, each one's cell (-1 if it has none), and its known size."""

    keys: pl.DataFrame
    cell: Ints
    size: Floats | None = None

    @classmethod
    def sampled(cls, cells: pl.DataFrame) -> "Domains":
        """Every cell but those with a null key, which only rows outside `where=` can make."""
        if not cells.width:
            return cls(cells, np.zeros(1, np.int64))
        keyless = np.zeros(cells.height, bool)
        for key in cells:
            keyless |= (key.fill_nan(None) if key.dtype.is_float() else key).is_null().to_numpy()
        if keyless.all():
            raise DataError("No row meets where=, so there is nothing to estimate.")
        return cls(cells.filter(~keyless), np.flatnonzero(~keyless))

    def of_population(self, bound: Population, population: Frame, over: Sequence[str]) -> "Domains":
        """Every domain of a population table instead."""
        groups = Groups.of(self.keys, over)
        sampled, sides = groups.split(self.keys), groups.share(collect(population), "population")

        def locate(index: int) -> Domains:
            table = bound.read(sides[index])
            position = bound.locate(table, sampled[index].select(bound.domain))
            cell = np.where(position >= 0, self.cell[groups.rows[index]][position], -1)
            return Domains(table.select(bound.domain), cell, bound.sizes(table))

        parts = groups.each(locate)
        sizes = [part.size for part in parts if part.size is not None]
        return Domains(
            groups.stack([part.keys for part in parts])[0],
            np.concatenate([part.cell for part in parts]),
            np.concatenate(sizes) if sizes else None,
        )

    def pick(self, values: Floats, power: int = 0, absent: float = np.nan) -> Floats:
        """Values by cell as values by domain, times a power of the known size."""
        found = values[self.cell]
        found[self.cell < 0] = absent
        return found if self.size is None else found * self.size[:, None] ** power

    def columns(self, estimates: Estimates) -> dict[str, Floats]:
        return {
            name: self.pick(values, _SCALED.get(name, 0), 0.0 if name in _COUNTS else np.nan)
            for name, values in estimates.columns.items()
        }

    def notes(self, estimates: Estimates) -> dict[str, Mask]:
        absent = (self.cell < 0)[:, None]
        found = {text: rows[self.cell] & ~absent for text, rows in estimates.notes.items()}
        return {UNSAMPLED: absent.repeat(estimates.columns["estimate"].shape[1], axis=1), **found}


def long_schema(clusters: bool) -> pl.Schema:
    """The columns after the keys and labels. Replicate weights alone tell nothing of the `clusters`."""
    counts = [name for name in _COUNTS if clusters or name != "n_clusters"]
    schema = result_schema([*counts, "deff", "n_effective"])
    return pl.Schema({**schema, **dict.fromkeys(counts, pl.Int64())})


def long_frame(
    domains: Domains, estimates: Estimates, labels: pl.DataFrame, clusters: bool, level: float
) -> pl.DataFrame:
    """One row for each domain and measure. `labels` has one row a measure, or no column."""
    schema = long_schema(clusters)
    columns = {name: values.ravel() for name, values in domains.columns(estimates).items()}
    notes = {text: rows.ravel() for text, rows in domains.notes(estimates).items()}
    extras = [name for name in schema if name not in result_schema()]
    result = result_frame(columns, notes, level, extras)
    domain, measure = np.divmod(np.arange(result.height), estimates.columns["estimate"].shape[1])
    keys = [*(key.gather(domain) for key in domains.keys), *(label.gather(measure) for label in labels)]
    return pl.DataFrame([*keys, *(column.cast(schema[column.name]) for column in result)])


def wide_columns(names: Sequence[str]) -> list[tuple[str, pl.DataType]]:
    """The columns after the keys, where covariances are asked for."""
    kinds = (("", pl.Float64()), ("_mse", pl.Float64()), ("_n", pl.Int64()), ("_note", pl.String()))
    return [
        *((name + suffix, dtype) for name in names for suffix, dtype in kinds),
        *((f"{one}_{other}_covariance", pl.Float64()) for one, other in combinations(names, 2)),
    ]


def wide_frame(
    domains: Domains, estimates: Estimates, covariance: Floats, names: Sequence[str]
) -> pl.DataFrame:
    """One row a domain, as the multivariate models take it."""
    columns, notes = domains.columns(estimates), domains.notes(estimates)
    found: list[pl.Series] = []
    for index in range(len(names)):
        found += [_series(columns[kind][:, index]) for kind in ("estimate", "mse", "n")]
        found.append(note_series({text: rows[:, index] for text, rows in notes.items()}, len(domains.cell)))
    found += map(_series, domains.pick(covariance[:, *np.triu_indices(len(names), 1)], 2).T)
    named = zip(found, wide_columns(names), strict=True)
    return pl.DataFrame([*domains.keys, *(item.cast(dtype).alias(name) for item, (name, dtype) in named)])


def _series(values: Floats) -> pl.Series:
    return pl.Series(np.ascontiguousarray(values), nan_to_null=True)
