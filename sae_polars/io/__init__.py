"""Reading the files that offices are given."""

from sae_polars.io.scanning import scan

__all__ = ["scan"]
