"""`Fit.diagnostics`: the checks of a fitted model, for each of its groups, variables and periods."""

import html
import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from sae_polars.area.correlated.neighbours import Graph, NeighbourList, Neighbours
from sae_polars.core import rules
from sae_polars.core.arguments import confidence, key_names, require, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.terms import floats
from sae_polars.core.types import Column, Floats, Frame, Ints, Names
from sae_polars.publish import residual_checks
from sae_polars.publish.brown import Pairs, ShrunkPairs
from sae_polars.publish.regions import LONG, Geography, Regions, numeric_columns
from sae_polars.publish.residual_checks import LEAST_AREAS, TOO_FEW, Check
from sae_polars.publish.views import areas_of, estimates_of, parts_of, quantities_of
from sae_polars.publish.wording import TESTS

_MEASURES = ("residual", "effect", "leverage", "cooks_distance")
_TESTS = pl.Schema(
    {
        "test": pl.String(),
        **dict.fromkeys(("statistic", "expected", "p_value"), pl.Float64()),
        "passed": pl.Boolean(),
        "note": pl.String(),
    }
)
_OF_COUNTS = ("beta_binomial", "logit_normal", "poisson_gamma", "hb_beta_binomial", "logistic_mixed")
_SKEWED = "not tested: the residuals of counts are skewed even if the model holds"
_SUMS = ("areas", "direct", "estimate", "difference", "z")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """What `fit.diagnostics()` returns. Each table starts with the keys of the fit's groups, if it has any.

    Attributes
    ----------
    tests
        One row a test: its `statistic`, the value `expected` if the model holds, `p_value`, `passed`, `note`.
    areas
        The keys with each area's standardised `residual` and `effect`, `leverage` and `cooks_distance`.
    aggregates
        For each region, the size-weighted means of its sampled areas' `direct` and model `estimate`, their
        `difference` and its `z`.
    units
        The standardised `residual` of unit rows, for a unit-level model.
    """

    tests: pl.DataFrame
    areas: pl.DataFrame
    aggregates: pl.DataFrame
    units: pl.DataFrame

    def __repr__(self) -> str:
        with pl.Config(
            tbl_hide_dataframe_shape=True,
            tbl_hide_column_data_types=True,
            tbl_rows=40,
            tbl_cols=12,
            float_precision=3,
            fmt_str_lengths=120,
        ):
            return f"{self._headline()}\n{self.tests}"

    def _repr_html_(self) -> str:
        with pl.Config(tbl_rows=40, float_precision=3, fmt_str_lengths=120):
            return f"<div><p><b>{html.escape(self._headline())}</b></p>{self.tests._repr_html_()}</div>"

    def _headline(self) -> str:
        passed = self.tests["passed"].drop_nulls()
        return f"The model passes {passed.sum():,} of {counted(len(passed), 'test')}."


def diagnose(
    fit: Fit,
    *,
    neighbours: Neighbours | None = None,
    direct: Frame | None = None,
    within: Names | None = None,
    size: Column | None = None,
    population: Frame | None = None,
    level: float = 0.95,
) -> Diagnostics:
    """See `Fit.diagnostics`."""
    level = confidence(level)
    table = estimates_of(fit, "diagnostics")
    sets, domain = quantities_of(fit), areas_of(fit)
    measures, units = residuals_of(fit)
    if direct is not None:
        table = table.with_columns(direct_estimates(table, direct, sets, domain).get_columns())
    if "direct" not in table.columns and np.isnan(measures["residual"]).all():
        raise ArgumentError(
            f"This {fit.verb} fit has neither residuals nor direct estimates to check it by. "
            "Pass the result of sae.direct as direct=."
        )
    geography = Geography.bind(
        table, domain=domain, over=sets, within=within, size=size, population=population
    )
    clashes = [name for name in (*sets, *geography.within) if name in (*_TESTS, *_SUMS)]
    clashes += [name for name in (*sets, *domain) if name in _MEASURES]
    if clashes:
        raise ArgumentError(f"Key column {listing(clashes)} has the name of a diagnostic. Rename it.")
    table, sizes = geography.read(table)
    if fit.verb == "synthetic":
        table = table.with_columns(synthetic="estimate")
    subject = _Subject(
        _numbers(table, measures, sizes),
        Regions.of(table, (*sets, *geography.within)),
        None if neighbours is None else _graph(neighbours, table, domain),
        linear=direct is None and fit.method != "robust" and "limit" not in fit.options,
        of_counts=fit.verb in _OF_COUNTS,
        level=level,
    )
    groups, owner = Groups.of(table, sets), np.empty(table.height, np.int64)
    for index, (_, rows) in enumerate(parts_of(fit)):
        owner[rows[rows >= 0]] = index
    sums = np.full((len(_SUMS), len(subject.regions)), np.nan)
    tests = []
    for rows in groups.rows:
        checks = subject.checks(rows, units[owner[rows[0]]], sums)
        if size is None and "aggregates" in checks and checks["aggregates"].note is None:
            checks["aggregates"] = replace(checks["aggregates"], note="areas weighted equally")
        tests.append(_test_frame(checks, level))
    summed = pl.DataFrame(dict(zip(_SUMS, sums, strict=True)), nan_to_null=True).cast({"areas": pl.Int64})
    keys = (
        table.select(*sets, *domain) if domain else table.select(pl.int_range(pl.len()).alias("row"), *sets)
    )
    unit_frames = [pl.DataFrame({"residual": values}) for values in units]
    return Diagnostics(
        groups.stack(tests)[0],
        keys.hstack(pl.DataFrame(measures, nan_to_null=True)),
        subject.regions.beside(summed).drop_nulls("areas"),
        fit._groups.stack(unit_frames)[0],
    )


