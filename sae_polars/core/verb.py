"""One definition, four ways in: `sae.x`, `df.sae.x`, `sae.fit.x` and `df.sae.fit.x`.

A definition checks its arguments against the schema and returns a `Plan`; it reads no data.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np
import polars as pl

from sae_polars.core.arguments import as_frame
from sae_polars.core.deferral import collect, defer
from sae_polars.core.errors import holding_warnings, warn
from sae_polars.core.fit import Fit
from sae_polars.core.types import Frame

P = ParamSpec("P")
R = TypeVar("R", bound=Fit | pl.DataFrame, covariant=True)
F = TypeVar("F", bound=Fit)

VERBS: dict[str, Callable[..., Any]] = {}
"""Every verb by name, in its `sae.x` form."""


@dataclass(frozen=True)
class Plan(Generic[R]):
    """What a call will do. `run` reads the data, and gives a `Fit` or a frame of this `schema`.

    `output` replaces `run` for the frame forms, where the result is too long to pass through Python.
    """

    schema: pl.Schema
    run: Callable[[], R]
    output: Callable[[], Frame] | None = None


class Verb(Protocol[P, R]):
    """A function that gives a DataFrame for a DataFrame, and a LazyFrame for a LazyFrame."""

    __name__: str

    @property
    def __wrapped__(self) -> Callable[Concatenate[Frame, P], Plan[R]]: ...
    @overload
    def __call__(self, frame: pl.DataFrame, /, *args: P.args, **options: P.kwargs) -> pl.DataFrame: ...
    @overload
    def __call__(self, frame: pl.LazyFrame, /, *args: P.args, **options: P.kwargs) -> pl.LazyFrame: ...


def verb(define: Callable[Concatenate[Frame, P], Plan[R]]) -> Verb[P, R]:
    """Register a definition and return its frame form."""

    def call(frame: Frame, /, *args: P.args, **options: P.kwargs) -> Frame:
        plan = define(as_frame("The first argument", frame), *args, **options)
        lazy = isinstance(frame, pl.LazyFrame)
        if plan.output is not None:
            return plan.output().lazy() if lazy else collect(plan.output())

        def estimates() -> pl.DataFrame:
            result = plan.run()
            return result.estimates if isinstance(result, Fit) else cast(pl.DataFrame, result)

        return defer(estimates, plan.schema) if lazy else estimates()

    VERBS[define.__name__] = _dressed(call, define, "sae_polars", Frame)
    return cast(Verb[P, R], call)


def fitter(frame_form: Verb[P, F]) -> Callable[Concatenate[Frame, P], F]:
    """The form of a verb that reads the data at once and returns the `Fit`."""
    define, signature = frame_form.__wrapped__, inspect.signature(cast(Callable[..., Any], frame_form))

    def call(frame: Frame, /, *args: P.args, **options: P.kwargs) -> F:
        try:
            with holding_warnings() as held:
                fit = define(as_frame("The first argument", frame), *args, **options).run()
        finally:
            for message, category in held:
                warn(message, category)
        given = signature.bind(frame, *args, **options)
        given.apply_defaults()
        described = {
            name: text for name, value in given.arguments.items() if (text := _described(value)) is not None
        }
        return replace(fit, warnings=tuple(message for message, _ in held), options=described)

    _dressed(call, define, "sae_polars.fit", fit_type(frame_form))
    return call


def fit_type(frame_form: Any) -> type[Fit] | None:
    """The class of `Fit` that a verb's definition is annotated to plan, or None if it fits nothing."""
    (result,) = frame_form.__wrapped__.__annotations__["return"].__args__
    return result if issubclass(result, Fit) else None


def _described(value: object) -> str | float | bool | None:
    """An option for `Fit.options`, or None for tables, executors and functions."""
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple) and value:
        items = [_described(item) for item in value]
        return None if None in items else ", ".join(map(str, items))
    if isinstance(value, pl.Expr | np.generic):
        return value.item() if isinstance(value, np.generic) else str(value)
    return repr(value) if is_dataclass(value) and len(repr(value)) <= 500 else None


def _dressed(call: Callable[..., Any], define: Callable[..., Any], module: str, returns: object) -> Any:
    """Give a form the definition's name, docstring and options, and the module that users find it in."""
    form: Any = functools.update_wrapper(call, define)
    form.__module__ = module
    form.__signature__ = inspect.signature(define).replace(return_annotation=returns)
    return form
