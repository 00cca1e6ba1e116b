"""Seeded tables for the Bayesian models."""

import numpy as np
import polars as pl
from scipy import special


def counts(areas=30, seed=1, tau=25.0):
    """`s` of `n` from the beta-binomial model, `cases` from the Poisson-gamma, and three categories."""
    rng = np.random.default_rng(seed)
    x1, n = rng.normal(size=areas), rng.integers(15, 120, areas)
    mean = special.expit(-1.2 + 0.3 * x1)
    rate, risk = rng.beta(mean * tau, (1 - mean) * tau), rng.gamma(tau / 5, 5 / tau * np.exp(0.2 * x1))
    s = rng.binomial(n, rate)
    second = rng.binomial(n - s, rng.beta(0.3 * tau, 0.45 * tau, areas))
    return pl.DataFrame(
        {
            "area": [f"a{index:04}" for index in range(areas)],
            "x1": x1,
            "n": n,
            "s": s,
            "second": second,
            "third": n - s - second,
            "rate": rate,
            "e": n / 8,
            "cases": rng.poisson(n / 8 * risk),
            "risk": risk,
            "N": n * rng.integers(2, 30, areas),
        }
    )


def units(areas=10, seed=2):
    """Unit rows from the nested error model, and a population table whose last domain is unsampled."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), rng.integers(2, 8, areas))
    level, means = rng.normal(size=areas + 1), rng.normal(size=areas + 1)
    x1 = means[area] + rng.normal(size=len(area))
    y = 20 + x1 + 0.5 * level[area] + rng.normal(size=areas)[area] + rng.normal(0, 1.5, len(area))
    rows = pl.DataFrame(
        {"area": area, "x1": x1, "x2": level[area], "k": rng.uniform(0.5, 2, len(area)), "y": y}
    )
    return rows, pl.DataFrame(
        {"area": range(areas + 1), "x1": means, "x2": level, "N": 10 + 3 * np.arange(areas + 1)}
    )


def rates(areas=25, seed=3):
    """Noisy direct estimates `y` of small rates, and `missed` of the people that a census `c` missed."""
    rng = np.random.default_rng(seed)
    x1, se = rng.normal(size=areas), rng.uniform(0.008, 0.04, areas)
    truth, c = np.exp(-2.5 + 0.4 * x1 + rng.normal(0, 0.35, areas)), rng.integers(5_000, 50_000, areas)
    y = truth + se * rng.normal(size=areas)
    frame = pl.DataFrame({"area": range(areas), "x1": x1, "truth": truth, "y": y, "v": se**2, "c": c})
    return frame.with_columns(missed=pl.col("y") * pl.col("c"), missed_v=pl.col("v") * pl.col("c") ** 2)
