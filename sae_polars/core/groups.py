"""`over=`: the same fit repeated in each group of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError, SaeError, SaeWarning, counted, holding_warnings, listing, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.rules import enforce, key_listing, present
from sae_polars.core.types import Ints

T = TypeVar("T")


def beside(keys: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """Values behind their keys. A key named like a value, such as `term`, gets the suffix `_key`."""
    return keys.rename({name: f"{name}_key" for name in keys.columns if name in values}).hstack(values)


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of a collected table, sorted by key. Without `over=` all rows make one group."""

    keys: pl.DataFrame
    rows: Sequence[Ints]

    @classmethod
    def of(cls, table: pl.DataFrame, over: Sequence[str], name: str = "") -> "Groups":
        if not over:
            return cls(pl.DataFrame(), [np.arange(table.height)])
        index = SCRATCH + "member"
        found = table.select(over).with_row_index(index).group_by(over).agg(index).sort(over)
        keys = found.select(over)
        rules = [present(key, dtype) for key, dtype in keys.schema.items()]
        if any(keys.select(rule.broken.any() for rule in rules).row(0)):
            enforce(table, rules, table=name)
        members = found.get_column(index)
        order = members.list.explode(empty_as_null=False).to_numpy().astype(np.int64)
        ends = members.list.len().cum_sum().to_list()
        return cls(keys, [order[start:end] for start, end in zip([0, *ends], ends, strict=False)])

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def over(self) -> tuple[str, ...]:
        return tuple(self.keys.columns)

    @cached_property
    def order(self) -> Ints:
        """The table's row numbers, group after group."""
        return np.concatenate(self.rows)

    def split(self, table: pl.DataFrame) -> list[pl.DataFrame]:
        """The table that these groups were found in, one frame a group."""
        return [table[rows] for rows in self.rows] if self.over else [table]

    def share(self, side: pl.DataFrame, name: str) -> list[pl.DataFrame]:
        """Each group's rows of a side table, without the `over` columns. Those it lacks do not split it."""
        shared = [key for key in self.over if key in side.columns]
        if not shared:
            return [side] * len(self)
        others = Groups.of(side, shared, name)
        position = match_keys(self.keys.select(shared), others.keys, "the frame", name)
        if (position < 0).any():
            lost = self.keys.filter(position < 0)
            raise DataError(
                f"There are no rows in {name} for {listing(self.over)} {key_listing(lost)}. Add them."
            )
        if len(set(position.tolist())) < len(others):
            spare = others.keys.filter(~np.isin(np.arange(len(others)), position))
            warn(f"The frame has no rows for {listing(shared)} {key_listing(spare)} of {name}: left out.")
        parts = others.split(side.drop(shared))
        return [parts[index] for index in position]

    def each(self, work: Callable[[int], T]) -> list[T]:
        """Call `work` with each group's number. An error names its group; like warnings are given once."""
        if not self.over:
            return [work(0)]
        results = []
        warned: dict[tuple[str, type[SaeWarning]], list[int]] = {}
        with holding_warnings() as held:
            for index in range(len(self)):
                try:
                    results.append(work(index))
                except SaeError as error:
                    raise type(error)(
                        f"For {listing(self.over)} {key_listing(self.keys[index])}: {error}"
                    ) from None
                while held:
                    warned.setdefault(held.pop(0), []).append(index)
        for (message, category), indexes in warned.items():
            self.warn(indexes, message, category)
        return results

    def warn(self, indexes: Sequence[int], message: str, category: type[SaeWarning]) -> None:
        """One warning for several groups."""
        where = f"{listing(self.over)} {key_listing(self.keys[indexes])}"
        warn(f"In {counted(len(indexes), 'group')} ({where}): {message}", category)

    def stack(self, frames: Sequence[pl.DataFrame]) -> tuple[pl.DataFrame, "Groups"]:
        """One result frame a group, stacked behind the `over` columns, with the groups of that table."""
        if not self.over:
            return frames[0], Groups.of(frames[0], ())
        heights = [frame.height for frame in frames]
        keys = self.keys[np.repeat(np.arange(len(self)), heights)]
        rows = np.split(np.arange(keys.height), np.cumsum(heights)[:-1])
        return beside(keys, pl.concat(frames, rechunk=True)), Groups(self.keys, rows)
