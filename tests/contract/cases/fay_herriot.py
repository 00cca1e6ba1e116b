import polars as pl

from tests.contract.case import Case
from tests.samples import areas, unsample

FRAME = unsample(areas(), [4, 17]).with_columns(x1_error=0.05 + pl.col("x2") / 10)
MODEL = {"variance": "v", "x": ["x1", "x2", "kind"], "domain": "area"}
UNITS = {"covariates": ("x1", "x2"), "rescaled": {"y": 10, "v": 100}, "numeric": "y"}
PAIRS = pl.DataFrame({"from": ["a000", "a001", "a007"], "to": ["a001", "a002", "a004"], "covariance": 0.1})
BOOTSTRAP = {"mse": "bootstrap", "replicates": 30, "seed": 3}

CASES = [
    Case("fay_herriot", FRAME, "y", MODEL, **UNITS),
    Case("fay_herriot", FRAME, "y", MODEL | BOOTSTRAP, "bootstrap", **UNITS, tolerance=1e-6),
    Case("fay_herriot", FRAME, "y", MODEL | {"transform": "log", "select": "bic"}, "log", **UNITS),
    Case("fay_herriot", FRAME, "y", MODEL | {"method": "robust"}, "robust", **UNITS, tolerance=1e-8),
    Case("fay_herriot", FRAME, "y", MODEL | {"x_variance": {"x1": "x1_error"}}, "noisy", numeric="x1_error"),
    Case("fay_herriot", FRAME, "y", MODEL | {"covariance": PAIRS}, "correlated", covariates=("x1",)),
]
