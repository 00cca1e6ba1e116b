import sae_polars as sae
from tests.contract.case import Case
from tests.unit.surveys import CENSUS, MODEL, SAMPLE, X

UNITS = {"keeps_rows": False, "covariates": ("x1", "x2"), "rescaled": {"y": 10, "y2": 10}, "numeric": "y"}
BOOTSTRAP = {"mse": "bootstrap", "replicates": 30, "seed": 1}
CELLS = {"population": sae.population_means(CENSUS, X, domain=["area", "trade"]), "size": "N"}
RANDOM = {"random": [sae.RandomEffect("area", slopes="x1"), "trade"]}

CASES = [
    Case("population_means", CENSUS, X, {"domain": "area"}, keeps_rows=False, standard=False, numeric="x1"),
    Case("nested_error", SAMPLE, "y", MODEL, **UNITS),
    Case(
        "nested_error", SAMPLE, "y", {**MODEL, "size": "N", "scale": "k", "weight": "w"}, "weighted", **UNITS
    ),
    Case("nested_error", SAMPLE, "y", {**MODEL, **BOOTSTRAP}, "bootstrap", **UNITS),
    Case("nested_error", SAMPLE, "y", {**MODEL, "subdomain": "cluster"}, "two_fold", **UNITS),
    Case("nested_error", SAMPLE, ["y", "y2"], MODEL, "joint", **UNITS),
    Case("linear_mixed", SAMPLE, "y", {**MODEL, **CELLS, **RANDOM}, **UNITS),
]
