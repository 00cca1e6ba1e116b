import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae

COUNTS = pl.DataFrame(
    {"s": [0, 0, 2, 0, 0, 0], "n": [8, 25, 72, 17, 30, 45], "x": [0.3, -1, 0.1, 2, -0.4, 0.9]}
)


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize(
    ("verb", "total"),
    [("beta_binomial", "trials"), ("poisson_gamma", "exposure"), ("logit_normal", "trials")],
)
def test_jackknife_gives_way_when_a_refit_has_no_maximum(verb, total):
    estimate = getattr(COUNTS.sae, verb)
    with pytest.warns(sae.SaeWarning, match=r"Without 1 area \(row 2\)"):
        got = estimate("s", x="x", **{total: "n"})
    assert_frame_equal(got, estimate("s", x="x", mse="analytic", **{total: "n"}))
