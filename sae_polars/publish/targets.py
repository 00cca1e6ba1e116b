"""The `target=` of `benchmark`: one value a region, at each of its levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import number, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame
from sae_polars.publish.regions import LONG, Geography, Regions, numeric_columns, with_levels

Target: TypeAlias = float | Column | Frame | Mapping[Any, float]


@dataclass(frozen=True, eq=False)
class Level:
    """The targets of one level. `value` is read from the side `table` if there is one, else from the areas.

    `given` are the `keys` by which the targets differ.
    """

    keys: tuple[str, ...]
    given: tuple[str, ...]
    value: Term
    table: Frame | None = None

    def read(self, areas: pl.DataFrame, regions: Regions, *, nested: bool) -> tuple[Floats, Floats | None]:
        """Each region's target, and its MSE if the side table has one."""
        for name in LONG:
            if name in self.keys and name not in self.given and regions.keys[name].n_unique() > 1:
                raise DataError(
                    f"The frame has several values of {name!r} ({listing(regions.keys[name].unique().sort())}"
                    f") but the target does not tell them apart. Give a frame with a column {name!r}."
                )
        if self.table is None:
            rules.enforce(areas, [rules.complete(self.value)], self.keys)
            values = floats(self.value.read(areas))
            target = values[regions.first]
            varies = regions.sum(~np.isclose(values, target[regions.code], rtol=1e-12, atol=0)) > 0
            if varies.any():
                raise DataError(
                    f"Target {self.value.name!r} varies within {regions.named(varies)}. It must repeat the "
                    "region's one target on each of its areas; aggregate makes targets from area values."
                )
            return target, None
        side = self._rows(with_levels(collect(self.table)), regions, nested)
        rules.enforce(side, [rules.complete(self.value)], self.given, "target")
        return floats(self.value.read(side)), floats(side["mse"]) if "mse" in numeric_columns(side) else None

    def _rows(self, side: pl.DataFrame, regions: Regions, nested: bool) -> pl.DataFrame:
        """The side table's row for each region."""
        if not self.given:
            if side.height != 1:
                raise DataError(
                    f"target has {counted(side.height, 'row')} for one region. Name its key in within=."
                )
            return side[np.zeros(len(regions), np.int64)]
        require_keys(side, self.given, "target")
        position = match_keys(regions.keys.select(self.given), side.select(self.given), "the frame", "target")
        if (position < 0).any():
            raise DataError(f"There is no target for {regions.named(position < 0)}. Add it.")
        spare = side.select(self.given).filter(np.bincount(position, minlength=side.height) == 0)
        if spare.height:
            message = (
                f"The frame has no area for the target of {listing(self.given)} {rules.key_listing(spare)}"
            )
            if nested:
                raise DataError(f"{message}, so the levels cannot add up. Add its areas or remove it.")
            warn(f"{message}: left out.")
        return side[position]


def bind_levels(target: Target | Sequence[Target], frame: Frame, geography: Geography) -> list[Level]:
    """The levels from the coarsest. The last has all the keys of `within`, each one before it one fewer."""
    targets: list[Any] = list(target) if isinstance(target, list | tuple) else [target]
    within = geography.within
    if not 1 <= len(targets) <= len(within) + 1:
        raise ArgumentError(
            f"target= lists {counted(len(targets), 'level')}, from the coarsest to the finest, but within= "
            f"names {counted(len(within), 'column')}. For one target a region, give a mapping or a frame."
        )
    return [
        _bind(item, schema_of(frame), geography.over, within[: len(within) - len(targets) + index + 1])
        for index, item in enumerate(targets)
    ]


def _bind(target: Any, schema: pl.Schema, over: tuple[str, ...], within: tuple[str, ...]) -> Level:
    keys = (*over, *within)
    if isinstance(target, str | pl.Expr):
        return Level(keys, keys, term(target, schema, "target"))
    if isinstance(target, Real):
        if within:
            raise ArgumentError(
                f"target={target!r} is one number, but {listing(within)} (within=) makes several regions. "
                "Give a mapping, a frame or a column with each region's target."
            )
        return Level(keys, (), term(pl.lit(number("target", target)).alias("target"), schema, "target"))
    if isinstance(target, Mapping):
        target = _as_frame(target, within)
    side = schema_of(target, "target")
    names = [name for name in ("target", "estimate") if name in side and name not in keys]
    if not names:
        raise ArgumentError(f"target needs a column 'target' or 'estimate'; it has {listing(side)}.")
    lacking = [name for name in within if name not in side]
    if lacking:
        raise ArgumentError(f"target lacks the key {listing(lacking)} (within=); it has {listing(side)}.")
    given = tuple(name for name in keys if name in side)
    return Level(keys, given, term(names[0], side, "target", table="target"), target)


def _as_frame(targets: Mapping[Any, float], within: tuple[str, ...]) -> pl.DataFrame:
    rows = [key if isinstance(key, tuple) else (key,) for key in targets]
    if not rows or any(len(row) != len(within) for row in rows):
        raise ArgumentError(
            f"Each key of the target mapping needs one value for each column of within= ({listing(within)})."
        )
    keys = {name: [row[index] for row in rows] for index, name in enumerate(within)}
    values = [number("target", value) for value in targets.values()]
    return pl.DataFrame({**keys, "estimate": values}, strict=False)
