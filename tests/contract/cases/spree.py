import numpy as np
import polars as pl

from tests.contract.case import Case

FRAME = pl.DataFrame(
    {
        "area": np.repeat(list("abcd"), 3),
        "status": [1, 2, 3] * 4,
        "people": [30.0, 10, 0, 25, 15, 5, 60, 20, 12, 8, 4, 2],
    }
)
STATUS = pl.DataFrame({"status": [1, 2, 3], "people": [120.0, 60, 20], "v": [30.0, 20, 6]})
AREAS = pl.DataFrame({"area": list("abcd"), "people": [45.0, 50, 90, 15]})

CASES = [
    Case("spree", FRAME, "people", {"margins": [STATUS.drop("v")]}, numeric="people"),
    Case(
        "spree",
        FRAME,
        "people",
        {"margins": [STATUS, AREAS], "variance": "v", "replicates": 20, "seed": 1},
        label="variances",
        rescaled={"people": 10, "v": 100},
        tolerance=1e-8,
    ),
]
