"""What a report and a workbook both hold, gathered once from a fit or a frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from sae_polars.core.arguments import require, schema_of, unused
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, warn
from sae_polars.core.fit import Fit
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.results import RESULT
from sae_polars.core.rules import key_listing
from sae_polars.core.terms import is_text
from sae_polars.core.types import Frame
from sae_polars.publish import wording
from sae_polars.publish.diagnostics import Diagnostics, diagnose
from sae_polars.publish.quality import SUPPRESSED, THRESHOLDS, flag_quality
from sae_polars.publish.regions import LONG
from sae_polars.publish.views import areas_of, has_estimates, is_stacked, own_domains, quantities_of
from sae_polars.unit.poverty.territory import GEOGRAPHY

_MOST_TABLE_ROWS = 500


@dataclass(frozen=True, eq=False)
class Release:
    """`tables` are the model's by heading. `keys` lead `estimates`, and `meanings` explain its columns."""

    title: str
    notes: list[str]
    estimates: pl.DataFrame | None
    grading: str
    keys: tuple[str, ...] = ()
    method: str = ""
    facts: list[tuple[str, str]] = field(default_factory=list)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    diagnostics: Diagnostics | None = None
    meanings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_frame(cls, frame: Frame, title: str | None, notes: str | Sequence[str]) -> "Release":
        heading, paragraphs = _texts(title, notes)
        schema_of(frame)
        table, grading = _graded(collect(frame))
        return cls(heading, paragraphs, table, grading, meanings=_meanings(table, None))

    @classmethod
    def of_fit(
        cls,
        fit: Fit,
        title: str | None,
        notes: str | Sequence[str],
        estimates: Frame | None,
        diagnostics: Diagnostics | None,
    ) -> "Release":
        if diagnostics is not None and not isinstance(diagnostics, Diagnostics):
            raise ArgumentError("diagnostics= takes the result of fit.diagnostics(...).")
        table, grading = None, ""
        keys: tuple[str, ...] = ()
        if has_estimates(fit):
            stacked = [GEOGRAPHY] if is_stacked(fit) else []
            keys = tuple(dict.fromkeys([*quantities_of(fit), *stacked, *fit.domain]))
            table, grading = _graded(
                fit.estimates if estimates is None else _replacement(fit, estimates, keys)
            )
            # Without keys, any column but a measurement may be what names a row.
            texts = [
                name
                for name, dtype in table.schema.items()
                if is_text(dtype) or not (fit.domain or dtype.is_float())
            ]
            names = [*keys, *(name for name in texts if name not in wording.COLUMNS), *wording.COLUMNS]
            table = table[[name for name in dict.fromkeys(names) if name in table.columns]]
            table = table.sort(keys, nulls_last=True, maintain_order=True) if fit.domain else table
            diagnostics = diagnostics or _default_diagnostics(fit)
        else:
            unused(
                f"for a {fit.verb} fit, which has no estimates", estimates=estimates, diagnostics=diagnostics
            )
            title = "Calibration of the weights" if title is None else title
        return cls(
            *_texts(title, notes),
            table,
            grading,
            keys,
            _method(fit, table),
            _facts(fit),
            _tables(fit),
            fit.warnings,
            diagnostics,
            {} if table is None else _meanings(table, fit),
        )

    @property
    def grades(self) -> pl.DataFrame | None:
        """How many estimates have each grade, their largest CV, and how many are withheld."""
        if self.estimates is None or "quality" not in self.estimates.columns:
            return None
        note = pl.col("note").cast(pl.String) if "note" in self.estimates.columns else pl.lit("")
        counts = self.estimates.group_by("quality").agg(
            estimates=pl.len().cast(pl.Int64),
            largest_cv=pl.col("cv").max() if "cv" in self.estimates.columns else pl.lit(None, pl.Float64),
            suppressed=note.str.contains(SUPPRESSED, literal=True).cast(pl.Int64).sum(),
        )
        return counts.sort("quality").drop([] if counts["suppressed"].sum() else "suppressed")

    @property
    def tests(self) -> pl.DataFrame | None:
        """The tests, each under its full name."""
        if self.diagnostics is None:
            return None
        tests = self.diagnostics.tests
        return tests.with_columns(pl.col("test").replace_strict(wording.TESTS))


