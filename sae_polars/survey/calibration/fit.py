"""The `Fit` of a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl

from sae_polars.core.arguments import key_names, schema_of
from sae_polars.core.deferral import collect, defer
from sae_polars.core.errors import DataError, SaeError, listing
from sae_polars.core.fit import STORED_FORMAT, Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys
from sae_polars.core.model import Model, Part
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Frame, FrameT, Ints
from sae_polars.survey.calibration.applying import factor_schema, factors, weighted
from sae_polars.survey.calibration.cells import Layout, Recipe, read_cells
from sae_polars.survey.calibration.solving import Solved
from sae_polars.survey.calibration.units import Spread

TABLE_COLUMNS = ("variable", "level", "target", "before", "after", "ratio", "count", "total")

MOST_STORED_ROWS = 1_000_000
"""A pickled fit of a longer LazyFrame keeps the factors but not the rows."""


@dataclass(frozen=True, eq=False)
class Calibration(Model):
    """One group's multipliers (a row for each column of weights), and what they did to the sample."""

    keeps_rows: ClassVar[bool] = True

    recipe: Recipe
    levels: Sequence[pl.DataFrame]
    centre: Floats
    multipliers: Floats
    rows: int
    target: Floats
    before: Floats
    after: Floats
    ratios: Floats
    counts: Ints

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        return _bound(self.recipe, schema).schema(schema)

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        return _predict(new, Groups.of(new, ()), [self]).collect()

    def tables(self) -> dict[str, pl.DataFrame]:
        variables: list[str] = []
        levels: list[str | None] = []
        for index, margin in enumerate(self.recipe.margins):
            if margin.keys:
                parts = [self.levels[index].get_column(key).cast(pl.String) for key in margin.keys]
                levels += [" × ".join(level) for level in zip(*parts, strict=True)]
            else:
                levels.append(None)
            variables += [margin.name] * (len(levels) - len(variables))
        totals = {"target": self.target, "before": self.before, "after": self.after}
        return {
            "totals": pl.DataFrame(
                {"variable": variables, "level": pl.Series(levels, dtype=pl.String), **totals}
            ),
            "weight_ratios": pl.DataFrame({"ratio": self.ratios, "count": self.counts}),
        }


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationFit(Fit):
    """A calibration. Of a LazyFrame it holds the query, which only `estimates` runs, and never the rows."""

    _has_rows: bool = True

    @cached_property
    def estimates(self) -> pl.DataFrame:
        """The sample with its new weights, in memory. `predict` gives them lazily.

        A pickled fit of a LazyFrame of more than a million rows has none, and raises `SaeError`.
        """
        if not self._has_rows:
            raise SaeError(
                f"This fit was pickled without its rows, as is any fit of a LazyFrame of more than "
                f"{MOST_STORED_ROWS:,} rows. Its factors were kept: fit.predict(frame) gives the weights."
            )
        return collect(self._estimates)

    def predict(self, new: FrameT) -> FrameT:
        """Multiply the weights of a frame by the fitted factors. A LazyFrame is streamed."""
        key_names("over", self.over, schema_of(new, "the new table"), "the new table")
        models = [part.model for part in self._parts if isinstance(part.model, Calibration)]
        query = _predict(new, self._groups, models)
        return query.collect() if isinstance(new, pl.DataFrame) else query

    def __getstate__(self) -> dict[str, Any]:
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        long = isinstance(self._estimates, pl.LazyFrame) and self._rows > MOST_STORED_ROWS
        if long or not self._has_rows:
            state |= {"_estimates": pl.DataFrame(schema=self._estimates.collect_schema()), "_has_rows": False}
        else:
            state["_estimates"] = self.estimates
        return {**state, "format": STORED_FORMAT}

    @property
    def _rows(self) -> int:
        return sum(part.model.rows for part in self._parts if isinstance(part.model, Calibration))

    def _group(self, index: int) -> Self:
        key = self._groups.keys[index].lazy()
        rows = self._estimates.lazy().join(key, on=self.over, how="semi", maintain_order="left")
        alone = Groups(pl.DataFrame(), [np.arange(0)])
        return replace(self, _estimates=rows, _groups=alone, _parts=[self._parts[index]], warnings=())

    def _facts(self) -> list[tuple[str, str]]:
        return [("rows", f"{self._rows:,}"), *(fact for fact in super()._facts() if fact[0] != "rows")]

    def _shown_tables(self) -> dict[str, pl.DataFrame]:
        return {**super()._shown_tables(), "Totals": self.tables["totals"]}


