"""How often each diagnostic rejects a right Fay-Herriot model on a grid of areas, and five wrong ones.

Run: python examples/diagnostic_rates.py [SAMPLES]
"""

import sys
import warnings

import numpy as np
import polars as pl

import sae_polars as sae

FAULTS = ("none", "curved", "outliers", "understated", "small_areas_biased", "regional")


def rejection_rates(
    fault: str = "none", samples: int = 2000, side: int = 10, seed: int = 0
) -> dict[str, float]:
    """The share of samples in which each test rejects at 5%."""
    rng = np.random.default_rng(seed)
    count, shape = side**2, (samples, side**2)
    area = np.arange(count)
    x1, x2, v = rng.normal(size=count), rng.uniform(size=count), rng.lognormal(0, 0.9, count)
    region = area * 5 // count
    effect, error = rng.normal(size=shape), rng.normal(size=shape) * np.sqrt(v)
    extra = {
        "none": lambda: 0.0,
        "curved": lambda: 0.6 * x1**2,
        "outliers": lambda: rng.normal(0, 9, shape) * (rng.uniform(size=shape) < 0.06),
        "understated": lambda: 1.2 * error,
        "small_areas_biased": lambda: 0.9 * v,
        "regional": lambda: np.array([-1.5, 1.5, 0, -1, 1])[region],
    }[fault]()
    frame = pl.DataFrame(
        {
            "sample": np.repeat(np.arange(samples), count),
            **{
                name: np.tile(values, samples)
                for name, values in {"area": area, "region": region, "x1": x1, "x2": x2, "v": v}.items()
            },
            "N": np.tile(rng.uniform(100, 1000, count), samples),
            "y": (10 + 2 * x1 - x2 + effect + error + extra).ravel(),
        }
    )
    right, below = area[area % side < side - 1], area[:-side]
    edges = pl.DataFrame({"from": np.r_[right, below], "to": np.r_[right + 1, below + side]})
    with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
        fit = sae.fit.fay_herriot(frame, "y", variance="v", x=["x1", "x2"], domain="area", over="sample")
    tests = fit.diagnostics(neighbours=edges, within="region", size="N").tests
    return dict(tests.group_by("test", maintain_order=True).agg((~pl.col("passed")).mean()).rows())


def main(samples: int = 2000) -> pl.DataFrame:
    rates = {fault: rejection_rates(fault, samples) for fault in FAULTS}
    table = pl.DataFrame(
        {"test": list(rates["none"]), **{fault: list(rates[fault].values()) for fault in FAULTS}}
    )
    with pl.Config(float_precision=3):
        print(table)
    return table


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
