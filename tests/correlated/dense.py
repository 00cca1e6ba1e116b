"""The general linear mixed model with dense matrices (Rao and Molina 2015, chapter 5)."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize


@dataclass
class Dense:
    """y = Xβ + effects + e. `effects(θ)` is the covariance of all rows' effects; y is NaN where unsampled."""

    x: np.ndarray
    y: np.ndarray
    psi: np.ndarray
    effects: object

    def __post_init__(self):
        self.seen = ~np.isnan(self.y)
        self.inner = np.ix_(self.seen, self.seen)

    def parts(self, theta):
        g, x = self.effects(np.asarray(theta)), self.x[self.seen]
        inverse = np.linalg.inv((g + self.psi)[self.inner])
        q = np.linalg.inv(x.T @ inverse @ x)
        return g, inverse, q, inverse - inverse @ x @ q @ x.T @ inverse

    def log_likelihood(self, theta, method="ml"):
        _, inverse, q, p = self.parts(theta)
        y = self.y[self.seen]
        value = np.linalg.slogdet(inverse)[1] - y @ p @ y - len(y) * np.log(2 * np.pi)
        return (value + (np.linalg.slogdet(q)[1] if method == "reml" else 0)) / 2

    def maximum(self, start, bounds, method):
        found = scipy.optimize.minimize(
            lambda theta: -self.log_likelihood(theta, method),
            start,
            method="L-BFGS-B",
            bounds=bounds,
            tol=1e-13,
        )
        return found.x, -found.fun

    def solve(self, theta, method="reml", restricted=True, step=1e-4, whole=False):
        """The EBLUP and every term of its MSE at θ. Derivatives are differences of the definitions.

        g3 differentiates the weights of the BLUP with β held fixed, or those of the `whole` predictor.
        """
        theta = np.asarray(theta, float)
        g, inverse, q, p = self.parts(theta)
        x, y, shifts = self.x[self.seen], self.y[self.seen], np.diag(np.broadcast_to(step, len(theta)))

        def slopes(function, at=theta):
            return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in shifts])

        def weights(at):
            g, inverse, *_ = self.parts(at)
            return g[:, self.seen] @ inverse

        def all_weights(at):
            g, inverse, q, p = self.parts(at)
            return g[:, self.seen] @ p + self.x @ q @ x.T @ inverse

        def g1(at):
            g = self.effects(at)
            return np.diag(g - weights(at) @ g[self.seen])

        def g2(at):
            left = self.x - weights(at) @ x
            return np.diag(left @ self.parts(at)[2] @ left.T)

        beta, blup = q @ x.T @ inverse @ y, weights(theta)
        dv = [item[self.inner] for item in slopes(self.effects)]
        centre = p if restricted else inverse
        turned = np.array([centre @ item for item in dv])
        covariance = np.linalg.inv(np.einsum("kij,lji->kl", turned, turned) / 2)
        db = slopes(all_weights if whole else weights)
        g3 = np.einsum("kl,kij,lij->i", covariance, db @ (g + self.psi)[self.inner], db)
        rest = np.eye(len(g))
        rest[:, self.seen] -= blup
        bend = np.tensordot(covariance, slopes(lambda at: slopes(self.effects, at)), 2)
        score = np.array([np.trace((p - inverse) @ item) / 2 for item in dv])
        left = self.x - blup @ x
        residual = np.full(len(g), np.nan)
        residual[self.seen] = p @ y / np.sqrt(np.diag(p))
        return {
            "beta": beta,
            "se": np.sqrt(np.diag(q)),
            "estimate": self.x @ beta + blup @ (y - x @ beta),
            "g1": g1(theta),
            "g2": g2(theta),
            "g3": g3,
            "g4": np.diag(rest @ bend @ rest.T) / 2,
            "drift": (covariance @ score) @ (slopes(g1) + (slopes(g2) if whole else 0))
            if method == "ml"
            else 0,
            "errors": g - blup @ g[self.seen] + left @ q @ left.T,
            "residual": residual,
            "score": np.array([y @ p @ item @ p @ y - np.trace(p @ item) for item in dv]) / 2
            + score * (method == "ml"),
            "covariance": covariance,
        }


def agrees(fit, dense, theta, method="reml", curved=False, tolerance=1e-4, **options):
    """Assert that a fit is at the dense likelihood's peak, and that it equals the dense formulas."""
    options.setdefault("restricted", curved or method == "reml")
    want, result = dense.solve(theta, method, **options), fit.estimates
    assert want["score"] @ want["covariance"] @ want["score"] < 1e-8
    np.testing.assert_allclose(result["estimate"], want["estimate"], rtol=1e-7, atol=1e-7)
    mse = want["g1"] + want["g2"] + 2 * want["g3"] - curved * want["g4"] - want["drift"]
    np.testing.assert_allclose(result["mse"], mse, rtol=tolerance)
    for name in ("g1", "g2", "g3", "g4")[: 3 + curved]:
        np.testing.assert_allclose(fit.tables["mse_terms"][name] / mse, want[name] / mse, atol=tolerance)
    np.testing.assert_allclose(fit.coefficients["estimate"], want["beta"], rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(fit.coefficients["se"], want["se"], rtol=1e-7)
    np.testing.assert_allclose(fit.log_likelihood, dense.log_likelihood(theta), rtol=1e-9)
    model, rows = fit._parts[0].model, np.arange(result.height)
    np.testing.assert_allclose(model.residuals().residual, want["residual"], atol=1e-7)
    weights, region = 1 + np.sin(rows) / 2, rows * 7 % 5 - 1
    apart = want["errors"] - np.diag(np.diag(want["errors"]))
    cross = [(weights * (region == r)) @ apart @ (weights * (region == r)) for r in range(4)]
    np.testing.assert_allclose(model.cross_error(weights, region, 4), cross, rtol=1e-6, atol=1e-8)
