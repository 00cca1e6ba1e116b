"""How often the intervals of county rates cover, from `direct` through `smooth_variance` to `fay_herriot`.

The rows are those of the recipe that the manual advises. `python -m benchmarks.cases.rates` prints all.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.cases.indirect_accuracy import COVERED, ERROR, X, timed
from benchmarks.harness import Row

RUNS = 300
ARCSINE = {"transform": "arcsine", "n": "n_effective"}
RECIPES: dict[str, dict[str, Any]] = {
    "plain": {},
    "arcsine": ARCSINE,
    "arcsine, size": {**ARCSINE, "size": "N"},
    "adjusted": {"method": "adjusted"},
}


def areas(units: pl.DataFrame, drawn: int, x: list[str]) -> pl.DataFrame:
    """Every county's smoothed direct estimate of `case`, in samples of `drawn` clusters `psu`."""
    rng, clusters = np.random.default_rng(1), units["psu"].n_unique()
    chosen = np.concatenate([rng.choice(clusters, drawn, replace=False) for _ in range(RUNS)])
    runs = pl.DataFrame({"run": np.arange(RUNS)})
    samples = pl.DataFrame({"run": np.repeat(np.arange(RUNS), drawn), "psu": chosen}).join(units, on="psu")
    samples = samples.with_columns(w=clusters / drawn, fpc=clusters)
    design = sae.Design("w", cluster="psu", fpc="fpc")
    direct = sae.direct(samples, "case", design=design, domain="county", over="run")
    smooth = sae.smooth_variance(direct, method="design_effect", domain="county", over="run")
    counties = units.group_by("county").agg(pl.col(x).mean(), truth=pl.col("case").mean(), N=pl.len())
    return runs.join(counties, how="cross").join(smooth, on=["run", "county"], how="left")


def people(logit: float) -> pl.DataFrame:
    """200 counties of about 3,000 people, in clusters of five; rates are logit-normal about a regression."""
    rng = np.random.default_rng(2)
    county = np.repeat(np.arange(200), np.ceil(rng.lognormal(6, 0.9, 200)).astype(int))
    x, effect = rng.normal(size=(2, 200))
    linear = logit + (0.4 * x + 0.3 * effect)[county] + rng.normal(0, 0.5, len(county))
    psu = np.repeat(np.arange(len(county)), 5)
    case = rng.logistic(size=len(psu)) < linear[psu]
    return pl.DataFrame({"county": county[psu], "psu": psu, "x": x[county[psu]], "case": case})


def studies() -> Iterator[tuple[str, pl.DataFrame, list[str]]]:
    schools = sae.datasets.schools().sort("district", "type", "school")
    for limit, size, drawn in ((600, 1, 200), (600, 1, 800), (600, 3, 260), (480, 1, 800), (480, 3, 260)):
        units = schools.with_columns(case=pl.col("score") < limit, psu=pl.int_range(pl.len()) // size)
        name = f"score below {limit} ({units['case'].to_numpy().mean():.0%}), {drawn} × {size} schools"
        yield name, areas(units, drawn, X), X
    for logit in (-1.9, -3.2):
        units = people(logit)
        yield f"people ({units['case'].to_numpy().mean():.0%}), 2,000 × 5", areas(units, 2000, ["x"]), ["x"]


def rows(every: bool = False) -> Iterator[Row]:
    for name, table, x in studies():
        for recipe in RECIPES if every else ["plain" if name.startswith("people") else "arcsine, size"]:
            fit = partial(sae.fay_herriot, table, x=x, domain="county", over="run", **RECIPES[recipe])
            result, timing = timed(fit)
            error, mse, coverage = result.select(ERROR, pl.col("mse").mean(), COVERED).row(0)
            small, large = (
                result.filter(part).select(COVERED).item()
                for part in (
                    pl.col("N") <= pl.col("N").quantile(0.25),
                    pl.col("N") > pl.col("N").quantile(0.75),
                )
            )
            total = (result["estimate"] * result["N"]).sum() / (result["truth"] * result["N"]).sum()
            found = (
                f"coverage {coverage:.1%} (smallest quarter {small:.0%}, largest {large:.0%}), "
                f"root MSE {error**0.5:.3f}, MSE bias {mse / error - 1:+.0%}, "
                f"bias of the total {total - 1:+.0%}"
            )
            yield Row(f"{name}: {recipe}", timing, found, "93-97%", 0.93 <= coverage <= 0.97)


if __name__ == "__main__":
    for row in rows(every=True):
        print(row.work, row.result, sep=": ")
