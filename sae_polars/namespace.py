"""`.sae` on Polars DataFrames and LazyFrames."""

from collections.abc import Callable
from types import MethodType
from typing import Any

import polars as pl

from sae_polars import fit
from sae_polars._catalogue import verb_named, verb_names


class _Methods:
    """Functions whose first argument is a frame, as methods of that frame."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def _bound(self, function: Callable[..., Any] | None, name: str, path: str) -> Callable[..., Any]:
        if function is None:
            known = "" if name.startswith("_") else f" It has: {', '.join(dir(self))}."
            raise AttributeError(f"{path} has no verb {name!r}.{known}")
        return MethodType(function, self._frame)


class _Fits(_Methods):
    """The verbs that fit something, in the form that returns a `Fit`."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if not hasattr(fit, name) and verb_named(name):
            raise AttributeError(f"{name} fits nothing, so it has no .sae.fit form. Call .sae.{name}(...).")
        return self._bound(None if name.startswith("_") else getattr(fit, name, None), name, ".sae.fit")

    def __dir__(self) -> list[str]:
        return dir(fit)


@pl.api.register_dataframe_namespace("sae")
@pl.api.register_lazyframe_namespace("sae")
class _Verbs(_Methods):
    """Every verb of sae_polars as a method. `.fit` holds the forms that return a `Fit`."""

    @property
    def fit(self) -> _Fits:
        return _Fits(self._frame)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return self._bound(verb_named(name), name, ".sae")

    def __dir__(self) -> list[str]:
        return [*verb_names(), "fit"]