def residuals_of(fit: Fit) -> tuple[dict[str, Floats], list[Floats]]:
    """The measures of `Residuals` along the rows of `estimates_of`, and each group's unit residuals."""
    count = estimates_of(fit, "A residual").height
    measures = {name: np.full(count, np.nan) for name in _MEASURES}
    units = []
    for part, rows in parts_of(fit):
        found = part.model.residuals()
        for name, column in measures.items():
            if (values := getattr(found, name, None)) is not None:
                column[rows[rows >= 0]] = values[rows >= 0]
        unit = np.empty(0) if found is None or found.unit is None else found.unit
        units.append(unit[np.isfinite(unit)])
    return measures, units


def direct_estimates(
    table: pl.DataFrame, direct: Frame, sets: tuple[str, ...], domain: tuple[str, ...]
) -> pl.DataFrame:
    """The columns `direct` and `direct_mse` for the rows of a table, from a result of `sae.direct`."""
    if not domain:
        raise ArgumentError("direct= is matched by key, but the fit was given no domain=. Refit with one.")
    schema = schema_of(direct, "direct")
    require(schema, ("estimate", "mse"), "direct", "that frame")
    single = [name for name in sets if name in LONG and name not in schema and table[name].n_unique() == 1]
    keys = key_names(
        "direct", [name for name in (*sets, *domain) if name not in single], schema, "that frame"
    )
    side = collect(direct)
    require_keys(side, keys, "direct")
    position = match_keys(table.select(keys), side.select(keys), "the fit", "direct")
    spare = side.select(keys).filter(~np.isin(np.arange(side.height), position))
    if spare.height:
        warn(
            f"The fit lacks {counted(spare.height, 'area')} of direct ({rules.key_listing(spare)}): left out."
        )
    columns = {"direct": floats(side["estimate"]), "direct_mse": floats(side["mse"])}
    if any(np.isinf(values).any() for values in columns.values()):
        raise DataError("direct has infinite values. Correct them, or make them null.")
    matched = {name: np.where(position >= 0, values[position], np.nan) for name, values in columns.items()}
    return pl.DataFrame(matched, nan_to_null=True)


def _numbers(table: pl.DataFrame, measures: dict[str, Floats], sizes: Floats) -> dict[str, Floats]:
    names = ("estimate", "mse", "direct", "direct_mse", "synthetic", "gamma", "n")
    absent = np.full(table.height, np.nan)
    numeric = numeric_columns(table)
    found = {name: floats(table[name]) if name in numeric else absent for name in names}
    return {**found, **measures, "size": sizes}


def _graph(neighbours: Neighbours, table: pl.DataFrame, domain: tuple[str, ...]) -> tuple[Graph, Ints]:
    """The graph of the distinct areas, and each row's place in it."""
    edges = NeighbourList.bind(neighbours, domain).edges()
    areas = Regions.of(table, domain)
    return Graph.of(edges, areas.keys), areas.code


