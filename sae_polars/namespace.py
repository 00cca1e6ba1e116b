"""`.sae` on Polars DataFrames and LazyFrames."""

from collections.abc import Callable
from types import MethodType
from typing import Any

import polars as pl

from sae_polars import fit
from sae_polars.core.types import Frame
from sae_polars.core.verb import VERBS


class _Bound:
    """Functions whose first argument is a frame, as methods of that frame."""

    def __init__(self, frame: Frame, functions: dict[str, Callable[..., Any]], path: str) -> None:
        self._frame, self._functions, self._path = frame, functions, path

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or name not in self._functions:
            raise AttributeError(f"{self._path} has no verb {name!r}. It has: {', '.join(dir(self))}.")
        return MethodType(self._functions[name], self._frame)

    def __dir__(self) -> list[str]:
        return sorted(self._functions)


@pl.api.register_dataframe_namespace("sae")
@pl.api.register_lazyframe_namespace("sae")
class _Namespace(_Bound):
    """Every verb of sae_polars as a method. `.fit` holds the forms that return a `Fit`."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame, VERBS, ".sae")

    @property
    def fit(self) -> _Bound:
        return _Bound(self._frame, _FITTERS, ".sae.fit")

    def __dir__(self) -> list[str]:
        return sorted([*VERBS, "fit"])


_FITTERS = {name: getattr(fit, name) for name in fit.__all__}
