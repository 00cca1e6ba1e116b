"""What the unit-level linear verbs share: their options for the MSE, their result, and the run itself."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, TypeAlias, TypeVar

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH, choice, unused, whole_number
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError
from sae_polars.core.fit import Fit
from sae_polars.core.model import Model, Part
from sae_polars.core.replicates import MOST_REPLICATES, check_executor, check_seed
from sae_polars.core.results import NO_MSE, UNSAMPLED, Notes, result_frame, result_schema
from sae_polars.core.types import Floats, Frame, Mask
from sae_polars.unit.domains import Domains, PopulationLayout
from sae_polars.unit.sample import Sample, UnitLayout, Units

F = TypeVar("F", bound=Fit)

Mse: TypeAlias = Literal["analytic", "bootstrap", "none"]

VARIABLE = "variable"
ENUMERATED = "every unit is in the sample"

_KEPT = SCRATCH + "kept"
_PROBED_ROWS = 1_000


@dataclass(frozen=True)
class ErrorMethod:
    """How the MSE is estimated."""

    kind: Mse
    replicates: int = 0
    seed: int = 0

    @classmethod
    def bind(
        cls, mse: Mse, replicates: int | None, seed: int | None, executor: Executor | None
    ) -> "ErrorMethod":
        choice("mse", mse, Mse)
        check_executor(executor)
        if mse != "bootstrap":
            unused(f"with mse={mse!r}", replicates=replicates, seed=seed)
            return cls(mse)
        count = 200 if replicates is None else whole_number("replicates", replicates, 2, MOST_REPLICATES)
        return cls(mse, count, check_seed(seed))


@dataclass(frozen=True, eq=False)
class Estimates:
    """One group's result, before it becomes a frame."""

    keys: pl.DataFrame
    columns: Mapping[str, Floats]
    notes: Notes


@dataclass(frozen=True, eq=False)
class Output:
    """The shape of the result. If `by_cell`, it has a row for each population row, else for each domain.

    `variables` names the outcomes of a long table, which has a row for each within a domain.
    """

    population: PopulationLayout
    by_cell: bool
    variables: tuple[str, ...]
    extras: tuple[str, ...]
    mse: ErrorMethod
    level: float

    def keys(self, population: pl.Schema) -> pl.Schema:
        held = self.population.bind(population).key_schema
        keys = {name: dtype for name, dtype in held.items() if self.by_cell or name in self.population.domain}
        return pl.Schema({**keys, VARIABLE: pl.String()} if self.variables else keys)

    def schema(self, population: pl.Schema) -> pl.Schema:
        return pl.Schema({**self.keys(population), **result_schema(self.extras)})

    def estimates(self, keys: pl.DataFrame, columns: Mapping[str, Floats], enumerated: Mask) -> Estimates:
        """Add the notes that every model has."""
        notes = {UNSAMPLED: columns["n"] == 0, ENUMERATED: enumerated}
        if self.mse.kind == "none":
            notes[NO_MSE] = np.ones(len(enumerated), bool)
        if self.variables:
            rows = np.arange(len(enumerated))
            names = pl.Series(VARIABLE, self.variables).gather(rows % len(self.variables))
            keys = keys[rows // len(self.variables)].hstack([names])
        return Estimates(keys, columns, notes)

    def values(self, found: Sequence[Estimates]) -> pl.DataFrame:
        """The columns after the keys, one group after another."""
        columns = {name: np.concatenate([item.columns[name] for item in found]) for name in found[0].columns}
        notes = {text: np.concatenate([item.notes[text] for item in found]) for text in found[0].notes}
        return result_frame(columns, notes, self.level, self.extras)

    def frame(self, found: Estimates) -> pl.DataFrame:
        return found.keys.hstack(self.values([found]))


@dataclass(frozen=True, eq=False)
class UnitModel(Model):
    """A model of unit rows. `predict` takes another population table."""

    output: Output
    sample: Sample
    domains: Domains

    def estimate(self, domains: Domains, executor: Executor | None = None) -> Estimates:
        """The result for any domains, with the parameters held fixed."""
        raise NotImplementedError

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        return self.output.schema(schema)

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        return self.output.frame(self.estimate(self.output.population.read_new(new, self.sample)))


@dataclass(frozen=True, eq=False)
class Group:
    """What a solver is given for one group."""

    output: Output
    sample: Sample
    domains: Domains
    units: Units
    executor: Executor | None


def beside(keys: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """One of a fit's further tables. A key that is named like one of its values gets the suffix `_key`."""
    return keys.rename({name: f"{name}_key" for name in keys.columns if name in values.columns}).hstack(
        values
    )


def require_domain(domain: Sequence[str]) -> None:
    if not domain:
        raise ArgumentError("domain= must name the key column, or columns, of the areas.")


def _require_by_row(frame: Frame, population: PopulationLayout) -> None:
    """Refuse an expression such as x - x.mean(), which a census would have centred elsewhere."""
    for item in (*population.x, *population.slopes, population.scale):
        if item is None or isinstance(item.source, str):
            continue
        # Polars moves a filter below an expression that it knows to work row by row, which spares a read.
        blank = pl.LazyFrame(schema={**frame.collect_schema(), _KEPT: pl.Boolean})
        if blank.with_columns(item.raw.alias(SCRATCH)).filter(_KEPT).explain().startswith("FILTER"):
            some = collect(frame.lazy().select(item.roots).head(_PROBED_ROWS))
            item.require_by_row(some, some, whole=False)


def fit_groups(
    kind: type[F],
    verb: str,
    method: str,
    frame: Frame,
    population: Frame,
    layout: UnitLayout,
    output: Output,
    solve: Callable[[Group], Part],
    executor: Executor | None,
) -> F:
    """Read both tables, `solve` each group, and stack the results."""
    _require_by_row(frame, output.population)
    table = collect(population)
    samples = layout.read(frame, executor)
    populations = output.population.read(table, samples)

    def work(index: int) -> tuple[Estimates, Part]:
        sample = samples[index]
        domains = populations.of(index, sample)
        part = solve(Group(output, sample, domains, samples.units(index, sample), executor))
        assert isinstance(part.model, UnitModel)
        return part.model.estimate(domains, executor), part

    solved = samples.groups.each(work)
    found = [item for item, _ in solved]
    keys, groups = samples.groups.stack([item.keys for item in found])
    domain = tuple(found[0].keys.columns)
    return kind(verb, method, domain, keys.hstack(output.values(found)), groups, [part for _, part in solved])
