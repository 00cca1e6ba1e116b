"""Means, ratios and totals by cell, with their design variance.

All three come from Z = Σ w(y − c·x) and X = Σ w·x, where x is 1 unless there is a denominator: a mean or
ratio is c + Z/X and a total is Z + c·X. The centre c is 0, unless some cell's outcome varies so little
beside its size that its squares cancel; the rows are then read again, with c the first estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.reduction import Reduction
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.survey.codes import summed
from sae_polars.survey.linear import Linear
from sae_polars.survey.measures import DENOMINATOR, INSIDE, Measure, Survey, outcome_column
from sae_polars.survey.totals import Support, Totals, reduce_totals

_EPSILON = float(np.finfo(np.float64).eps)
# Half of the digits are lost when the squares about the mean are this share of the plain squares.
_CANCELLED = 1e-8
_ELIGIBLE = SCRATCH + "eligible"


@dataclass(frozen=True, eq=False)
class Ratios:
    """Arrays of shape (cells, measures), NaN where nothing can be said; `covariance` has a third axis.

    `simple_variance` is that of a simple random sample of as many rows, drawn with replacement. `single`
    marks ratios that rest on one cluster, and `patchy` those that some replicates cannot compute. Over a
    whole `over` group, `bounded` outcomes lie in [0, 1] and `binary` ones take no other value than these.
    """

    cells: pl.DataFrame
    estimate: Floats
    variance: Floats
    covariance: Floats | None
    simple_variance: Floats
    support: Support
    missing: Floats
    constant: Mask
    single: Mask
    patchy: Mask
    bounded: Mask
    binary: Mask


def estimate_ratios(
    survey: Survey, measures: Sequence[Measure], *, total: bool = False, joint: bool = False
) -> Ratios:
    """Means or ratios, or else totals; if `joint`, with the covariance between the measures."""
    sums = _Sums.read(survey, measures, joint, None)
    by_outcome = [sums.totals.support(index) for index in range(len(survey.outcomes))]
    support = Support(
        *(
            np.stack([getattr(by_outcome[item.outcome], field.name) for item in measures], axis=1)
            for field in fields(Support)
        )
    )
    least, greatest = sums.extra("least"), sums.extra("greatest")
    with np.errstate(invalid="ignore"):
        constant = np.abs(greatest - least) <= 4 * _EPSILON * np.abs(least)
    constant &= np.isfinite(least)
    group = sums.totals.group
    bounded = _throughout(group, (least >= 0) & (greatest <= 1))
    binary = bounded & _throughout(group, sums.z - sums.zz <= 1e-12 * sums.z)
    cancelled = sums.spread() < (_CANCELLED + 1e3 * _EPSILON * support.rows) * sums.zz
    if (cancelled & ~constant).any():
        centre = np.nan_to_num(sums.ratio)
        columns = {_name("centre", index): column for index, column in enumerate(centre.T)}
        sums = _Sums.read(survey.with_cell_values(sums.totals.cells, columns), measures, joint, centre)

    spread = np.where(constant, 0.0, np.maximum(sums.spread(), 0.0))
    simple_variance = _divided(spread * sums.weight, np.maximum(support.rows - 1, 0))
    patchy = single = np.zeros(constant.shape, bool)
    blocks: Sequence[Floats]
    if total:
        estimate = np.where(support.rows > 0, sums.z + sums.centre * sums.x, np.nan)
        blocks = [sums.total_covariance(block) for block in sums.blocks]
    else:
        estimate = np.where(constant & (sums.x != 0), least, sums.centre + sums.ratio)
        simple_variance = _divided(simple_variance, sums.x**2)
        if sums.totals.replicates is None:
            blocks = [sums.ratio_covariance(block) for block in sums.blocks]
        else:
            blocks, lost = zip(*(sums.replicated(block) for block in sums.blocks), strict=True)
            patchy = np.hstack(lost) & (support.rows > 0)
    variance = np.maximum(np.hstack([np.diagonal(block, axis1=1, axis2=2) for block in blocks]), 0.0)
    if not total:
        single = support.single | _hidden_single(survey, patchy, (variance == 0) & ~constant)
        variance = np.where(single, np.nan, np.where(constant, 0.0, variance))
    variance[np.isnan(estimate)] = np.nan
    covariance = None
    if joint:
        sound = np.sign(variance)
        covariance = blocks[0] * sound[:, :, None] * sound[:, None, :]
    missing = sums.totals.extras[_ELIGIBLE][:, None] - support.rows
    return Ratios(
        sums.totals.cells,
        estimate,
        variance,
        covariance,
        simple_variance,
        support,
        missing,
        constant,
        single & ~np.isnan(estimate),
        patchy & ~np.isnan(variance),
        bounded,
        binary & (not survey.has_denominator),
    )


@dataclass(frozen=True, eq=False)
class _Sums:
    """One pass. The variables are each measure's y − c·x, then each outcome's x.

    `below` is the variable that holds each measure's x, and a block is a set of measures whose covariance
    is wanted.
    """

    totals: Totals
    centre: Floats
    below: Ints
    blocks: Sequence[Ints]
    has_denominator: bool

    @classmethod
    def read(cls, survey: Survey, measures: Sequence[Measure], joint: bool, centre: Floats | None) -> "_Sums":
        w, count = survey.sampling.w, len(measures)
        marks = [pl.col(outcome_column(index)).is_not_null() for index in range(len(survey.outcomes))]
        xs = [mark.cast(pl.Float64) for mark in marks]
        if survey.has_denominator:
            xs = [pl.when(mark).then(DENOMINATOR).otherwise(0.0) for mark in marks]
        zs, least, greatest = [], {}, {}
        sums = {_ELIGIBLE: (pl.col(INSIDE) & (w > 0)).cast(pl.Int64)}
        for index, item in enumerate(measures):
            x, z, each = xs[item.outcome], item.value.fill_null(0.0), item.value
            if centre is not None:
                z = z - pl.col(_name("centre", index)) * x
            zs.append(z)
            sums[_name("zz", index)] = w * z * z
            if survey.has_denominator:
                each = (item.value / x).fill_nan(None)
                more = {"zx": w * z * x, "xx": w * x * x, "weight": w * marks[item.outcome]}
                sums |= {_name(kind, index): value for kind, value in more.items()}
            least[_name("least", index)] = greatest[_name("greatest", index)] = pl.when(w > 0).then(each)
        below = np.array([count + item.outcome for item in measures])
        blocks = [np.arange(count)] if joint else list(np.arange(count)[:, None])
        totals = reduce_totals(
            survey.rows,
            survey.sampling,
            [*zs, *xs],
            keys=survey.domain,
            over=survey.over,
            marks=marks,
            blocks=[[*block.tolist(), *below[block].tolist()] for block in blocks],
            extras=Reduction((), sums, least, greatest),
            rules=survey.rules,
            keyed=pl.col(INSIDE),
            executor=survey.executor,
        )
        centre = np.zeros((len(totals.group), count)) if centre is None else centre
        return cls(totals, centre, below, blocks, survey.has_denominator)

    def extra(self, kind: str) -> Floats:
        return np.stack([self.totals.extras[_name(kind, index)] for index in range(len(self.below))], axis=1)

    @cached_property
    def weight(self) -> Floats:
        """Σ w over the rows that each measure uses."""
        return self.extra("weight") if self.has_denominator else self.x

    @cached_property
    def zz(self) -> Floats:
        return self.extra("zz")

    @property
    def z(self) -> Floats:
        return self.totals.values[:, : len(self.below)]

    @cached_property
    def x(self) -> Floats:
        return self.totals.values[:, self.below]

    @cached_property
    def ratio(self) -> Floats:
        return _divided(self.z, self.x)

    def spread(self) -> Floats:
        """Σ w(y − ratio·x)²."""
        zx, xx = (self.extra("zx"), self.extra("xx")) if self.has_denominator else (self.z, self.x)
        return self.zz - self.ratio * (2 * zx - self.ratio * xx)

    def ratio_covariance(self, block: Ints) -> Floats:
        """By linearisation: a ratio varies as (Z − ratio·X)/X."""
        size = self.x[:, block]
        slope = np.nan_to_num(_divided(np.ones(size.shape), size))
        gradient = _side_by_side(slope, -self.z[:, block] * slope**2)
        return Linear.of(self.totals, gradient, [*block, *self.below[block]]).covariance()

    def total_covariance(self, block: Ints) -> Floats:
        """Z and X are taken apart, so that a size that the design fixes adds exactly nothing."""
        centre = self.centre[:, block]
        variables = [*block, *self.below[block]] if centre.any() else list(block)
        identity = np.broadcast_to(np.eye(len(variables)), (len(centre), len(variables), len(variables)))
        apart = Linear.of(self.totals, identity, variables).covariance()
        gradient = _side_by_side(np.ones(centre.shape), centre)[:, :, : len(variables)]
        return np.asarray(gradient @ apart @ gradient.transpose(0, 2, 1))

    def replicated(self, block: Ints) -> tuple[Floats, Mask]:
        """From the ratio under each replicate weight. Those that can compute it stand in for the rest."""
        totals, sampling = self.totals, self.totals.sampling
        assert totals.replicates is not None
        ratios = _divided(totals.replicates[:, block], totals.replicates[:, self.below[block]])
        scales = sampling.scales * ~np.isnan(ratios)
        centre = self.ratio[:, block]
        if sampling.design.replicate_centre == "mean":
            centre = _divided(np.where(scales > 0, ratios, 0.0).sum(axis=2), (scales > 0).sum(axis=2) * 1.0)
        deviations = np.nan_to_num(ratios - centre[:, :, None])
        size = _divided(np.sqrt(self.zz[:, block] * self.weight[:, block]), np.abs(self.x[:, block]))
        rows = summed(totals.cell, totals.rows, len(centre))[:, None]
        deviations[np.abs(deviations).max(axis=2) <= _EPSILON * (64 + rows) * size] = 0.0
        share = _divided(scales, scales.sum(axis=2, keepdims=True)) * sampling.scales.sum()
        deviations *= np.sqrt(share)
        lost = (np.isnan(ratios) & (sampling.scales > 0)).any(axis=2)
        return np.einsum("car,cbr->cab", deviations, deviations), np.asarray(lost)


def _hidden_single(survey: Survey, patchy: Mask, still: Mask) -> Mask:
    """Replicates betray a lone cluster: a jackknife deletes it whole, and no replicate moves its ratio."""
    design = survey.sampling.design
    if design.replicates is None or survey.sampling.clusters:
        return np.zeros(patchy.shape, bool)
    return still | (patchy & (design.replicate_method in ("jackknife", None)))


def _throughout(group: Ints, holds: Mask) -> Mask:
    """Whether something holds in all the cells of each cell's group."""
    return np.asarray((summed(group, (~holds).astype(np.float64), int(group[-1]) + 1) == 0)[group])


def _side_by_side(left: Floats, right: Floats) -> Floats:
    """For each row, the matrix [diag(left) diag(right)]."""
    identity = np.eye(left.shape[1])
    return np.concatenate([left[:, :, None] * identity, right[:, :, None] * identity], axis=2)


def _divided(above: Floats, below: Floats) -> Floats:
    return np.asarray(np.divide(above, below, out=np.full(above.shape, np.nan), where=below != 0))


def _name(kind: str, index: int) -> str:
    return f"{SCRATCH}{kind}_{index}"
