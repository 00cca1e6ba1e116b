import polars as pl

from tests.contract.case import Case
from tests.samples import areas, unsample

FRAME = unsample(areas().with_columns(guess=10 + 2 * pl.col("x1"), n=pl.int_range(20, 60)), [4, 17])
BASE = {"variance": "v", "domain": "area"}

CASES = [
    Case(
        "james_stein",
        FRAME,
        "y",
        {**BASE, "x": ["x1", "x2", "kind"], "limit": 1},
        covariates=("x1", "x2"),
        rescaled={"y": 10, "v": 100},
        numeric="y",
    ),
    Case(
        "james_stein",
        FRAME.with_columns(pl.col("y", "guess") / 20),
        "y",
        {"domain": "area", "prior": "guess", "transform": "arcsine", "n": pl.col("n") * 10},
        label="arcsine",
        numeric="guess",
    ),
]
