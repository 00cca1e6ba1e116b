"""svy-sae's empirical best predictor: FOLDER THRESHOLD REPLICATES INDICATOR…"""

import sys
from pathlib import Path

import polars as pl
from svy_sae import Indicator, UnitLevel
from timing import best_of

NAMES = {
    "headcount": Indicator.POVERTY_HEADCOUNT,
    "poverty_gap": Indicator.POVERTY_GAP,
    "gini": Indicator.GINI,
}

folder, threshold, replicates, wanted = Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), sys.argv[4:]
survey, census = (pl.read_parquet(folder / f"{name}.parquet") for name in ("survey", "census"))
result = best_of(
    lambda: UnitLevel(survey).ebp(
        y="income",
        x=[name for name in census.columns if name != "area"],
        area="area",
        pop_data=census,
        transformation="log",
        indicators=[NAMES[name] for name in wanted],
        threshold=threshold,
        n_mc=200,
        n_reps=replicates,
        rstate=1,
    ),
    repeats=1,
)
ours = {str(NAMES[name]): name for name in wanted}
rows = [(int(item.area), ours[str(item.indicator)], float(item.pred)) for item in result.prediction]
pl.DataFrame(rows, ["area", "indicator", "estimate"], orient="row").write_csv(folder / "answer.csv")
