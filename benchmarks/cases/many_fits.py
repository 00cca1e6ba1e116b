"""`over=` with 1,000 groups of 100 areas against one fit on all those rows, for the area-level verbs."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, agree, at_most, measure

GROUPS, AREAS, PERIODS = 1_000, 100, 4
X = [f"x{index}" for index in range(5)]


def areas() -> pl.DataFrame:
    """Two means with their variances, and a rate from a clustered sample."""
    count, generator = GROUPS * AREAS, np.random.default_rng(1)
    x, variance = generator.normal(size=(len(X), count)), generator.uniform(0.3, 2.0, count)
    effect = generator.normal(size=count)
    y, y2 = 10 + x.sum(axis=0) + 0.7 * effect + generator.normal(0, np.sqrt(0.5 + variance), (2, count))
    n = generator.integers(5, 200, count)
    cases = generator.binomial(n, 1 / (1 + np.exp(1.5 - 0.3 * x[0] - 0.4 * effect)))
    rate, clusters = cases / n, np.maximum(n // generator.integers(2, 6, count), 1)
    columns = {"y": y, "y2": y2, "v": variance, "v2": variance, "n": n, "n_clusters": clusters}
    columns |= {
        "cases": cases,
        "rate": rate,
        "rate_v": rate * (1 - rate) / n * generator.gamma(5, 0.3, count),
    }
    keys = {"group": np.arange(count) // AREAS, "area": np.arange(count)}
    return pl.DataFrame({**keys, **columns, **dict(zip(X, x, strict=True))})


def panel(table: pl.DataFrame) -> pl.DataFrame:
    """The same areas in several periods, with an effect that lasts and one that drifts."""
    generator, drift, periods = np.random.default_rng(2), np.zeros(table.height), []
    for period in range(PERIODS):
        drift = 0.5 * drift + generator.normal(size=table.height)
        error = generator.normal(0, np.sqrt(table["v"].to_numpy()))
        periods.append(table.with_columns(y=table["y"] + pl.Series(drift + error), period=period))
    return pl.concat(periods)


def compare(name: str, call: Callable[..., pl.DataFrame], table: pl.DataFrame, repeats: int) -> Row:
    """Time both ways, once a group agrees with a fit of its own. That check also warms the kernels."""
    call = partial(call, domain="area")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        together = call(table.filter(pl.col("group") < 50), over="group").filter(group=1)
        agree(together.select("estimate", "mse"), call(table.filter(group=1)).select("estimate", "mse"), 1e-6)
        single = measure(partial(call, table), max(repeats, 2), warm=False)
        many = measure(partial(call, table, over="group"), repeats, warm=False)
    work = f"{name} over {table['group'].n_unique():,} groups of {AREAS} areas"
    return at_most(work, many, "one fit on all rows", single.seconds, 5)


def rows() -> Iterator[Row]:
    table = areas()
    for method in ("log_linear", "design_effect"):
        smooth = partial(sae.smooth_variance, y="rate", variance="rate_v", method=method)
        yield compare(f"smooth_variance ({method})", smooth, table, 5)
    yield compare("james_stein", partial(sae.james_stein, y="y", variance="v", x=X), table, 5)
    yield compare("fay_herriot", partial(sae.fay_herriot, y="y", variance="v", x=X), table, 5)
    for name, counts in (
        ("beta_binomial", partial(sae.beta_binomial, successes="cases", trials="n")),
        ("poisson_gamma", partial(sae.poisson_gamma, count="cases", exposure="n")),
    ):
        yield compare(f"{name} (analytic MSE)", partial(counts, mse="analytic"), table, 1)
        yield compare(f"{name} (jackknife MSE)", counts, table, 1)
    yield compare("hb_fay_herriot", partial(sae.hb_fay_herriot, y="y", variance="v", x=X), table, 1)
    both = partial(sae.multivariate_fay_herriot, y=["y", "y2"], variance=["v", "v2"], x=X)
    yield compare("multivariate_fay_herriot (2 outcomes)", both, table, 1)
    series = partial(sae.rao_yu, y="y", variance="v", x=X, time="period")
    yield compare(f"rao_yu ({PERIODS} periods)", series, panel(table), 1)
