"""Altair charts of plain tables.

Tables have fixed column names, so a user's text is only ever a value. They are embedded as JSON text, which
Altair neither validates row by row nor limits to 5,000 rows. Long ones are thinned, and the chart says so.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars.core.errors import counted, import_extra
from sae_polars.core.terms import floats

Chart: TypeAlias = Any

WIDTH, HEIGHT = 430, 280
BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#767676"
MOST_POINTS = 3_000
MOST_INTERVALS = 400
MOST_LABELS = 60
_CELLS = 90
_MOST_UNTRIMMED = 200


def altair() -> Any:
    return import_extra("altair", "plot", "Plotting")


def of(table: pl.DataFrame) -> Chart:
    alt = altair()
    return alt.Chart(alt.InlineData(values=table.write_json(), format=alt.DataFormat(type="json")))


def titled(layers: Sequence[Chart], title: str, remarks: Sequence[str], **size: float) -> Chart:
    alt = altair()
    heading = alt.Title(
        title,
        subtitle=[text for text in remarks if text],
        anchor="start",
        frame="group",
        fontSize=14,
        subtitleColor="#555555",
    )
    return alt.layer(*layers).properties(title=heading, **{"width": WIDTH, "height": HEIGHT, **size})


def _axis(field: str, title: str | None, number: str | None = None, **scale: Any) -> dict[str, Any]:
    axis = {"tickCount": 6, "gridColor": "#ececec", "titleFontWeight": "normal", "labelOverlap": True}
    return {
        "field": field,
        "type": "quantitative",
        "title": title,
        "scale": {"zero": False, **scale},
        "axis": axis | ({"format": number} if number else {}),
    }


def _points(table: pl.DataFrame, x: dict[str, Any], y: dict[str, Any], **more: Any) -> tuple[Chart, str]:
    """A scatter of `x` and `y`. Of many points one a small cell is drawn, so that no outlier is lost."""
    remark, alpha = "", 0.75 if table.height <= 200 else 0.45
    table = table.with_columns(ink=pl.lit(alpha))
    if table.height > MOST_POINTS:
        values = [pl.col("x").log() if x["scale"].get("type") == "log" else pl.col("x"), pl.col("y")]
        cell = [((item - item.min()) / (item.max() - item.min()) * _CELLS).floor() for item in values]
        keys = ["column", "row", *(["series"] if "series" in table.columns else [])]
        table = table.with_columns(column=cell[0], row=cell[1])
        table = table.with_columns(ink=(0.3 + 0.12 * pl.len().over(keys).log()).clip(0, 0.85).round(2))
        table = table.unique(keys, keep="first", maintain_order=True).drop("column", "row")
        remark = "Points that would overlap are drawn once, darker."
    tips = [{"field": "area", "type": "nominal"}] if "area" in table.columns else []
    tips += [{"field": item["field"], "type": "quantitative", "title": item["title"]} for item in (x, y)]
    marks = of(table).mark_circle(size=34 if table.height <= 200 else 14, color=BLUE)
    ink = {"field": "ink", "type": "quantitative", "scale": None}
    return marks.encode(x=x, y=y, opacity=ink, tooltip=tips, **more), remark


def _line(x: Sequence[float], y: Sequence[float], colour: str = GREY, dash: Sequence[int] = ()) -> Chart:
    line = of(pl.DataFrame({"x": x, "y": y}))
    return line.mark_line(color=colour, strokeWidth=1.2, strokeDash=list(dash), clip=True).encode(
        x="x:Q", y="y:Q"
    )


def _rules(channel: str, values: Sequence[float]) -> Chart:
    marks = of(pl.DataFrame({channel: values})).mark_rule(color=GREY, strokeDash=[4, 3])
    return marks.encode(**{channel: f"{channel}:Q"})


def _colours(names: Sequence[str], colours: Sequence[str]) -> dict[str, Any]:
    scale = {"domain": list(names), "range": list(colours)}
    return {
        "field": "series",
        "type": "nominal",
        "scale": scale,
        "legend": {"title": None, "orient": "bottom"},
    }


def printable(text: pl.Series) -> pl.Series:
    """Text without the control characters that an SVG picture cannot hold."""
    return text.str.replace_all(r"[\x00-\x1f\x{fffe}\x{ffff}]", " ")


def _labels(table: pl.DataFrame, y: dict[str, Any]) -> Chart:
    """Area names left of the plot. As marks they need not be distinct, as an axis's would."""
    marks = of(table).mark_text(align="right", dx=-6, fontSize=10, limit=170)
    return marks.encode(x={"value": 0}, y=y, text="area:N")


