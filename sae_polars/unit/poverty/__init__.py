"""Poverty mapping: predictions for every unit of a census."""

from sae_polars.unit.poverty.ebp import ebp
from sae_polars.unit.poverty.logistic_mixed import logistic_mixed

__all__ = ["ebp", "logistic_mixed"]
