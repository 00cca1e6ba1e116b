"""Estimators that borrow strength without a variance model."""

from sae_polars.area.smoothing import smooth_variance
from sae_polars.indirect.james_stein import james_stein
from sae_polars.indirect.spree import spree

__all__ = ["james_stein", "smooth_variance", "spree"]
