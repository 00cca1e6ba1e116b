"""The verbs that fit something, in the form that reads the data at once and returns a `Fit`.

Each is made at its first use; `fit.pyi` declares them for type checkers.
"""

from sae_polars import _catalogue


def _fitting_verb(name: str) -> object:
    from sae_polars.core.verb import fit_type

    verb = _catalogue.verb_named(name)
    return verb if verb and fit_type(verb) else None


def __getattr__(name: str) -> object:
    if name == "__all__":
        return __dir__()
    if name not in _catalogue.HOMES or not (verb := _fitting_verb(name)):
        raise AttributeError(f"sae_polars.fit has no verb {name!r}.")
    from sae_polars.core.verb import fitter

    return globals().setdefault(name, fitter(verb))


def __dir__() -> list[str]:
    return sorted(filter(_fitting_verb, _catalogue.HOMES))
