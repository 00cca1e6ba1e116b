"""A poverty map, from a survey file and census files to a table with MSEs.

    python examples/poverty_map.py [FOLDER] [--households 200000] [--replicates 200]

The country is artificial, so the script also knows the true rates and can say how far off the map is.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import sae_polars as sae

LINE = 4_500
MUNICIPALITIES, PROVINCES, FILES = 120, 8, 4


def write_country(folder: Path, households: int) -> pl.DataFrame:
    """Write survey.csv and census/*.parquet. Return each municipality's true poverty rate."""
    rng = np.random.default_rng(2025)
    shares = rng.dirichlet(np.full(MUNICIPALITIES, 8.0))
    place = rng.choice(MUNICIPALITIES, households, p=shares)
    rural = rng.random(households) < rng.beta(2, 2, MUNICIPALITIES)[place]
    schooling = rng.binomial(16, rng.uniform(0.4, 0.7, MUNICIPALITIES)[place] - 0.1 * rural)
    people = 1 + rng.poisson(2 + rural)
    expected = 8.5 + 0.09 * schooling - 0.25 * rural - 0.3 * np.log(people)
    effect = rng.normal(0, 0.12, MUNICIPALITIES)[place]
    country = pl.DataFrame(
        {
            "province": place % PROVINCES + 1,
            "municipality": place + 101,
            "setting": np.where(rural, "rural", "urban"),
            "schooling": schooling,
            "people": people,
            "consumption": np.exp(expected + effect + rng.normal(0, 0.45, households)),
        }
    )

    # The survey visits four municipalities in five, and takes rural households at a higher rate.
    chance = np.where(rural, 3_600, 2_400) / households
    taken = (rng.random(MUNICIPALITIES) < 0.8)[place] & (rng.random(households) < chance)
    country.with_columns(weight=1 / (0.8 * chance)).filter(taken).write_csv(folder / "survey.csv")
    (folder / "census").mkdir(exist_ok=True)
    for index, part in enumerate(country.drop("consumption").iter_slices(-(-households // FILES))):
        part.write_parquet(folder / "census" / f"part-{index}.parquet")
    poor = pl.col("people").filter(pl.col("consumption") < LINE).sum() / pl.col("people").sum()
    return country.group_by("municipality").agg(truth=poor)


def poverty_map(folder: Path, replicates: int) -> sae.Fit:
    return sae.fit.ebp(
        pl.scan_csv(folder / "survey.csv"),
        "consumption",
        x=["setting", "schooling", pl.col("people").log().alias("log_people")],
        domain="municipality",
        census=pl.scan_parquet(folder / "census" / "*.parquet"),
        size="people",
        weight="weight",
        indicators=["mean", "headcount", "poverty_gap"],
        threshold=LINE,
        geographies=["province", []],
        mse="bootstrap",
        replicates=replicates,
        seed=1,
    )


def main(arguments: list[str] | None = None) -> pl.DataFrame:
    parser = argparse.ArgumentParser(description="Map poverty in an artificial country.")
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the files; by default nowhere")
    parser.add_argument("--households", type=int, default=200_000)
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        truth = write_country(folder, options.households)
        fit = poverty_map(folder, options.replicates)
        fit.estimates.write_csv(folder / "poverty_map.csv")

    rates = fit.estimates.filter(indicator="headcount")
    shown = ["estimate", "se", "lower", "upper", "n"]
    local = rates.join(truth, on="municipality")
    print(fit)
    print(rates.filter(pl.col("geography") != "municipality").select("geography", "province", *shown))
    print(
        "The poorest municipalities:", local.top_k(5, by="estimate").select("municipality", *shown, "truth")
    )
    print(
        local.select(
            actual_rmse=((pl.col("estimate") - pl.col("truth")) ** 2).mean().sqrt(),
            estimated_rmse=pl.col("mse").mean().sqrt(),
            coverage=pl.col("truth").is_between("lower", "upper").mean(),
        )
    )
    return local


if __name__ == "__main__":
    main()
