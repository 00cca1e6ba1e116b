"""Reading counts from an area table."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import cast

import numpy as np
import polars as pl

from sae_polars.core.area_table import Areas
from sae_polars.core.arguments import number
from sae_polars.core.errors import DataError, listing
from sae_polars.core.types import Column, Floats, Mask


@dataclass(frozen=True, eq=False)
class Counts:
    """`hits[category, row]` out of `tries`, as they were given; both are zero where a row is unsampled."""

    hits: Floats
    tries: Floats
    design_effect: Floats

    @property
    def sampled(self) -> Mask:
        return self.tries > 0

    @property
    def effective(self) -> tuple[Floats, Floats]:
        """The counts of a simple random sample that would be as precise."""
        return self.hits / self.design_effect, self.tries / self.design_effect

    @property
    def rates(self) -> Floats:
        """The direct estimates."""
        return self.hits / np.where(self.sampled, self.tries, np.nan)


def design_effect_column(design_effect: float | Column | None) -> dict[str, Column]:
    """`design_effect=` as an observed column of an area table."""
    if design_effect is None:
        return {}
    if isinstance(design_effect, Real):
        return {"design_effect": pl.lit(number("design_effect", design_effect, 0)).alias("design_effect")}
    return {"design_effect": cast(Column, design_effect)}


def read_counts(areas: Areas, options: Sequence[str], total: str | None, *, bounded: bool = True) -> Counts:
    """Check and take the counts of some options. `bounded` counts cannot exceed the `total`, which is
    their sum if None. A row is unsampled if its counts are null or its total is zero."""
    observed = areas.layout.observed
    hits = np.array([areas.values[option] for option in options])
    tries = hits.sum(axis=0) if total is None else areas.values[total]
    names = listing(observed[option].name for option in options)
    given = ~np.isnan(hits).all(axis=0)

    def refuse(rows: Mask, subject: str, problem: str, remedy: str = "Correct it.") -> None:
        if rows.any():
            raise DataError(f"{subject} is {problem} in {areas.named(rows)}. {remedy}")

    refuse(
        given & np.isnan(hits).any(axis=0), f"One of {names}", "null", "Give all counts of an area or none."
    )
    refuse(hits.min(axis=0) < 0, f"Count {names}", "negative")
    if total is not None:
        name = observed[total].name
        refuse(given & ~(tries >= 0), f"Column {name!r}", "null or negative beside a count")
        most = tries * (1 + 1e-9) if bounded else np.where(tries > 0, np.inf, 0.0)
        refuse(
            hits.sum(axis=0) > most, f"Count {names}", f"above {name!r}", "Check that they are not swapped."
        )
    sampled = given & (tries > 0)
    effect = areas.values.get("design_effect", np.ones(len(areas)))
    if "design_effect" in observed:
        refuse(
            sampled & ~(effect > 0),
            f"Design effect {observed['design_effect'].name!r}",
            "null or not positive",
        )
    hits, tries = np.where(sampled, hits, 0.0), np.where(sampled, tries, 0.0)
    return Counts(np.minimum(hits, tries) if bounded else hits, tries, np.where(sampled, effect, 1.0))
