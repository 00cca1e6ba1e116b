"""Where each public name lives. A layer is imported at the first use of one of its names."""

import importlib
from functools import partial
from typing import Any

from sae_polars.core.publishing import IMPLEMENTATIONS

_LAYERS = {
    "core.fit": "Fit",
    "io": "scan",
    "survey": "Design direct replicate_weights",
    "survey.calibration": "calibrate poststratify rake",
    "indirect": "composite greg james_stein spree synthetic",
    "area": "factor_composite fay_herriot smooth_variance",
    "area.correlated": "multivariate_fay_herriot rao_yu spatial_fay_herriot",
    "unit": "RandomEffect linear_mixed nested_error population_means",
    "unit.poverty": "ebp logistic_mixed",
    "bayes": """BayesFit BetaPrior DirichletPrior HalfCauchyPrior InverseGammaPrior
        beta_binomial logit_normal poisson_gamma
        hb_beta_binomial hb_dirichlet hb_fay_herriot hb_nested_error hb_unmatched""",
    "publish": """Diagnostics Plots SamplingPlan Simulation
        aggregate benchmark compare_covariates compare_fits evaluate flag_quality simulate write_excel""",
}
HOMES = {name: f"sae_polars.{layer}" for layer, names in _LAYERS.items() for name in names.split()}


def load(name: str) -> Any:
    """The public object of this name."""
    return getattr(importlib.import_module(HOMES[name]), name)


def verb_named(name: str) -> Any:
    """The verb of this name, or None."""
    from sae_polars.core.verb import VERBS

    found = load(name) if name in HOMES else None
    return found if name in VERBS else None


def verb_names() -> list[str]:
    """Every verb. This imports every layer."""
    return sorted(filter(verb_named, HOMES))


def _publish(method: str, *args: Any, **options: Any) -> Any:
    # Importing the publish layer replaces these stand-ins with its own functions.
    importlib.import_module("sae_polars.publish")
    return IMPLEMENTATIONS[method](*args, **options)


IMPLEMENTATIONS.update(
    {name: partial(_publish, name) for name in ("diagnostics", "plot", "report", "write_excel")}
)
