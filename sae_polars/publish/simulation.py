"""`simulate`: score estimators over repeated samples from a known population."""

from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import as_frame, domain_and_over, require, schema_of, whole_number
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, ConvergenceError, DataError, counted, holding_warnings, warn
from sae_polars.core.fit import Fit
from sae_polars.core.keys import require_keys
from sae_polars.core.replicates import MOST_REPLICATES, check_executor, check_seed, run_replicates
from sae_polars.core.terms import floats, term
from sae_polars.core.types import Floats, Frame, Names
from sae_polars.publish.evaluation import BY_DOMAIN, OVERALL, Tally, bind_truth, locate_truth
from sae_polars.publish.regions import LONG, Regions, with_levels, without_levels
from sae_polars.publish.sampling import SamplingFrame, SamplingPlan

Estimator = Callable[[pl.DataFrame], Frame | Fit]

_BATCH = 10


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `simulate` returns. The measures are those of `evaluate`.

    Attributes
    ----------
    scores
        One row an `estimator`: the means over domains, and the number of samples on which it `failed`.
    by_domain
        One row an estimator and domain.
    replicates, seed
        The number of samples, and the seed that gives them again.
    """

    scores: pl.DataFrame
    by_domain: pl.DataFrame
    replicates: int
    seed: int

    def __repr__(self) -> str:
        shown = self.scores.drop("bias", "rmse", "width")
        with pl.Config(
            tbl_hide_dataframe_shape=True,
            tbl_hide_column_data_types=True,
            tbl_cols=12,
            tbl_rows=40,
            tbl_width_chars=120,
            float_precision=3,
        ):
            return f"{counted(self.replicates, 'sample')}, seed {self.seed}\n{shown}"


def simulate(
    population: Frame,
    estimators: Mapping[str, Estimator],
    /,
    *,
    plan: SamplingPlan,
    truth: Frame,
    domain: Names,
    replicates: int = 400,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Simulation:
    """Draw repeated samples from a population, and score estimators by bias, root MSE and coverage.

    Every estimator sees the same samples. A domain is scored over the samples in which it got an estimate,
    and `missing` is the share of the others. A sample on which an estimator raises `DataError` or
    `ConvergenceError` counts as missing for all domains, with a warning.

    Parameters
    ----------
    population
        One row a unit. It is held in memory.
    estimators
        Functions by name. Each takes a sample, as `plan.draw` gives it, and returns a frame or a fit with the
        `domain` keys and `estimate`; also `mse`, `lower` and `upper` if those are to be scored.
    plan
        How a sample is drawn. `plan.design` is its design.
    truth
        A frame of the `domain` keys and the true value, in the column `truth`. With a column `variable` or
        `indicator`, each is scored apart.
    domain
        The key columns of a domain.
    replicates, seed
        The number of samples, and their seed. They do not depend on threads or on the executor.
    executor
        Runs batches of ten samples. The estimators must then pickle; the population travels with each batch.
        Without one, the batches run on threads.
    """
    if not (isinstance(estimators, Mapping) and estimators and all(map(callable, estimators.values()))):
        raise ArgumentError("estimators must map names to functions that take a sample.")
    if not isinstance(plan, SamplingPlan):
        raise ArgumentError(f"plan= must be a sae.SamplingPlan, not {type(plan).__name__}.")
    replicates, seed = whole_number("replicates", replicates, most=MOST_REPLICATES), check_seed(seed)
    check_executor(executor)
    schema = schema_of(truth, "truth")
    domains = domain_and_over(domain, None, schema, ("estimator", "failed", *BY_DOMAIN, *OVERALL))[0]
    value, sets = bind_truth(truth, domains), [name for name in LONG if name in schema]
    keys = list(dict.fromkeys([*sets, *domains]))
    known = with_levels(collect(truth)).sort(keys)
    require_keys(known, keys, "truth")
    rules.enforce(known, [rules.complete(value)], keys, "truth")
    if known.is_empty() or not keys:
        raise DataError("truth has no rows or no keys, so there is nothing to score.")
    study = _Study(
        SamplingFrame.of(plan, population), dict(estimators), known.select(keys), floats(known["truth"])
    )
    records: dict[str, _Record] = {}
    batches = run_replicates(
        study.run, replicates, seed=seed, batch=_BATCH, label="samples", executor=executor
    )
    for batch in batches:
        records = {name: records[name] + item for name, item in batch.items()} if records else batch
    groups, scores, details = Regions.of(known, sets), [], []
    for name, record in records.items():
        record.announce(name, replicates)
        label = pl.lit(str(name)).alias("estimator")
        overall = groups.beside(record.tally.overall(study.truth, replicates, groups))
        scores.append(overall.select(label, pl.all(), failed=pl.lit(record.errors.total(), pl.Int64)))
        each = without_levels(study.keys).hstack(record.tally.by_domain(study.truth, replicates))
        details.append(each.select(label, pl.all()))
    return Simulation(pl.concat(scores), pl.concat(details), replicates, seed)


@dataclass(frozen=True, eq=False)
class _Record:
    """One estimator over some samples. `warnings` has the first warning of each sample that gave any."""

    tally: Tally
    errors: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "_Record") -> "_Record":
        return _Record(self.tally + other.tally, self.errors + other.errors, self.warnings + other.warnings)

    def announce(self, name: str, replicates: int) -> None:
        if self.errors.total() == replicates:
            raise DataError(f"Estimator {name!r} failed on every sample: {self.errors.most_common(1)[0][0]}")
        for verb, messages in {"failed": self.errors, "warned": self.warnings}.items():
            if messages:
                warn(
                    f"Estimator {name!r} {verb} on {messages.total():,} of {replicates:,} samples, "
                    f"for instance: {messages.most_common(1)[0][0]}"
                )


@dataclass(frozen=True, eq=False)
class _Study:
    frame: SamplingFrame
    estimators: Mapping[str, Estimator]
    keys: pl.DataFrame
    truth: Floats

    def run(self, generator: np.random.Generator, count: int) -> dict[str, _Record]:
        records = {name: _Record(Tally.empty(len(self.truth))) for name in self.estimators}
        for _ in range(count):
            sample = self.frame.draw(generator)
            for name in self.estimators:
                records[name] += self._record(name, sample.clone())
        return records

    def _record(self, name: str, sample: pl.DataFrame) -> _Record:
        source = f"the result of estimator {name!r}"
        with holding_warnings() as held:
            try:
                result = self.estimators[name](sample)
                table = result.estimates if isinstance(result, Fit) else collect(as_frame(source, result))
            except (DataError, ConvergenceError) as error:
                return _Record(Tally.empty(len(self.truth)), errors=Counter([str(error)]))
        messages = [*(message for message, _ in held), *(result.warnings if isinstance(result, Fit) else ())]
        require(table.columns, [*self.keys.columns, "estimate"], "estimators", source)
        table = with_levels(table)
        position = locate_truth(table, self.keys, self.keys.columns)
        require_keys(table, self.keys.columns, source)
        y = term("estimate", table.schema, "estimators", table=source)
        tally = Tally.of(table, y, self.truth[position], position, len(self.truth))
        return _Record(tally, warnings=Counter(messages[:1]))
