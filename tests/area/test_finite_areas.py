import numpy as np
import polars as pl
import pytest

import sae_polars as sae

CALL = {"x": "x", "domain": "area", "transform": "arcsine", "n": "n"}


def rates(count=60):
    rng = np.random.default_rng(1)
    x, size, n = rng.normal(size=count), rng.integers(3, 60, count), rng.uniform(4, 40, count)
    angle = 0.75 + 0.1 * x + rng.normal(0, np.sqrt(0.01 + 0.25 / size + 0.25 / n))
    y = np.where(np.arange(count) < 5, np.nan, np.sin(angle) ** 2)
    return pl.DataFrame({"area": range(count), "estimate": y, "n": n, "N": size, "x": x}, nan_to_null=True)


def test_size_gives_the_best_predictor_with_area_variances_that_fall_with_the_size():
    frame = rates()
    fit = sae.fit.fay_herriot(frame, size="N", **CALL)
    y, n, size, x = (frame[name].to_numpy() for name in ("estimate", "n", "N", "x"))
    between, seen = fit.parameters["sigma2_v"] + 0.25 / size, ~np.isnan(y)
    w, z = seen / (between + 0.25 / n), np.column_stack([np.ones(len(x)), x])
    angle, gamma = np.nan_to_num(np.arcsin(np.sqrt(y))), between * w
    q = np.linalg.inv(z.T * w @ z)
    want = gamma * angle + (1 - gamma) * (z @ q @ (z.T * w) @ angle)
    g3 = (1 - gamma) ** 2 * w * 2 / (w @ w)
    mse = between * (1 - gamma) + (1 - gamma) ** 2 * (z @ q * z).sum(axis=1) + 2 * g3
    assert fit.estimates["gamma"].to_numpy() == pytest.approx(gamma)
    for end, sign in (("lower", -1), ("upper", 1)):
        limit = np.clip(want + sign * 1.959964 * np.sqrt(mse), 0, np.pi / 2)
        assert fit.estimates[end].to_numpy() == pytest.approx(np.sin(limit) ** 2, abs=1e-6)
    terms = fit.tables["mse_terms"]
    assert (terms["g1"] + terms["g2"] + 2 * terms["g3"]).to_numpy() == pytest.approx(mse)
    assert fit.predict(frame.select("area", "x", "N"))["mse"].equals(fit.estimates["mse"])


def test_a_huge_size_changes_nothing():
    found = sae.fay_herriot(rates(), size=pl.col("N") * 1e12, **CALL).select("estimate", "mse")
    assert found.to_numpy() == pytest.approx(
        sae.fay_herriot(rates(), **CALL).select("estimate", "mse").to_numpy()
    )


def test_size_needs_the_arcsine_scale():
    with pytest.raises(sae.ArgumentError, match="size"):
        sae.fay_herriot(rates(), variance="n", size="N")
