"""Unit-level models."""

from sae_polars.unit.linear_mixed import linear_mixed
from sae_polars.unit.nested_error import nested_error
from sae_polars.unit.population_means import population_means
from sae_polars.unit.random_effects import RandomEffect

__all__ = ["RandomEffect", "linear_mixed", "nested_error", "population_means"]
