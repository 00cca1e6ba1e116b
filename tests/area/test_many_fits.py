import pickle

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.samples import areas, unsample

FRAME = pl.concat(unsample(areas(9 + seed % 5, seed), [2]).with_columns(group=seed) for seed in range(60))
FRAME = FRAME.with_columns(pl.col("x1") + 1e6).sample(fraction=1, shuffle=True, seed=1)
MODEL = {"variance": "v", "x": ["x1", "x2"], "domain": "area", "over": "group"}


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("reml", "ml", "fh", "pr", "adjusted")),
        {"transform": "log"},
        {"intercept": False},
    ],
)
def test_all_groups_at_once_equal_one_by_one(options, monkeypatch):
    quick = sae.fit.fay_herriot(FRAME, "y", **MODEL | options)
    monkeypatch.setattr("sae_polars.area.many_fits._FEWEST_GROUPS", 1000)
    slow = sae.fit.fay_herriot(FRAME, "y", **MODEL | options)
    assert type(quick._parts) is not type(slow._parts)
    assert_frame_equal(quick.estimates, slow.estimates, rel_tol=1e-9)
    assert quick.warnings == slow.warnings
    assert pickle.loads(pickle.dumps(quick)).parameters == slow.parameters


def test_bad_group_is_still_named():
    with pytest.raises(sae.DataError, match=r"'group' 7.*'x2' is constant"):
        sae.fay_herriot(FRAME.with_columns(x2=pl.when(group=7).then(0.3).otherwise("x2")), "y", **MODEL)
