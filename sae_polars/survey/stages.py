"""The tree of strata and clusters, and the factor that each stage puts on its sum of squares.

Level 0 holds the strata, level 1 the first clusters, and so on. Stage s draws the nodes of level s + 1
(or, last of all, rows) within each node of level s. For totals z of the units drawn, the variance is

    Σ stages Σ parents  reach · (1 − f) · n/(n − 1) · Σ (z − z̄)²

where n of the parent's N units were drawn, f = n/N, and reach is the product of the earlier stages' f.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError, counted, listing
from sae_polars.core.reduction import ROWS, Reduction
from sae_polars.core.rules import key_listing
from sae_polars.core.terms import floats
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.survey.codes import numbered, representatives, summed
from sae_polars.survey.sampling import Sampling

# Population counts that were stored in single precision are off by this share.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage. `parent` has one value a unit (None if the units are rows); the others, one a parent.

    `lonely` marks parents with one unit that is not certain; their `factor` is 0 unless they are to be
    measured against the grand mean. `certain` marks parents that every sample would include, and
    `presumed` those whose one unit is certain only by `lonely="certainty"`.
    """

    parent: Ints | None
    group: Ints
    drawn: Floats
    fraction: Floats
    factor: Floats
    lonely: Mask
    certain: Mask
    presumed: Mask

    @property
    def centring(self) -> Floats:
        """What takes a parent's total to the mean that its units are measured against."""
        return np.where(self.lonely, 0.0, 1 / self.drawn)

    @property
    def adjusts(self) -> bool:
        return bool(self.factor[self.lonely].any())


@dataclass(frozen=True, eq=False)
class Tree:
    """The design's structure. `leaf` gives each row of the reduced table its node on the last level."""

    stages: tuple[Stage, ...]
    leaf: Ints
    leaf_group: Ints
    groups: int
    averages: bool


def design_reduction(sampling: Sampling, keys: Sequence[str]) -> Reduction:
    """The least that `read_tree` needs: one row for each of `keys` in each stratum and cluster."""
    return Reduction(
        list(dict.fromkeys([*keys, *sampling.strata, *sampling.clusters])),
        least={_fpc_name("least", stage): item.expr for stage, item in enumerate(sampling.fpc)},
        greatest={_fpc_name("greatest", stage): item.expr for stage, item in enumerate(sampling.fpc)},
    )


def read_tree(table: pl.DataFrame, sampling: Sampling, over: Sequence[str], group: Ints) -> Tree:
    """The tree of a reduced table whose rows lie in the `over` groups `group`, each a sample of its own."""
    policy = "ignore" if sampling.replicates else sampling.design.lonely
    groups = int(group.max()) + 1
    node = numbered(table, sampling.strata, group)
    reach = np.ones(int(node.max()) + 1)
    stages: list[Stage] = []
    for index in range(len(sampling.clusters) + sampling.samples_rows):
        rows = representatives(node)
        names = list(dict.fromkeys([*over, *sampling.strata, *sampling.clusters[:index]]))
        place = _Place(table.select(names), rows, index)
        if index < len(sampling.clusters):
            unit = numbered(table, [sampling.clusters[index]], node)
            parent = node[representatives(unit)]
            drawn = np.bincount(parent).astype(np.float64)
        else:
            unit, parent, drawn = node, None, summed(node, floats(table[ROWS]), len(rows))
        fraction = np.zeros(len(rows))
        if index < len(sampling.fpc):
            fraction = _fraction(table, node, drawn, sampling.fpc[index].name, place)
        lonely = (drawn == 1) & (fraction < 1)
        if policy == "error" and lonely.any():
            raise DataError(
                f"Only one {'row' if parent is None else 'cluster'} was sampled in {place.of(lonely)}, so "
                "no variance can be measured there. Merge it with a like one, or give the Design "
                'lonely="adjust", "average" or "certainty". For a sub-population use where=, not a filter.'
            )
        presumed = lonely & (policy == "certainty")
        fraction, lonely = np.where(presumed, 1.0, fraction), lonely & ~presumed
        factor = reach * (1 - fraction) * drawn / np.maximum(drawn - 1, 1)
        if policy != "adjust":
            factor[lonely] = 0.0
        if policy == "average" and sampling.calibrated:
            # Residuals reach into every stratum, so every statistic is inflated alike.
            inflated = inflation(group[rows], lonely, groups)[group[rows]]
            if not index and np.isnan(inflated).any():
                raise DataError(
                    f'lonely="average" finds no variance to average: there is one cluster in each of '
                    f'{place.of(np.isnan(inflated))}. Merge them in pairs, or use lonely="adjust".'
                )
            factor *= np.nan_to_num(inflated, nan=1.0)
        stages.append(Stage(parent, group[rows], drawn, fraction, factor, lonely, reach == 1, presumed))
        if parent is not None:
            node, reach = unit, (reach * fraction)[parent]
    averages = policy == "average" and not sampling.calibrated
    return Tree(tuple(stages), node, group[representatives(node)], groups, averages)


def inflation(owner: Ints, lonely: Mask, owners: int) -> Floats:
    """For each owner, its parents over those that are not lonely; NaN if all are."""
    every, sound = np.bincount(owner, minlength=owners), np.bincount(owner[~lonely], minlength=owners)
    return np.where(every == sound, 1.0, every / np.where(sound > 0, sound, np.nan))


@dataclass(frozen=True, eq=False)
class _Place:
    """Names the parents of a stage in a message."""

    keys: pl.DataFrame
    rows: Ints
    stage: int

    def of(self, chosen: Mask) -> str:
        if not self.keys.width:
            return "the whole sample"
        found = self.keys[self.rows[chosen]]
        nouns = ("cluster", "clusters") if self.stage else ("stratum", "strata")
        return f"{counted(found.height, *nouns)} ({listing(found.columns)} {key_listing(found)})"


def _fpc_name(kind: str, stage: int) -> str:
    return f"{SCRATCH}fpc_{kind}_{stage}"


def _fraction(table: pl.DataFrame, node: Ints, drawn: Floats, name: str, place: _Place) -> Floats:
    least, greatest = (floats(table[_fpc_name(kind, place.stage)]) for kind in ("least", "greatest"))
    size = np.zeros(len(drawn))
    np.maximum.at(size, node, greatest)
    varies = np.zeros(len(drawn), bool)
    varies[node[least < size[node] * (1 - _ROUNDING)]] = True
    if varies.any():
        raise DataError(
            f"Column {name!r} (fpc=) varies within {place.of(varies)}. It counts the units that could have "
            "been drawn there, so give all those rows one value, or declare the strata."
        )
    short = size < drawn * (1 - _ROUNDING)
    if short.any():
        raise DataError(
            f"Column {name!r} (fpc=) is below the number of units sampled in {place.of(short)}. Give the "
            "number of units in the population, not a sampling fraction."
        )
    return np.where(size <= drawn * (1 + _ROUNDING), 1.0, drawn / size)
