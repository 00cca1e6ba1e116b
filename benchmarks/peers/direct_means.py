"""Domain means and their variances with svy. One run: it is slow, and compiles nothing."""

import sys
import time
from pathlib import Path

import polars as pl
import svy

folder = Path(sys.argv[1])
rows = pl.read_parquet(folder / "sample.parquet")
design = svy.Design(stratum="stratum", psu="psu", wgt="w")
svy.Sample(rows.filter(pl.col("stratum") < 2), design).estimation.mean("y", by="area")
start = time.perf_counter()
found = svy.Sample(rows, design).estimation.mean("y", by="area").to_polars()
print(time.perf_counter() - start)
found.select(pl.col("area").cast(pl.Int64), "est", "se").sort("area").write_csv(folder / "answer.csv")
