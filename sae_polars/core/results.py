"""The one shape that every estimate is returned in."""

from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import TypeAlias

import numpy as np
import polars as pl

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

NO_MSE = "no MSE was asked for"
UNSAMPLED = "unsampled: predicted from the model"


def result_schema(extras: Iterable[str] = ()) -> pl.Schema:
    """The columns that follow the keys: the standard ones, `extras` in their order, then `note`."""
    more = {name: pl.Int64() if name in COUNTS else pl.Float64() for name in extras}
    return pl.Schema({**RESULT, **more, "note": pl.String()})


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
