import polars as pl

from examples.poverty_map import main


def test_poverty_map_is_written_and_covers_the_truth(tmp_path):
    local = main([str(tmp_path), "--households", "30000", "--replicates", "30"])
    assert pl.read_csv(tmp_path / "poverty_map.csv", infer_schema_length=None).height == 3 * (120 + 8 + 1)
    assert local.select(pl.col("truth").is_between("lower", "upper").mean()).item() > 0.88
