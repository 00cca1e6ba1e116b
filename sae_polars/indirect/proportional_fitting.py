"""Scaling a table to its margins: matching their cells, naming their conflicts, and iterating."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sae_polars import kernels
from sae_polars.core.errors import ConvergenceError, DataError, counted, listing, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.survey.calibration.newton import CONSISTENT

MOST_SWEEPS = 20_000
_PRECISION = 1e-11
_PATIENCE = 100
_SLICE = 500_000


@dataclass(frozen=True, eq=False)
class MarginCells:
    """The cells of all margins, numbered in one run. A grand total has keys without columns."""

    names: tuple[str, ...]
    keys: tuple[pl.DataFrame, ...]
    starts: Ints

    @classmethod
    def of(cls, names: Sequence[str], keys: Sequence[pl.DataFrame]) -> "MarginCells":
        sizes = [item.height if item.width else 1 for item in keys]
        return cls(tuple(names), tuple(keys), np.cumsum([0, *sizes]))

    def span(self, margin: int) -> slice:
        return slice(self.starts[margin], self.starts[margin + 1])

    def named(self, margin: int, cells: Mask | Ints) -> str:
        """Some of one margin's cells, for a message."""
        keys = self.keys[margin]
        if not keys.width:
            return f"the grand total of {self.names[margin]}"
        chosen = keys[np.arange(keys.height)[cells]]
        where = f"{', '.join(keys.columns)} {key_listing(chosen)}"
        return f"{counted(chosen.height, 'cell')} of {self.names[margin]} ({where})"

    def codes(self, table: pl.DataFrame, counts: Floats, name: str) -> NDArray[np.int32]:
        """For each margin and row of the table, the margin's cell. Slices keep the joins small."""
        codes = np.zeros((len(self.keys), table.height), np.int32)
        for margin, keys in enumerate(self.keys):
            for start in range(0, table.height if keys.width else 0, _SLICE):
                part = table.select(keys.columns).slice(start, _SLICE)
                codes[margin, start : start + _SLICE] = match_keys(
                    part, keys, name, self.names[margin], overlap=table.height <= _SLICE
                )
            lost = (codes[margin] < 0) & (counts > 0)
            if lost.any():
                absent = table.select(keys.columns).filter(lost).unique().sort(keys.columns)
                raise DataError(
                    f"{self.names[margin]} lacks {counted(absent.height, 'key')} of {listing(keys.columns)} "
                    f"that {name} has: {key_listing(absent)}. Give each a total, which may be 0."
                )
            np.maximum(codes[margin], 0, out=codes[margin])
            codes[margin] += self.starts[margin]
        return codes


