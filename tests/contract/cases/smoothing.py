import numpy as np
import polars as pl

from tests.contract.case import Case
from tests.samples import areas, unsample

_rng = np.random.default_rng(5)
_clusters = np.r_[1, _rng.integers(2, 12, 39)]
_n = _clusters * _rng.integers(1, 6, 40)
_rate = _rng.binomial(_n, 0.3) / _n
FRAME = unsample(
    areas().with_columns(
        n=_n,
        n_clusters=_clusters,
        v=pl.col("v") / _n,
        rate=_rate,
        rate_variance=pl.col("v") * _rate * (1 - _rate) / _n,
    ),
    [4, 17],
    ("y", "v", "rate", "rate_variance"),
)

CASES = [
    Case(
        "smooth_variance",
        FRAME,
        "y",
        {"variance": "v", "x": ["x1", "kind"], "domain": "area"},
        covariates=("x1",),
        rescaled={"y": 10, "v": 100},
        numeric="y",
    ),
    Case(
        "smooth_variance",
        FRAME,
        "rate",
        {"variance": "rate_variance", "x": "x1", "domain": "area", "method": "design_effect"},
        label="design_effect",
        covariates=("x1",),
        numeric="rate",
    ),
]
