"""The simulations behind the manual's pages on GREG, synthetic, composite and James-Stein estimates.

The comparison of composites has no target: `python -m benchmarks.cases.indirect_accuracy` prints it.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, Timing, measure

RUNS = 1_000
X = ["meals", "english_learners"]
WEIGHTINGS = ("common", "optimal", "sample_size", "squared")
ERROR = (pl.col("estimate") - pl.col("truth")).pow(2).mean()
COVERED = pl.col("truth").is_between("lower", "upper").mean()


def timed(work: Callable[[], pl.DataFrame]) -> tuple[pl.DataFrame, Timing]:
    found: list[pl.DataFrame] = []
    with warnings.catch_warnings(action="ignore", category=sae.SaeWarning):
        timing = measure(lambda: found.append(work()), repeats=1, warm=False)
    return found[0], timing


def school_study() -> tuple[Callable[..., tuple[pl.DataFrame, Timing]], pl.DataFrame]:
    """Samples of one in eight clusters of three neighbouring schools; the domains are the counties."""
    schools = sae.datasets.schools().sort("district", "type", "school")
    schools = schools.select("county", "type", "score", *X, psu=pl.int_range(pl.len()) // 3)
    rng, clusters = np.random.default_rng(1), schools["psu"].n_unique()
    drawn = clusters // 8
    chosen = np.concatenate([rng.choice(clusters, drawn, replace=False) for _ in range(RUNS)])
    samples = pl.DataFrame({"run": np.repeat(np.arange(RUNS), drawn), "psu": chosen}).join(schools, on="psu")
    samples = samples.with_columns(w=clusters / drawn, fpc=clusters)
    counties = schools.group_by("county").agg(
        pl.col(X).mean(), truth=pl.col("score").mean(), N=pl.len(), large=pl.col("psu").n_unique() >= 80
    )
    cells = schools.group_by("county", "type").agg(N=pl.len())
    design = sae.Design("w", cluster="psu", fpc="fpc")

    def study(verb: Any, **options: Any) -> tuple[pl.DataFrame, Timing]:
        call = {"domain": "county", "design": design, "population": counties, "over": "run", **options}
        result, timing = timed(partial(verb, samples, "score", **call))
        return result.join(counties, on="county").drop_nulls("mse"), timing

    return study, cells


def greg_rows() -> Iterator[Row]:
    study, cells = school_study()
    gregs: dict[str, dict[str, Any]] = {
        "pooled": {"x": X},
        "by domain": {"x": X, "coefficients": "domain"},
        "ratio by domain": {"ratio": "meals", "coefficients": "domain"},
        "post-stratified": {"poststrata": "type", "population": cells, "coefficients": "domain"},
    }
    for name, options in gregs.items():
        result, timing = study(sae.greg, **options)
        large = result.filter("large").group_by("county").agg(pl.col("mse").mean() / ERROR - 1, COVERED)
        bias, coverage = large.select("mse", "truth").mean().row(0)
        work = f"greg, {name}: {large.height} counties that expect ten clusters, {RUNS:,} samples"
        found = f"variance bias {bias:+.1%}, coverage {coverage:.1%}"
        yield Row(work, timing, found, "within 10%", abs(bias) < 0.1)


def main() -> None:
    study, _ = school_study()
    methods = [
        ("synthetic", sae.synthetic),
        *((name, partial(sae.composite, method=name)) for name in WEIGHTINGS),
    ]
    for direct in ("hajek", "greg_hajek"):
        for name, verb in methods:
            result, _ = study(verb, x=X, direct=direct)
            error, mse, coverage = result.select(ERROR, pl.col("mse").mean(), COVERED).row(0)
            found = f"root MSE {error**0.5:.1f}, MSE bias {mse / error - 1:+.0%}, coverage {coverage:.0%}"
            print(f"{name}, direct={direct}: {found}")


def james_stein_rows() -> Iterator[Row]:
    """Areas scatter about a regression with variance 1; the sampling variances span `low` to `high`."""
    for count, low, high in ((50, 1, 1), (200, 1, 1), (50, 0.5, 2), (50, 0.2, 5), (50, 4, 4), (200, 4, 4)):
        rng = np.random.default_rng(count)
        x, v = np.tile(rng.normal(size=count), RUNS), np.tile(np.geomspace(low, high, count), RUNS)
        truth, area = x + rng.normal(size=len(x)), np.tile(np.arange(count), RUNS)
        columns = {
            "area": area,
            "x": x,
            "mse": v,
            "truth": truth,
            "estimate": truth + rng.normal(0, np.sqrt(v)),
        }
        frame = pl.DataFrame({"run": np.repeat(np.arange(RUNS), count), **columns})
        result, timing = timed(partial(sae.james_stein, frame, x="x", over="run"))
        areas = result.group_by("area").agg(pl.col("mse").mean() / ERROR - 1, COVERED)
        bias, coverage = areas.select("mse", "truth").mean().row(0)
        precise = areas.filter(pl.col("area") < count // 5).select("mse", "truth").mean().row(0)
        found = f"MSE bias {bias:+.1%}, coverage {coverage:.1%}"
        if low < high:
            found += f"; most precise fifth {precise[0]:+.0%}, {precise[1]:.0%}"
        work = f"james_stein, {count} areas, variances {low:g} to {high:g}, {RUNS:,} samples"
        yield Row(work, timing, found, "within 10%; 93-97%", abs(bias) < 0.1 and 0.93 <= coverage <= 0.97)


def rows() -> Iterator[Row]:
    yield from james_stein_rows()
    yield from greg_rows()


if __name__ == "__main__":
    main()
