"""Survey designs and direct estimates."""

from sae_polars.survey.design import Design
from sae_polars.survey.direct import direct
from sae_polars.survey.replication import replicate_weights

__all__ = ["Design", "direct", "replicate_weights"]
