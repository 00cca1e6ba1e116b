"""Weighted quantiles by cell, with Woodruff's intervals.

One pass finds each cell's distribution function F and its quantile q. A second estimates the variance of
F(q), a proportion; that proportion's interval, read back through F, is the quantile's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.reduction import Reduction
from sae_polars.core.terms import floats
from sae_polars.core.types import Floats, Ints
from sae_polars.survey.codes import numbered, representatives
from sae_polars.survey.intervals import ALL_EQUAL, NO_VARIATION, Estimates, describe, t_quantile
from sae_polars.survey.measures import Measure, Survey, outcome_column
from sae_polars.survey.ratios import estimate_ratios

BEYOND = "the interval runs past the sampled values: no variance"
TIED = "the interval holds one tied value: the zero variance is no sign of certainty"

# F may reach a probability exactly; rounding in the sums of weights must not decide the matter.
_REACHED = 1e-11
_WEIGHT = SCRATCH + "mass"


@dataclass(frozen=True, eq=False)
class _Distribution:
    """Each cell's distinct values in order, and F at each."""

    cell: Ints
    values: Floats
    cumulative: Floats

    @classmethod
    def of(cls, table: pl.DataFrame, cell: Ints, name: str) -> "_Distribution":
        mass = pl.col("mass")
        steps = (
            pl.DataFrame({"cell": cell, "value": table[name], "mass": table[_WEIGHT]})
            .filter(pl.col("value").is_not_null(), mass > 0)
            .sort("cell", "value")
            .with_columns((mass.cum_sum() / mass.sum()).over("cell"))
        )
        return cls(steps["cell"].to_numpy(), floats(steps["value"]), floats(steps["mass"]))

    def quantile(self, probability: Floats) -> Floats:
        """In each cell, the least value at which F reaches its probability; NaN outside [0, 1]."""
        counts = np.bincount(self.cell, minlength=len(probability))
        short = self.cumulative < probability[self.cell] - _REACHED
        below = np.minimum(np.bincount(self.cell[short], minlength=len(counts)), counts - 1)
        sound = (counts > 0) & (probability >= 0) & (probability <= 1)
        found = np.full(len(counts), np.nan)
        found[sound] = self.values[(np.cumsum(counts) - counts + below)[sound]]
        return found


def estimate_quantiles(
    survey: Survey, probabilities: Sequence[float], level: float
) -> tuple[Estimates, list[Measure]]:
    """The estimates, and the measure of each of their columns."""
    names = [outcome_column(index) for index in range(len(survey.outcomes))]
    tables = survey.reduce([Reduction([*survey.keys, name], {_WEIGHT: survey.sampling.w}) for name in names])
    codes = [numbered(table, survey.keys) for table in tables]
    distributions = [_Distribution.of(*item) for item in zip(tables, codes, names, strict=True)]
    first = representatives(codes[0])
    cuts: dict[str, Floats] = {}
    measures = []
    for index, name in enumerate(names):
        for probability in probabilities:
            cut = f"{SCRATCH}cut_{len(cuts)}"
            cuts[cut] = distributions[index].quantile(np.full(len(first), probability))
            measures.append(Measure(index, (pl.col(name) <= pl.col(cut)).cast(pl.Float64), probability))
    shares = estimate_ratios(survey.with_cell_values(tables[0][first].select(survey.keys), cuts), measures)

    t = t_quantile(level, shares.support.freedom)
    exact = shares.support.enumerated & (shares.variance == 0)
    margin = np.where(shares.variance > 0, t * np.sqrt(shares.variance), np.nan)
    estimate = np.stack(list(cuts.values()), axis=1)
    lower, upper = (
        np.stack([distributions[item.outcome].quantile(ends[:, at]) for at, item in enumerate(measures)], 1)
        for ends in (shares.estimate - margin, shares.estimate + margin)
    )
    variance = np.where(exact, 0.0, ((upper - lower) / (2 * t)) ** 2)
    tied = (variance == 0) & ~exact
    lower, upper = (np.where(exact, estimate, np.where(tied, np.nan, end)) for end in (lower, upper))
    described = describe(shares, level)
    columns = {**described.columns, "estimate": estimate, "mse": variance, "lower": lower, "upper": upper}
    notes = {text: rows for text, rows in described.notes.items() if text not in (ALL_EQUAL, NO_VARIATION)}
    silent = ~np.isnan(shares.variance) & ((shares.support.freedom > 0) | (shares.variance == 0))
    notes |= {BEYOND: silent & np.isnan(variance), TIED: tied}
    return Estimates(shares.cells, columns, notes), measures