@dataclass(frozen=True, eq=False)
class Table:
    """A table's counts and, for each margin, the cell that holds each of them."""

    counts: Floats
    codes: NDArray[np.int32]
    cells: MarginCells

    def scaled(self, factors: Floats) -> Floats:
        fitted = np.empty(len(self.counts))
        kernels.spree.fill(self.counts, self.codes, factors, fitted)
        return fitted

    def blocks(self, targets: Floats) -> dict[tuple[int, int], Ints]:
        """For each pair of margins, a label for every cell, shared by cells that cover the same counts.

        Two margins must agree on the total of each block: the whole table, a level of a key that both have,
        a region whose areas the other lists, or a part that structural zeros cut off.
        """
        live = self.scaled((targets > 0).astype(np.float64))
        for margin, codes in enumerate(self.codes):
            span = self.cells.span(margin)
            empty = (np.bincount(codes, live, len(targets))[span] == 0) & (targets[span] > 0)
            if empty.any():
                raise DataError(
                    f"The total is positive in {self.cells.named(margin, empty)}, but every count there is "
                    "zero, absent, or held at zero by another margin. Merge categories, or give those cells "
                    "a small positive count."
                )
        found = {}
        for one, other in combinations(range(len(self.codes)), 2):
            found[one, other] = np.arange(len(targets))
            kernels.spree.link(live, self.codes[one], self.codes[other], found[one, other])
        return found

    def fit(self, targets: Floats, start: Floats) -> tuple[Floats, int]:
        """The factors that meet the margins, and the sweeps that it took. One margin takes one."""
        factors, gaps, earlier = start.copy(), np.empty(len(targets)), np.inf
        for sweeps in range(1, MOST_SWEEPS + 1):
            gap = kernels.spree.sweep(self.counts, self.codes, self.cells.starts, targets, factors, gaps)
            if gap < _PRECISION or (len(self.codes) == 1 and not (gaps == -1).any()):
                return factors, sweeps
            if gap == np.inf or factors.max() > 1e100:
                break
            if sweeps % _PATIENCE == 0:
                if gap > 0.995 * earlier:
                    break
                earlier = gap
        if gap <= CONSISTENT:
            return factors, sweeps
        misses = []
        for margin in range(len(self.codes)):
            off = np.nan_to_num(np.abs(gaps[self.cells.span(margin)]), nan=np.inf)
            worst = np.argsort(-off, kind="stable")[: np.count_nonzero(off > CONSISTENT)]
            if len(worst):
                misses.append(f"by up to {100 * off.max():.2g}% in {self.cells.named(margin, worst)}")
        raise ConvergenceError(
            f"The margins conflict: after {sweeps:,} sweeps the table misses them {' and '.join(misses)}. "
            "They cannot all be met with the zero cells at zero and the others positive. Correct a margin, "
            "merge categories, or give zero cells a small positive count."
        )


@dataclass(frozen=True, eq=False)
class Agreement:
    """What the margins must agree on (see `Table.blocks`). Those that are `estimated` give way to exact ones,
    and otherwise the later to the earlier."""

    cells: MarginCells
    blocks: dict[tuple[int, int], Ints]
    estimated: tuple[bool, ...]

    def require(self, targets: Floats) -> None:
        """Name the first conflict of each two margins: an error if both are exact, else a warning."""
        for (one, other), block in self.blocks.items():
            left, right = self._totals(targets, block, one), self._totals(targets, block, other)
            differing = np.flatnonzero(np.abs(left - right) > CONSISTENT * np.maximum(left, right))
            if not len(differing):
                continue
            first = differing[0]
            parts = [self.cells.named(item, block[self.cells.span(item)] == first) for item in (one, other)]
            more = f" {counted(len(differing), 'part')} of the table differ." * (len(differing) > 1)
            conflict = (
                f"The margins conflict: {parts[0]} and {parts[1]} cover the same counts, but add up to "
                f"{left[first]:,.10g} and {right[first]:,.10g}.{more}"
            )
            if not (self.estimated[one] or self.estimated[other]):
                raise DataError(f"{conflict} Correct them, or scale one margin to the other.")
            scaled = self.cells.names[other if self.estimated[other] else one]
            warn(f"{conflict} The estimated totals of {scaled} were scaled to agree.")

    def reconcile(self, targets: Floats) -> Floats:
        """The targets, with each margin scaled to agree with those before it."""
        targets, order = targets.copy(), sorted(range(len(self.estimated)), key=self.estimated.__getitem__)
        for rank, margin in enumerate(order[1:], 1):
            span = self.cells.span(margin)
            for _ in range(1 if rank == 1 else 10 * _PATIENCE):
                change = 0.0
                for earlier in order[:rank]:
                    block = self.blocks[min(earlier, margin), max(earlier, margin)]
                    want, have = self._totals(targets, block, earlier), self._totals(targets, block, margin)
                    ratio = np.divide(want, have, out=np.ones(len(have)), where=have > 0)
                    targets[span] *= ratio[block[span]]
                    change = max(change, float(np.abs(ratio - 1).max()))
                if change < _PRECISION / 10:
                    break
        return targets

    def _totals(self, targets: Floats, block: Ints, margin: int) -> Floats:
        span = self.cells.span(margin)
        return np.asarray(np.bincount(block[span], targets[span], len(block)), np.float64)
