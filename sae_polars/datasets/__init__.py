"""Public data for examples and tests."""

from sae_polars.datasets._tables import nhanes_obesity, path, schools, schools_sample

__all__ = ["nhanes_obesity", "path", "schools", "schools_sample"]