def _test_frame(checks: dict[str, Check], level: float) -> pl.DataFrame:
    rows = []
    for name in filter(checks.__contains__, TESTS):
        check = checks[name]
        figures = [check.statistic, check.expected, check.p_value]
        passed = None if math.isnan(check.p_value) else bool(check.p_value >= 1 - level)
        rows.append(
            (name, *(None if math.isnan(item) else float(item) for item in figures), passed, check.note)
        )
    return pl.DataFrame(rows, _TESTS, orient="row")


@dataclass(frozen=True, eq=False)
class _Subject:
    """A fit's numbers by row.

    `linear` is false if the model was fitted to other direct estimates, or if γ depends on the residual.
    """

    numbers: dict[str, Floats]
    regions: Regions
    graph: tuple[Graph, Ints] | None
    linear: bool
    of_counts: bool
    level: float

    def checks(self, rows: Ints, units: Floats, sums: Floats) -> dict[str, Check]:
        """The tests of one set of areas. Its regions' columns of `sums` are filled in."""
        found = {}
        residual, effect = self.numbers["residual"], self.numbers["effect"][rows]
        judged = rows[np.isfinite(residual[rows])]
        z = residual[judged]
        if len(judged):
            found["normal_residuals"] = residual_checks.normality(z)
            found["largest_residual"] = residual_checks.largest_residual(z)
        if self.of_counts:
            found = {name: replace(check, p_value=math.nan, note=_SKEWED) for name, check in found.items()}
        if np.isfinite(effect).any() and not np.allclose(effect, residual[rows], equal_nan=True):
            found["normal_effects"] = residual_checks.normality(effect[np.isfinite(effect)])
        if len(units):
            found["normal_units"] = residual_checks.normality(units)
        paired, pairs = self._pairs(rows)
        if len(paired) >= LEAST_AREAS:
            found["bias_regression"] = pairs.bias_regression()
            found["linearity"] = pairs.linearity()
            found["goodness_of_fit"] = pairs.goodness_of_fit()
            found["interval_overlap"] = pairs.interval_overlap(self.level)
            found["aggregates"] = self._aggregates(paired, pairs, sums)
        else:
            lacking = Check(note="not tested: it needs direct estimates (direct=), and both errors")
            found["bias_regression"] = TOO_FEW if len(paired) else lacking
        if self.graph is not None:
            graph, place = self.graph
            chosen, values = (place[judged], z) if len(judged) else (place[paired], pairs.z)
            among = Graph(graph.matrix[chosen][:, chosen], graph.weighted)
            found["morans_i"] = residual_checks.morans_i(values, among.weights)
        return found

    def _pairs(self, rows: Ints) -> tuple[Ints, Pairs]:
        def known(*names: str) -> Ints:
            return rows[np.all([np.isfinite(self.numbers[name][rows]) for name in names], axis=0)]

        both = ("direct", "direct_mse", "estimate", "mse")
        kept = known("direct", "estimate", "residual", "gamma", "synthetic")
        kept = kept[self.numbers["gamma"][kept] < 1]
        if self.linear and len(kept):
            # γ is proportional to the precision unless the variance of the area effects is zero.
            gamma, variance, count = (self.numbers[name][kept] for name in ("gamma", "direct_mse", "n"))
            choices = (gamma, 1 / np.where(variance > 0, variance, np.nan), count, np.ones(len(kept)))
            precision = next(item for item in choices if (item > 0).all())
            names = (*both, "residual", "leverage", "gamma", "synthetic")
            columns = {name: self.numbers[name][kept] for name in names}
            return kept, ShrunkPairs(**columns, precision=precision / precision.max())
        kept = known(*both)
        kept = kept[self.numbers["direct_mse"][kept] > 0]
        return kept, Pairs(*(self.numbers[name][kept] for name in (*both, "synthetic")))

    def _aggregates(self, rows: Ints, pairs: Pairs, sums: Floats) -> Check:
        own, region = np.unique(self.regions.code[rows], return_inverse=True)
        size = self.numbers["size"][rows]
        check, z = pairs.aggregates(size, region, len(own))
        total = np.bincount(region, size)
        total = np.where(total > 0, total, np.nan)
        direct, estimate = (
            np.bincount(region, size * item) / total for item in (pairs.direct, pairs.estimate)
        )
        sums[:, own] = [np.bincount(region), direct, estimate, direct - estimate, z]
        return check
