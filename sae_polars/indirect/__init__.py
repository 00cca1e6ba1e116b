"""Estimators that borrow strength without a variance model."""

from sae_polars.indirect.composite import composite
from sae_polars.indirect.greg import greg
from sae_polars.indirect.james_stein import james_stein
from sae_polars.indirect.spree import spree
from sae_polars.indirect.synthetic import synthetic

__all__ = ["composite", "greg", "james_stein", "spree", "synthetic"]
