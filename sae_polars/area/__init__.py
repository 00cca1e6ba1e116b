"""Area-level models: one row an area, with a direct estimate and its variance."""

from sae_polars.area.factor_composite import factor_composite
from sae_polars.area.fay_herriot import fay_herriot
from sae_polars.area.smoothing import smooth_variance

__all__ = ["factor_composite", "fay_herriot", "smooth_variance"]
