"""The SAR Fay-Herriot model with dense matrices in NumPy: Fisher scoring for REML, and the MSE of Singh,
Shukla and Kundu (2005). No product is formed twice, or for the sake of a trace or a diagonal."""

import numpy as np

from sae_polars.core.types import Floats


def dense_sar(x: Floats, y: Floats, psi: Floats, w: Floats) -> tuple[Floats, Floats]:
    """The EBLUP and its MSE. Scoring stops at a relative change of 1e-4."""
    theta, square, both = np.array([np.median(psi), 0.5]), w.T @ w, w + w.T
    for _ in range(100):
        sigma2, rho = theta
        c = np.linalg.inv(np.eye(len(y)) - rho * both + rho**2 * square)
        turned = c @ (2 * rho * square - both)
        dc = -turned @ c
        inverse = np.linalg.inv(sigma2 * c + np.diag(psi))
        weighted = inverse @ x
        q = np.linalg.inv(x.T @ weighted)
        p = inverse - weighted @ q @ weighted.T
        slopes, pull = (c, sigma2 * dc), p @ y
        projected = [p @ slope for slope in slopes]
        score = [
            (pull @ slope @ pull - np.trace(item)) / 2 for slope, item in zip(slopes, projected, strict=True)
        ]
        covariance = np.linalg.inv([[np.sum(one * other.T) / 2 for one in projected] for other in projected])
        step = covariance @ score
        if np.abs(step / theta).max() < 1e-4:
            break
        theta = np.clip(theta + step, [1e-9, -0.999], [np.inf, 0.999])
    rest = psi[:, None] * inverse
    g1 = psi - psi * np.diag(rest)
    g2 = np.sum((rest @ x @ q) * (rest @ x), axis=1)
    moved = [rest @ slope for slope in slopes]
    spread = [item @ inverse for item in moved]
    g3 = sum(covariance[j, k] * np.sum(spread[j] * moved[k], axis=1) for j in range(2) for k in range(2))
    bend = covariance[0, 1] * dc - sigma2 * covariance[1, 1] * (turned @ dc + c @ square @ c)
    return y - psi * pull, g1 + g2 + 2 * g3 - np.sum((rest @ bend) * rest, axis=1)
