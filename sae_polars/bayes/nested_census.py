"""Domain means of a log-normal nested error model, which need the covariates of every unit of a census."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from sae_polars.bayes.chains import StoredPosterior, fingerprint
from sae_polars.bayes.linear import Hyperposterior, LinearPosterior
from sae_polars.bayes.posterior import BayesModel, Draws, Reporting, require_room
from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH, key_names, schema_of
from sae_polars.core.errors import DataError
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.population import Population
from sae_polars.core.reduction import Reduction, reduce_rows
from sae_polars.core.replicates import run_tasks, stream
from sae_polars.core.results import UNSAMPLED, result_frame, result_schema
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame, Ints

CENSUS_EXTRAS = ("n",)
MOST_TERMS = 20_000_000_000
_UNITS = SCRATCH + "units"
_VALUES_A_TASK = 1_000_000


@dataclass(frozen=True, eq=False)
class CensusCells:
    """Which columns of the census are read. It is reduced to its distinct domains and covariate values."""

    over: tuple[str, ...]
    domain: tuple[str, ...]
    x: tuple[Term, ...]
    count: Term | None

    @classmethod
    def bind(
        cls,
        census: Frame,
        over: Sequence[str],
        domain: tuple[str, ...],
        x: tuple[Term, ...],
        count: Column | None,
    ) -> "CensusCells":
        schema = schema_of(census, "census")
        units = None if count is None else term(count, schema, "count", table="census")
        return cls(tuple(key for key in over if key in schema), domain, x, units)

    def key_schema(self, schema: pl.Schema) -> pl.Schema:
        """The dtypes of the domain keys in a census, which must have every column that is read."""
        for option, item in [*(("x", item) for item in self.x), ("count", self.count)]:
            if item is not None:
                item.require_in(schema, option, "census")
        return pl.Schema({name: schema[name] for name in key_names("domain", self.domain, schema, "census")})

    @property
    def stored(self) -> tuple[Term, ...]:
        """The covariates, as columns of the reduced table."""
        return tuple(replace(item, source=f"{SCRATCH}x{index}") for index, item in enumerate(self.x))

    def read(self, census: Frame, executor: Executor | None) -> pl.DataFrame:
        schema, keys = census.collect_schema(), (*self.over, *self.domain)
        values = {str(kept.source): item.expr for kept, item in zip(self.stored, self.x, strict=True)}
        checks = [*(rules.present(key, schema[key]) for key in keys), *map(rules.complete, self.x)]
        if self.count is not None:
            checks.append(rules.positive(self.count, or_zero=True))
        reduction = Reduction(
            [*keys, *values], {_UNITS: pl.lit(1.0) if self.count is None else self.count.expr}
        )
        rows = census.lazy().with_columns(**values)
        (cells,) = reduce_rows(
            rows, [reduction], rules=checks, named_by=keys, table="census", executor=executor
        )
        empty = (
            cells.group_by(keys).agg(pl.col(_UNITS).sum()).filter(pl.col(_UNITS) == 0).select(keys).sort(keys)
        )
        if empty.height:
            raise DataError(
                f"The counts of census are all zero in {rules.key_listing(empty)}. Remove those domains."
            )
        return cells.filter(pl.col(_UNITS) > 0).sort(*keys, *values)


@dataclass(frozen=True, eq=False)
class LogNormalMeans:
    """Draws of each census domain's mean of exp(x'β + v + σ²/2). `keys` and `count` describe the sample."""

    hyper: Hyperposterior
    census: CensusCells
    keys: pl.DataFrame
    count: Floats
    reporting: Reporting

    def result(self, cells: pl.DataFrame, quiet: bool) -> tuple[pl.DataFrame, StoredPosterior]:
        domain, draws = self.census.domain, self.reporting.draws
        first = cells.select(pl.struct(domain).is_first_distinct()).to_series()
        keys, cell_domain = cells.select(domain).filter(first), np.cumsum(first.to_numpy()) - 1
        require_room(draws, keys.height)
        if cells.height * draws > MOST_TERMS:
            raise DataError(
                f"The census has {cells.height:,} distinct rows, too many for {draws:,} draws. The limit on "
                f"their product is {MOST_TERMS:,}. Round the covariates, ask for fewer draws, or use ebp."
            )
        position = Population(domain, None, keys.schema).locate(keys, self.keys, quiet=quiet)
        effects = self._effects(position)
        totals, units = (
            self._totals(cells, cell_domain, effects),
            np.bincount(cell_domain, floats(cells[_UNITS])),
        )
        shift = effects.values + effects.parameters["sigma2_e"][..., None] / 2
        values = totals.T / units * np.exp(np.minimum(shift, 100.0))
        stored = StoredPosterior(replace(effects, values=values), np.ones(keys.height, bool))
        columns, notes = stored.summary(self.reporting)
        columns["n"] = np.where(position >= 0, self.count[position], 0.0)
        found = result_frame(columns, {UNSAMPLED: position < 0, **notes}, self.reporting.level, CENSUS_EXTRAS)
        return keys.hstack(found), stored

    def _effects(self, position: Ints) -> Draws:
        """Joint draws of the area effects and the hyperparameters."""
        data, sampled, zero = self.hyper.data, position >= 0, np.zeros(len(position))
        z, psi = data.z[:, position] * sampled, np.where(sampled, data.psi[position], np.inf)
        posterior = LinearPosterior(
            self.hyper, z, data.y[position] * sampled, psi, zero, 0 * z, zero + 1, zero, None
        )
        salt = fingerprint(np.argsort(data.y[: data.areas], kind="stable"))
        return posterior.sample(stream(self.reporting.seed, salt), self.reporting.draws)

    def _totals(self, cells: pl.DataFrame, cell_domain: Ints, effects: Draws) -> Floats:
        """Σ exp(x'β) over each domain's units, one column a draw."""
        coding = replace(self.hyper.basis.coding, terms=self.census.stored)
        matrix, units = coding.matrix(cells, "census"), floats(cells[_UNITS])
        beta = np.vstack([effects.parameters[f"beta_{name}"] for name in coding.names])

        def add(part: slice) -> tuple[Ints, Floats]:
            present, starts = np.unique(cell_domain[part], return_index=True)
            values = np.exp(np.minimum(matrix[part] @ beta, 200.0)) * units[part, None]
            return present, np.add.reduceat(values, starts)

        size, totals = max(1, _VALUES_A_TASK // beta.shape[1]), np.zeros((cell_domain[-1] + 1, beta.shape[1]))
        tasks = [partial(add, slice(start, start + size)) for start in range(0, cells.height, size)]
        for present, sums in run_tasks(tasks, label="census"):
            totals[present] += sums
        return totals


@dataclass(frozen=True, eq=False)
class CensusModel(BayesModel):
    means: LogNormalMeans
    stored: StoredPosterior
    reporting: Reporting

    def posterior(self) -> StoredPosterior:
        return self.stored

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        return pl.Schema({**self.means.census.key_schema(schema), **result_schema(CENSUS_EXTRAS)})

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        return self.means.result(replace(self.means.census, over=()).read(new, None), quiet=True)[0]

    def coefficients(self) -> Coefficients:
        return self.means.hyper.coefficients()

    def tables(self) -> dict[str, pl.DataFrame]:
        return {"parameters": self.means.hyper.table(self.reporting)}

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        return self.stored.cross_error(weights, region, regions)
