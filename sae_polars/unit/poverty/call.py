"""One call of `ebp` or `logistic_mixed`, with its bootstrap, and the fit that it gives."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias, cast

import numpy as np
import polars as pl

from sae_polars.core.arguments import choice, key_names, schema_of, unused, whole_number
from sae_polars.core.deferral import collect, defer, settled
from sae_polars.core.errors import ConvergenceError, DataError, listing, warn
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys
from sae_polars.core.model import Part
from sae_polars.core.replicates import MOST_REPLICATES, run_replicates
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Frame, FrameT
from sae_polars.unit.poverty.census import Census
from sae_polars.unit.poverty.mapping import (
    Block,
    CensusModel,
    Job,
    Replicate,
    Source,
    result_columns,
)
from sae_polars.unit.poverty.sums import Law
from sae_polars.unit.poverty.survey import SampledUnits, Survey
from sae_polars.unit.poverty.territory import Territory, territories

Mse: TypeAlias = Literal["none", "bootstrap"]

_NEW = "the new table"
_REPLICATES, _BATCH = 200, 10
# How many numbers one pass over the census may hold for its replicates, and a fit may keep of their errors.
_PASS_VALUES, _KEPT_ERRORS = 2**24, 25_000_000


def check_replicates(mse: Mse, replicates: int | None) -> int:
    """The number of bootstrap replicates; 0 for none."""
    choice("mse", mse, Mse)
    if mse == "none":
        unused("without mse='bootstrap'", replicates=replicates)
        return 0
    return _REPLICATES if replicates is None else whole_number("replicates", replicates, 2, MOST_REPLICATES)


@dataclass(frozen=True, eq=False, repr=False)
class CensusFit(Fit):
    """The fit of `ebp` or `logistic_mixed`."""

    def predict(self, new: FrameT) -> FrameT:
        """Estimate the areas of another census, without an MSE. A LazyFrame is read in batches.

        A census without the `over` columns serves every group.
        """
        given = schema_of(new, _NEW)
        over = {**self._groups.keys.schema, **{key: given[key] for key in self.over if key in given}}
        schema = pl.Schema({**over, **self._models[0].predicted_schema(given)})
        if isinstance(new, pl.DataFrame):
            return self._map(new, schema)
        return defer(lambda: self._map(settled(new), schema), schema)

    @property
    def _models(self) -> list[CensusModel]:
        return [cast(CensusModel, part.model) for part in self._parts]

    def _map(self, new: Frame, schema: pl.Schema) -> pl.DataFrame:
        if collect(new.head(1)).is_empty():
            return pl.DataFrame(schema=schema)
        models, given = self._models, new.collect_schema()
        # One group's own fit has no `over`, but must not pool the rows of several groups.
        shared = key_names("over", [key for key in self.over or models[0].census.over if key in given], given)
        layout = models[0].census.for_table(given, shared).layout(new, None, models[0].counts_whole)
        held = Groups.of(layout.cells, shared)
        found = [Territory.of(layout, int(rows[0]), len(rows)) for rows in held.rows]
        groups, pairs = self._served(held)
        jobs = groups.each(lambda i: Job.of(models[pairs[i][0]], layout, found[pairs[i][1]], quiet=True))
        blocks = [job.block() for job in jobs]
        answers = models[0].evaluate(Source(new, layout, None), blocks)
        for job, block, answer in zip(jobs, blocks, answers, strict=True):
            job.take(block, answer)
        return groups.stack([job.keys() for job in jobs])[0].hstack(result_columns(jobs))

    def _served(self, held: Groups) -> tuple[Groups, list[tuple[int, int]]]:
        """The fit's groups that a census has rows for, and the number of each in the fit and the census."""
        if not self.over and len(held) > 1:
            raise DataError(
                f"This is one group's fit, but {_NEW} has {listing(held.over)} {key_listing(held.keys)}. "
                "Keep the rows of one, or predict from the whole fit."
            )
        if not (self.over and held.over):
            return self._groups, [(index, 0) for index in range(len(self._groups))]
        position = match_keys(self._groups.keys.select(held.over), held.keys, "the fit", _NEW)
        if (lost := ~np.isin(np.arange(len(held)), position)).any():
            raise DataError(
                f"The fit has no group {listing(held.over)} {key_listing(held.keys.filter(lost))}. "
                "Remove those rows or refit."
            )
        chosen = np.flatnonzero(position >= 0)
        groups = Groups.of(self._groups.keys[chosen].with_columns(held.keys[position[chosen]]), self.over)
        return groups, [(int(index), int(position[index])) for index in chosen[groups.order]]


