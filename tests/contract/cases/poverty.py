from tests.contract.case import Case
from tests.poverty.households import X, tables

SURVEY, CENSUS = tables(areas=12, sampled=15, each=25)
BOOTSTRAP = {"x": X, "domain": "area", "mse": "bootstrap", "replicates": 4, "seed": 1}
EBP = {**BOOTSTRAP, "census": CENSUS}
RULES = {"keeps_rows": False, "covariates": ("x1", "x2"), "numeric": "x1"}
POVERTY = {"indicators": ["headcount", "poverty_gap", "gini"], "threshold": 5000, "relative_threshold": 0.6}
WEIGHTED = {"size": "people", "weight": "w", "geographies": ["region", []], "draws": 4}
LEVELS = {"indicators": ["mean", "median"], "draws": 4}

CASES = [
    Case("ebp", SURVEY, "income", {**EBP, **POVERTY, **WEIGHTED}, "log", **RULES),
    *(
        Case(
            "ebp",
            SURVEY,
            "income",
            {**EBP, **LEVELS, "transform": name},
            name,
            rescaled={"income": 10},
            **RULES,
        )
        for name in ("box_cox", "log_shift")
    ),
    Case("logistic_mixed", SURVEY, "poor", {**BOOTSTRAP, "population": CENSUS}, **RULES),
]
