"""The survey's numbers in an area table, as a model that may transform them needs them."""

import numpy as np

from sae_polars.area.transforms import Transform
from sae_polars.core.area_table import Areas, Degenerate
from sae_polars.core.results import Notes
from sae_polars.core.types import Floats, Mask


def usable(areas: Areas, degenerate: Degenerate, transform: Transform | None) -> tuple[Mask, Notes]:
    """Which areas have a direct estimate that the model can use, and the notes of the others."""
    counts = "n" in areas.values
    sampled, notes = areas.direct(degenerate, variance="n" if counts else "variance")
    if transform:
        transform.check(areas, sampled, ends=counts)
    return sampled, notes


def observed(
    areas: Areas, sampled: Mask, degenerate: Degenerate, transform: Transform | None
) -> tuple[Floats, Floats]:
    """The direct estimates and their variances on the model's scale."""
    y, psi = areas.values["y"], direct_variance(areas)
    if degenerate == "exact":
        psi = np.where(sampled & ~areas.direct("unsampled")[0], 0.0, psi)
    if transform:
        y, psi = transform.forward(y, psi)
    return y, 0.25 / np.where(sampled, areas.values["n"], 1.0) if "n" in areas.values else psi


def direct_variance(areas: Areas) -> Floats:
    """The given variance, or the binomial one that an effective sample size stands for."""
    if "n" not in areas.values:
        return areas.values["variance"]
    y, n = areas.values["y"], areas.values["n"]
    return y * (1 - y) / np.where(n > 0, n, np.nan)
