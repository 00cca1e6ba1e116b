"""Obesity in twelve NHANES III domains, under the four models of Nandram and Sayit (2011).

    python examples/nandram_sayit.py                    Table 1 of the paper, beside its printed values
    python examples/nandram_sayit.py --simulate 1000    its simulation study, with that many samples

The paper is in Survey Methodology 37(2). Its Model 4 is mathematically Model 1, so it is not compared.
"""

import argparse
import warnings

import numpy as np
import polars as pl

import sae_polars as sae

# Posterior means and standard deviations of Table 1, in thousandths.
PRINTED = {
    "1: no constraint": (
        [114, 112, 175, 107, 134, 158, 116, 107, 196, 106, 132, 144],
        [33, 37, 44, 30, 30, 36, 28, 30, 36, 26, 26, 26],
    ),
    "2: fixed": (
        [111, 111, 177, 107, 134, 155, 115, 105, 196, 105, 130, 141],
        [32, 36, 41, 27, 28, 31, 27, 29, 32, 24, 23, 22],
    ),
    "3: informative": (
        [111, 111, 175, 106, 134, 156, 118, 107, 195, 107, 132, 143],
        [33, 37, 43, 29, 29, 34, 28, 30, 34, 24, 24, 24],
    ),
}


def models(rate: float, size: float) -> dict[str, float | sae.BetaPrior | None]:
    """What each model knows of the overall rate."""
    known = [None, rate, sae.BetaPrior(mean=rate, size=size), sae.BetaPrior(mean=0.5, size=2)]
    return dict(zip([*PRINTED, "4: uniform"], known, strict=True))


def table_one() -> pl.DataFrame:
    """Models 1 to 3 by domain, with highest-density intervals and the printed values."""
    counts, found = sae.datasets.nhanes_obesity(), []
    known = models(130 / 959, 959)
    for name, (means, deviations) in PRINTED.items():
        result = sae.hb_beta_binomial(
            counts,
            "obese",
            trials="n",
            domain="domain",
            overall=known[name],
            interval="highest_density",
            draws=5_000,
            seed=1,
        )
        printed = {"printed": pl.Series(means) / 1000, "printed_se": pl.Series(deviations) / 1000}
        found.append(
            result.select(
                pl.lit(name).alias("model"), "domain", "estimate", "se", "lower", "upper", **printed
            )
        )
    return pl.concat(found)


def simulated(domains: int, generator: np.random.Generator) -> pl.DataFrame:
    """One sample of section 3.2. The largest domain's rate is what makes the overall rate 0.15."""
    n = np.sort(generator.integers(25, 151, domains))
    while True:
        truth = generator.beta(15, 85, domains)
        truth[-1] = (0.15 * n.sum() - truth[:-1] @ n[:-1]) / n[-1]
        if 0 < truth[-1] < 1:
            return pl.DataFrame(
                {"domain": range(domains), "n": n, "s": generator.binomial(n, truth), "truth": truth}
            )


def simulation(samples: int) -> pl.DataFrame:
    """Table 2: coverage, bias, absolute bias, posterior deviation, root MSE and interval width."""
    generator, found = np.random.default_rng(1), []
    error = pl.col("estimate") - pl.col("truth")
    for domains in (12, 24, 36):
        counts = pl.concat([simulated(domains, generator).with_columns(sample=k) for k in range(samples)])
        for name, overall in models(0.15, 100).items():
            with warnings.catch_warnings():
                # One short chain a sample is enough for averages over many samples.
                warnings.simplefilter("ignore", sae.ConvergenceWarning)
                result = sae.hb_beta_binomial(
                    counts,
                    "s",
                    trials="n",
                    domain="domain",
                    over="sample",
                    overall=overall,
                    interval="highest_density",
                    chains=None if overall is None else 1,
                    seed=1,
                )
            found.append(
                result.select(
                    domains=pl.lit(domains),
                    model=pl.lit(name),
                    coverage=pl.col("truth").is_between("lower", "upper").mean(),
                    bias=error.mean(),
                    absolute_bias=error.abs().mean(),
                    se=pl.col("se").mean(),
                    root_mse=(error**2 + pl.col("mse")).sqrt().mean(),
                    width=(pl.col("upper") - pl.col("lower")).mean(),
                )
            )
    return pl.concat(found)


def main(samples: int = 0) -> pl.DataFrame:
    result = simulation(samples) if samples else table_one()
    with pl.Config(tbl_rows=-1, float_precision=3):
        print(result)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The constrained beta-binomial model of Nandram and Sayit")
    parser.add_argument("--simulate", type=int, default=0, metavar="SAMPLES")
    main(parser.parse_args().simulate)
