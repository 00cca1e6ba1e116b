from tests.area.factor_data import factor_sample
from tests.contract.case import Case
from tests.samples import unsample

FRAME, OPTIONS, _ = factor_sample(1, size=5, sd=0.8)
FIRST = OPTIONS.pop("y")
UNITS = {"outcomes": 5, "numeric": "y1", "tolerance": 1e-6}
UNITS["rescaled"] = dict.fromkeys(FIRST, 10) | dict.fromkeys(OPTIONS["variance"], 100)

CASES = [
    Case(
        "factor_composite", unsample(FRAME, [2], FIRST), FIRST, OPTIONS | {"method": method}, method, **UNITS
    )
    for method in ("reml", "deville")
]
