"""The verb `compare_covariates`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
import scipy

from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH, domain_and_over, schema_of
from sae_polars.core.errors import ArgumentError, DataError
from sae_polars.core.groups import Groups
from sae_polars.core.reduction import Reduction, reduce_rows
from sae_polars.core.replicates import check_executor
from sae_polars.core.results import note_series
from sae_polars.core.terms import Term, floats, term, terms
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.survey.design import Design
from sae_polars.survey.direct import direct

_FIGURES = ("survey_mean", "survey_se", "census_mean", "difference", "z", "p_value", "survey_sd", "census_sd")
_SCHEMA = pl.Schema(
    {
        "variable": pl.String(),
        "level": pl.String(),
        **dict.fromkeys(_FIGURES, pl.Float64()),
        "note": pl.String(),
    }
)
_KEYS = ["variable", "level"]
_LEVEL, _WEIGHT = SCRATCH + "level", SCRATCH + "weight"


@verb
def compare_covariates(
    frame: Frame,
    /,
    x: Columns,
    *,
    census: Frame,
    design: Design | None = None,
    count: Column | None = None,
    over: Names | None = None,
    executor: Executor | None = None,
) -> Plan[pl.DataFrame]:
    """Test whether covariates have the same distribution in the survey as in the census.

    A model fitted to the survey is applied to the census, so a covariate that was asked or coded differently
    in the two biases every estimate.

    Parameters
    ----------
    x
        The covariates. Text gives a row for the share of each level.
    census
        Unit rows of the population, or cells with a `count`.
    design
        The survey's design. None means a simple random sample.
    count
        The column of `census` with the number of units in a row.
    over
        Columns that split the survey into separate samples, and the census too if it has them.
    executor
        Where the parts of both tables are reduced.

    Returns
    -------
    One row a `variable` and `level`: `survey_mean` with its design-based `survey_se`, `census_mean`, their
    `difference` with `z` and a `p_value` on the design's degrees of freedom, the standard deviations
    `survey_sd` and `census_sd`, and a `note` on missing values and on levels that one table lacks.
    """
    check_executor(executor)
    schema, other = schema_of(frame), schema_of(census, "census")
    found = terms(x, schema, "x", text=True)
    if not found:
        raise ArgumentError("x= selects no column. Give at least one covariate.")
    for item in found:
        item.require_in(other, "x", "census")
    groups = domain_and_over(None, over, schema, _SCHEMA)[1]
    outcomes = [item.source if isinstance(item.source, str) else item.raw.alias(item.name) for item in found]
    means = direct.__wrapped__(frame, outcomes, design=design, over=groups, executor=executor)
    weight = term(design.weight, schema, "weight") if design and design.weight is not None else None
    size = None if count is None else term(count, other, "count", table="census")
    tables = (
        _Table("", frame, weight, groups),
        _Table("census", census, size, tuple(name for name in groups if name in other)),
    )
    written = pl.Schema({**{name: schema[name] for name in groups}, **_SCHEMA})
    return Plan(written, partial(_compare, means, found, *tables, executor))


@dataclass(frozen=True, eq=False)
class _Table:
    name: str
    frame: Frame
    weight: Term | None
    over: tuple[str, ...]

    def profile(
        self, x: Sequence[Term], centres: dict[str, float], executor: Executor | None
    ) -> pl.DataFrame:
        """By group, variable and level: the weighted `mean` and `sd`, and whether values are `missing`."""
        weight = pl.lit(1.0) if self.weight is None else self.weight.expr
        rows = self.frame.lazy().with_columns(
            weight.alias(_WEIGHT), *(item.expr.alias(f"{_LEVEL}{index}") for index, item in enumerate(x))
        )
        checks = [rules.not_infinite(item) for item in x if not item.categorical]
        checks += [rules.positive(self.weight, or_zero=True)] if self.weight else []
        checks += [rules.present(name, rows.collect_schema()[name]) for name in self.over]
        sums = {f"{_WEIGHT}s": pl.col(_WEIGHT)}
        by_level = []
        for index, item in enumerate(x):
            if item.categorical:
                by_level.append(Reduction([*self.over, f"{_LEVEL}{index}"], {f"{_WEIGHT}s": pl.col(_WEIGHT)}))
                continue
            value = pl.col(f"{_LEVEL}{index}").fill_nan(None) - centres[item.name]
            for power, part in enumerate((value.is_not_null(), value, value * value)):
                sums[f"{SCRATCH}{index}_{power}"] = part * pl.col(_WEIGHT)
            sums[f"{SCRATCH}{index}_null"] = value.is_null().cast(pl.Int64)
        reductions = [Reduction(self.over, sums), *by_level]
        whole, *levels = reduce_rows(rows, reductions, rules=checks, table=self.name, executor=executor)
        frames = []
        for index, item in enumerate(x):
            if item.categorical:
                table, level = levels.pop(0), pl.col(f"{_LEVEL}{index}")
                known, missing = (pl.col(f"{_WEIGHT}s") * level.is_not_null()).sum(), level.is_null().any()
                known, missing = (part.over(self.over) if self.over else part for part in (known, missing))
                mean = pl.col(f"{_WEIGHT}s") / known
                variance, kept = mean * (1 - mean), pl.col("level").is_not_null()
            else:
                known, first, second = (pl.col(f"{SCRATCH}{index}_{power}") for power in range(3))
                table, level, kept = whole, pl.lit(None, pl.String), pl.lit(True)
                mean, variance = centres[item.name] + first / known, second / known - (first / known) ** 2
                missing = pl.col(f"{SCRATCH}{index}_null") > 0
            figures = {"mean": mean, "sd": variance.clip(0).sqrt(), "missing": missing}
            figures = {SCRATCH + name: value for name, value in figures.items()}
            frames.append(
                table.select(*self.over, variable=pl.lit(item.name), level=level, **figures).filter(kept)
            )
        return pl.concat(frames)


def _compare(
    means: Plan[pl.DataFrame], x: Sequence[Term], survey: _Table, census: _Table, executor: Executor | None
) -> pl.DataFrame:
    estimates = means.run()
    if "level" not in estimates.columns:
        estimates = estimates.with_columns(level=pl.lit(None, pl.String))
    centres = dict(estimates.group_by("variable").agg(pl.col("estimate").mean()).rows())
    for item in x:
        if centres.get(item.name) is None:
            raise DataError(f"Covariate {item.name!r} is null in every row of the survey. Drop it.")
    sample = survey.profile(x, centres, executor)
    sample = sample.join(
        estimates.select(*survey.over, *_KEYS, "se", "degrees_of_freedom"),
        on=[*survey.over, *_KEYS],
        how="left",
        nulls_equal=True,
    )
    groups = Groups.of(sample, survey.over)
    pairs = zip(
        groups.split(sample), groups.share(census.profile(x, centres, executor), "census"), strict=True
    )
    return groups.stack([_side_by_side(*pair, [item.name for item in x]) for pair in pairs])[0]


def _side_by_side(sample: pl.DataFrame, census: pl.DataFrame, order: list[str]) -> pl.DataFrame:
    both = sample.join(census, on=_KEYS, how="full", coalesce=True, nulls_equal=True, suffix="_census")
    both = both.sort(pl.col("variable").cast(pl.Enum(order)), "level")
    mean, sd, known, spread = (
        floats(both[SCRATCH + name]) for name in ("mean", "sd", "mean_census", "sd_census")
    )
    is_level = both["level"].is_not_null().to_numpy()
    unseen, foreign = is_level & ~(mean > 0), is_level & ~(known > 0)
    mean[unseen], sd[unseen], known[foreign], spread[foreign] = 0.0, 0.0, 0.0, 0.0
    se, degrees = floats(both["se"]), floats(both["degrees_of_freedom"])
    untested = ~((se > 1e-7 * sd) & (sd > 0) & (degrees > 0))
    z = (mean - known) / np.where(untested, np.nan, se)
    p_value = 2 * scipy.special.stdtr(np.where(untested, 1.0, degrees), -np.abs(z))
    notes = {
        "the survey lacks this level": unseen,
        "the census lacks this level": foreign,
        "no sampling variance to test by": untested & ~unseen,
        "nulls in the survey left out": both[f"{SCRATCH}missing"].fill_null(False).to_numpy(),
        "nulls in the census left out": both[f"{SCRATCH}missing_census"].fill_null(False).to_numpy(),
    }
    figures = dict(zip(_FIGURES, (mean, se, known, mean - known, z, p_value, sd, spread), strict=True))
    table = both.select(_KEYS).hstack(pl.DataFrame(figures, nan_to_null=True))
    return table.with_columns(note_series(notes, both.height))
