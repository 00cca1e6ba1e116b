"""How well `direct` estimates its own variance, in repeated samples from the California schools.

Prints, for the counties that expect ten sampled clusters or more, the mean relative bias of the variance
and the coverage of the 95% interval. All samples of a design are estimated in one call, with `over=`.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import polars as pl
import polars.selectors as cs

import sae_polars as sae

Study: TypeAlias = tuple[pl.DataFrame, sae.Design]
Method: TypeAlias = Literal["bootstrap", "jackknife"]

STRATA = 6
STATISTICS: tuple[tuple[str, Literal["mean", "total"]], ...] = (
    ("score", "mean"),
    ("met_target", "mean"),
    ("score", "total"),
)


def population() -> pl.DataFrame:
    """The schools, in clusters of up to four neighbours on the list; strata group clusters by poverty."""
    position = pl.int_range(pl.len()).over("county")
    return (
        sae.datasets.schools()
        .sort("county", "district", "school")
        .select("school", "county", "type", "meals", "score", "met_target")
        .with_columns(cluster=pl.struct("county", position // 4).rle_id())
        .with_columns(poverty=pl.col("meals").mean().over("cluster") + pl.col("cluster") * 1e-6)
        .with_columns(stratum=(pl.col("poverty").rank("dense") - 1) * STRATA // pl.col("cluster").n_unique())
        .with_columns(
            schools=pl.len().over("type"),
            clusters=pl.col("cluster").n_unique().over("stratum"),
            members=pl.len().over("cluster"),
        )
    )


def draw(units: pl.DataFrame, within: list[str], count: pl.Expr, rng: np.random.Generator) -> pl.DataFrame:
    """A simple random sample of `count` rows in each group."""
    return units.with_columns(lot=rng.random(units.height)).filter(pl.col("lot").rank().over(within) <= count)


def replicated(rows: pl.DataFrame, design: sae.Design, method: Method, seed: int) -> Study:
    made = sae.replicate_weights(rows, design, method=method, replicates=30, over="sample", seed=seed)
    return made, replace(design, fpc=None, replicates=cs.starts_with("replicate_"), replicate_method=method)


def designs(schools: pl.DataFrame, samples: int, seed: int) -> Iterator[tuple[str, Study]]:
    """Each design's samples, stacked under the column `sample`, and its declaration."""
    rng, numbers = np.random.default_rng(seed), pl.DataFrame({"sample": range(samples)})
    listed = numbers.join(
        schools.select("school", "type", "schools"), how="cross", maintain_order="left_right"
    )
    stratified = sae.Design("w", strata="type", fpc="schools")
    for name, count in (("proportional", pl.col("schools") // 10), ("equal", pl.lit(200))):
        chosen = draw(listed, ["sample", "type"], count, rng).select("sample", "school")
        rows = chosen.join(schools, on="school", maintain_order="left").with_columns(
            w=pl.col("schools") / count
        )
        yield f"schools, {name} allocation", (rows, stratified)
    yield "the same, jackknife", replicated(rows, stratified, "jackknife", seed)

    clusters = schools.select("cluster", "stratum").unique().sort("cluster")
    listed = numbers.join(clusters, how="cross", maintain_order="left_right")
    chosen = draw(listed, ["sample", "stratum"], pl.lit(60), rng).select("sample", "cluster")
    rows = chosen.join(schools, on="cluster").with_columns(w=pl.col("clusters") / 60).sort("sample", "school")
    clustered = sae.Design("w", strata="stratum", cluster="cluster", fpc="clusters")
    yield "clusters", (rows, clustered)
    yield "clusters, bootstrap", replicated(rows, clustered, "bootstrap", seed)

    final = pl.col("w") * pl.col("schools") / pl.col("w").sum().over("sample", "type")
    calibrated = replace(clustered, weight=final, calibrated_on="type", base_weight="w")
    yield "clusters, calibrated", (rows, calibrated)

    second = draw(rows, ["sample", "cluster"], pl.lit(2), rng)
    second = second.with_columns(pl.col("w") * pl.col("members") / pl.len().over("sample", "cluster"))
    yield "two stages", (second, replace(clustered, fpc=["clusters", "members"]))


def judge(schools: pl.DataFrame, study: Study, y: str, statistic: Literal["mean", "total"]) -> pl.DataFrame:
    """The mean over counties of the variance's relative bias and of the interval's coverage."""
    rows, design = study
    units = pl.col("n" if design.cluster is None else "n_clusters")
    truth = schools.group_by("county").agg(truth=pl.col(y).mean() if statistic == "mean" else pl.col(y).sum())
    return (
        sae.direct(rows, y, domain="county", design=design, statistic=statistic, over="sample")
        .join(truth, on="county")
        .filter(units.sum().over("county") >= 10 * pl.col("sample").n_unique())
        .group_by("county")
        .agg(
            bias=pl.col("mse").mean() / ((pl.col("estimate") - pl.col("truth")) ** 2).mean() - 1,
            coverage=pl.col("truth").is_between("lower", "upper").mean(),
        )
        .select(pl.col("bias", "coverage").mean(), counties=pl.len())
    )


def main(samples: int = 1000, seed: int = 1) -> pl.DataFrame:
    schools, found = population(), []
    for name, study in designs(schools, samples, seed):
        for y, statistic in STATISTICS:
            labels = pl.DataFrame({"design": name, "statistic": f"{statistic} of {y}"})
            found.append(labels.hstack(judge(schools, study, y, statistic)))
    table = pl.concat(found)
    with pl.Config(tbl_rows=-1, float_precision=3, fmt_str_lengths=40):
        print(table)
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    main(parser.parse_args().samples)
