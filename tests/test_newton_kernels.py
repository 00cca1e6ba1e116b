import numpy as np
import pytest

from sae_polars import kernels


def symmetric(size, seed):
    half = np.random.default_rng(seed).normal(size=(size, size))
    return half + half.T


def turned(matrix):
    """The matrix with the signs of its eigenvalues dropped, once it is scaled to a unit diagonal."""
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    values, vectors = np.linalg.eigh(matrix / scale)
    return vectors * np.abs(values) @ vectors.T * scale


@pytest.mark.parametrize("matrix", [symmetric(1, 0), symmetric(3, 1), symmetric(30, 2), np.ones((4, 4))])
def test_rotations_find_the_eigenvalues_and_vectors(matrix):
    found, vectors = matrix.copy(), np.empty(matrix.shape)
    kernels.newton.diagonalise(found, vectors)
    np.testing.assert_allclose(np.sort(np.diag(found)), np.linalg.eigvalsh(matrix), atol=1e-12)
    np.testing.assert_allclose(vectors * np.diag(found) @ vectors.T, matrix, atol=1e-12)


@pytest.mark.parametrize("lift", [0.0, 20.0])
def test_bounded_step_is_newtons_on_the_parameters_that_stay_free(lift):
    curvature, gradient = symmetric(4, 3) + lift * np.eye(4), np.array([1.0, -2.0, 0.5, 3.0])
    positive, high = turned(curvature[:3, :3]), np.full(4, np.inf)

    def step(low, high):
        target = np.zeros(4)
        kernels.newton.bounded_step(curvature, gradient, low, high, np.arange(4) < 3, target)
        return target

    whole = step(-high, high)
    np.testing.assert_allclose(whole, [*np.linalg.solve(positive, -gradient[:3]), 0.0])
    high[0] = abs(whole[0]) / 2
    rest = np.linalg.solve(positive[1:, 1:], -gradient[1:3] - positive[1:, 0] * whole[0] / 2)
    np.testing.assert_allclose(step(-high, high), [whole[0] / 2, *rest, 0.0])
