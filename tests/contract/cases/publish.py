import polars as pl

from tests.contract.case import Case
from tests.samples import areas

FRAME = areas().with_columns(N=100 + 7 * pl.int_range(pl.len()), spread=pl.col("v").sqrt() / 5)
TARGETS = pl.DataFrame({"kind": ["rural", "town", "city"], "target": [9.0, 9.5, 10.0]})
REGIONS = {"variance": "v", "within": "kind", "size": "N", "domain": "area"}
UNITS = {"rescaled": {"y": 10, "v": 100, "target": 10}, "numeric": "y"}

CASES = [
    Case("benchmark", FRAME, "y", {**REGIONS, "target": TARGETS, "method": "mse"}, **UNITS),
    Case("benchmark", FRAME, "y", {**REGIONS, "target": TARGETS}, label="ratio", **UNITS),
    Case(
        "aggregate", FRAME, "y", {"variance": "v", "within": "kind", "size": "N"}, keeps_rows=False, **UNITS
    ),
    Case("flag_quality", FRAME, "spread", standard=False),
    Case(
        "evaluate",
        FRAME,
        "y",
        {"truth": "truth", "domain": "area", "by_domain": True},
        keeps_rows=False,
        standard=False,
        numeric="y",
    ),
    Case(
        "compare_covariates",
        FRAME,
        ["x1", "kind"],
        {"census": areas(200, seed=2)},
        keeps_rows=False,
        standard=False,
        numeric="x1",
    ),
]