def _texts(title: str | None, notes: str | Sequence[str]) -> tuple[str, list[str]]:
    paragraphs = list(notes) if isinstance(notes, list | tuple) else [notes]
    if not all(isinstance(text, str) for text in paragraphs) or not isinstance(title, str | None):
        raise ArgumentError("title= takes text, and notes= text or a list of texts.")
    return "Small area estimates" if title is None else title, [str(text) for text in paragraphs]


def _graded(table: pl.DataFrame) -> tuple[pl.DataFrame, str]:
    """The table with quality flags, and what they mean if they are the default ones."""
    if "quality" in table.columns or "cv" not in table.columns or not table["cv"].count():
        return table, ""
    low, high = THRESHOLDS
    return flag_quality(table), (
        f"An estimate is reliable if its CV is at most {low:.1%}, to be used with caution up to {high:.1%}, "
        "and unreliable above that or without a CV."
    )


def _benchmarked(table: pl.DataFrame) -> bool:
    return {"unadjusted", "adjustment", *RESULT} <= set(table.columns)


def _method(fit: Fit, table: pl.DataFrame | None) -> str:
    sentences = [wording.METHODS[fit.verb]]
    if table is not None:
        options = {**fit.options, "method": fit.method}
        sentences += [
            text
            for (name, value), text in wording.VARIANTS.items()
            if name in options and value in (None, options[name])
        ]
        sentences += [wording.BENCHMARKED] * _benchmarked(table)
    return " ".join(sentences)


def _meanings(table: pl.DataFrame, fit: Fit | None) -> dict[str, str]:
    """What each result column of the table holds."""
    meanings = dict(wording.COLUMNS)
    if fit is not None and fit.verb in ("nested_error", "hb_nested_error"):
        meanings["direct"] = wording.SURVEY_REGRESSION
    level = None if fit is None else fit.options.get("level")
    if _benchmarked(table):  # Its intervals have a level of their own, which their uncut ends show.
        reach = pl.max_horizontal(pl.col("upper") - pl.col("estimate"), pl.col("estimate") - pl.col("lower"))
        z = table.filter(pl.col("se") > 0).select((reach / pl.col("se")).median()).item()
        level = None if z is None else round(math.erf(z / math.sqrt(2)), 3)
    if isinstance(level, float):
        meanings |= {
            end: meanings[end].replace("interval", f"{100 * level:g}% interval") for end in ("lower", "upper")
        }
    return {name: text for name, text in meanings.items() if name in table.columns}


def _replacement(fit: Fit, estimates: Frame, keys: tuple[str, ...]) -> pl.DataFrame:
    require(schema_of(estimates, "estimates"), [*keys, *RESULT], "estimates", "that frame")
    table = collect(estimates)
    if table.is_empty():
        raise DataError("estimates has no rows, so there is nothing to publish.")
    keys, own = (*quantities_of(fit), *areas_of(fit)), own_domains(fit, table)
    require_keys(own, keys, "estimates")
    if own.height and keys:
        position = match_keys(own.select(keys), fit.estimates.select(keys), "estimates", "the fit")
        if (position < 0).any():
            foreign = own.select(keys).filter(position < 0)
            warn(
                f"estimates has {counted(foreign.height, 'row')} that the fit lacks: {key_listing(foreign)}."
            )
    return table


def _default_diagnostics(fit: Fit) -> Diagnostics | None:
    if "direct" in fit.estimates.columns or fit._parts[0].model.residuals() is not None:
        return diagnose(fit)
    return None


def _facts(fit: Fit) -> list[tuple[str, str]]:
    options = {"method": fit.method, **fit.options} | ({"method": fit.method} if fit.method else {})
    call = ", ".join(f"{name}={value}" for name, value in options.items() if value != "")
    names = wording.PARAMETERS | ({"rho": wording.RHO[fit.verb]} if fit.verb in wording.RHO else {})
    return [
        ("estimator", fit.verb),
        *([("options", call)] if call else []),
        *((f"{names[name]} ({name})" if name in names else name, value) for name, value in fit._facts()),
    ]


def _tables(fit: Fit) -> dict[str, pl.DataFrame]:
    """The tables of the summary, and the fit's other short tables that are not by area."""
    tables = fit._shown_tables()
    for name, table in fit.tables.items():
        by_area = "row" in table.columns or any(key in table.columns for key in fit.domain if key not in LONG)
        if name != "weight_ratios" and not by_area and 0 < table.height <= _MOST_TABLE_ROWS:
            heading = name.replace("_", " ").capitalize()
            tables.setdefault(heading, table)
    return tables
