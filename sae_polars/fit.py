"""The verbs that fit something, in the form that reads the data at once and returns a `Fit`."""

import typing as _typing

if _typing.TYPE_CHECKING:
    import sae_polars as _sae
    from sae_polars.core.verb import fitter as _fitter

    beta_binomial = _fitter(_sae.beta_binomial)
    calibrate = _fitter(_sae.calibrate)
    composite = _fitter(_sae.composite)
    ebp = _fitter(_sae.ebp)
    factor_composite = _fitter(_sae.factor_composite)
    fay_herriot = _fitter(_sae.fay_herriot)
    greg = _fitter(_sae.greg)
    hb_beta_binomial = _fitter(_sae.hb_beta_binomial)
    hb_dirichlet = _fitter(_sae.hb_dirichlet)
    hb_fay_herriot = _fitter(_sae.hb_fay_herriot)
    hb_nested_error = _fitter(_sae.hb_nested_error)
    hb_unmatched = _fitter(_sae.hb_unmatched)
    james_stein = _fitter(_sae.james_stein)
    linear_mixed = _fitter(_sae.linear_mixed)
    logistic_mixed = _fitter(_sae.logistic_mixed)
    logit_normal = _fitter(_sae.logit_normal)
    multivariate_fay_herriot = _fitter(_sae.multivariate_fay_herriot)
    nested_error = _fitter(_sae.nested_error)
    poisson_gamma = _fitter(_sae.poisson_gamma)
    poststratify = _fitter(_sae.poststratify)
    rake = _fitter(_sae.rake)
    rao_yu = _fitter(_sae.rao_yu)
    smooth_variance = _fitter(_sae.smooth_variance)
    spatial_fay_herriot = _fitter(_sae.spatial_fay_herriot)
    spree = _fitter(_sae.spree)
    synthetic = _fitter(_sae.synthetic)
else:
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
