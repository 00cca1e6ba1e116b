"""The verbs that fit something, in the form that returns a `Fit`."""

from typing import Any

from sae_polars.core.verb import VERBS, fit_type, fitter

_FITTERS: dict[str, Any] = {name: fitter(form) for name, form in VERBS.items() if fit_type(form)}  # type: ignore[arg-type]
globals().update(_FITTERS)
__all__ = list(_FITTERS)
