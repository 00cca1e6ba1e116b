"""Fay-Herriot REML with svy-sae: FOLDER [bootstrap replicates]."""

import sys
from pathlib import Path

import polars as pl
from svy_sae.models import AreaLevel
from timing import best_of

folder = Path(sys.argv[1])
areas = pl.read_parquet(folder / "areas.parquet")
x = [name for name in areas.columns if name.startswith("x")]
options = {"mse": "bootstrap", "n_reps": int(sys.argv[2]), "rstate": 1} if sys.argv[2:] else {}
result = best_of(lambda: AreaLevel(areas).fh(y="y", x=x, variance="v", area="area", method="reml", **options))
rows = [(int(item.area), item.pred, item.mse) for item in result.prediction]
pl.DataFrame(rows, ["area", "estimate", "mse"], orient="row").sort("area").write_csv(folder / "answer.csv")
