"""`Plots`: the charts of a fit or of a table of estimates."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, cast

import numpy as np
import polars as pl

from sae_polars.bayes.posterior import BayesFit, BayesModel, Posterior
from sae_polars.core import rules
from sae_polars.core.arguments import choice, domain_and_over, number, schema_of, unused
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.terms import term
from sae_polars.core.types import Column, Floats, Frame, Names
from sae_polars.publish import charts
from sae_polars.publish.charts import Chart
from sae_polars.publish.diagnostics import residuals_of
from sae_polars.publish.quality import THRESHOLDS
from sae_polars.publish.regions import NO_LEVEL, long_keys, numeric_columns, with_levels
from sae_polars.publish.shapes import Shapes
from sae_polars.publish.views import areas_of, estimates_of, labels_of, parts_of, quantities_of

MOST_PANELS = 12
_RIDGES = 12
_ROW = "row"


class NothingToPlotError(DataError):
    """The source lacks what a chart shows."""


class Plots:
    """Altair charts of a fit, as `fit.plot` gives them, or of any table of estimates. Needs the extra "plot".

    Each method returns a chart, which a notebook shows and `.save("name.png")` writes. Groups, variables and
    periods get a panel each, up to twelve.

    Parameters
    ----------
    source
        A `Fit`, or a frame with the result columns.
    domain, over
        For a frame, the key columns of an area and of a panel. `variable` and `indicator` always make panels.
    """

    def __init__(
        self, source: Fit | Frame, /, *, domain: Names | None = None, over: Names | None = None
    ) -> None:
        self._source = source
        self._panel_limit: int | None = None
        if isinstance(source, Fit):
            unused("with a fit, which knows its keys", domain=domain, over=over)
        else:
            schema = schema_of(source)
            domains, groups = domain_and_over(domain, over, schema, ())
            groups += long_keys(schema, groups)
            self._keys = groups, tuple(name for name in domains if name not in groups)

    def __repr__(self) -> str:
        charts = ", ".join(f"{name}()" for name in vars(Plots) if not name.startswith("_"))
        return f"Plots: call one of {charts}"

    def direct(self) -> Chart:
        """The direct estimates against the model's, with the line of equality."""
        return self._panels(self._table(x="estimate", y="direct"), charts.against_direct, "x", "y")

    def cv(self, *, thresholds: Sequence[float] = THRESHOLDS) -> Chart:
        """The direct and model CVs by the sample size `n`, or by rank without that column."""
        limits = [number("thresholds", value, 0) for value in thresholds]
        names = numeric_columns(self._parts()[0])
        by_size, paired = "n" in names, {"direct", "direct_mse"} <= set(names)
        direct = pl.col("direct_mse").sqrt() / pl.col("direct").abs() if paired else pl.lit(None)
        table = self._table(Model="cv", Direct=direct, x="n" if by_size else pl.lit(1))

        def draw(rows: pl.DataFrame) -> Chart:
            count = rows.height
            if not by_size:
                rows = rows.sort("Direct", "Model", descending=True).with_columns(
                    x=pl.int_range(1, count + 1)
                )
            long = rows.unpivot(
                ["Direct", "Model"], index=["area", "x"], variable_name="series", value_name="y"
            )
            long = long.filter(pl.col("x") > 0, pl.col("y") > 0).cast({"x": pl.Float64})
            if long.is_empty():
                raise NothingToPlotError("No area has a CV to plot.")
            return charts.cv(long, by_size, limits, count - long.filter(series="Model").height)

        return self._panels(table, draw)

    def intervals(self) -> Chart:
        """The estimates in rank order with their intervals; up to 60 areas are named."""
        names = numeric_columns(self._parts()[0])
        sampled = pl.col("n") > 0 if "n" in names else pl.lit(True)
        sampled = pl.col("direct").is_not_null() if "direct" in names else sampled
        table = self._table(estimate="estimate", lower="lower", upper="upper", series=sampled)
        kind = pl.when(pl.col("series") > 0).then(pl.lit("Sampled")).otherwise(pl.lit("Not sampled"))
        return self._panels(table, lambda rows: charts.intervals(rows.with_columns(series=kind)), "estimate")

    def residuals(self) -> Chart:
        """The standardised residuals of the areas against the regression's prediction."""
        synthetic = "synthetic" in numeric_columns(self._parts()[0])
        table = self._table(x="synthetic" if synthetic else "estimate", y=self._measure("residual"))
        against = "Synthetic estimate" if synthetic else "Estimate"
        return self._panels(table, lambda rows: charts.residuals(rows, against), "x", "y")

    def qq(self, of: Literal["residual", "effect", "unit"] = "residual") -> Chart:
        """A normal Q-Q plot of the areas' residuals, of their effects, or of the residuals of units."""
        choice("of", of, ("residual", "effect", "unit"))
        if of == "unit":
            fit = self._fit("unit residuals")
            frames = [pl.DataFrame({"y": values}) for values in residuals_of(fit)[1]]
            table = fit._groups.keys, frames
        else:
            table = self._table(y=self._measure(of))
        what = {"residual": "residual", "effect": "area effect", "unit": "unit residual"}[of]
        return self._panels(table, lambda rows: charts.quantiles(rows, what), "y")

    def influence(self) -> Chart:
        """Cook's distance against leverage."""
        table = self._table(x=self._measure("leverage"), y=self._measure("cooks_distance"))
        return self._panels(table, charts.influence, "x", "y")

    def posterior(self, areas: Sequence[Any] | None = None) -> Chart:
        """The posterior densities of a Bayesian fit.

        `areas` lists up to 60 keys (tuples for several columns). By default twelve areas are spread evenly
        from the lowest estimate to the highest.
        """
        fit = self._fit("posterior")
        owners: dict[int, tuple[Posterior, int]] = {}
        for part, rows in parts_of(fit) if isinstance(fit, BayesFit) else ():
            posterior = cast(BayesModel, part.model).posterior()
            owners |= {int(row): (posterior, place) for place, row in enumerate(rows)}
        if not owners:
            raise NothingToPlotError(f"A {fit.verb} fit has no posterior. Use one of the hb_ verbs.")
        wanted = None if areas is None else self._chosen(areas)

        def draw(rows: pl.DataFrame) -> Chart:
            count, rows = rows.height, rows.sort("estimate")
            if wanted is not None:
                rows = rows.filter(pl.col(_ROW).is_in(wanted))
            elif count > _RIDGES:
                rows = rows[np.linspace(0, count - 1, _RIDGES).round().astype(np.int64)]
            if rows.is_empty():
                raise NothingToPlotError("None of the chosen areas has a posterior.")
            ridges = [
                _density(*owners[row]).with_columns(rank=rank, area=pl.lit(area))
                for rank, (row, area) in enumerate(rows.select(_ROW, "area").rows())
            ]
            return charts.densities(pl.concat(ridges), count)

        return self._panels(self._table(estimate="estimate"), draw, "estimate")

    def weight_ratios(self) -> Chart:
        """How far a calibration moved the weights."""
        fit = self._fit("weight ratios")
        frames = [part.model.tables().get("weight_ratios") for part in fit._parts]
        found = [frame for frame in frames if frame is not None]
        if not found:
            raise NothingToPlotError(f"A {fit.verb} fit has no weight ratios. Use calibrate or rake.")
        return self._panels((fit._groups.keys, found), charts.weight_ratios)

    def choropleth(self, boundaries: object, *, key: Names | None = None, y: Column = "estimate") -> Chart:
        """A map of the areas.

        Parameters
        ----------
        boundaries
            A GeoJSON FeatureCollection (a dict, text or a file's path), or anything with `__geo_interface__`.
            Coordinates may be degrees or projected.
        key
            The features' property for each key column of an area; by default the one of the same name.
        y
            The column or expression to show.
        """
        table, _, domain = self._parts()
        if not domain:
            raise ArgumentError("A map is matched to the areas by key. Name the key columns in domain=.")
        names = domain if key is None else [key] if isinstance(key, str) else list(key)
        if len(names) != len(domain):
            raise ArgumentError(f"key= needs one property for each key column: {listing(domain)}.")
        value = term(y, table.schema, "y", table="the estimates")
        shapes, keys = Shapes.read(boundaries, names), table.select(domain)
        outlined = shapes.keys.unique(maintain_order=True).drop_nulls()
        distinct = keys.unique(maintain_order=True)
        lost = distinct.filter(match_keys(distinct, outlined, "the estimates", "boundaries") < 0)
        if lost.height:
            warn(
                f"boundaries lacks {counted(lost.height, 'area')}, left off the map: "
                f"{rules.key_listing(lost)}."
            )
        labels = charts.printable(labels_of(shapes.keys)).to_list()

        def draw(rows: pl.DataFrame) -> Chart:
            own = keys[rows[_ROW]]
            position = match_keys(shapes.keys, own, "boundaries", "the estimates", overlap=False)
            values = rows["y"].gather(pl.Series(position).replace(-1, None))
            features = shapes.features(labels, values.to_list())
            return charts.choropleth(features, shapes.aspect, values, value.name)

        return self._panels(self._table(y=value.expr), draw)

    def _fit(self, what: str) -> Fit:
        if not isinstance(self._source, Fit):
            raise NothingToPlotError(f"A frame has no {what}. Plot the fit that sae.fit gives.")
        return self._source

    def _parts(self) -> tuple[pl.DataFrame, tuple[str, ...], tuple[str, ...]]:
        """The estimates, the keys of a panel and those of an area."""
        if isinstance(self._source, Fit):
            return (
                estimates_of(self._source, "This plot"),
                quantities_of(self._source),
                areas_of(self._source),
            )
        self._source = with_levels(collect(self._source))
        return self._source, *self._keys

    def _measure(self, name: str) -> pl.Series:
        return pl.Series(residuals_of(self._fit("residuals"))[0][name])

    def _chosen(self, areas: Sequence[Any]) -> list[int]:
        """The rows of the estimates that have one of these keys."""
        table, _, domain = self._parts()
        rows = [key if isinstance(key, tuple) else (key,) for key in areas]
        if isinstance(areas, str) or not 0 < len(rows) <= charts.MOST_LABELS:
            raise ArgumentError(f"areas= takes a list of 1 to {charts.MOST_LABELS} keys.")
        if any(len(row) != len(domain) for row in rows):
            raise ArgumentError(f"Each of areas= needs a value for each key column ({listing(domain)}).")
        wanted = pl.DataFrame(rows, list(domain), orient="row").unique(maintain_order=True)
        position = match_keys(table.select(domain), wanted, "the fit", "areas=")
        lost = wanted.filter(~np.isin(np.arange(wanted.height), position))
        if lost.height:
            raise DataError(f"The fit has no area {rules.key_listing(lost)}.")
        return [int(row) for row in np.flatnonzero(position >= 0)]

    def _table(self, **columns: str | pl.Expr | pl.Series) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
        """The keys of the panels, and for each its rows: `area`, `row` and the columns, finite or null."""
        table, over, domain = self._parts()
        charts.altair()
        numeric = numeric_columns(table)
        lacking = [item for item in columns.values() if isinstance(item, str) and item not in numeric]
        if lacking:
            raise NothingToPlotError(
                f"This plot needs the numeric column {listing(lacking)} in the estimates."
            )
        if table.is_empty():
            raise NothingToPlotError("The frame has no rows, so there is nothing to plot.")
        if domain:
            require_keys(table, (*over, *domain), remedy="Name the column that differs in over=.")
        values = table.with_columns(**columns).select(pl.col(list(columns)).cast(pl.Float64))
        values = values.select(pl.when(pl.all().is_finite()).then(pl.all()).name.keep()).with_row_index(_ROW)
        area = labels_of(table.select(domain)) if domain else "row " + values[_ROW].cast(pl.String)
        groups = Groups.of(table, over)
        return groups.keys, groups.split(values.with_columns(area=charts.printable(area)))

    def _panels(
        self,
        table: tuple[pl.DataFrame, list[pl.DataFrame]],
        draw: Callable[[pl.DataFrame], Chart],
        *needed: str,
    ) -> Chart:
        """One chart for each panel that has rows with the `needed` columns."""
        keys, frames = table
        frames = [frame.drop_nulls(needed) if needed else frame for frame in frames]
        filled = [index for index, frame in enumerate(frames) if frame.height][: self._panel_limit]
        if not filled:
            raise NothingToPlotError("There are no values for this plot: the estimator does not give them.")
        if len(filled) > MOST_PANELS:
            raise DataError(
                f"{listing(keys.columns)} would make {len(filled):,} panels; the limit is {MOST_PANELS}. "
                "Plot one of fit.groups, or filter the estimates and pass them to sae.Plots."
            )
        panels = [draw(frames[index]) for index in filled]
        for index, panel in zip(filled, panels, strict=True):
            if keys.width:
                own = keys.row(index, named=True).items()
                names = ", ".join(f"{name} {value}" for name, value in own if value != NO_LEVEL)
                panel.title["subtitle"] = [
                    charts.printable(pl.Series([names])).item(),
                    *panel.title["subtitle"],
                ]
        if len(panels) == 1:
            return panels[0]
        return charts.altair().concat(*panels, columns=2).resolve_scale(color="independent")


def _density(posterior: Posterior, row: int) -> pl.DataFrame:
    """One row's density, from differences of its distribution function, lightly smoothed."""
    marginal = posterior.marginals(slice(row, row + 1))
    low, high = (float(marginal.quantile(share)[0]) for share in (0.002, 0.998))
    if not low < high:
        return pl.DataFrame({"x": [low, low], "density": [0.0, 1.0]})
    edges = np.linspace(low, high, 49)
    above: Floats = np.array([marginal.exceedance(np.array([edge]))[0] for edge in edges])
    mass = np.convolve(np.pad(np.maximum(-np.diff(above), 0.0), 3, "edge"), [1, 6, 15, 20, 15, 6, 1], "valid")
    return pl.DataFrame({"x": np.r_[low, (edges[1:] + edges[:-1]) / 2, high], "density": np.pad(mass, 1)})
