"""The verb `flag_quality`."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import choice, number, require, schema_of, whole_number
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError
from sae_polars.core.results import RESULT, note_series
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Frame
from sae_polars.core.verb import Plan, verb
from sae_polars.publish.regions import joined_notes

THRESHOLDS = (0.166, 0.333)
SUPPRESSED = "suppressed"
NO_CV = "no usable CV"
REVEALING = (*RESULT, "direct", "direct_mse", "synthetic", "unadjusted", "unadjusted_mse", "adjustment")
"""The result columns that hold an estimate, or from which one could be worked out."""

_LABELS = {1: ("reliable", "unreliable"), 2: ("reliable", "use with caution", "unreliable")}


@verb
def flag_quality(
    frame: Frame,
    /,
    cv: Column = "cv",
    *,
    thresholds: Sequence[float] = THRESHOLDS,
    labels: Sequence[str] | None = None,
    least_n: int | None = None,
    suppress: bool = False,
) -> Plan[pl.DataFrame]:
    """Grade each estimate by its coefficient of variation, and withhold the worst if asked.

    A CV that is null or zero gets the worst grade: a variance of zero usually means that everyone sampled
    gave the same answer, not that the estimate is exact.

    Parameters
    ----------
    cv
        The measure to grade, as a fraction. For proportions near zero, an expression such as `pl.col("se")`
        with thresholds of its own may serve better.
    thresholds
        The greatest CV of each grade but the last, in rising order.
    labels
        The names of the grades, best first: one more than `thresholds`. By default "reliable",
        "use with caution" and "unreliable".
    least_n
        An area whose sample, in column `n`, is smaller than this gets the worst grade.
    suppress
        In rows of the worst grade, make null the estimate, its error and interval, and the result columns
        that would reveal it (`direct`, `synthetic`, `unadjusted` and the like). Other columns stay.

    Returns
    -------
    The input's rows with `quality`, an Enum of the labels, and the reason in `note` where it is not the CV.
    """
    schema = schema_of(frame)
    measure = term(cv, schema, "cv")
    limits, names = bands(thresholds, labels)
    choice("suppress", suppress, (False, True))
    if least_n is not None:
        whole_number("least_n", least_n)
        require(schema, ["n"], "least_n")
        term("n", schema, "least_n")
    if suppress:
        require(schema, ["estimate"], "suppress")
    if "quality" in schema and not isinstance(schema["quality"], pl.Enum):
        raise ArgumentError("Column 'quality' would be overwritten by the result. Rename it first.")
    written = pl.Schema({**schema, "quality": pl.Enum(names), "note": pl.String()})
    return Plan(written, partial(_flagged, frame, measure, limits, names, least_n, suppress))


def bands(thresholds: Sequence[float], labels: Sequence[str] | None) -> tuple[list[float], list[str]]:
    """The checked thresholds, and the label of each band."""
    if not isinstance(thresholds, list | tuple) or not thresholds:
        raise ArgumentError(f"thresholds={thresholds!r} must be a list of CVs, such as [0.15, 0.3].")
    limits = [number("thresholds", value, 0) for value in thresholds]
    if any(low >= high for low, high in pairwise(limits)):
        raise ArgumentError(f"thresholds={thresholds!r} must rise.")
    names = list(_LABELS.get(len(limits), ()) if labels is None else labels)
    if (
        isinstance(labels, str)
        or not all(isinstance(name, str) for name in names)
        or not len(set(names)) == len(names) == len(limits) + 1
    ):
        raise ArgumentError(f"labels= needs {len(limits) + 1} different texts, one more than thresholds=.")
    return limits, names


def _flagged(
    frame: Frame, measure: Term, limits: list[float], names: list[str], least_n: int | None, suppress: bool
) -> pl.DataFrame:
    table = collect(frame)
    if table.is_empty():
        raise DataError("The frame has no rows, so there is nothing to flag.")
    negative = rules.Rule((measure.expr < 0).fill_null(False), measure.name, "negative", "Correct it.")
    rules.enforce(table, [negative])
    if measure.name == "cv" and limits[0] > 1:
        raise DataError(f"cv is a fraction, but the thresholds start at {limits[0]:g}. Write 20% as 0.2.")
    values = floats(measure.read(table))
    notes = {NO_CV: ~(values > 0)}
    if least_n is not None:
        notes[f"fewer than {least_n} in the sample"] = ~(floats(table["n"]) >= least_n)
    band = np.where(np.any(list(notes.values()), axis=0), len(limits), np.searchsorted(limits, values))
    worst = band == len(limits)
    if suppress:
        notes[SUPPRESSED] = worst
        hidden = [name for name in REVEALING if name in table.columns]
        table = table.with_columns(pl.when(pl.Series(~worst)).then(name).alias(name) for name in hidden)
    quality = pl.Series("quality", names, pl.Enum(names)).gather(band)
    return table.with_columns(quality, joined_notes(table, note_series(notes, table.height)))
