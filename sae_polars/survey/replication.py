"""The verb `replicate_weights`."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH, choice, key_names, schema_of, unused, whole_number
from sae_polars.core.deferral import collect, defer
from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.core.groups import Groups
from sae_polars.core.reduction import reduce_rows
from sae_polars.core.replicates import check_seed, stream
from sae_polars.core.rules import present
from sae_polars.core.types import Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.survey.codes import numbered
from sae_polars.survey.design import Design
from sae_polars.survey.sampling import Sampling
from sae_polars.survey.stages import Stage, design_reduction, read_tree

Method: TypeAlias = Literal["bootstrap", "jackknife"]

MOST_REPLICATES = 5_000
BOOTSTRAP_REPLICATES = 200
_ROW = SCRATCH + "row"


@verb
def replicate_weights(
    frame: Frame,
    /,
    design: Design | None = None,
    *,
    method: Method = "bootstrap",
    replicates: int | None = None,
    alias: str = "replicate",
    over: Names | None = None,
    seed: int | None = None,
) -> Plan[pl.DataFrame]:
    """Add columns of replicate weights that carry the design's variance.

    Read them with `Design(weight, replicates=cs.starts_with("replicate_"), replicate_method=method)`.

    Parameters
    ----------
    design
        The weight before calibration, the strata, the clusters and the first stage's `fpc`. Without
        clusters, rows are resampled, and a row's draws depend on its position.
    method
        "bootstrap" is Rao and Wu's: n − 1 of a stratum's n clusters are drawn with replacement. "jackknife"
        deletes one cluster a replicate. Strata and `fpc` are built into the weights, so the usual factor,
        1/R or (R − 1)/R, serves every replicate.
    replicates
        How many columns to add; 200 by default for the bootstrap. The jackknife's default is one a cluster,
        which only a DataFrame can tell; with fewer, it deletes random groups of clusters.
    alias
        The new columns are `{alias}_1`, `{alias}_2` and so on.
    over
        Columns that split the frame into separate samples, which are resampled independently.
    seed
        Fixes the bootstrap's draws, or the jackknife's groups.

    Returns
    -------
    The input's rows and columns, and the replicate weights.
    """
    choice("method", method, Method)
    schema = schema_of(frame)
    sampling = Sampling.bind(design, schema)
    _check_design(sampling)
    groups = key_names("over", over, schema)
    if replicates is None and method == "jackknife":
        unused("on a jackknife with one replicate a cluster", seed=seed)
        replicates = _clusters_at_hand(frame, sampling, groups)
    count = BOOTSTRAP_REPLICATES if replicates is None else replicates
    count = whole_number("replicates", count, 2, MOST_REPLICATES)
    if not isinstance(alias, str) or not alias or alias.startswith(SCRATCH):
        raise ArgumentError(f"alias={alias!r} must be the stem of the new columns' names.")
    names = [f"{alias}_{index + 1}" for index in range(count)]
    taken = [name for name in schema if name.removeprefix(f"{alias}_").isdigit() and not name.isdigit()]
    if taken:
        raise ArgumentError(f"The frame already has {listing(taken)}. Drop them, or choose another alias=.")
    job = _Job(frame, sampling, groups, method, names, check_seed(seed))
    added = pl.Schema({**schema, **dict.fromkeys(names, pl.Float64())})
    return Plan(added, lambda: collect(job.weighted()), job.weighted)


@dataclass(frozen=True, eq=False)
class _Job:
    frame: Frame
    sampling: Sampling
    over: tuple[str, ...]
    method: Method
    names: list[str]
    seed: int

    @property
    def keys(self) -> list[str]:
        """What tells one resampled unit from another."""
        units = self.sampling.clusters or (_ROW,)
        return list(dict.fromkeys([*self.over, *self.sampling.strata, *units]))

    @property
    def rows(self) -> pl.LazyFrame:
        return self.frame.lazy() if self.sampling.clusters else self.frame.lazy().with_row_index(_ROW)

    def weighted(self) -> pl.LazyFrame:
        if isinstance(self.frame, pl.DataFrame):
            factors = self.factors().lazy()
        else:
            keys = self.rows.select(self.keys).collect_schema()
            factors = defer(self.factors, pl.Schema({**keys, **dict.fromkeys(self.names, pl.Float64())}))
        weight = SCRATCH + "weight"
        return (
            self.rows.with_columns(self.sampling.w.alias(weight))
            .join(factors, on=self.keys, how="left", maintain_order="left")
            .with_columns(pl.col(self.names) * pl.col(weight))
            .drop(weight, _ROW, strict=False)
        )

    def factors(self) -> pl.DataFrame:
        """One row a unit: its keys, and what each replicate multiplies its weight by."""
        sampling = self.sampling
        checks = [*(present(name, sampling.schema[name]) for name in self.over), *sampling.rules()]
        (table,) = reduce_rows(self.rows, [design_reduction(sampling, self.keys)], rules=checks)
        table = table.sort(self.keys)
        tree = read_tree(table, sampling, self.over, numbered(table, self.over))
        (stage,) = tree.stages
        stratum = tree.leaf if stage.parent is None else stage.parent[tree.leaf]
        factors = np.ones((len(self.names), table.height))
        groups = Groups.of(table, self.over)

        def fill(group: int) -> None:
            units = groups.rows[group]
            units = units[stage.fraction[stratum[units]] < 1]
            strata = np.split(units, np.flatnonzero(np.diff(stratum[units])) + 1) if len(units) else []
            work = _bootstrap if self.method == "bootstrap" else _jackknife
            work(factors, strata, stratum, stage, stream(self.seed, group))

        groups.each(fill)
        return table.select(self.keys).hstack(
            [pl.Series(*item) for item in zip(self.names, factors, strict=True)]
        )


def _bootstrap(
    factors: Floats, strata: list[Ints], stratum: Ints, stage: Stage, generator: np.random.Generator
) -> None:
    """1 + √(1 − f) · (draws · n/(n − 1) − 1), where a unit's draws are those among n − 1."""
    for units in strata:
        n, root = len(units), np.sqrt(1 - stage.fraction[stratum[units[0]]])
        draws = generator.multinomial(n - 1, np.full(n, 1 / n), size=len(factors))
        factors[:, units] = 1 + root * (draws * (n / (n - 1)) - 1)


