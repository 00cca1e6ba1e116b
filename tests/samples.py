"""Seeded artificial data that many tests share."""

import numpy as np
import polars as pl
import pytest

needs_path_pruning = pytest.mark.skipif(
    pl.__version__.startswith("1."), reason="only Polars 2 rules files out by their path column"
)


def areas(count=40, seed=1, sigma2=1.0):
    """An area table from the Fay-Herriot model: `y` estimates `truth` with variance `v`."""
    rng = np.random.default_rng(seed)
    x1, x2, v = rng.normal(size=count), rng.uniform(size=count), rng.uniform(0.3, 2.0, count)
    truth = 10 + 2 * x1 - x2 + rng.normal(0, np.sqrt(sigma2), count)
    return pl.DataFrame(
        {
            "area": [f"a{index:03}" for index in range(count)],
            "x1": x1,
            "x2": x2,
            "kind": [("rural", "town", "city")[index % 3] for index in range(count)],
            "truth": truth,
            "y": truth + rng.normal(0, np.sqrt(v)),
            "v": v,
        }
    )


def unsample(frame, rows, columns=("y", "v")):
    """The frame with nulls in some rows."""
    return frame.with_columns(pl.when(~pl.int_range(pl.len()).is_in(rows)).then(pl.col(columns)).name.keep())
