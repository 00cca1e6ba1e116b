"""Repeated samples from each unit-level linear model, to compare its MSEs with the errors made."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, measure

SCENARIOS: dict[str, dict[str, Any]] = {
    "reml": {},
    "ml": {"method": "ml"},
    "henderson": {"method": "henderson"},
    "finite": {"size": "N", "scale": "k"},
    "weighted": {"weight": "w"},
    "two_fold": {"subdomain": "cluster"},
    "two_fold_clusters": {"subdomain": "cluster"},
    "joint": {},
    "crossed_slopes": {"random": [sae.RandomEffect("area", slopes="x"), "cluster"], "count": "N"},
}


def study(scenario: str, runs: int, areas: int = 50, **options: Any) -> tuple[float, float]:
    """The mean relative bias of the MSE over domains, and the coverage of 95% intervals."""
    rng, options = np.random.default_rng(1), {**SCENARIOS[scenario], **options}
    area, cluster = np.repeat(np.arange(areas), 40), np.tile(np.arange(40) % 8, areas)
    x, k = rng.normal(size=len(area)), rng.uniform(0.5, 1.5, len(area)) if "scale" in options else 1.0
    units = pl.DataFrame({"area": area, "cluster": cluster, "x": x, "w": rng.uniform(1, 5, len(area))})
    units = units.with_columns(k=k)
    sampled = (rng.uniform(size=len(area)) < rng.uniform(0.1, 0.35, areas)[area]) & (cluster < 6) & (area > 1)
    keys = ["area", "cluster"] if scenario in ("two_fold_clusters", "crossed_slopes") else ["area"]
    population = sae.population_means(units, "x", domain=keys, scale="k")
    domain = area * 8 + cluster if scenario == "two_fold_clusters" else area

    frames, truths = [], []
    for run in range(runs):
        effect, error = 0.7 * rng.normal(size=areas)[area], rng.normal(size=len(area))
        mean = target = 1 + x + effect
        if "subdomain" in options:
            mean = mean + 0.6 * rng.normal(size=(areas, 8))[area, cluster]
            target = mean if scenario == "two_fold_clusters" else target
        if "random" in options:
            slope = 0.3 * effect + 0.5 * rng.normal(size=areas)[area]
            mean = target = mean + slope * x + 0.5 * rng.normal(size=8)[cluster]
        y = mean + k * error
        other = 2 - x + 0.7 * effect + 0.5 * rng.normal(size=areas)[area]
        targets = [y if "size" in options else target, other][: 1 + (scenario == "joint")]
        truths.append(
            np.column_stack([np.bincount(domain, item) / np.bincount(domain) for item in targets]).ravel()
        )
        y2 = other + 0.3 * error + rng.normal(size=len(area))
        frames.append(units.with_columns(y=y, y2=y2, run=run).filter(sampled))
    verb = sae.linear_mixed if "random" in options else sae.nested_error
    y = ["y", "y2"] if scenario == "joint" else "y"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.BoundaryWarning)
        result = verb(
            pl.concat(frames), y, x="x", domain="area", population=population, over="run", **options
        )
    estimate, mse, lower, upper = (
        result.select("estimate", "mse", "lower", "upper").to_numpy().T.reshape(4, runs, -1)
    )
    truth = np.array(truths)
    # Dividing by a mean of squared normal errors inflates a ratio by runs / (runs - 2).
    bias = np.mean(mse.mean(axis=0) / ((estimate - truth) ** 2).mean(axis=0)) * (runs - 2) / runs - 1
    return float(bias), float(np.mean((lower <= truth) & (truth <= upper)))


def rows() -> Iterator[Row]:
    for scenario in SCENARIOS:
        closed_form = scenario in list(SCENARIOS)[:5]
        yield _row(scenario, "analytic", 1000 if closed_form else 100)
        # The bootstrap simulates only a small part of each MSE, so a few replicates serve for its mean.
        yield _row(
            scenario, "bootstrap", 1000 if closed_form else 100, replicates=10 if closed_form else 2, seed=1
        )


def _row(scenario: str, mse: str, runs: int, **options: Any) -> Row:
    found: list[float] = []
    timing = measure(lambda: found.extend(study(scenario, runs, mse=mse, **options)), 1, warm=False)
    bias, coverage = found
    return Row(
        f"Unit-level simulation, {scenario.replace('_', ' ')}, {mse} MSE: {runs:,} samples of 50 areas",
        timing,
        f"MSE bias {bias:+.1%}, coverage {coverage:.1%}",
        "within 10%, 93-97%",
        abs(bias) <= 0.1 and 0.93 <= coverage <= 0.97,
    )
