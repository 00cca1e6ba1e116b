"""Which nodes of the design's tree each statistic reaches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_polars.core.types import Floats, Ints
from sae_polars.survey.codes import compact, summed
from sae_polars.survey.stages import Tree


@dataclass(frozen=True, eq=False)
class Level:
    """The pairs of a statistic and a node on one level. `up` is each pair's place on the level above."""

    statistic: Ints
    node: Ints
    nodes: int
    up: Ints

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        codes = self.statistic * self.nodes + self.node
        order = np.argsort(codes)
        return codes[order], order

    def at(self, values: Floats, statistic: Ints, node: Ints) -> Floats:
        """The `values` (one row a pair) at other pairs; zero where there is no such pair."""
        codes, order = self._sorted
        wanted = statistic * self.nodes + node
        place = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        return np.where((codes[place] == wanted)[:, None], values[order[place]], 0.0)


@dataclass(frozen=True, eq=False)
class Layout:
    """`size` statistics, each of which adds up the cells whose `target` it is, within one `over` group.

    `place` gives each entry's pair on the last level; None if every entry is its own pair.
    """

    target: Ints
    size: int
    group: Ints
    levels: tuple[Level, ...]
    place: Ints | None

    @classmethod
    def of(cls, tree: Tree, cell: Ints, cell_group: Ints, target: Ints | None) -> "Layout":
        """Without a `target`, each cell is a statistic."""
        statistic, node, nodes, place = cell, tree.leaf, len(tree.leaf_group), None
        own = np.arange(len(cell_group)) if target is None else target
        size = int(own.max()) + 1
        if target is not None:
            pairs, place = compact(target[cell] * nodes + node, size * nodes)
            statistic, node = np.divmod(pairs, nodes)
        levels: list[Level] = []
        for stage in reversed(tree.stages):
            if stage.parent is not None:
                parents = len(stage.drawn)
                pairs, up = compact(statistic * parents + stage.parent[node], size * parents)
                levels.insert(0, Level(statistic, node, nodes, up))
                (statistic, node), nodes = np.divmod(pairs, parents), parents
        group = np.zeros(size, np.int64)
        group[own] = cell_group
        return cls(own, size, group, (Level(statistic, node, nodes, statistic), *levels), place)

    def by_level(self, values: Floats) -> list[Floats]:
        """Values of the entries, summed over the pairs of each level."""
        found = [values if self.place is None else summed(self.place, values, len(self.levels[-1].node))]
        for above, level in zip(self.levels[-2::-1], self.levels[:0:-1], strict=True):
            found.insert(0, summed(level.up, found[0], len(above.node)))
        return found

    def gather(self, values: Floats) -> Floats:
        """Values of the cells, summed by statistic."""
        return values if self.place is None else summed(self.target, values, self.size)
