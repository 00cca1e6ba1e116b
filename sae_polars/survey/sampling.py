"""A `Design` bound to the columns of a frame."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import key_names, number
from sae_polars.core.errors import ArgumentError, counted, listing
from sae_polars.core.terms import Term, term, terms
from sae_polars.core.types import Column, Floats
from sae_polars.survey.design import Design, listed


@dataclass(frozen=True, eq=False)
class Sampling:
    """The design's columns, checked against a schema.

    Of the calibration margins, `margins` holds the categorical ones (several terms where they are
    crossed) and `auxiliaries` the numeric ones.
    """

    design: Design
    weight: Term | None
    strata: tuple[str, ...]
    clusters: tuple[str, ...]
    fpc: tuple[Term, ...]
    base_weight: Term | None
    margins: tuple[tuple[Term, ...], ...]
    auxiliaries: tuple[Term, ...]
    replicates: tuple[Term, ...]
    schema: Mapping[str, pl.DataType]

    @classmethod
    def bind(cls, design: Design | None, schema: Mapping[str, pl.DataType]) -> "Sampling":
        """None stands for rows drawn one by one with equal weights."""
        if design is None:
            design = Design()
        if not isinstance(design, Design):
            raise ArgumentError(f"design= must be a sae.Design, such as Design(weight='w'), not {design!r}.")
        margins: list[tuple[Term, ...]] = []
        auxiliaries: list[Term] = []
        for item in listed(design.calibrated_on):
            if isinstance(item, list | tuple):
                margins.append(tuple(_category(name) for name in key_names("calibrated_on", item, schema)))
                continue
            for found in terms(item, schema, "calibrated_on", text=True):
                if found.categorical or dtype_of(found, schema) == pl.Boolean:
                    margins.append((Term(found.name, found.source, found.roots, True),))
                else:
                    auxiliaries.append(found)
        bound = cls(
            design,
            None if design.weight is None else term(design.weight, schema, "weight"),
            key_names("strata", design.strata, schema),
            key_names("cluster", design.cluster, schema),
            tuple(term(_size(item), schema, "fpc") for item in listed(design.fpc)),
            None if design.base_weight is None else term(design.base_weight, schema, "base_weight"),
            tuple(margin for margin in margins if margin),
            tuple(auxiliaries),
            terms(design.replicates, schema, "replicates"),
            schema,
        )
        if design.replicates is not None:
            bound._check_replicates()
        return bound

    def _check_replicates(self) -> None:
        names, scale = [item.name for item in self.replicates], self.design.replicate_scale
        if len(names) < 2:
            raise ArgumentError(f"replicates= selects {counted(len(names), 'column')}; it needs two or more.")
        if self.weight is not None and self.weight.name in names:
            raise ArgumentError(f"replicates= includes the full-sample weight {self.weight.name!r}. Drop it.")
        if isinstance(scale, tuple) and len(scale) != len(names):
            raise ArgumentError(
                f"replicate_scale= has {counted(len(scale), 'factor')} for {len(names)} replicates "
                f"({listing(names)}). Give one for each."
            )

    @property
    def w(self) -> pl.Expr:
        """The final weight, as Float64."""
        return pl.lit(1.0, pl.Float64) if self.weight is None else self.weight.expr

    @property
    def calibrated(self) -> bool:
        return bool(self.margins or self.auxiliaries)

    @property
    def samples_rows(self) -> bool:
        """Whether the last stage draws rows rather than clusters."""
        return not self.clusters or len(self.fpc) > len(self.clusters)

    @property
    def scales(self) -> Floats:
        """The factor on each replicate's squared deviation."""
        design, count = self.design, len(self.replicates)
        if design.replicate_method is None:
            return np.full(count, design.replicate_scale, np.float64)
        factor = {
            "jackknife": (count - 1) / count,
            "brr": 1 / count,
            "fay": 1 / (count * (1 - (design.fay or 0.0)) ** 2),
            "bootstrap": 1 / (count - (design.replicate_centre == "mean")),
            "successive_differences": 4 / count,
        }
        return np.full(count, factor[design.replicate_method])

    def rules(self) -> list[rules.Rule]:
        """What every row must meet. The replicate weights are checked apart, through their sums."""
        weights = [item for item in (self.weight, self.base_weight) if item is not None]
        return [
            *(rules.present(name, self.schema[name]) for name in (*self.strata, *self.clusters)),
            *(rules.positive(item, or_zero=True) for item in weights),
            *(rules.positive(item) for item in self.fpc),
            *(rules.complete(item) for margin in self.margins for item in margin),
            *(rules.complete(item) for item in self.auxiliaries),
        ]


def dtype_of(item: Term, schema: Mapping[str, pl.DataType]) -> pl.DataType:
    return pl.LazyFrame(schema=schema).select(item.raw).collect_schema().dtypes()[0]


def _size(value: Column | float) -> Column:
    return value if isinstance(value, str | pl.Expr) else pl.lit(number("fpc", value, 0))


def _category(name: str) -> Term:
    return Term(name, name, (name,), True)
