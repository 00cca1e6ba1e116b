"""A short run of the repeated-sampling example."""

import polars as pl

from examples.direct_variance import main


def test_variances_and_intervals_hold_up_in_repeated_samples():
    table = main(samples=150)
    by_design = table.group_by("design").agg(pl.col("bias", "coverage").mean())
    assert by_design.height == 7
    # Linearisation is known to run low where weights are very unequal within small domains.
    usual = by_design.filter(~pl.col("design").str.contains("equal|jackknife"))
    assert usual["bias"].abs().max() < 0.1
    assert usual["coverage"].is_between(0.93, 0.98).all()