@dataclass(frozen=True, eq=False)
class Call:
    """One call of a verb. `solve` fits a group's sample; the `Part`'s model is a `CensusModel`."""

    verb: str
    method: str
    survey: Survey
    census: Census
    solve: Callable[[SampledUnits], tuple[Part, Replicate]]
    replicates: int
    seed: int
    executor: Executor | None

    def run(self, frame: Frame, census: Frame) -> Fit:
        groups, tables = self.survey.read(frame)
        solved = groups.each(lambda index: self.solve(self.survey.units(tables[index])))
        models = [part.model for part, _ in solved if isinstance(part.model, CensusModel)]
        census = settled(census) if isinstance(census, pl.LazyFrame) else census
        layout = self.census.layout(census, self.executor, models[0].counts_whole)
        found = territories(layout, groups)
        jobs = groups.each(lambda index: Job.of(models[index], layout, found[index]))
        kept = sum(job.rows for job in jobs) * self.replicates <= _KEPT_ERRORS
        source = Source(census, layout, self.executor)
        for waiting in self._passes(jobs, [replicate for _, replicate in solved]):
            answers = models[0].evaluate(source, [block for _, block in waiting])
            while waiting:
                job, block = waiting.pop(0)
                job.take(block, answers.pop(0), kept)
        groups.each(lambda index: _require_replicates(jobs[index].replicates, self.replicates))
        estimates, stacked = groups.stack([job.keys() for job in jobs])
        estimates = estimates.hstack(result_columns(jobs))
        parts = [replace(part, model=job.finished()) for (part, _), job in zip(solved, jobs, strict=True)]
        return CensusFit(self.verb, self.method, self.census.places, estimates, stacked, parts)

    def _passes(
        self, jobs: Sequence[Job], replicates: Sequence[Replicate]
    ) -> Iterator[list[tuple[Job, Block]]]:
        """The blocks of all groups, as many at a time as one pass over the census has room for."""
        waiting, held = [], 0
        for job, replicate in zip(jobs, replicates, strict=True):
            for block in self._blocks(job, replicate):
                waiting.append((job, block))
                held += block.layers * (len(job.territory.domain) * len(job.model.limits()) + job.law_values)
                if held >= _PASS_VALUES:
                    yield waiting
                    waiting, held = [], 0
        if waiting:
            yield waiting

    def _blocks(self, job: Job, replicate: Replicate) -> Iterator[Block]:
        yield job.block()
        if self.replicates:
            work = partial(_draw, partial(replicate, job.translation, job.position))
            batches = run_replicates(
                work, self.replicates, seed=self.seed, batch=_BATCH, label="bootstrap", executor=self.executor
            )
            for index, pairs in enumerate(batches):
                if pairs:
                    yield Block(job.territory, 1 + index * _BATCH, *zip(*pairs, strict=True))


def _draw(
    replicate: Callable[[np.random.Generator], tuple[Law, Law] | None],
    generator: np.random.Generator,
    count: int,
) -> list[tuple[Law, Law]]:
    return [pair for pair in (replicate(generator) for _ in range(count)) if pair is not None]


def _require_replicates(done: int, asked: int) -> None:
    message = f"The model could not be refitted in {asked - done:,} of {asked:,} bootstrap replicates"
    if done < 0.9 * asked:
        raise ConvergenceError(f"{message}. The sample is too small for it: simplify it, or use mse='none'.")
    if done < asked:
        warn(f"{message}. The MSE rests on the others, and may be too small.")
