"""Survey designs and direct estimates."""

from sae_polars.survey.design import Design

__all__ = ["Design"]
