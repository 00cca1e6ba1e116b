"""`RandomEffect`: how the random part of a linear mixed model is declared."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core.arguments import choice, key_names
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.model_matrix import INTERCEPT
from sae_polars.core.terms import Term, terms
from sae_polars.core.types import Columns, Names
from sae_polars.unit.mixed_equations import Effects, slopes_of
from sae_polars.unit.mixed_model import distinct
from sae_polars.unit.sample import Sample

MOST_VARIANCES = 30


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """Effects that vary at random between the levels of some key columns, for `linear_mixed`.

    Parameters
    ----------
    by
        The key columns. Several make one level of each combination, which is how nesting is written:
        `RandomEffect(["county", "district"])`.
    slopes
        Numeric covariates whose slope varies between levels. They usually stand in `x` too.
    intercept
        Whether each level also has an intercept of its own.
    correlated
        Whether a level's intercept and slopes may be correlated.
    """

    by: Names
    _: KW_ONLY
    slopes: Columns | None = None
    intercept: bool = True
    correlated: bool = True


@dataclass(frozen=True)
class RandomTerm:
    """Effects with one covariance matrix. `columns` count from the intercept, then through all slopes."""

    by: tuple[str, ...]
    terms: tuple[str, ...]
    columns: tuple[int, ...]

    @property
    def name(self) -> str:
        return ":".join(self.by)

    def effects(self, sample: Sample) -> Effects:
        """The term in one sample. Refuses levels or slopes that could not show its variances."""
        levels, level = distinct(sample.keys.select(self.by))
        if levels.height < 2:
            raise DataError(
                f"The random effect {self.name!r} has one level in the sample, so its variance cannot be "
                "estimated. Drop it."
            )
        if levels.height * len(self.columns) >= sample.rows:
            raise DataError(
                f"The random effect {self.name!r} has {counted(levels.height * len(self.columns), 'value')} "
                f"for {counted(sample.rows, 'row')}, so it cannot be told from the unit error. Drop it."
            )
        slopes, total, columns = slopes_of(sample), sample.model.total, list(self.columns)
        means = np.vstack([np.ones(len(total)), slopes.means])[columns]
        centre = np.zeros(len(columns))
        if columns[0] == 0:
            centre[1:] = means[1:, 0] + (means[1:] - means[1:, :1]) @ total / total.sum()
        means -= centre[:, None]
        within = np.pad(slopes.own.sum(axis=0), (1, 0))[np.ix_(columns, columns)]
        transform, dependent = kernels.linalg.whitening((within + (means * total) @ means.T) / sample.rows)
        if dependent >= 0:
            raise DataError(
                f"The slope {self.terms[dependent]!r} of the random effect {self.name!r} is constant, or "
                f"collinear with the others of {listing(self.terms)}. Drop it."
            )
        transform[0] -= centre @ transform
        return Effects(self.name, self.terms, levels, level, self.columns, transform)


def bind_random(
    random: str | RandomEffect | Sequence[str | RandomEffect], schema: pl.Schema
) -> tuple[tuple[RandomTerm, ...], tuple[Term, ...]]:
    """The terms that `random=` declares, and the covariates of all their slopes."""
    found: list[RandomTerm] = []
    slopes: dict[str, Term] = {}
    for given in random if isinstance(random, list | tuple) else [random]:
        item = RandomEffect(given) if isinstance(given, str) else given
        if not isinstance(item, RandomEffect):
            raise ArgumentError(
                f"random= takes column names and sae.RandomEffect objects, not {item!r}. For an effect of "
                "several columns together, write sae.RandomEffect([...])."
            )
        choice("intercept", item.intercept, (True, False))
        choice("correlated", item.correlated, (True, False))
        by, own = key_names("random", item.by, schema), terms(item.slopes, schema, "slopes")
        for slope in own:
            if str(slopes.setdefault(slope.name, slope).source) != str(slope.source):
                raise ArgumentError(f"Two different slopes are named {slope.name!r}. Give one another alias.")
        names = [INTERCEPT] * item.intercept + [slope.name for slope in own]
        columns = [0] * item.intercept + [1 + list(slopes).index(slope.name) for slope in own]
        if not by or not names:
            raise ArgumentError("A RandomEffect needs a key column, and an intercept or a slope.")
        if item.correlated:
            found.append(RandomTerm(by, tuple(names), tuple(columns)))
        elif len(names) == 1:
            raise ArgumentError("correlated=False has no effect on a single effect. Remove it.")
        else:
            found += [RandomTerm(by, (name,), (column,)) for name, column in zip(names, columns, strict=True)]
    declared = [(":".join(sorted(item.by)), name) for item in found for name in item.terms]
    repeated = sorted({pair for pair in declared if declared.count(pair) > 1})
    if repeated:
        raise ArgumentError(f"random= declares an effect twice: {listing(repeated)}. Keep one.")
    variances = sum(len(item.terms) * (len(item.terms) + 1) // 2 for item in found)
    if not 1 <= variances <= MOST_VARIANCES:
        raise ArgumentError(
            f"random= must declare 1 to {MOST_VARIANCES} variances and covariances, not {variances}."
        )
    return tuple(found), tuple(slopes.values())
