from tests.contract.case import Case
from tests.samples import areas, unsample

FRAME = unsample(areas(), [4, 17])
MODEL = {"variance": "v", "x": ["x1", "x2", "kind"], "domain": "area"}
UNITS = {"covariates": ("x1", "x2"), "rescaled": {"y": 10, "v": 100}, "numeric": "y"}

CASES = [Case("fay_herriot", FRAME, "y", MODEL, **UNITS)]
