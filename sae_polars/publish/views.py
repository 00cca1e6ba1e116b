"""What the publishing tools read of a `Fit`, whatever its verb."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from sae_polars.core.errors import ArgumentError
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part
from sae_polars.core.types import Ints
from sae_polars.publish.regions import LONG, long_keys
from sae_polars.survey.calibration.fit import CalibrationFit
from sae_polars.unit.poverty.territory import GEOGRAPHY


def has_estimates(fit: Fit) -> bool:
    """False for a fit that gives weights. Their frame may be too long to collect, and is left alone."""
    return not isinstance(fit, CalibrationFit)


def estimates_of(fit: Fit, purpose: str) -> pl.DataFrame:
    """The fit's estimates for its own domains, or an error that says why `purpose` does not apply."""
    if not has_estimates(fit):
        raise ArgumentError(
            f"{purpose} needs estimates by area, and a {fit.verb} fit has none. "
            "See fit.tables and fit.report()."
        )
    return own_domains(fit, fit.estimates)


def is_stacked(fit: Fit) -> bool:
    """Whether the estimates hold further geographies beside the domains."""
    own = (*fit.domain, *fit.over)
    return (
        fit.verb in ("ebp", "logistic_mixed") and GEOGRAPHY in fit.estimates.columns and GEOGRAPHY not in own
    )


def own_domains(fit: Fit, table: pl.DataFrame) -> pl.DataFrame:
    """The fit's estimates, or a table made from them, without the rows of further geographies."""
    return table.filter(pl.col(GEOGRAPHY) == fit.options["domain"]) if is_stacked(fit) else table


def parts_of(fit: Fit) -> Iterator[tuple[Part, Ints]]:
    """Each group's fit, and for each of its rows the place in `estimates_of`; -1 in a further geography."""
    place = np.arange(fit.estimates.height)
    if is_stacked(fit):
        own = (fit.estimates[GEOGRAPHY] == fit.options["domain"]).to_numpy()
        place = np.where(own, np.cumsum(own) - 1, -1)
    return zip(fit._parts, [place[rows] for rows in fit._groups.rows] if fit.over else [place], strict=True)


def periods_of(fit: Fit) -> tuple[str, ...]:
    """The time column of a panel model, whose periods are never added up or pooled."""
    return tuple(name for name in fit.domain if name not in LONG)[-1:] if fit.verb == "rao_yu" else ()


def quantities_of(fit: Fit) -> tuple[str, ...]:
    """The columns of the estimates that tell apart one set of areas from another."""
    return (*fit.over, *long_keys(fit.estimates.schema, fit.over), *periods_of(fit))


def areas_of(fit: Fit) -> tuple[str, ...]:
    """The columns that name an area within such a set."""
    taken = quantities_of(fit)
    if is_stacked(fit):
        row = own_domains(fit, fit.estimates).row(0, named=True)
        taken += tuple(name for name in fit.domain if row[name] is None)
    return tuple(name for name in fit.domain if name not in taken)


def labels_of(keys: pl.DataFrame) -> pl.Series:
    """Each row's keys as one text."""
    return keys.select(pl.concat_str(pl.all(), separator=", ").fill_null("")).to_series()
