"""Effective draws a second against JAGS, and the constrained beta-binomial model at national scale.

A run's effective size is the least bulk one over the areas and the variance parameter, by one formula for
both. JAGS runs one chain and is credited with one for each thread that we have. Our time is that of the fit,
with its summaries and diagnostics, and of `draws`.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import polars as pl
import scipy

import sae_polars as sae
from benchmarks.harness import Row, agree, measure, peer
from sae_polars.bayes.chains import diagnose
from sae_polars.core.replicates import threads

AREAS, DRAWS = 200, 4_000


def counts(areas: int) -> pl.DataFrame:
    """Domains like those of Nandram and Sayit's simulation."""
    generator = np.random.default_rng(1)
    n = generator.integers(25, 151, areas)
    return pl.DataFrame({"s": generator.binomial(n, generator.beta(15, 85, areas)), "n": n})


def against_jags(model: str, table: pl.DataFrame, fit: Callable[[], sae.BayesFit], target: float) -> Row:
    timing, fitted = measure(lambda: fit().draws(), 3), fit()
    parameters = fitted._samples()[0].parameters
    spread = parameters["tau" if "tau" in parameters else "sigma2_v"]
    ours = diagnose(np.dstack([fitted.draws(), spread]))[:, 1].min() / timing.seconds
    work, wanted = (
        f"hb_{model}, {AREAS} areas, {DRAWS:,} draws",
        f"{target:g}× JAGS's effective draws a second",
    )
    found = peer("bayes_jags.R", "rjags", {"areas": table}, model, DRAWS)
    if found is None:
        return Row(work, timing, f"{ours:,.0f} effective draws a second; JAGS is not installed", wanted, None)
    seconds, draws = found[0], found[1].to_numpy()
    agree(fitted.estimates["estimate"], draws[:, :-1].mean(axis=0), 0.02)
    theirs = threads() * diagnose(draws[None])[:, 1].min() / seconds
    result = f"{ours / theirs:,.0f}× ({ours:,.0f} against {theirs:,.0f})"
    return Row(work, timing, result, wanted, bool(ours >= target * theirs))


def constrained() -> Row:
    fits: list[sae.BayesFit] = []
    table = counts(3_000)
    sae.hb_beta_binomial(table.head(12), "s", trials="n", overall=0.15, seed=1)
    timing = measure(
        lambda: fits.append(sae.fit.hb_beta_binomial(table, "s", trials="n", overall=0.155, seed=1)), 1, False
    )
    r_hat = float(np.nanmax(np.concatenate([item["r_hat"].to_numpy() for item in fits[0].tables.values()])))
    work = "hb_beta_binomial with a fixed overall rate, 3,000 areas, defaults"
    return Row(work, timing, f"greatest R-hat {r_hat:.4f}", "under 1.01", r_hat < 1.01)


def rows() -> Iterator[Row]:
    generator = np.random.default_rng(2)
    x1, x2, effect, error = generator.normal(size=(4, AREAS))
    v = generator.uniform(0.5, 2.0, AREAS)
    table = pl.DataFrame({"x1": x1, "x2": x2, "y": 10 + x1 - x2 + effect + np.sqrt(v) * error, "v": v})
    fit = partial(sae.fit.hb_fay_herriot, table, "y", variance="v", x=["x1", "x2"], seed=1)
    yield against_jags("fay_herriot", table, fit, 20)

    table = counts(AREAS)
    yield against_jags(
        "beta_binomial", table, partial(sae.fit.hb_beta_binomial, table, "s", trials="n", seed=1), 20
    )

    rate = scipy.special.expit(-2 + 0.4 * x1 + 0.3 * effect)
    table = pl.DataFrame({"x1": x1, "y": rate + 0.03 * np.sqrt(v) * error, "v": 0.03**2 * v})
    fit = partial(sae.fit.hb_unmatched, table, "y", variance="v", x="x1", link="logit", seed=1)
    yield against_jags("unmatched", table, fit, 5)
    yield constrained()