def against_direct(table: pl.DataFrame) -> Chart:
    """`x` is the model's estimate and `y` the direct one."""
    x, y = floats(table["x"]), floats(table["y"])
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    upward = _axis("y", "Direct estimate", domain=ends, nice=True)
    if 0 < np.ptp(x) < 0.5 * np.ptp(y):  # Equal axes would squeeze the points into a stripe.
        ends = [x.min(), x.max()]
    points, remark = _points(table, _axis("x", "Model estimate", domain=ends, nice=True), upward)
    layers = [points, _line(ends, ends, dash=[4, 3])]
    if np.ptp(x) > 1e-12 * np.abs(x).max():
        reach = np.array([x.min(), x.max()])
        slope = (x - x.mean()) @ y / ((x - x.mean()) @ (x - x.mean()))
        layers.append(_line(reach.tolist(), (y.mean() + slope * (reach - x.mean())).tolist(), ORANGE))
    legend = f"{counted(table.height, 'sampled area')}. Dashed: equality. Orange: least squares."
    return titled(layers, "Direct against model estimates", [legend, remark])


def cv(table: pl.DataFrame, by_size: bool, thresholds: Sequence[float], left_out: int) -> Chart:
    """`y` is the CV of the `series` "Direct" or "Model"; `x` the sample size, or else a rank."""
    values = floats(table["y"])
    cap = max(1.0, 2 * float(np.median(values)))
    table = table.with_columns(pl.col("y").clip(upper_bound=cap))
    x = _axis("x", "Areas, from the highest CV to the lowest", "d", nice=False, padding=8)
    if by_size:
        x = _axis("x", "Sample size (log scale)", "~s", type="log", nice=False, padding=8)
        sizes = floats(table["x"])
        digits = (1, 2, 5) if sizes.max() > 10 * sizes.min() else range(1, 10)
        steps = [digit * 10**power for power in range(10) for digit in digits]
        x["axis"] |= {"values": steps, "tickCount": len(steps)}
    pair = "Direct" in table["series"] and "Model" in table["series"]
    more = {"color": _colours(["Direct", "Model"], [ORANGE, BLUE])} if pair else {}
    points, remark = _points(table, x, _axis("y", "Coefficient of variation", "~%", zero=True), **more)
    shown = [value for value in thresholds if value < 1.5 * values.max()]
    remarks = [
        f"Dashed: quality limits at {' and '.join(f'{100 * value:g}%' for value in shown)}." if shown else "",
        f"{counted(left_out, 'area')} without a sample or a CV not shown." if left_out else "",
        f"CVs above {cap:.0%} are drawn at {cap:.0%}." if values.max() > cap else "",
    ]
    title = "Precision by sample size" if by_size else "Precision of each area"
    return titled([points, *([_rules("y", shown)] if shown else [])], title, [*remarks, remark])


def intervals(table: pl.DataFrame) -> Chart:
    """`estimate`, `lower` and `upper` of each `area`, whose `series` is "Sampled" or "Not sampled"."""
    count = table.height
    table = table.sort("estimate", "area").with_row_index("rank", 1)
    remark = ""
    if count > MOST_INTERVALS:
        table = table[np.linspace(0, count - 1, MOST_INTERVALS).round().astype(np.int64)]
        remark = f"{MOST_INTERVALS} of {count:,} areas, at evenly spaced ranks."
    more: dict[str, Any] = {"tooltip": ["area:N", "estimate:Q", "lower:Q", "upper:Q"]}
    if table["series"].n_unique() > 1:
        more["color"] = _colours(["Sampled", "Not sampled"], [BLUE, ORANGE])
    few = count <= MOST_LABELS
    along, across = ("x", "y") if few else ("y", "x")
    rank = _axis("rank", "Rank", ",d", domain=[0.5, count + 0.5], nice=False)
    more[across] = rank | {"axis": None} if few else rank
    bars = of(table).mark_rule(color=BLUE, opacity=0.6 if few else 0.35, strokeWidth=1.4 if few else 1)
    dots = of(table).mark_circle(color=BLUE, opacity=1, size=30 if few else 8)
    layers = [
        bars.encode(**{along: _axis("lower", "Estimate"), f"{along}2": "upper"}, **more),
        dots.encode(**{along: _axis("estimate", "Estimate")}, **more),
        *([_labels(table, more[across])] if few else []),
    ]
    height = max(12 * count, 80) if few else HEIGHT
    return titled(
        layers, "Ranked estimates and their intervals", [remark], height=height, width=WIDTH - 70 * few
    )


def residuals(table: pl.DataFrame, against: str) -> Chart:
    """`y` is the standardised residual."""
    reach = max(3.0, 1.05 * float(np.abs(floats(table["y"])).max()))
    y = _axis("y", "Standardised residual", domain=[-reach, reach])
    points, remark = _points(table, _axis("x", against), y)
    legend = "Expect no pattern, and 95% between the outer lines."
    return titled([points, _rules("y", [-1.96, 0.0, 1.96])], "Residuals", [legend, remark])


def influence(table: pl.DataFrame) -> Chart:
    """`x` is the leverage and `y` Cook's distance."""
    x, y = _axis("x", "Leverage", zero=True), _axis("y", "Cook's distance", zero=True)
    points, remark = _points(table, x, y)
    names = of(table.top_k(3, by="y")).mark_text(align="right", dx=-6, fontSize=10, limit=120)
    legend = "The three areas that move the coefficients most are named."
    return titled([points, names.encode(x="x:Q", y="y:Q", text="area:N")], "Influence", [legend, remark])


