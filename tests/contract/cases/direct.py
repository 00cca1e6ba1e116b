import polars as pl

import sae_polars as sae
from tests.contract.case import Case
from tests.survey.dense import sample

FRAME = sample().drop("base")
PLAN = {"strata": "stratum", "cluster": "psu", "fpc": "clusters"}
DESIGN = sae.Design("w", **PLAN)
CALIBRATED = sae.Design("w", strata="stratum", calibrated_on=["sex", "x"])
SIZES = pl.DataFrame({"area": range(9), "N": range(500, 1400, 100)})
COMMON = {"keeps_rows": False, "rescaled": {"y": 10}, "numeric": "y"}


def direct(label, frame=FRAME, design=DESIGN, covariates=(), **options):
    options = {"domain": "area", "design": design, **options}
    return Case("direct", frame, "y", options, label, covariates=covariates, **COMMON)


CASES = [
    direct("mean"),
    direct("calibrated", design=CALIBRATED, covariates=("x",), statistic="total"),
    direct("known_size", statistic="total", population=SIZES, size="N", where=pl.col("x") > 3),
    direct("quantile", design=sae.Design("w"), statistic="quantile", quantile=[0.4, 0.5]),
    Case(
        "replicate_weights",
        FRAME,
        DESIGN,
        {"method": "jackknife", "replicates": 24, "seed": 1},
        standard=False,
        numeric="w",
    ),
]
