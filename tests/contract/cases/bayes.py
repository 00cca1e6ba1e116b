import sae_polars as sae
from tests.bayes.data import counts, rates, units
from tests.contract.case import Case
from tests.samples import areas, unsample

AREAS = unsample(areas(), [4, 17])
MODEL = {"variance": "v", "x": ["x1", "x2", "kind"], "domain": "area"}
UNITS = {"covariates": ("x1", "x2"), "rescaled": {"y": 10, "v": 100}, "numeric": "y"}
COUNTS = unsample(counts(14), [3], ("s", "second", "third", "cases"))
BINOMIAL = {"trials": "n", "x": "x1", "domain": "area"}
COUNTED = {"covariates": ("x1",), "tolerance": 1e-8}
ROWS, POPULATION = units()
RATES = {"trials": "n", "domain": "area"}
SHORT = {"draws": 60, "warmup": 30, "chains": 2, "seed": 1}

CASES = [
    Case("hb_beta_binomial", COUNTS, "s", RATES, numeric="s"),
    Case(
        "hb_beta_binomial",
        COUNTS,
        "s",
        {**RATES, **SHORT, "overall": sae.BetaPrior(mean=0.25, size=500), "size": "N"},
        "constrained",
        numeric="N",
    ),
    Case(
        "hb_dirichlet",
        COUNTS,
        ["s", "second", "third"],
        {"domain": "area", "overall": [0.25, 0.3, 0.45], **SHORT},
        keeps_rows=False,
        numeric="second",
    ),
    Case(
        "hb_unmatched",
        unsample(rates(), [5]),
        "y",
        {"variance": "v", "x": "x1", "domain": "area", **SHORT},
        covariates=("x1",),
        rescaled={"y": 10, "v": 100},
        numeric="y",
        tolerance=1e-7,
    ),
    Case("hb_fay_herriot", AREAS, "y", MODEL, **UNITS),
    Case("hb_fay_herriot", AREAS, "y", {**MODEL, "prior": "half_cauchy", "transform": "log"}, "log", **UNITS),
    Case(
        "hb_nested_error",
        ROWS,
        "y",
        {"x": ["x1", "x2"], "domain": "area", "population": POPULATION, "size": "N"},
        keeps_rows=False,
        **UNITS,
    ),
    Case(
        "hb_nested_error",
        ROWS,
        "y",
        {
            "x": ["x1", "x2"],
            "domain": "area",
            "census": ROWS.drop("y"),
            "transform": "log",
            "draws": 200,
            "seed": 1,
        },
        "census",
        keeps_rows=False,
        tolerance=1e-7,
        **UNITS,
    ),
    Case("beta_binomial", COUNTS, "s", BINOMIAL, numeric="s", **COUNTED),
    Case("logit_normal", COUNTS, "s", BINOMIAL, numeric="n", **COUNTED),
    Case(
        "poisson_gamma",
        COUNTS,
        "cases",
        {"exposure": "n", "x": "x1", "domain": "area"},
        numeric="cases",
        **COUNTED,
    ),
]
