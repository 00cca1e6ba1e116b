"""Samples, margins and checks that the calibration tests share."""

import numpy as np
import polars as pl
from numpy.testing import assert_allclose

import sae_polars as sae

SCHOOLS = sae.datasets.schools()
SAMPLE = sae.datasets.schools_sample("two_stage")


def counts(*keys, frame=SCHOOLS, weight=None):
    return frame.group_by(keys).agg(total=pl.col(weight).sum() if weight else pl.len())


MARGINS = [counts("type"), counts("met_target"), {"meals": SCHOOLS["meals"].sum()}]


def weights(frame):
    return frame.lazy().collect()["calibrated_weight"].to_numpy()


def assert_met(result, margins, name="calibrated_weight"):
    for margin in margins:
        keys = margin.drop("total").columns
        found = margin.join(result.group_by(keys).agg(pl.col(name).sum()), on=keys)
        assert found.height == margin.height
        assert_allclose(found[name], found["total"], rtol=1e-10)


def artificial(rows, seed, **levels):
    """A sample with weights `w`, and weights `truth` from which to take margins that can be met."""
    rng = np.random.default_rng(seed)
    w = rng.lognormal(2, 0.7, rows)
    columns = {name: rng.integers(0, count, rows) for name, count in levels.items()}
    return pl.DataFrame(
        {**columns, "x": rng.lognormal(size=rows), "w": w, "truth": w * rng.uniform(0.5, 2, rows)}
    )


ROWS_READ = []


def _count(rows):
    ROWS_READ.append(rows.height)
    return rows


def counting(frame):
    """The frame, lazy, with the height of each batch that is read from now on noted in `ROWS_READ`."""
    ROWS_READ.clear()
    return frame.lazy().map_batches(_count, schema=frame.schema, streamable=True)