def calibration_fit(verb: str, method: str, frame: Frame, solved: Solved) -> CalibrationFit:
    layout = solved.layout
    table = factors(layout, solved.multipliers, solved.centres)
    query = weighted(frame, layout.recipe, layout.groups.over, table)
    groups = Groups(layout.groups.keys, [np.arange(0)] * len(layout.groups))
    rows = query if isinstance(frame, pl.LazyFrame) else query.collect()
    return CalibrationFit(verb, method, (), rows, groups, _parts(solved))


def _parts(solved: Solved) -> list[Part]:
    recipe = solved.layout.recipe
    ends = [
        recipe.distance.at(np.array([item.moments.least, item.moments.most]))[0] for item in solved.outcomes
    ]
    tasks = [
        (group, partial(Spread.of, recipe.distance, outcome.multipliers, *ends[group]))
        for group, outcome in enumerate(solved.outcomes)
    ]
    parts = []
    for group, spread in enumerate(solved.sample.visit(tasks)):
        targets, outcome = solved.targets[group], solved.outcomes[group]
        after = outcome.moments.totals.copy()
        after[targets.edges[-1] :] += targets.centre * outcome.moments.size
        filled = spread.counts > 0
        model = Calibration(
            recipe,
            targets.levels,
            targets.centre,
            solved.multipliers[group],
            int(solved.layout.rows[solved.layout.groups.rows[group]].sum()),
            targets.given,
            targets.before,
            after,
            spread.ratios[filled] / spread.counts[filled],
            spread.counts[filled].astype(np.int64),
        )
        sizes = np.array([targets.problems[0].before, outcome.moments.size])
        with np.errstate(divide="ignore", invalid="ignore"):
            kish = spread.counts.sum() * spread.squares / sizes**2
        parameters = {
            "min_ratio": ends[group][0],
            "max_ratio": ends[group][1],
            "kish_deff_before": kish[0],
            "kish_deff": kish[1],
        }
        parts.append(
            Part(model, {name: float(value) for name, value in parameters.items()}, None, outcome.steps)
        )
    return parts


def _bound(recipe: Recipe, schema: pl.Schema) -> Recipe:
    """The recipe for another table, whose columns are checked. It need not have the replicates."""
    if recipe.replicates and not any(root in schema for item in recipe.replicates for root in item.roots):
        recipe = replace(recipe, replicates=())
    key_names("cluster", recipe.cluster, schema, "the new table")
    key_names("margins", recipe.keys(()), schema, "the new table")
    weights = [recipe.weight] if recipe.weight else []
    for option, items in {
        "weight": weights,
        "replicates": recipe.replicates,
        "margins": recipe.numeric,
    }.items():
        for item in items:
            item.require_in(schema, option, "the new table")
    return recipe


def _predict(new: Frame, fitted: Groups, models: Sequence[Calibration]) -> pl.LazyFrame:
    schema = new.collect_schema()
    recipe = _bound(models[0].recipe, schema)
    columns = factor_schema(recipe, fitted.over, schema)

    def table() -> pl.DataFrame:
        if collect(new.head(1)).is_empty():
            return pl.DataFrame(schema=columns)
        cells = read_cells(new, recipe, fitted.over, None)
        groups = Groups.of(cells, fitted.over, "the new table")
        position = (
            match_keys(groups.keys, fitted.keys, "the new table", "the fit")
            if fitted.over
            else np.zeros(1, int)
        )
        if (position < 0).any():
            lost = key_listing(groups.keys.filter(position < 0))
            raise DataError(
                f"The fit has no group {listing(fitted.over)} {lost}. Remove those rows or refit."
            )
        chosen = [models[index] for index in position]
        layout = Layout.of(recipe, cells, groups, list(zip(*(model.levels for model in chosen), strict=True)))
        multipliers = [model.multipliers[: len(recipe.outputs)] for model in chosen]
        return factors(layout, multipliers, np.array([model.centre for model in chosen]))

    return weighted(
        new, recipe, fitted.over, table() if isinstance(new, pl.DataFrame) else defer(table, columns)
    )
