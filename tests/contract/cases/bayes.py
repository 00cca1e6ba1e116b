from tests.contract.case import Case
from tests.samples import areas, unsample

AREAS = unsample(areas(), [4, 17])
MODEL = {"variance": "v", "x": ["x1", "x2", "kind"], "domain": "area"}
UNITS = {"covariates": ("x1", "x2"), "rescaled": {"y": 10, "v": 100}, "numeric": "y"}

CASES = [
    Case("hb_fay_herriot", AREAS, "y", MODEL, **UNITS),
    Case("hb_fay_herriot", AREAS, "y", {**MODEL, "prior": "half_cauchy", "transform": "log"}, "log", **UNITS),
]
