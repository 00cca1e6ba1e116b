import polars as pl

import sae_polars as sae
from tests.contract.case import Case

SAMPLE = (
    sae.datasets.schools_sample("stratified")
    .select("school", "district", "type", "met_target", pl.col("meals").cast(pl.Float64), w="weight")
    .with_columns(r1=pl.col("w") * (1 + pl.col("school") % 3) / 2)
)
TYPE = pl.DataFrame({"type": ["elementary", "high", "middle"], "total": [4421, 755, 1018]})
MET = pl.DataFrame({"met_target": [False, True], "total": [1072, 5122]})
LONG = pl.DataFrame(
    {
        "variable": ["type", "type", "type", "meals"],
        "level": ["elementary", "high", "middle", None],
        "total": [4421, 755, 1018, 297533],
    }
)
WEIGHTS = {"standard": False, "numeric": "w"}

CASES = [
    Case("calibrate", SAMPLE, LONG, {"weight": "w", "replicates": ["r1"]}, **WEIGHTS),
    Case(
        "calibrate",
        SAMPLE,
        [TYPE, {"meals": 297533}],
        {"method": "logit", "bounds": (0.1, 300), "cluster": "district"},
        "households",
        standard=False,
        numeric="meals",
    ),
    Case("rake", SAMPLE, [TYPE, MET], {"weight": "w"}, **WEIGHTS),
    Case("poststratify", SAMPLE, MET, {"weight": "w"}, **WEIGHTS),
]
