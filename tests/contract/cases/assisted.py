import polars as pl

import sae_polars as sae
from tests.contract.case import Case

SCHOOLS = sae.datasets.schools().select("county", "type", "score", "meals", "tested")
FRAME = sae.datasets.schools_sample().select(*SCHOOLS.columns, "weight", "fpc")
COUNTIES = SCHOOLS.group_by("county").agg(pl.col("meals", "tested").mean(), N=pl.len()).sort("county")
CELLS = SCHOOLS.group_by("county", "type").agg(pl.col("tested").mean(), N=pl.len()).sort("county", "type")
FRAME = FRAME.rename({"weight": "w"})
BASE = {"domain": "county", "design": sae.Design("w", strata="type", fpc="fpc"), "population": COUNTIES}
SHAPE = {"keeps_rows": False, "rescaled": {"score": 10}, "numeric": "score"}
REGRESSION = {**BASE, "x": ["meals", "tested"]}

CASES = [
    Case("greg", FRAME, "score", REGRESSION, covariates=("meals",), **SHAPE),
    Case(
        "greg",
        FRAME,
        "score",
        {**REGRESSION, "coefficients": "domain"},
        "domain",
        covariates=("meals",),
        **SHAPE,
    ),
    Case(
        "synthetic",
        FRAME,
        "score",
        {**BASE, "population": CELLS, "poststrata": "type", "ratio": "tested"},
        **SHAPE,
    ),
    Case("composite", FRAME, "score", {**REGRESSION, "method": "optimal"}, covariates=("meals",), **SHAPE),
]
