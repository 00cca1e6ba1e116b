"""What the publishing tools read of a `Fit`, whatever its verb."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from sae_polars.core.errors import ArgumentError
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part
from sae_polars.core.results import RESULT
from sae_polars.core.types import Ints
from sae_polars.publish.regions import LONG, long_keys


def has_estimates(fit: Fit) -> bool:
    """False for a fit that gives weights. Their frame may be too long to collect, and is left alone."""
    return bool(fit.domain) or set(RESULT) <= set(fit._estimates.collect_schema())


def estimates_of(fit: Fit, purpose: str) -> pl.DataFrame:
    """The fit's estimates by area, or an error that says why `purpose` does not apply."""
    if not has_estimates(fit):
        raise ArgumentError(
            f"{purpose} needs estimates by area, and a {fit.verb} fit has none. "
            "See fit.tables and fit.report()."
        )
    return fit.estimates


def parts_of(fit: Fit) -> Iterator[tuple[Part, Ints]]:
    """Each group's fit, with the numbers of its rows in `fit.estimates`."""
    if not fit.over:
        return iter([(fit._parts[0], np.arange(fit.estimates.height))])
    return zip(fit._parts, fit._groups.rows, strict=True)


def periods_of(fit: Fit) -> tuple[str, ...]:
    """The time column of a panel model, whose periods are never added up or pooled."""
    return tuple(name for name in fit.domain if name not in LONG)[-1:] if fit.verb == "rao_yu" else ()


def quantities_of(fit: Fit) -> tuple[str, ...]:
    """The columns of `fit.estimates` that tell apart one set of areas from another."""
    if not has_estimates(fit):
        return fit.over
    return (*fit.over, *long_keys(fit.estimates.schema, fit.over), *periods_of(fit))


def areas_of(fit: Fit) -> tuple[str, ...]:
    """The columns that name an area within such a set."""
    taken = quantities_of(fit)
    return tuple(name for name in fit.domain if name not in taken)


def labels_of(keys: pl.DataFrame) -> pl.Series:
    """Each row's keys as one text."""
    return keys.select(pl.concat_str(pl.all(), separator=", ").fill_null("")).to_series()


def options_of(fit: Fit) -> Mapping[str, object]:
    """The plain options of the call that made the fit."""
    return getattr(fit, "options", {})
