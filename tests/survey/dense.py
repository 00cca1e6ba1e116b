"""Textbook design variances from one dense matrix over all rows, and a sample to try them on."""

import numpy as np
import polars as pl


def sample(seed=0, rows=400, lonely=False):
    """Five strata of six clusters of three households, with domains that cut across all of them."""
    rng = np.random.default_rng(seed)
    stratum, cluster = rng.integers(0, 5, rows), rng.integers(0, 6, rows)
    if lonely:
        cluster[stratum < 2] = 0
    household = np.arange(rows) % 3
    x = rng.gamma(4, 2, rows)
    frame = pl.DataFrame(
        {
            "stratum": [f"s{index}" for index in stratum],
            "psu": cluster,
            "household": household,
            "area": (stratum + rng.integers(0, 4, rows)),
            "sex": rng.choice(["f", "m"], rows),
            "age": rng.integers(0, 3, rows),
            "x": x,
            "y": 20 + 2 * x + 3 * cluster + rng.normal(0, 4, rows),
            "base": rng.uniform(5, 15, rows),
            "clusters": np.where(stratum == 4, 6, 10 + 5 * stratum),
            "households": 5 + cluster,
            "people": 90,
        }
    )
    return frame.with_columns(w=pl.col("base") * rng.uniform(0.8, 1.2, rows), flag=pl.col("y") > 45)


def form(frame, strata=None, clusters=(), fpc=(), lonely="error"):
    """The matrix Q for which z'Qz is the variance of Σ z."""
    count = frame.height
    stages = [frame[name].to_numpy() for name in clusters]
    if not stages or len(fpc) > len(stages):
        stages.append(np.arange(count))
    parent = np.unique(frame[strata].to_numpy(), return_inverse=True)[1] if strata else np.zeros(count, int)
    matrix, reach = np.zeros((count, count)), np.ones(count)
    for index, labels in enumerate(stages):
        unit = np.unique(np.c_[parent, labels], axis=0, return_inverse=True)[1].ravel()
        part, alone = np.zeros((count, count)), 0
        for label in np.unique(parent):
            inside = parent == label
            member = (np.unique(unit[inside])[:, None] == unit).astype(float)
            n = len(member)
            f = n / frame[fpc[index]].to_numpy()[inside][0] if index < len(fpc) else 0.0
            if n > 1:
                centred = member - member.mean(axis=0)
                part += reach[inside][0] * (1 - f) * n / (n - 1) * centred.T @ centred
            elif lonely == "adjust":
                centred = member - 1 / (unit.max() + 1)
                part += reach[inside][0] * (1 - f) * centred.T @ centred
            elif lonely == "certainty":
                f = 1.0
            alone += n == 1 and f < 1
            reach[inside] *= f
        matrix += part * ((parent.max() + 1) / (parent.max() + 1 - alone) if lonely == "average" else 1)
        parent = unit
    return matrix


def residual_maker(frame, margins, numeric):
    """The matrix that takes a variable to its residuals on the calibration variables."""
    columns = [frame[name].to_numpy()[:, None] for name in numeric]
    for margin in margins:
        labels = frame.select(pl.concat_str(margin, separator="|")).to_series().to_numpy()
        columns.append(labels[:, None] == np.unique(labels))
    x, root = np.hstack(columns).astype(float), np.sqrt(frame["base"].to_numpy())
    return np.eye(frame.height) - x @ np.linalg.pinv(root[:, None] * x, rcond=1e-10) * root
