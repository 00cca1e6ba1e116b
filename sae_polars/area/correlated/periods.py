"""The periods of a panel, and the correlation of sampling errors between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.area.correlated.effects import decay
from sae_polars.core import rules
from sae_polars.core.area_table import Areas
from sae_polars.core.arguments import number, require, schema_of
from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Floats, Frame, Ints, Mask

COVARIANCE = "covariance"
_MOST_STEPS_APART = 30
_DATE_CODE = r"^(19|20)\d\d([1-4]|(0[1-9]|1[0-2])([0-3]\d)?)(\.0)?$"
_MICROSECONDS_A_DAY = 86_400e6


def check_time(name: str, dtype: pl.DataType) -> None:
    if not (dtype.is_numeric() or isinstance(dtype, pl.Date | pl.Datetime | pl.Enum)):
        raise ArgumentError(
            f"Column {name!r} (time=) is {dtype}, which does not tell how far apart periods are. Cast it to "
            "a number, a Date, or an Enum that lists all periods in order."
        )


@dataclass(frozen=True)
class Calendar:
    """Time as steps since the first sampled period. A step is the shortest gap between sampled periods.

    Dates count in days, or in months if all fall on one `day` of the month (0 for its last). The `labels`
    of an Enum are one apart.
    """

    dated: bool
    day: int | None
    labels: tuple[str, ...] | None
    origin: float = 0.0
    step: float = 1.0

    @classmethod
    def learn(cls, time: pl.Series, least: int) -> "Calendar":
        """From the periods that have estimates, of which the model needs at `least` so many."""
        periods, day, dtype = time.unique().sort(), None, time.dtype
        if len(periods) < least:
            raise DataError(
                f"Column {time.name!r} (time=) has estimates in {counted(len(periods), 'period')} "
                f"({listing(periods)}). time_effects='ar1' needs 3, the others 2; for one, use fay_herriot."
            )
        if dtype.is_temporal():
            if (periods.dt.day() == periods.dt.month_end().dt.day()).all():
                day = 0
            elif periods.dt.day().n_unique() == 1:
                day = periods.dt.day()[0]
        labels = tuple(dtype.categories) if isinstance(dtype, pl.Enum) else None
        values = cls(dtype.is_temporal(), day, labels).numbers(periods)
        gaps = np.diff(values)
        if not np.median(gaps) <= _MOST_STEPS_APART * gaps.min() or gaps.min() <= 0:
            raise DataError(
                f"Periods {listing(periods.slice(int(gaps.argmin()), 2))} of {time.name!r} are far "
                "closer than the others. Give each wave of the survey one value of time."
            )
        if dtype.is_numeric() and gaps.max() > gaps.min() and _spans_coded_years(periods):
            warn(
                f"Column {time.name!r} (time=) looks like dates written as numbers ({listing(periods)}), "
                "which puts a long gap at each new year. If so, give a Date or a count of periods instead."
            )
        return cls(dtype.is_temporal(), day, labels, float(values[0]), float(gaps.min()))

    def times(self, time: pl.Series) -> Floats:
        return np.round((self.numbers(time) - self.origin) / self.step, 9)

    def numbers(self, time: pl.Series) -> Floats:
        if self.labels is not None:
            values = floats(time.cast(pl.String).cast(pl.Enum(self.labels), strict=False).to_physical())
        elif not (time.dtype.is_temporal() if self.dated else time.dtype.is_numeric()):
            values = np.full(len(time), np.nan)
        elif not self.dated:
            values = floats(time)
        else:
            clock = time.cast(pl.Datetime("us")) if time.dtype == pl.Date else time.dt.replace_time_zone(None)
            values = floats(clock.dt.epoch("us")) / _MICROSECONDS_A_DAY
            if self.day is not None:
                late = floats(clock.dt.day()) - (self.day or floats(clock.dt.month_end().dt.day()))
                values = 12 * floats(clock.dt.year()) + floats(clock.dt.month()) + (late + values % 1) / 31
        if not np.isfinite(values).all():
            raise DataError(
                f"Column {time.name!r} (time=) has periods that cannot be placed among the fitted ones: "
                f"{listing(time.filter(~np.isfinite(values)).unique().sort())}. Use finite values, "
                "of the type that was fitted."
            )
        return values


def _spans_coded_years(periods: pl.Series) -> bool:
    """Whether numbers read as a year and then a quarter, month or day, in several years."""
    text = periods.cast(pl.String)
    return bool(text.str.contains(_DATE_CODE).all()) and text.str.head(4).n_unique() > 1


def check_autocorrelation(value: float | Sequence[float]) -> float | tuple[float, ...]:
    if isinstance(value, Real):
        return number("autocorrelation", value, -1, 1)
    if not isinstance(value, list | tuple | np.ndarray) or not len(value):
        raise ArgumentError(
            "autocorrelation= takes a number, or a list of correlations at the lags 1, 2 and so on."
        )
    return tuple(number("autocorrelation", item, -1, 1) for item in value)


def check_covariance(covariance: Frame, domain: Sequence[str]) -> None:
    schema = schema_of(covariance, COVARIANCE)
    require(schema, [*domain, "from", "to"], COVARIANCE, "the covariance table")
    term(COVARIANCE, schema, COVARIANCE, table="the covariance table")


@dataclass(frozen=True, eq=False)
class ByLag:
    """One correlation for each lag in all areas: a power of one number, or a list that ends in zeros."""

    values: float | tuple[float, ...]

    def correlation(self, areas: Ints, times: Floats) -> Floats:
        lag = np.abs(times[:, None] - times)
        if isinstance(self.values, tuple):
            found = np.interp(lag, np.arange(len(self.values) + 2), [1.0, *self.values, 0.0])
        else:
            found = decay(self.values, lag)
        return np.tile(found, (len(areas), 1, 1))


@dataclass(frozen=True, eq=False)
class ByPair:
    """The correlation between the times `start` and `end` of one `area`; zero for pairs not listed.

    The table can say nothing of the times after `latest`, the last that was sampled.
    """

    area: Ints
    start: Floats
    end: Floats
    values: Floats
    latest: float

    @classmethod
    def read(cls, table: pl.DataFrame, areas: Areas, sampled: Mask, places: Floats) -> "ByPair":
        """From the rows of `covariance=`. Pairs that lack an estimate say nothing, and are skipped."""
        domain, ends = areas.layout.domain[:-1], ("from", "to")
        named = table.select(*domain, *ends)
        rules.enforce(table, [rules.present(*item) for item in named.schema.items()], table=COVARIANCE)
        one, other = (
            match_keys(table.select(*domain, end), areas.keys, COVARIANCE, "the frame") for end in ends
        )

        def refuse(broken: Mask, problem: str, remedy: str) -> None:
            if broken.any():
                where = f"{', '.join(named.columns)} {rules.key_listing(named.filter(broken))}"
                raise DataError(
                    f"covariance= {problem} in {counted(int(broken.sum()), 'row')} ({where}). {remedy}"
                )

        refuse((one < 0) | (other < 0), "names an area or period that the frame lacks", "Remove those rows.")
        refuse(
            one == other, "pairs a period with itself", "Variances belong in variance=; remove those rows."
        )
        used, variance = sampled[one] & sampled[other], areas.values["variance"]
        rules.enforce(
            table.filter(used), [rules.complete(Term(COVARIANCE, COVARIANCE, ()))], domain, COVARIANCE
        )
        values = np.where(used, floats(table.get_column(COVARIANCE)), 0.0)
        pair = np.minimum(one, other) * len(areas) + np.maximum(one, other)
        _, once, index = np.unique(pair, return_index=True, return_inverse=True)
        refuse(
            ~np.isclose(values, values[once][index], 1e-9, 0), "differs for the same pair", "Keep one value."
        )
        spread = np.where(used, np.sqrt(np.abs(variance[one] * variance[other])), 1.0)
        refuse(
            (np.abs(values) >= spread) & (values != 0),
            "implies a correlation of 1 or more",
            "Check it against variance=.",
        )
        once = once[values[once] != 0]
        one, other = one[once], other[once]
        area, latest = places[one, 0].astype(np.int64), float(places[sampled, 1].max())
        return cls(area, places[one, 1], places[other, 1], values[once] / spread[once], latest)

    def correlation(self, areas: Ints, times: Floats) -> Floats:
        found = np.tile(np.eye(len(times)), (len(areas), 1, 1))
        block = np.searchsorted(areas, self.area)
        start, end = np.searchsorted(times, self.start), np.searchsorted(times, self.end)
        found[block, start, end] = found[block, end, start] = self.values
        return found


def singular(correlation: Floats, observed: Mask) -> Mask:
    """The areas whose correlation matrix is not positive definite on their `observed` periods."""
    found = np.empty(len(correlation))
    kernels.blocks.invert(
        -1e-8 * np.eye(observed.shape[1]), correlation, observed, np.empty(correlation.shape), found
    )
    return np.isnan(found)