def _jackknife(
    factors: Floats, strata: list[Ints], stratum: Ints, stage: Stage, generator: np.random.Generator
) -> None:
    """Deal the units to the replicates in turn; a replicate deletes its m units of each stratum.

    The plain factors are 0 for those and n/(n − m) for the rest of the stratum, and the stratum's squared
    deviations should weigh (1 − f)/Σ m/(n − m). The factors are drawn toward 1 until (R − 1)/R does that.
    """
    count, dealt = len(factors), 0
    every = sum(len(units) for units in strata)
    for units in strata:
        n = len(units)
        order = generator.permutation(units) if every > count else units
        replicate = (dealt + np.arange(n)) % count
        used, deleted = np.unique(replicate, return_counts=True)
        gain = deleted / (n - deleted)
        weight = (1 - stage.fraction[stratum[units[0]]]) / gain.sum()
        damping = np.sqrt(weight * count / (count - 1))
        damping = 1.0 if damping > 1 - 1e-12 else damping
        factors[np.ix_(used, units)] = 1 + damping * gain[:, None]
        factors[replicate, order] = 1 - damping
        dealt += n


def _check_design(sampling: Sampling) -> None:
    design = sampling.design
    if sampling.replicates:
        raise ArgumentError("design= already has replicate weights. Give its strata and clusters instead.")
    if sampling.calibrated:
        raise ArgumentError(
            "Replicates of calibrated weights would miss the effect of calibration. Make them from the base "
            "weight, with a design that lacks calibrated_on=, and then calibrate them all."
        )
    if len(sampling.clusters) + sampling.samples_rows > 1:
        raise ArgumentError(
            "Only the first stage is resampled. Give design= one cluster column and no fpc=, which takes in "
            "the later stages and errs on the high side."
        )
    if design.lonely not in ("error", "certainty"):
        raise ArgumentError(
            f"lonely={design.lonely!r} cannot be put into replicate weights. Merge each lonely stratum with "
            'a like one, or use lonely="certainty".'
        )


def _clusters_at_hand(frame: Frame, sampling: Sampling, over: tuple[str, ...]) -> int:
    """The number of clusters in the largest sample."""
    if isinstance(frame, pl.LazyFrame):
        raise ArgumentError(
            "A LazyFrame must know its columns before it is read, so the jackknife needs replicates=: the "
            "number of sampled clusters, or fewer to delete them in groups."
        )
    if frame.is_empty():
        raise DataError("There are no rows in the frame, so there is nothing to resample.")
    keys = dict.fromkeys([*over, *sampling.strata, *sampling.clusters])
    units = frame.select(list(keys)).unique() if sampling.clusters else frame
    count = int(np.bincount(numbered(units, over)).max())
    if count > MOST_REPLICATES:
        raise ArgumentError(
            f"One replicate for each of {count:,} clusters is past the limit of {MOST_REPLICATES:,}. Give "
            "replicates=, such as 100, to delete them in groups."
        )
    return max(count, 2)
