import numpy as np

from tests.contract.case import Case
from tests.correlated import samples

GRID = samples.grid(6)
EDGES = samples.edges(GRID)
MAP = samples.spatial(2 * samples.sar(samples.standardised(GRID), 0.6), missing=[4, 17])
YEARS = np.array([2015, 2016, 2018, 2019])
PANEL = samples.panel(
    samples.sar(samples.standardised(GRID), 0.6), samples.ar1(YEARS, 0.4), YEARS, missing=[4, 17]
)
OUTCOMES = samples.outcomes(40, [[1, 0.5], [0.5, 2]], missing=[4, 17])

MODEL = {"variance": "v", "x": "x", "domain": "area"}
UNITS = {"covariates": ("x",), "rescaled": {"y": 10, "v": 100}, "numeric": "y"}
# With sparse matrices, the second-order terms of the MSE come from differences.
SPARSE = {**UNITS, "tolerance": 1e-7}

CASES = [
    Case("spatial_fay_herriot", MAP, "y", {**MODEL, "neighbours": EDGES}, "sar", **SPARSE),
    Case(
        "spatial_fay_herriot", MAP, "y", {**MODEL, "coordinates": ["east", "north"]}, "exponential", **UNITS
    ),
    Case("rao_yu", PANEL, "y", {**MODEL, "time": "year"}, **UNITS),
    Case(
        "rao_yu",
        PANEL,
        "y",
        {**MODEL, "time": "year", "neighbours": EDGES, "autocorrelation": 0.3},
        "spatial",
        **SPARSE,
    ),
    Case(
        "multivariate_fay_herriot",
        OUTCOMES,
        ["y0", "y1"],
        {"variance": ["v0", "v1"], "covariance": {("y0", "y1"): "c01"}, "x": "x", "domain": "area"},
        outcomes=2,
        covariates=("x",),
        rescaled={"y0": 10, "y1": 10, "v0": 100, "v1": 100, "c01": 100},
        numeric="y0",
    ),
]
