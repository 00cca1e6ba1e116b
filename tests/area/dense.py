"""The Fay-Herriot model with dense m × m matrices, as a textbook writes it."""

import numpy as np
from scipy.optimize import brentq


def matrices(frame):
    x = np.column_stack([np.ones(frame.height), frame["x1"], frame["x2"]])
    return x, frame["y"].to_numpy(), np.diag(frame["v"].to_numpy())


def given(x, y, psi, sigma2, effects=None):
    """β, its covariance, the predictor and the projection P for a known σ²."""
    g = sigma2 * (np.eye(len(y)) if effects is None else effects)
    w = np.linalg.inv(g + psi)
    q = np.linalg.inv(x.T @ w @ x)
    beta = q @ x.T @ w @ y
    return beta, q, x @ beta + g @ w @ (y - x @ beta), w - w @ x @ q @ x.T @ w


def estimate_sigma2(x, y, psi, method="reml", effects=None):
    d = np.eye(len(y)) if effects is None else effects
    spare = len(y) - x.shape[1]
    if method == "pr":
        annihilator = np.eye(len(y)) - x @ np.linalg.pinv(x)
        return max(0, (y @ annihilator @ y - np.trace(annihilator @ psi)) / spare)

    def equation(sigma2):
        p = given(x, y, psi, sigma2, d)[3]
        if method == "fh":
            return y @ p @ y - spare
        expected = np.linalg.inv(sigma2 * d + psi) if method == "ml" else p
        return y @ p @ d @ p @ y - np.trace(expected @ d) + (2 / sigma2 if method == "adjusted" else 0)

    return brentq(equation, 1e-9, 1e3, xtol=1e-14) if equation(1e-9) > 0 else 0.0


def terms(x, psi, sigma2, effects=None):
    """The matrices G1, G2 and G3 of the errors of all areas, under REML."""
    d = np.eye(len(x)) if effects is None else effects
    g = sigma2 * d
    w = np.linalg.inv(g + psi)
    rest = np.eye(len(x)) - g @ w
    g2 = rest @ x @ np.linalg.inv(x.T @ w @ x) @ x.T @ rest.T
    return rest @ g, g2, rest @ d @ w @ d @ rest.T * 2 / np.trace(w @ d @ w @ d)


def bias_and_coverage(result):
    """The relative bias of the MSE and the intervals' coverage, over rows with a column `truth`."""
    bias = result["mse"].mean() / ((result["estimate"] - result["truth"]) ** 2).mean() - 1
    coverage = result["truth"].is_between(result["lower"], result["upper"]).mean()
    print(f"bias {bias:.3f}, coverage {coverage:.3f}")
    return bias, coverage
