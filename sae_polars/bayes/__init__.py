"""Empirical and hierarchical Bayes."""

from sae_polars.bayes.fay_herriot import hb_fay_herriot
from sae_polars.bayes.posterior import BayesFit
from sae_polars.bayes.priors import BetaPrior, DirichletPrior, HalfCauchyPrior, InverseGammaPrior

__all__ = [
    "BayesFit",
    "BetaPrior",
    "DirichletPrior",
    "HalfCauchyPrior",
    "InverseGammaPrior",
    "hb_fay_herriot",
]
