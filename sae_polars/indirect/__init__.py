"""Estimators that borrow strength without a variance model."""

from sae_polars.area.smoothing import smooth_variance

__all__ = ["smooth_variance"]
