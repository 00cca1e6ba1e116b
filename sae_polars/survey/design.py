"""`Design`: how a sample was drawn and weighted."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, Literal, TypeAlias

import polars as pl

from sae_polars.core.arguments import choice, number, unused
from sae_polars.core.errors import ArgumentError, counted, warn
from sae_polars.core.types import Column, Columns, Names

Lonely: TypeAlias = Literal["error", "adjust", "average", "certainty"]
ReplicateMethod: TypeAlias = Literal["jackknife", "brr", "fay", "bootstrap", "successive_differences"]
ReplicateCentre: TypeAlias = Literal["estimate", "mean"]


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The columns that say how a sample was drawn and weighted. It holds no data.

    Parameters
    ----------
    weight
        The final weight. None gives every row the weight 1.
    strata
        The column, or the crossed columns, of the first stage's strata.
    cluster
        The sampled clusters: one column a stage, outermost first. A label need only be unique within its
        stratum or parent cluster. None means that rows were sampled one by one.
    fpc
        The number of clusters in the stratum's population, as a column or a number; for several stages a
        list, whose later entries count the units in the parent cluster. One entry more than `cluster` has
        makes the rows the last stage. A stage without an entry counts as drawn with replacement.
    lonely
        What a stratum with one sampled cluster adds to the variance. "error" refuses it; "adjust" measures
        the cluster against the mean of all clusters; "average" gives it the mean variance of the other
        strata; "certainty" gives it none.
    calibrated_on
        The margins that `weight` was calibrated to. Text and Boolean columns are categories, and numeric
        columns are totals. A tuple in the list is a crossed margin, and its columns are categories whatever
        their dtype: `["sex", ("region", "age"), ("size_code",), "turnover"]`.
        Whole numbers that may be codes draw a warning; `pl.col("age").cast(pl.Float64)` declares an amount.
    base_weight
        The weight before calibration. Without it, `weight` weights the regression on `calibrated_on`.
    replicates
        Columns of full replicate weights, as names or a selector. They then give the variance; `strata`
        and `cluster` only count each domain's clusters and degrees of freedom.
    replicate_method
        How the R replicates were made, which sets the factor on each squared deviation: "jackknife"
        (R − 1)/R, "brr" 1/R, "fay" 1/(R(1 − fay)²), "bootstrap" 1/R, "successive_differences" 4/R.
    fay
        Fay's coefficient: the share of its weight that a row keeps in the half-sample that leaves it out.
    replicate_scale
        In place of `replicate_method`, the factor itself: one number, or one a replicate. A stratified
        jackknife from another program needs it: (n − 1)/n for a replicate of a stratum with n clusters.
    replicate_centre
        Deviations are taken from the full-sample "estimate", or from the "mean" of the replicates, which
        makes the bootstrap's factor 1/(R − 1).
    """

    weight: Column | None = None
    _: KW_ONLY
    strata: Names | None = None
    cluster: Names | None = None
    fpc: Column | float | Sequence[Column | float] | None = None
    lonely: Lonely = "error"
    calibrated_on: Column | Sequence[Column | Sequence[str]] | None = None
    base_weight: Column | None = None
    replicates: Columns | None = None
    replicate_method: ReplicateMethod | None = None
    fay: float | None = None
    replicate_scale: float | Sequence[float] | None = None
    replicate_centre: ReplicateCentre = "estimate"

    def __post_init__(self) -> None:
        choice("lonely", self.lonely, Lonely)
        choice("replicate_centre", self.replicate_centre, ReplicateCentre)
        if not listed(self.calibrated_on):
            unused("without calibrated_on=", base_weight=self.base_weight)
        elif self.weight is None:
            raise ArgumentError("calibrated_on= needs the calibrated weight in weight=.")
        if self.replicates is None:
            self._check_stages()
        else:
            self._check_replicates()

    def _check_stages(self) -> None:
        unused(
            "without replicates=",
            replicate_method=self.replicate_method,
            fay=self.fay,
            replicate_scale=self.replicate_scale,
            replicate_centre=None if self.replicate_centre == "estimate" else self.replicate_centre,
        )
        if self.weight is None and listed(self.fpc):
            warn(
                "fpc= only corrects the variance, so without weight= every row still has the weight 1. Give "
                "the weights, or weight=pl.lit(1) if that is meant."
            )
        stages, sizes = len(listed(self.cluster)), len(listed(self.fpc))
        if sizes > stages + 1:
            raise ArgumentError(
                f"fpc= has {sizes} entries, but cluster= has {counted(stages, 'stage')}. Give one a stage, "
                "and at most one more for the rows."
            )
        if sizes < stages - 1:
            raise ArgumentError(
                f"cluster= lists {stages} stages, but a stage adds variance only if fpc= covers all the "
                f"stages before it. Give those counts, or keep only the first {counted(sizes + 1, 'stage')}."
            )

    def _check_replicates(self) -> None:
        if isinstance(self.replicates, Real):
            raise ArgumentError(
                "replicates= of a Design names the columns of replicate weights. The verb replicate_weights "
                "makes such columns."
            )
        if self.weight is None:
            raise ArgumentError("replicates= needs the full-sample weight in weight=.")
        unused(
            "with replicates=, whose weights must already reflect it",
            fpc=self.fpc,
            calibrated_on=self.calibrated_on,
            lonely=None if self.lonely == "error" else self.lonely,
        )
        if len(listed(self.cluster)) > 1:
            raise ArgumentError("With replicates=, later stages have no effect. Give cluster= one column.")
        if self.replicate_scale is not None:
            unused("with replicate_scale=", replicate_method=self.replicate_method, fay=self.fay)
            self._check_scale(self.replicate_scale)
            return
        if self.replicate_method is None:
            raise ArgumentError(
                "replicates= needs replicate_method= (or replicate_scale=): the variance depends on how the "
                "weights were made. The survey's documentation says which."
            )
        choice("replicate_method", self.replicate_method, ReplicateMethod)
        if self.replicate_method == "fay":
            number("fay", self.fay, 0, 1)
        else:
            unused(f"with replicate_method={self.replicate_method!r}", fay=self.fay)

    def _check_scale(self, scale: Any) -> None:
        if isinstance(scale, Real | str) or not hasattr(scale, "__iter__"):
            number("replicate_scale", scale, 0)
            return
        factors = tuple(number("replicate_scale", item) for item in scale)
        if not factors or min(factors) < 0 or not math.fsum(factors):
            raise ArgumentError("replicate_scale= must hold no negative factor, and some positive one.")
        object.__setattr__(self, "replicate_scale", factors)

    def __repr__(self) -> str:
        given = [(item.name, getattr(self, item.name), item.default) for item in fields(self)]
        shown = [
            f"{name}={value if isinstance(value, pl.Expr) else repr(value)}"
            for name, value, default in given
            if value is not None and not (isinstance(value, str) and value == default)
        ]
        return f"Design({', '.join(shown)})"


def listed(value: Any) -> tuple[Any, ...]:
    """An option that takes one item or several, as a tuple."""
    return () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
