"""Area-level models whose effects are correlated over space, time or outcomes."""

from sae_polars.area.correlated.multivariate import multivariate_fay_herriot
from sae_polars.area.correlated.spatial import spatial_fay_herriot
from sae_polars.area.correlated.temporal import rao_yu

__all__ = ["multivariate_fay_herriot", "rao_yu", "spatial_fay_herriot"]
