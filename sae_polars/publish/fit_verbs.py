"""Verbs that take a `Fit` in place of their frame, and then know its keys."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, cast, overload

import polars as pl

from sae_polars.core.arguments import unused
from sae_polars.core.errors import ArgumentError
from sae_polars.core.fit import Fit
from sae_polars.core.types import Column, Frame, Names
from sae_polars.core.verb import Plan, Verb
from sae_polars.publish.regions import Geography, Statistic
from sae_polars.publish.views import areas_of, estimates_of, periods_of

P = ParamSpec("P")


class FitVerb(Verb[P, pl.DataFrame], Protocol[P]):
    """A verb that also takes a `Fit` in place of its frame."""

    @overload
    def __call__(self, frame: pl.DataFrame | Fit, /, *args: P.args, **options: P.kwargs) -> pl.DataFrame: ...
    @overload
    def __call__(self, frame: pl.LazyFrame, /, *args: P.args, **options: P.kwargs) -> pl.LazyFrame: ...


def also_for_fits(frame_form: Verb[P, pl.DataFrame]) -> FitVerb[P]:
    """Let the frame form of a verb pass a fit on to its definition."""
    define: Callable[..., Plan[pl.DataFrame]] = frame_form.__wrapped__

    def call(frame: Any, /, *args: P.args, **options: P.kwargs) -> Any:
        if isinstance(frame, Fit):
            return define(frame, *args, **options).run()
        return frame_form(frame, *args, **options)

    return cast(FitVerb[P], functools.update_wrapper(call, frame_form))


def bind_areas(
    source: Frame | Fit,
    columns: tuple[Column, Column],
    statistic: Statistic,
    *,
    domain: Names | None,
    over: Names | None,
    within: Names | None,
    size: Column | None,
    population: Frame | None,
) -> tuple[Frame, Geography]:
    """The estimates that are to be added up, and their geography. `columns` are `y` and `variance`."""
    if isinstance(source, Fit):
        unused("with a fit, which knows its keys", domain=domain, over=over)
        if not own_columns(*columns):
            raise ArgumentError("A fit adds up its own estimates. For other columns, pass fit.estimates.")
        if source.options.get("statistic") == "total" and (size is not None or statistic != "total"):
            raise ArgumentError("This fit estimates totals. Add them up with statistic='total' and no size=.")
        table, periods = estimates_of(source, "Adding up"), periods_of(source)
        asked = [within] if isinstance(within, str) else list(within or ())
        domain, over = areas_of(source), [*source.over, *periods]
        source, within = table, [name for name in asked if name not in periods]
    geography = Geography.bind(
        source, domain=domain, over=over, within=within, size=size, population=population
    )
    geography.require_size(statistic)
    return source, geography


def own_columns(y: object, variance: object) -> bool:
    """Whether they are a result's own, which its other columns describe."""
    return isinstance(y, str) and isinstance(variance, str) and (y, variance) == ("estimate", "mse")
