"""`Fit.report`: one page with no script and no link, whose charts are embedded pictures."""

import base64
import html
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import polars as pl

from sae_polars.core.arguments import unused
from sae_polars.core.errors import counted, import_extra
from sae_polars.core.fit import Fit
from sae_polars.core.types import Frame, Names
from sae_polars.publish import wording
from sae_polars.publish.charts import Chart
from sae_polars.publish.diagnostics import Diagnostics
from sae_polars.publish.files import destination, replace_file
from sae_polars.publish.plots import NothingToPlotError, Plots
from sae_polars.publish.release import Release
from sae_polars.publish.tabulation import html_table
from sae_polars.publish.views import areas_of, own_domains, quantities_of

_PANELS = 4
_INFLUENTIAL = 5
_MOST_DRAWN_DATA = 100_000
_UNSHOWN = ("mse", "direct_mse", "unadjusted", "unadjusted_mse", "n_clusters")
_FONT = "Helvetica, Arial, Liberation Sans, sans-serif"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2733;background:#fff}
body{max-width:1120px;margin:2em auto;padding:0 1.2em}
h1{font-size:1.7em;margin-bottom:.2em}h3{font-size:1em;margin:1.3em 0 .3em}
h2{font-size:1.2em;margin-top:1.7em;border-bottom:2px solid #1f5fa8}
p{max-width:54em;white-space:pre-line}.small{color:#55616e;font-size:.87em}.bad{color:#b3261e}
.warning{border-left:4px solid #d9730d;background:#fdf4ea;padding:.4em .8em}
.wide{overflow-x:auto}table{border-collapse:collapse;font-size:.87em;font-variant-numeric:tabular-nums}
th,td{padding:.2em .5em;text-align:left;vertical-align:top;border-bottom:1px solid #e3e7eb}
thead th{background:#eef2f6}tbody th{font-weight:400;color:#55616e}.n{text-align:right;white-space:nowrap}
.beside{display:flex;flex-wrap:wrap;gap:1em 2.5em}.charts{columns:2 440px;margin-top:1.2em}
img{display:block;max-width:100%;margin-bottom:1em}
th.note{min-width:9em}summary{cursor:pointer}@media print{img,tr{break-inside:avoid}}
"""


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None,
    notes: str | Sequence[str],
    estimates: Frame | None,
    diagnostics: Diagnostics | None,
    boundaries: object,
    key: Names | None,
) -> None:
    """See `Fit.report`."""
    import_extra("altair", "plot", "report")
    converter = import_extra("vl_convert", "plot", "report")
    target = destination(path, ".html", ".htm")
    if boundaries is None:
        unused("without boundaries=", key=key)
    release = Release.of_fit(fit, title, notes, estimates, diagnostics)
    of_fit, figures = _limited(Plots(fit)), partial(_figures, converter)
    body = [f"<h1>{html.escape(release.title)}</h1>", *map(_paragraph, release.notes)]
    body += [_paragraph(f"Warning: {text}", "warning") for text in release.warnings]
    if release.estimates is None:
        unused(f"for a {fit.verb} fit, which has no estimates", boundaries=boundaries)
        body += [*_method(release), figures([of_fit.weight_ratios])]
    else:
        sets = quantities_of(fit)
        own = own_domains(fit, release.estimates)
        shown = _limited(Plots(own, domain=areas_of(fit), over=sets))
        views = [shown.direct, shown.cv if release.grading else partial(shown.cv, thresholds=())]
        views += [shown.intervals, *([of_fit.posterior] if estimates is None else [])]
        body += [*_overview(release, own, sets), figures(views)]
        if boundaries is not None:
            body.append(
                figures([partial(shown.choropleth, boundaries, key=key, y=y) for y in ("estimate", "cv")])
            )
        body += _method(release)
        if release.diagnostics is not None:
            checks: list[Callable[[], Chart]] = [
                of_fit.residuals,
                of_fit.qq,
                partial(of_fit.qq, "unit"),
                of_fit.influence,
            ]
            if "normal_effects" in release.diagnostics.tests["test"]:
                checks.insert(2, partial(of_fit.qq, "effect"))
            body += [*_diagnostics(release, release.diagnostics, sets), figures(checks)]
        body += _estimates(release, release.estimates)
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(release.title)}</title><style>{_STYLE}</style></head><body>\n"
    )
    replace_file(target, (page + "\n".join(body) + "\n</body></html>\n").encode("utf-8", "replace"))


def _limited(plots: Plots) -> Plots:
    plots._panel_limit = _PANELS
    return plots


def _paragraph(text: str, kind: str = "") -> str:
    opening = f'<p class="{kind}">' if kind else "<p>"
    return f"{opening}{html.escape(text)}</p>"


def _overview(release: Release, table: pl.DataFrame, sets: tuple[str, ...]) -> Iterator[str]:
    figures = {"areas": pl.len(), "median_cv": pl.col("cv").median(), "largest_cv": pl.col("cv").max()}
    if {"direct", "direct_mse"} <= set(table.columns):
        direct = pl.col("direct_mse").sqrt() / pl.col("direct").abs()
        figures["areas_with_direct"] = pl.col("direct").count()
        figures["median_direct_cv"] = direct.filter(direct.is_finite() & (direct > 0)).median()
    figures = {name: value for name, value in figures.items() if name not in sets}
    summary = table.group_by(sets).agg(**figures).sort(sets) if sets else table.select(**figures)
    yield "<h2>Overview</h2>"
    tables = [
        html_table(summary, keys=sets),
        *([] if release.grades is None else [html_table(release.grades)]),
    ]
    yield '<div class="beside">' + "".join(f"<div>{item}</div>" for item in tables) + "</div>"
    if release.grading:
        yield _paragraph(release.grading, "small")
    if release.grades is not None and "suppressed" in release.grades.columns:
        yield _paragraph(
            "The CVs and direct estimates here, and the charts below, leave out the suppressed estimates.",
            "small",
        )
    if summary.height > _PANELS:
        yield _paragraph(f"The charts show the first {_PANELS} of {summary.height:,} sets of areas.", "small")


def _method(release: Release) -> Iterator[str]:
    yield "<h2>Method</h2>" + _paragraph(release.method)
    rows = (
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in release.facts
    )
    yield f"<table><tbody>{''.join(rows)}</tbody></table>"
    for name, table in release.tables.items():
        yield f"<h3>{html.escape(name)}</h3>{html_table(table)}"


def _diagnostics(release: Release, found: Diagnostics, sets: tuple[str, ...]) -> Iterator[str]:
    assert release.tests is not None
    yield "<h2>Diagnostics</h2>" + _paragraph(f"{found._headline()} {wording.CHANCE}")
    yield html_table(release.tests, keys=sets)
    regions = found.aggregates.filter(pl.col("areas") > 1)
    keys = tuple(regions.columns[: regions.columns.index("areas")])
    if len(keys) > len(sets) and regions.height:
        yield "<h3>Aggregates of the sampled areas</h3>" + html_table(regions, aligned=True, keys=keys)
    by = "cooks_distance" if found.areas["cooks_distance"].count() else "residual"
    top = found.areas.drop_nulls(by).sort(pl.col(by).abs(), descending=True).head(_INFLUENTIAL).drop("effect")
    if top.height:
        kind = "influence" if by == "cooks_distance" else "residuals"
        yield f"<h3>The {counted(top.height, 'area')} of greatest {kind}</h3>"
        yield html_table(_filled(top), aligned=True, keys=release.keys)


def _estimates(release: Release, table: pl.DataFrame) -> Iterator[str]:
    table = _filled(table.drop(_UNSHOWN, strict=False))
    legend = [
        f"<b>{name}</b> {html.escape(text)}"
        for name, text in release.meanings.items()
        if name in table.columns
    ]
    yield f'<h2>Estimates</h2><p class="small">{" ".join(legend)}</p>'
    yield html_table(table, aligned=True, keys=release.keys)


def _filled(table: pl.DataFrame) -> pl.DataFrame:
    return table[[column.name for column in table.get_columns() if column.count()]]


def _figures(converter: Any, views: Sequence[Callable[[], Chart]]) -> str:
    """The charts that apply, a picture a panel. Inside a picture no text can act on the page."""
    pictures = []
    for view in views:
        try:
            chart = view()
        except NothingToPlotError:
            continue
        pictures += [_picture(converter, panel) for panel in getattr(chart, "concat", [chart])]
    return '<div class="charts">' + "\n".join(pictures) + "</div>"


def _picture(converter: Any, chart: Chart) -> str:
    """A drawing (SVG), or pixels (PNG) if the chart has many marks."""
    spec = chart.to_dict(validate=False) | {"config": {"aria": False, "font": _FONT}}
    if sum(map(len, spec["datasets"].values())) <= _MOST_DRAWN_DATA:
        content, kind, size = converter.vegalite_to_svg(spec, allowed_base_urls=[]).encode(), "svg+xml", ""
    else:
        content, kind = converter.vegalite_to_png(spec, scale=2, allowed_base_urls=[]), "png"
        size = f' width="{int.from_bytes(content[16:20]) // 2}"'
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img alt="{html.escape(spec["title"]["text"])}"{size} src="{source}">'
