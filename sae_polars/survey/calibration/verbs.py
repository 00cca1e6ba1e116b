"""The verbs `calibrate`, `rake` and `poststratify`."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import polars as pl

from sae_polars.core.arguments import SCRATCH, domain_and_over, key_names, schema_of
from sae_polars.core.batches import batches, from_batches
from sae_polars.core.deferral import defer
from sae_polars.core.errors import ArgumentError, listing
from sae_polars.core.replicates import check_executor
from sae_polars.core.terms import term, terms
from sae_polars.core.types import Column, Columns, Frame, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.survey.calibration.applying import factor_schema, factors, weighted
from sae_polars.survey.calibration.cells import Recipe
from sae_polars.survey.calibration.distance import Distance, Method
from sae_polars.survey.calibration.fit import TABLE_COLUMNS, CalibrationFit, calibration_fit
from sae_polars.survey.calibration.margins import Margins, Target, bind_margins, hides_columns
from sae_polars.survey.calibration.solving import solve


@verb
def calibrate(
    frame: Frame,
    /,
    margins: Margins,
    *,
    weight: Column | None = None,
    method: Method = "linear",
    bounds: tuple[float, float] | None = None,
    cluster: Names | None = None,
    replicates: Columns | None = None,
    alias: str = "calibrated_weight",
    over: Names | None = None,
    executor: Executor | None = None,
) -> Plan[CalibrationFit]:
    """Change the weights as little as possible so that the sample reproduces known totals.

    A weight d becomes d·F(x'λ), with λ chosen so that the weighted totals of x equal the margins.

    Parameters
    ----------
    margins
        The known totals, in any of these forms or a list of them:

        - a mapping, `{"sex": {"F": 510, "M": 490}, "turnover": 8.1e6}`: counts by category, or the total of
          a numeric column. A tuple of names crosses columns: `{("region", "sex"): {("N", "F"): 260, ...}}`;
        - a frame `variable`, `level`, `total`, with a null `level` for a numeric column;
        - a frame of key columns and `total`, for one crossed margin. With `total` alone it gives the size
          of the population.
    weight
        The weight to start from. Without it, every row starts from 1.
    method
        The function F. "linear" is the regression estimator's, and can give negative weights; "raking" keeps
        them positive; "logit" and "truncated" (linear, cut at the bounds) keep them within `bounds`.
    bounds
        The least and the greatest ratio of new weight to old. "logit" and "truncated" need them; "raking"
        takes them.
    cluster
        The columns that identify a household, whose members then get the same weight. They must start from
        the same one. Margins still count rows.
    replicates
        Columns of replicate weights. Each is calibrated to the same margins, and returned in the order given
        as `alias` followed by `_1`, `_2` and so on.
    alias
        The name of the new weight. A column of that name is replaced.
    over
        Calibrate each group apart. A margin frame with these columns gives each group its own totals.
    executor
        Workers that read and sum the rows.

    Returns
    -------
    The input's rows, in order, with the new weights. The fit has `parameters` `min_ratio`, `max_ratio`,
    `kish_deff_before` and `kish_deff`, and `tables` "totals" and "weight_ratios".
    """
    distance = Distance.of(method, bounds)
    return _plan("calibrate", frame, margins, weight, distance, cluster, replicates, alias, over, executor)


@verb
def rake(
    frame: Frame,
    /,
    margins: Margins,
    *,
    weight: Column | None = None,
    bounds: tuple[float, float] | None = None,
    cluster: Names | None = None,
    replicates: Columns | None = None,
    alias: str = "calibrated_weight",
    over: Names | None = None,
    executor: Executor | None = None,
) -> Plan[CalibrationFit]:
    """Multiply the weights by one factor for each margin until the sample reproduces them all.

    This is `calibrate` with method="raking": the limit of iterative proportional fitting.

    Parameters
    ----------
    margins
        The known totals: `{"sex": {"F": 510, "M": 490}, ...}`, a frame `variable`, `level`, `total`, or a
        list of frames of key columns and `total`. See `calibrate`.
    weight
        The weight to start from. Without it, every row starts from 1.
    bounds
        The least and the greatest ratio of new weight to old. The margins are still met exactly.
    cluster, replicates, alias, over, executor
        As in `calibrate`.

    Returns
    -------
    The input's rows, in order, with the new weights.
    """
    distance = Distance.of("raking", bounds)
    return _plan("rake", frame, margins, weight, distance, cluster, replicates, alias, over, executor)


@verb
def poststratify(
    frame: Frame,
    /,
    margins: Margins,
    *,
    weight: Column | None = None,
    cluster: Names | None = None,
    replicates: Columns | None = None,
    alias: str = "calibrated_weight",
    over: Names | None = None,
    executor: Executor | None = None,
) -> Plan[CalibrationFit]:
    """Scale the weights of each post-stratum so that they add up to its known size.

    Parameters
    ----------
    margins
        One margin of counts: `{"sex": {"F": 510, "M": 490}}`, or a frame of key columns and `total`.
    weight
        The weight to start from. Without it, every row starts from 1.
    cluster
        The columns that identify a household, whose members get the same weight. Where households span
        post-strata, the weights are those of `rake`.
    replicates, alias, over, executor
        As in `calibrate`.

    Returns
    -------
    The input's rows, in order, with the new weights.
    """
    distance = Distance.of("raking", None)
    return _plan("poststratify", frame, margins, weight, distance, cluster, replicates, alias, over, executor)


def _plan(
    name: str,
    frame: Frame,
    margins: Margins,
    weight: Column | None,
    distance: Distance,
    cluster: Names | None,
    replicates: Columns | None,
    alias: str,
    over: Names | None,
    executor: Executor | None,
) -> Plan[CalibrationFit]:
    schema = schema_of(frame)
    check_executor(executor)
    if not isinstance(alias, str) or not alias or alias.startswith(SCRATCH):
        raise ArgumentError(f"alias={alias!r} must be a name for the new column.")
    columns = terms(replicates, schema, "replicates")
    if replicates is not None and not columns:
        raise ArgumentError("replicates= matches no column. Name the replicate weights, or remove it.")
    base = None if weight is None else term(weight, schema, "weight")
    recipe = Recipe((), base, columns, key_names("cluster", cluster, schema), distance, alias)
    call = _Call(
        name, frame, margins, recipe, domain_and_over(None, over, schema, TABLE_COLUMNS)[1], executor
    )
    bound = call.bind(read=False)
    if hides_columns(margins):
        return Plan(recipe.schema(schema), lambda: call.fit(*call.bind(read=True)), call.output_once_read)
    return Plan(recipe.schema(schema), lambda: call.fit(*bound), lambda: call.output(*bound))


@dataclass(frozen=True, eq=False)
class _Call:
    """A call whose `options` do not yet list its margins."""

    verb: str
    frame: Frame
    margins: Margins
    options: Recipe
    over: tuple[str, ...]
    executor: Executor | None

    def bind(self, *, read: bool) -> tuple[Recipe, list[Target]]:
        targets = bind_margins(self.margins, self.frame.collect_schema(), self.over, read=read)
        recipe = replace(self.options, margins=tuple(target.margin for target in targets))
        if self.verb == "poststratify" and (len(targets) > 1 or recipe.numeric):
            raise ArgumentError(
                f"poststratify takes one margin of counts, not "
                f"{listing(item.name for item in recipe.margins)}. Cross the columns, or use rake."
            )
        needed = {*recipe.keys(self.over), *(item.name for item in recipe.numeric)}
        if clashes := needed.intersection(recipe.outputs):
            raise ArgumentError(
                f"alias= would replace {listing(clashes)}, which the call uses. Choose another."
            )
        return recipe, targets

    def fit(self, recipe: Recipe, targets: Sequence[Target]) -> CalibrationFit:
        solved = solve(self.frame, recipe, targets, self.over, self.executor, spread=True)
        method = recipe.distance.method if self.verb == "calibrate" else ""
        return calibration_fit(self.verb, method, self.frame, solved)

    def table(self, recipe: Recipe, targets: Sequence[Target]) -> pl.DataFrame:
        solved = solve(self.frame, recipe, targets, self.over, self.executor)
        return factors(solved.layout, solved.multipliers, solved.centres)

    def output(self, recipe: Recipe, targets: Sequence[Target]) -> Frame:
        if isinstance(self.frame, pl.DataFrame):
            return weighted(self.frame, recipe, self.over, self.table(recipe, targets))
        columns = factor_schema(recipe, self.over, self.frame.collect_schema())
        return weighted(self.frame, recipe, self.over, defer(lambda: self.table(recipe, targets), columns))

    def output_once_read(self) -> Frame:
        """`output`, where the keys of the join are not known until the margins have been read."""
        if isinstance(self.frame, pl.DataFrame):
            return self.output(*self.bind(read=True))
        return from_batches(self._produce, self.options.schema(self.frame.collect_schema()))

    def _produce(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        recipe, targets = self.bind(read=True)
        return batches(weighted(self.frame, recipe, self.over, self.table(recipe, targets)).select(columns))

    def __getstate__(self) -> dict[str, object]:
        # A later verb may send this query to a worker, which then does the sums itself.
        return {**self.__dict__, "executor": None}
