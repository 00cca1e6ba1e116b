import runpy
from pathlib import Path

import polars as pl

main = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "nandram_sayit.py"))["main"]


def test_table_one_is_reproduced():
    table = main()
    assert table.height == 36
    assert (table["estimate"] - table["printed"]).abs().max() < 0.004
    assert (table["se"] - table["printed_se"]).abs().max() < 0.004


def test_simulation_shows_the_gain_from_a_known_overall_rate():
    se = dict(main(samples=1).group_by("model").agg(pl.col("se").mean()).rows())
    assert se["2: fixed"] < se["1: no constraint"]
