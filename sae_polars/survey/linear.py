"""The design covariance of linear combinations of cell totals, under every kind of design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_polars.core.types import Floats, Ints
from sae_polars.survey.codes import summed
from sae_polars.survey.layout import Layout
from sae_polars.survey.stages import Stage, inflation
from sae_polars.survey.totals import Totals

_EPSILON = float(np.finfo(np.float64).eps)
# The share of a variance that solving for the calibration slopes may leave as rounding error.
_CALIBRATION_NOISE = 1e-11


@dataclass(frozen=True, eq=False)
class Linear:
    """Vector statistics, each a linear combination of cell totals. Give a smooth one by its gradient.

    Component q of statistic s is Σ coefficients[c, q, j] · total[c, variables[j]] over the cells c whose
    target is s. A variance within the rounding error of its sums is exactly 0. It is NaN if
    `lonely="average"` finds no stratum to average.
    """

    totals: Totals
    layout: Layout
    coefficients: Floats
    variables: tuple[int, ...]

    @classmethod
    def of(
        cls,
        totals: Totals,
        coefficients: Floats,
        variables: Sequence[int] | None = None,
        target: Ints | None = None,
    ) -> "Linear":
        """`coefficients` is finite, and (cells, variables) or (cells, components, variables).

        `target` numbers each cell's statistic from 0, such as its region or `totals.group`; by default
        each cell has its own. A statistic lies within one `over` group.
        """
        chosen = tuple(range(totals.values.shape[1]) if variables is None else variables)
        shaped = coefficients[:, None, :] if coefficients.ndim == 2 else coefficients
        return cls(totals, totals.layout(target), shaped, chosen)

    def variance(self) -> Floats:
        """(statistics, components)."""
        return np.diagonal(self.covariance(), axis1=1, axis2=2).copy()

    def covariance(self, other: "Linear | None" = None, partner: Ints | None = None) -> Floats:
        """(statistics, components, the other's components): of statistic s with the other's `partner[s]`.

        By default s meets s, and without `other` it meets itself. Partners share an `over` group.
        """
        if other is not None:
            return self._covariance(other, partner)
        found = self._covariance(self, None)
        variance = np.diagonal(found, axis1=1, axis2=2)
        sound = ~(variance <= self._noise(variance))
        return np.where(sound[:, :, None] & sound[:, None, :], found, 0.0)

    def _covariance(self, other: "Linear", partner: Ints | None) -> Floats:
        aligned = partner is None and other.layout is self.layout
        pairing = _Pairing(self, other, np.arange(self.layout.size) if partner is None else partner, aligned)
        if self.totals.replicates is not None:
            theirs = other._deviations[pairing.partner] * self.totals.sampling.scales
            return np.asarray(np.einsum("sar,sbr->sab", self._deviations, theirs))
        found = np.sum([pairing.stage(*item) for item in enumerate(self.totals.tree.stages)], axis=0)
        if self.totals.calibration is not None:
            for mine, theirs in zip(self._calibrated, other._calibrated[::-1], strict=True):
                found -= np.einsum("sap,sbp->sab", mine, theirs[pairing.partner])
        return np.asarray(found)

    def _combined(self, values: Floats) -> Floats:
        """Values of shape (variables, cells, any), as (statistics, components, any)."""
        chosen = values[list(self.variables)]
        return self.layout.gather(np.einsum("cqj,jcr->cqr", self.coefficients, chosen))

    @cached_property
    def _deviations(self) -> Floats:
        replicates, sampling = self.totals.replicates, self.totals.sampling
        assert replicates is not None
        centre = self.totals.values[:, :, None]
        if sampling.design.replicate_centre == "mean":
            centre = replicates[:, :, sampling.scales > 0].mean(axis=2, keepdims=True)
        return self._combined((replicates - centre).transpose(1, 0, 2))

    @cached_property
    def _calibrated(self) -> tuple[Floats, Floats]:
        calibration = self.totals.calibration
        assert calibration is not None
        return self._combined(calibration.slopes), self._combined(calibration.halves)

    @cached_property
    def _scores(self) -> list[Floats]:
        """Each statistic's total in each node that it reaches, level by level."""
        return self.layout.by_level(sum(self._terms(), np.zeros(())))

    def _terms(self) -> list[Floats]:
        cell, sums = self.totals.cell, self.totals.sums
        return [self.coefficients[:, :, j][cell] * sums[:, at, None] for j, at in enumerate(self.variables)]

    def _noise(self, variance: Floats) -> Floats:
        """A bound on what rounding can make of a variance that is zero."""
        totals, layout = self.totals, self.layout
        longest = np.zeros(layout.size)
        np.maximum.at(longest, layout.target[totals.cell], totals.rows)
        error = (_EPSILON * (16 + longest / 4))[:, None]
        if totals.replicates is not None:
            sizes = np.abs(totals.values[:, self.variables])
            gross = layout.gather(np.einsum("cqj,cj->cq", np.abs(self.coefficients), sizes))
            return np.asarray((error * gross) ** 2 * totals.sampling.scales.sum())
        sizes_by_level = layout.by_level(sum(map(np.abs, self._terms()), np.zeros(())))
        noise = np.zeros(variance.shape)
        for index, stage in enumerate(totals.tree.stages):
            if stage.parent is None:
                roots = np.sqrt(np.stack([totals.products[at, at] for at in self.variables], axis=1))
                noise += error * layout.gather(np.einsum("cqj,cj->cq", np.abs(self.coefficients), roots) ** 2)
            else:
                level = layout.levels[index + 1]
                squares = stage.factor[stage.parent][level.node, None] * sizes_by_level[index + 1] ** 2
                noise += error**2 * summed(level.statistic, squares, layout.size)
        if totals.calibration is not None:
            slopes, halves = self._calibrated
            noise += _CALIBRATION_NOISE * np.abs(slopes * halves).sum(axis=2)
        return noise


@dataclass(frozen=True, eq=False)
class _Pairing:
    """Two sets of statistics. They are `aligned` if they have one layout and s meets s."""

    mine: Linear
    theirs: Linear
    partner: Ints
    aligned: bool

    def stage(self, index: int, stage: Stage) -> Floats:
        """One stage's part of the covariance."""
        parents = self.mine.layout.levels[index]
        factor, centring = stage.factor[parents.node], stage.centring[parents.node]
        a, b = self._scores(index)
        if stage.parent is None:
            found = self._row_squares() - self._sum(parents.statistic, factor * centring, a, b)
        else:
            # Σ (z − z̄)² over the units reached, and z̄² for each of those that are not.
            units = self.mine.layout.levels[index + 1]
            a, b = a * centring[:, None], b * centring[:, None]
            unit_a, unit_b = self._scores(index + 1)
            unit_b = unit_b - b[units.up]
            if self.aligned:
                found = self._sum(units.statistic, factor[units.up], unit_a - a[units.up], unit_b)
                missed = stage.drawn[parents.node] - np.bincount(units.up)
                found += self._sum(parents.statistic, factor * missed, a, b)
            else:
                found = self._sum(units.statistic, factor[units.up], unit_a, unit_b)
        if stage.adjusts:
            found += self._against_grand_mean(index, stage)
        if self.mine.totals.tree.averages and stage.lonely.any():
            one, other = (
                inflation(level.statistic, stage.lonely[level.node], side.layout.size)
                for side in (self.mine, self.theirs)
                for level in [side.layout.levels[index]]
            )
            if index:
                # The first stage already holds most of a later one's variance.
                one, other = np.nan_to_num(one, nan=1.0), np.nan_to_num(other, nan=1.0)
            found *= np.sqrt(one * other[self.partner])[:, None, None]
        return found

    def _scores(self, index: int) -> tuple[Floats, Floats]:
        """Both sides' totals in the nodes that the first reaches."""
        level, values = self.mine.layout.levels[index], self.theirs._scores[index]
        if not self.aligned:
            values = self.theirs.layout.levels[index].at(values, self.partner[level.statistic], level.node)
        return self.mine._scores[index], values

    def _sum(self, statistic: Ints, weights: Floats, a: Floats, b: Floats) -> Floats:
        size = self.mine.layout.size
        return np.stack([summed(statistic, (weights * column)[:, None] * b, size) for column in a.T], axis=1)

    def _row_squares(self) -> Floats:
        mine, theirs = self.mine, self.theirs
        shared = self.partner[mine.layout.target] == theirs.layout.target
        products = np.array(
            [[mine.totals.products[min(i, j), max(i, j)] for j in theirs.variables] for i in mine.variables]
        )
        half = np.einsum("cai,ijc->caj", mine.coefficients, products * shared)
        return mine.layout.gather(np.einsum("caj,cbj->cab", half, theirs.coefficients))

    def _against_grand_mean(self, index: int, stage: Stage) -> Floats:
        """What turns the lonely units' Σ factor · z² into Σ factor · (z − grand mean)²."""
        groups, factor = self.mine.totals.tree.groups, stage.factor * stage.lonely
        found = []
        for side in (self.mine, self.theirs):
            layout, scores = side.layout, side._scores[index]
            level = layout.levels[index]
            units = summed(stage.group, stage.drawn, groups)[layout.group, None]
            mean = summed(level.statistic, scores, layout.size) / units
            lonely = summed(level.statistic, factor[level.node, None] * scores, layout.size)
            found.append(
                (mean, lonely - 0.5 * summed(stage.group, factor, groups)[layout.group, None] * mean)
            )
        (mean, half), (their_mean, their_half) = found[0], (item[self.partner] for item in found[1])
        return -mean[:, :, None] * their_half[:, None, :] - half[:, :, None] * their_mean[:, None, :]
