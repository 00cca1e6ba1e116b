"""The one shape that every estimate is returned in."""

from collections.abc import Collection, Iterable, Mapping
from statistics import NormalDist
from typing import TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.errors import ArgumentError, listing
from sae_polars.core.types import Floats, Mask

Notes: TypeAlias = Mapping[str, Mask]
"""The text of each note, and the rows that it applies to."""

RESULT = pl.Schema(
    {
        "estimate": pl.Float64,
        "mse": pl.Float64,
        "se": pl.Float64,
        "cv": pl.Float64,
        "lower": pl.Float64,
        "upper": pl.Float64,
    }
)
SHRINKAGE = ("direct", "direct_mse", "synthetic", "gamma")
COUNTS = ("n", "n_clusters")
"""Result columns that are Int64; all others but `note` are Float64."""

_ADJUSTMENT = ("unadjusted", "unadjusted_mse", "adjustment")

NO_MSE = "no MSE was asked for"
UNSAMPLED = "unsampled: predicted from the model"


def result_schema(extras: Iterable[str] = ()) -> pl.Schema:
    """The columns that follow the keys: the standard ones, `extras` in their order, then `note`."""
    more = {name: pl.Int64() if name in COUNTS else pl.Float64() for name in extras}
    return pl.Schema({**RESULT, **more, "note": pl.String()})


def holds_result(schema: Collection[str]) -> bool:
    """Whether a table comes from an earlier verb, so that its columns of those names are not the user's."""
    return all(name in schema for name in ("estimate", "mse", "se"))


def holds_model_result(schema: Collection[str]) -> bool:
    """Whether the table's `estimate` is a model's, with the survey's own numbers beside it."""
    return all(name in schema for name in ("estimate", "direct", "direct_mse", "synthetic"))


def merged_schema(
    given: pl.Schema, extras: Iterable[str], *, spent: Collection[str], needed: Collection[str] = ()
) -> pl.Schema:
    """The columns of a verb that keeps its input's rows: the input's, and the result's.

    The result replaces only an earlier result and the `spent` columns, which hold the estimates that the verb
    read. A new model also drops what described the estimates of an earlier one, unless that is `needed`.
    """
    written, earlier = result_schema(extras), holds_result(given)
    replaceable = {*(written if earlier else RESULT if "estimate" in spent else ())} - {*needed} | {*spent}
    lost = [name for name in written if name in given and name not in replaceable]
    if lost:
        raise ArgumentError(
            f"Column {listing(lost)} would be overwritten by the result. Rename or drop it first."
        )
    if earlier and isinstance(given.get("quality"), pl.Enum) and "quality" not in needed:
        raise ArgumentError("The flags in 'quality' would be out of date. Drop them; run flag_quality last.")
    stale: set[str] = set()
    if earlier and "direct" in written:
        if holds_model_result(given):
            stale |= {"synthetic", "gamma", "variance_ratio"}
        if all(name in given for name in _ADJUSTMENT):
            stale |= {*_ADJUSTMENT}
    stale -= {*written, *needed}
    return pl.Schema({**{name: dtype for name, dtype in given.items() if name not in stale}, **written})


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a two-sided normal interval."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def result_frame(
    columns: Mapping[str, Floats], notes: Notes, level: float, extras: Iterable[str] = ()
) -> pl.DataFrame:
    """The columns of `result_schema(extras)`, with null wherever an array has NaN.

    `columns` holds `estimate`, `mse` and the extras; also `lower` and `upper` if the interval is not normal.
    """
    estimate = columns["estimate"]
    se = np.sqrt(columns["mse"])
    cv = np.divide(se, np.abs(estimate), out=np.full(len(se), np.nan), where=estimate != 0)
    values = {**columns, "se": se, "cv": cv}
    if "lower" not in values:
        margin = normal_quantile(level) * se
        values["lower"], values["upper"] = estimate - margin, estimate + margin
    series = [_series(name, values[name]) for name in (*RESULT, *extras)]
    return pl.DataFrame([*series, note_series(notes, len(se))])


def note_series(notes: Notes, length: int) -> pl.Series:
    """The `note` column. Several notes on one row are joined by semicolons."""
    active = [(text, rows) for text, rows in notes.items() if rows.any()]
    if not active:
        return pl.Series("note", [None], pl.String).new_from_index(0, length)
    texts: list[str | None] = [None]
    code = np.zeros(length, np.int64)
    for text, rows in active:
        earlier, index = np.unique(code[rows], return_inverse=True)
        code[rows] = len(texts) + index
        texts += [text if old == 0 else f"{texts[old]}; {text}" for old in earlier]
    return pl.Series("note", texts, pl.String).gather(code)


def _series(name: str, values: Floats) -> pl.Series:
    series = pl.Series(name, values, nan_to_null=bool(np.isnan(values).any()))
    return series.cast(pl.Int64) if name in COUNTS else series
