"""Empirical and hierarchical Bayes."""

from sae_polars.bayes.dirichlet import hb_dirichlet
from sae_polars.bayes.empirical import beta_binomial, logit_normal, poisson_gamma
from sae_polars.bayes.fay_herriot import hb_fay_herriot
from sae_polars.bayes.nested_error import hb_nested_error
from sae_polars.bayes.posterior import BayesFit
from sae_polars.bayes.priors import BetaPrior, DirichletPrior, HalfCauchyPrior, InverseGammaPrior
from sae_polars.bayes.proportions import hb_beta_binomial
from sae_polars.bayes.unmatched import hb_unmatched

__all__ = [
    "BayesFit",
    "BetaPrior",
    "DirichletPrior",
    "HalfCauchyPrior",
    "InverseGammaPrior",
    "beta_binomial",
    "hb_beta_binomial",
    "hb_dirichlet",
    "hb_fay_herriot",
    "hb_nested_error",
    "hb_unmatched",
    "logit_normal",
    "poisson_gamma",
]
