"""From a fitted unit-level model and a census to the table of areas."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.model import Model, Residuals, shared_cross_error
from sae_polars.core.model_matrix import Basis, Coefficients
from sae_polars.core.results import UNSAMPLED, Notes, normal_quantile, result_frame, result_schema
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Frame, Ints
from sae_polars.unit.poverty.census import Census, Layout
from sae_polars.unit.poverty.sums import Expectations, Law, sum_census
from sae_polars.unit.poverty.territory import GEOGRAPHY, Territory
from sae_polars.unit.poverty.units import Translation

Replicate: TypeAlias = Callable[[Translation, Ints, np.random.Generator], tuple[Law, Law] | None]
"""One bootstrap replicate: the refit's law and the true one, or None if the refit failed. It must pickle."""

_EXTRAS = ("n", "size")

_NO_MSE = "no MSE: to get one, fit to this population with mse='bootstrap'"
_EMPTY = "every count of this area is zero"
_UNDEFINED = "the indicator has no finite value in some simulated populations"
_NO_EFFECTS = "the area variance is estimated at zero, so the MSE may be too small"


@dataclass(frozen=True, eq=False)
class Source:
    """A census, and who reads it."""

    frame: Frame
    layout: Layout
    executor: Executor | None


@dataclass(frozen=True, eq=False)
class Block:
    """Some replicates of one group, numbered from `first`. Number 0, without a truth, is the estimate."""

    territory: Territory
    first: int
    estimates: Sequence[Law]
    truths: Sequence[Law] = ()

    @property
    def layers(self) -> int:
        """A block's answer is by area, layer and indicator. As in `Expectations`, each replicate has a
        layer, which holds its error if there are truths; a last layer then has the truths' variance."""
        return len(self.estimates) + bool(self.truths)


@dataclass(frozen=True, eq=False, kw_only=True)
class CensusModel(Model):
    """What `ebp` and `logistic_mixed` keep. `effects` and `standardised` follow the sampled `domains`.

    `row_domain` (a position in `domains`, or -1) and `errors` follow the rows of the estimates.
    """

    census: Census
    level: float
    basis: Basis
    ranges: dict[str, tuple[float, float]]
    regression: Coefficients
    at_zero: bool
    domains: pl.DataFrame
    n: Floats
    effects: dict[str, Floats]
    standardised: Residuals
    row_domain: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    errors: NDArray[np.float32] | None = None

    def law(self, translation: Translation, position: Ints) -> Law:
        """Given the sample, for domains at these positions in it; -1 is an unsampled one."""
        raise NotImplementedError

    def evaluate(self, source: Source, blocks: Sequence[Block]) -> list[Floats]:
        """Each block's answer."""
        return expectations(source, blocks, 1)

    def labels(self) -> tuple[str, ...]:
        """The names of the indicators, if there can be several."""
        return ()

    def thresholds(self) -> Floats:
        """Each indicator's poverty line, or NaN."""
        return np.full(1, np.nan)

    def limits(self) -> Floats:
        """Each indicator's least and greatest possible value."""
        return np.array([[0.0, 1.0]])

    def coefficients(self) -> Coefficients:
        return self.regression

    def tables(self) -> dict[str, pl.DataFrame]:
        columns = [pl.Series("n", self.n).round().cast(pl.Int64), *pl.DataFrame(self.effects)]
        return {"effects": self.domains.hstack(columns)}

    def residuals(self) -> Residuals:
        found = self.standardised
        effect = None if found.effect is None else np.append(found.effect, np.nan)[self.row_domain]
        return Residuals(np.append(found.residual, np.nan)[self.row_domain], effect, unit=found.unit)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats | None:
        if self.errors is None:
            return None
        shared = self.errors.astype(np.float64) / np.sqrt(self.errors.shape[1])
        return shared_cross_error(shared, weights, region, regions)

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        return table_schema(self.census.for_table(schema), schema, bool(self.labels()))

    @property
    def counts_whole(self) -> bool:
        """Whether the census's counts must be whole numbers."""
        return False


def table_schema(census: Census, schema: pl.Schema, labelled: bool, over: Sequence[str] = ()) -> pl.Schema:
    """The result's columns after those of `over`."""
    labels = {"indicator": pl.String(), "threshold": pl.Float64()} if labelled else {}
    outputs = {**({GEOGRAPHY: pl.String()} if census.geographies else {}), **labels, **result_schema(_EXTRAS)}
    clashes = [key for key in (*over, *census.places) if key in (*outputs, "effect", "effect_se")]
    if clashes:
        raise ArgumentError(f"Key column {listing(clashes)} has the name of a result column. Rename it.")
    return pl.Schema({**census.key_schema(schema), **outputs})


def expectations(source: Source, blocks: Sequence[Block], indicators: int) -> list[Floats]:
    """Each block's answer for the indicators that are means over people."""
    summands = [
        Expectations(item.territory.first, item.territory.domain, indicators, item.estimates, item.truths)
        for item in blocks
    ]
    answers = sum_census(source.frame, source.layout, summands, source.executor)
    for index, block in enumerate(blocks):
        mass = np.where(block.territory.mass > 0, block.territory.mass, np.nan)
        answers[index] = block.territory.add_up(answers[index]) / mass[:, None, None]
        if block.truths:
            answers[index][:, -1] /= mass[:, None]
    return answers


