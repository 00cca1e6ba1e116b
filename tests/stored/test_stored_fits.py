import lzma
import pickle

import polars as pl
import pytest

from sae_polars.core.fit import STORED_FORMAT
from tests.stored.fits import FOLDER, contents


def release(version):
    return tuple(int(part) for part in version.split(".")[:2])


@pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")
@pytest.mark.parametrize("version", range(1, STORED_FORMAT + 1))
def test_fits_of_every_stored_format_open_whole(version):
    with lzma.open(FOLDER / f"format_{version}.xz") as file:
        polars_version, stored = pickle.load(file)
    if release(pl.__version__) < release(polars_version):
        pytest.skip("the fits were stored with a later Polars")
    for name, (pickled, want) in stored.items():
        fit, new = pickle.loads(pickled)
        got = contents(fit, new)
        assert {key: got.get(key) for key in want} == pytest.approx(want, rel=1e-6, abs=1e-6), name
        assert fit.verb in fit.summary()