def quantiles(table: pl.DataFrame, what: str) -> Chart:
    """A normal Q-Q plot of `y`, with the pointwise 95% range of each order statistic."""
    count = table.height
    expected = scipy.special.ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))
    table = table.sort("y").with_columns(x=expected)
    ranks = np.unique(
        np.searchsorted(expected, np.linspace(expected[0], expected[-1], 80)).clip(0, count - 1)
    )
    low, high = (
        scipy.special.ndtri(scipy.special.betaincinv(ranks + 1, count - ranks, tail))
        for tail in (0.025, 0.975)
    )
    band = of(pl.DataFrame({"x": expected[ranks], "y": low, "y2": high})).mark_area(color=GREY, opacity=0.15)
    x, y = _axis("x", "Normal quantile"), _axis("y", f"Standardised {what}")
    points, remark = _points(table, x, y)
    ends = [expected[0], expected[-1]]
    layers = [band.encode(x=x, y=y, y2="y2"), _line(ends, ends, dash=[4, 3]), points]
    return titled(layers, f"Normal Q-Q plot of the {what}s", ["Band: pointwise 95% range.", remark])


def densities(table: pl.DataFrame, count: int) -> Chart:
    """Ridges of `density` over `x`, one for each `rank` and `area`, out of `count` areas."""
    ridges = table["rank"].n_unique()
    height = pl.col("density") / pl.col("density").max().over("rank")
    table = table.with_columns(top=pl.col("rank") + 0.9 * height)
    y = _axis("rank", None, domain=[0, ridges], nice=False) | {"axis": None}
    areas = of(table).mark_area(color=BLUE, opacity=0.55, orient="vertical")
    areas = areas.encode(x=_axis("x", "Value"), y=y, y2="top", detail="rank:N", tooltip="area:N")
    names = table.select(pl.col("rank") + 0.3, "area").unique(maintain_order=True)
    remarks = [
        "Each is scaled to the same height.",
        f"{ridges} of {count:,} areas." if ridges < count else "",
    ]
    return titled([areas, _labels(names, y)], "Posterior densities", remarks, height=max(23 * ridges, 80))


def weight_ratios(table: pl.DataFrame) -> Chart:
    """A histogram of `ratio`, weighted by `count`."""
    ratio = floats(table["ratio"])
    low, high = min(ratio.min(), 0.99), max(ratio.max(), 1.01)
    counts, edges = np.histogram(ratio, 30, (low, high), weights=floats(table["count"]))
    bars = of(pl.DataFrame({"x": edges[:-1], "x2": edges[1:], "y": counts, "y2": 0.0}))
    bars = bars.mark_rect(color=BLUE, stroke="white", strokeWidth=0.5).encode(
        x=_axis("x", "Calibrated weight / base weight"), x2="x2", y=_axis("y", "Rows", "~s"), y2="y2"
    )
    legend = f"{counted(int(counts.sum()), 'row')}. Dashed: no change."
    return titled([bars, _rules("x", [1.0])], "Weight ratios", [legend])


def choropleth(features: str, aspect: float, values: pl.Series, name: str) -> Chart:
    """Planar GeoJSON features with the properties `area` and `value`; `aspect` is height over width."""
    alt = altair()
    data = alt.InlineData(values=features, format=alt.DataFormat(type="json"))
    count, blank, known = len(values), values.null_count(), floats(values.drop_nulls())
    trim = 0.01 if len(known) > _MOST_UNTRIMMED else 0.0
    scale: dict[str, Any] = {"scheme": "viridis"}
    legend: dict[str, Any] = {"title": None, "gradientLength": 160}
    if len(known) and np.ptp(ends := np.quantile(known, [trim, 1 - trim])) > 0:
        scale |= {"domain": ends.tolist(), "clamp": True}
        legend["values"] = np.linspace(ends[0], ends[1], 5).tolist()
        digits = 2 + math.ceil(math.log10(max(np.abs(ends).max() / np.ptp(ends), 1.01)))
        legend["format"] = f".{digits}~p" if name == "cv" else f",.{digits}~r"
    colour = {"field": "properties.value", "type": "quantitative", "legend": legend}
    shapes = alt.Chart(data).mark_geoshape(stroke="white", strokeWidth=0.5 * (count <= 1000), invalid="show")
    shapes = shapes.encode(
        color={
            "condition": {"test": "!isValid(datum.properties.value)", "value": "#d0d0d0"},
            **colour,
            "scale": scale,
        },
        tooltip=[
            {"field": "properties.area", "type": "nominal", "title": "area"},
            {"field": "properties.value", "type": "quantitative", "title": "value"},
        ],
    )
    width = WIDTH / max(1.0, aspect / 1.2)
    return titled(
        [shapes.project(type="identity", reflectY=True)],
        {"estimate": "Map of the estimates", "cv": "Map of the CVs"}.get(name, f"Map of {name}"),
        [
            f"Grey: {counted(blank, 'area')} without a value." if blank else "",
            "The colours run from the 1st to the 99th percentile." if trim else "",
        ],
        width=math.ceil(width),
        height=math.ceil(width * aspect),
    ).properties(view={"stroke": None})
