"""Raking with rimpy."""

import sys
from pathlib import Path

import polars as pl
import rimpy
from timing import best_of

folder = Path(sys.argv[1])
sample, margins = pl.read_parquet(folder / "sample.parquet"), pl.read_parquet(folder / "margins.parquet")
shares = {
    name: dict(rows.select("level", pl.col("total") / pl.col("total").sum()).rows())
    for (name,), rows in margins.partition_by("variable", as_dict=True).items()
}
size = margins["total"].sum() / len(shares)
best_of(lambda: rimpy.rake(sample, shares, total=size), 7).select("weight").write_csv(folder / "answer.csv")
