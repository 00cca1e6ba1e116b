import numpy as np
import pytest
import scipy.sparse

from sae_polars.area.correlated import sparse_cholesky
from sae_polars.area.correlated.sparse_cholesky import Pattern
from sae_polars.core.errors import DataError


def matrices(size, density, seed):
    """A pattern, and two positive definite matrices on it."""
    rng = np.random.default_rng(seed)
    linked = np.triu(rng.uniform(size=(size, size)) < density, 1)
    found = []
    for _ in range(2):
        half = linked * rng.normal(size=linked.shape)
        found.append(half + half.T + np.diag(np.abs(half + half.T).sum(axis=1) + rng.uniform(0.1, 1, size)))
    return Pattern.of(scipy.sparse.csr_array(found[0])), *found


@pytest.mark.parametrize(
    ("size", "density"), [(1, 0), (30, 0), (60, 0.03), (250, 0.008), (200, 0.05), (120, 1)]
)
def test_equals_dense_algebra(size, density):
    pattern, one, other = matrices(size, density, size)
    entries, right = (pattern.rows, pattern.columns), np.sin(np.arange(3.0 * size)).reshape(size, 3)
    factor = pattern.factorise(one[entries])
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(one)[1], rel=1e-12)
    np.testing.assert_allclose(factor.inverse, np.linalg.inv(one)[entries], atol=1e-12)
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(one, right), atol=1e-12)
    link = 0.01 * (one - other)
    inverse = np.linalg.inv(np.block([[one, link], [link, other]]))
    corner, side = pattern.coupled_inverse(one[entries], link[entries], other[entries])
    np.testing.assert_allclose(corner, inverse[:size, :size][entries], atol=1e-12)
    np.testing.assert_allclose(side, (inverse[:size, size:] + inverse[size:, :size])[entries] / 2, atol=1e-12)


def test_indefinite_matrix_has_no_determinant():
    pattern, one, _ = matrices(40, 0.1, 1)
    assert np.isnan(pattern.factorise((one - 3 * np.eye(40))[pattern.rows, pattern.columns]).log_determinant)


def test_too_much_fill_is_refused(monkeypatch):
    monkeypatch.setattr(sparse_cholesky, "MOST_FACTOR_ENTRIES", 1000)
    with pytest.raises(DataError, match="limit is 1,000"):
        matrices(100, 0.2, 1)
