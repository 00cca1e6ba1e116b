"""The relative bias of four Fay-Herriot MSE estimators with few areas, after Datta, Rao and Smith (2005).

True values are N(0, 1). Sampling variances vary mildly (0.7 to 0.3) or widely (4.0 to 0.1) between five
equal groups of areas. Every simulated sample is one group of a single `over=` call.
"""

import argparse
import warnings

import numpy as np
import polars as pl

import sae_polars as sae

PATTERNS = {"mild": [0.7, 0.6, 0.5, 0.4, 0.3], "wide": [4.0, 0.6, 0.5, 0.4, 0.1]}


def simulate(variances: list[float], areas: int, samples: int, seed: int) -> pl.DataFrame:
    generator = np.random.default_rng(seed)
    variance = np.tile(np.repeat(variances, areas // len(variances)), samples)
    truth = generator.normal(size=len(variance))
    direct = generator.normal(truth, np.sqrt(variance))
    return pl.DataFrame(
        {"sample": np.arange(len(truth)) // areas, "truth": truth, "y": direct, "v": variance}
    )


def study(samples: int) -> pl.DataFrame:
    """Relative bias in percent, by pattern, number of areas, sampling variance and method."""
    results = []
    bias = pl.col("mse").mean() / ((pl.col("estimate") - pl.col("truth")) ** 2).mean() - 1
    for pattern, variances in PATTERNS.items():
        for areas in (15, 30):
            data = simulate(variances, areas, samples, seed=areas)
            for method in ("pr", "fh", "ml", "reml"):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", sae.BoundaryWarning)
                    fitted = sae.fay_herriot(data, "y", variance="v", method=method, over="sample")
                scores = fitted.group_by("v").agg(bias=(100 * bias).round(1))
                results.append(
                    scores.with_columns(pattern=pl.lit(pattern), areas=areas, method=pl.lit(method))
                )
    keys = ["pattern", "areas", "v"]
    return pl.concat(results).pivot("method", index=keys, values="bias").sort(keys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    with pl.Config(tbl_rows=-1):
        print("Relative bias of the MSE estimate, in percent", study(parser.parse_args().samples), sep="\n")


if __name__ == "__main__":
    main()