@dataclass(eq=False)
class Job:
    """One group's estimates and squared errors, as the passes bring them in."""

    model: CensusModel
    territory: Territory
    translation: Translation
    position: Ints
    estimate: Floats
    squares: Floats
    law_values: int = 0
    replicates: int = 0
    errors: list[NDArray[np.float32]] = field(default_factory=list)

    @classmethod
    def of(cls, model: CensusModel, layout: Layout, territory: Territory, quiet: bool = False) -> "Job":
        position = territory.locate(model.domains, layout.census.name, quiet=quiet)
        units = np.bincount(territory.domain, layout.units[territory.first : territory.last])
        few = (units > 0) & (units < np.append(model.n, 0.0)[position])
        if few.any() and not quiet:
            if units.max() == 1:
                raise DataError(
                    f"{layout.census.name} has one row a domain, as a table of means has. This model is not "
                    "linear in its covariates: give it a row for each unit, or cells with count=."
                )
            warn(
                f"{layout.census.name} has fewer units than the sample in "
                f"{counted(int(few.sum()), 'domain')}: {key_listing(territory.domains.filter(few))}. It "
                "needs a row for each unit, or cells with count=; domain means will not do."
            )
        estimate, squares = np.zeros((2, territory.areas.height, len(model.limits())))
        return cls(
            model,
            territory,
            layout.translation(model.basis, model.ranges, territory.first),
            position,
            estimate,
            squares,
        )

    @property
    def rows(self) -> int:
        return self.estimate.size

    def block(self) -> Block:
        law = self.model.law(self.translation, self.position)
        self.law_values = 2 * sum(item.size for item in vars(law).values() if isinstance(item, np.ndarray))
        return Block(self.territory, 0, [law])

    def take(self, block: Block, answer: Floats, keep: bool = False) -> None:
        if not block.truths:
            self.estimate = answer[:, 0]
            return
        with np.errstate(over="ignore", invalid="ignore"):
            self.squares += (answer[:, :-1] ** 2).sum(axis=1) + np.maximum(answer[:, -1], 0.0)
            if keep:
                self.errors.append(
                    answer[:, :-1].transpose(0, 2, 1).reshape(self.rows, -1).astype(np.float32)
                )
        self.replicates += len(block.truths)

    def finished(self) -> CensusModel:
        row_domain = np.full(self.territory.areas.height, -1)
        row_domain[self.territory.area[0]] = self.position[self.territory.domain]
        errors = np.hstack(self.errors) if self.errors else None
        return replace(self.model, row_domain=np.repeat(row_domain, self.estimate.shape[1]), errors=errors)

    def keys(self) -> pl.DataFrame:
        areas, count = self.estimate.shape
        return self.territory.areas[np.repeat(np.arange(areas), count)]

    def columns(self) -> tuple[dict[str, Floats], Notes]:
        territory, model = self.territory, self.model
        areas, count = self.estimate.shape
        area, indicator = np.repeat(np.arange(areas), count), np.tile(np.arange(count), areas)
        low, high = model.limits()[indicator].T
        estimate = np.where(np.isfinite(self.estimate), self.estimate, np.nan).ravel().clip(low, high)
        mse = self.squares.ravel() / (self.replicates or np.nan)
        mse[~np.isfinite(mse + estimate)] = np.nan
        margin = normal_quantile(model.level) * np.sqrt(mse)
        n, size = territory.by_area(np.append(model.n, 0.0)[self.position])[area], territory.mass[area]
        columns = {
            "estimate": estimate,
            "mse": mse,
            "n": n.round(),
            "size": size,
            "threshold": model.thresholds()[indicator],
        }
        columns |= {"lower": np.maximum(estimate - margin, low), "upper": np.minimum(estimate + margin, high)}
        notes = {
            UNSAMPLED: n == 0,
            _EMPTY: size == 0,
            _UNDEFINED: np.isnan(mse if self.replicates else estimate) & (size > 0),
            _NO_EFFECTS: np.full(len(n), model.at_zero and self.replicates > 0),
            _NO_MSE: np.full(len(n), not self.replicates),
        }
        return columns, notes


def result_columns(jobs: Sequence[Job]) -> list[pl.Series]:
    """The columns that follow the keys, for all groups at once."""
    parts, model = [job.columns() for job in jobs], jobs[0].model
    columns = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
    notes = {text: np.concatenate([part[1][text] for part in parts]) for text in parts[0][1]}
    results = result_frame(columns, notes, model.level, _EXTRAS)
    if not (labels := model.labels()):
        return results.get_columns()
    indicator = pl.Series("indicator", labels).gather(np.arange(results.height) % len(labels))
    return [indicator, pl.Series("threshold", columns["threshold"], nan_to_null=True), *results]
