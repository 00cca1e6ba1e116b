"""The MSE of an empirical Bayes estimate: its posterior variance, and the error of the estimated prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from sae_polars.bayes.marginal_fit import CountData, Method, batches, inverse
from sae_polars.core.types import Floats

Mse: TypeAlias = Literal["jackknife", "analytic"]
Moments: TypeAlias = Callable[[Floats], Floats]
"""From θ to the posterior means (row 0) and variances (row 1) of some areas; or from a stack of θ to
a stack in each row."""

MOST_REFITS = 200
"""With more sampled areas than this, the jackknife's refits are expanded to second order."""


@dataclass(frozen=True, eq=False)
class Spread:
    """An error of θ with covariance `root` `root`' and mean `bias`."""

    root: Floats
    bias: Floats

    @classmethod
    def of(cls, covariance: Floats) -> "Spread":
        # Cholesky's factor of the correlations, since d and β can differ in size by many powers of ten.
        size = np.sqrt(np.diag(covariance))
        safe = np.where(size > 0, size, 1.0)
        root = np.linalg.cholesky(covariance / np.outer(safe, safe) + 1e-12 * np.eye(len(size)))
        return cls(size[:, None] * root, np.zeros(len(size)))

    def expand(self, function: Callable[[Floats], Floats], theta: Floats) -> tuple[Floats, Floats]:
        """A function's change along each column of the root, and its mean change to second order."""
        here, slopes = function(theta), []
        change = np.zeros(here.shape)
        for index, direction in enumerate([self.bias, *self.root.T]):
            step = min(0.02, theta[-1] / (2 * abs(direction[-1]))) if direction[-1] else 0.02
            up, down = function(theta + step * direction), function(theta - step * direction)
            slopes.append((up - down) / (2 * step))
            change += (up + down - 2 * here) / (2 * step**2) if index else slopes[0]
        return np.array(slopes[1:]), change


@dataclass(frozen=True, eq=False)
class PriorError:
    """What is known of the error of θ. `model` comes from the information; the jackknife adds either the
    `refits` or their `summary`. If d is too small to tell from zero, `floor` is θ with d at one standard
    error, and `floor_spread` the error of β there."""

    theta: Floats
    model: Spread
    refits: Floats | None = None
    summary: Spread | None = None
    floor: Floats | None = None
    floor_spread: Spread | None = None

    @classmethod
    def of(cls, data: CountData, method: Method, theta: Floats, mse: Mse) -> "PriorError":
        detectable = data.detectable(theta)
        free = len(theta) - int(theta[-1] < 1e-3 * detectable)
        leverage = data.leverage(np.append(theta[:-1], 0.0))
        terms, slopes = data.equations(method, theta, leverage)
        bread, slope = np.zeros((len(theta),) * 2), data.slope(slopes)[:free, :free]
        bread[:free, :free] = inverse(slope) if method == "ml" else np.linalg.inv(slope)
        covariance = bread
        if method == "moments":
            plain, factor = data.variances(theta)
            covariance = (
                bread @ data.slope(np.array([plain * factor, 0 * plain, 0 * plain, terms[1] ** 2])) @ bread.T
            )
        found = cls(theta, Spread.of(covariance))
        if theta[-1] < detectable:
            floor = np.append(theta[:-1], detectable)
            found = replace(
                found, floor=floor, floor_spread=Spread.of(np.pad(data.beta_covariance(floor), (0, 1)))
            )
        areas = len(data.s)
        if mse == "analytic":
            return found
        if areas <= MOST_REFITS:
            return replace(found, refits=data.refits(method, theta))
        if method == "moments":
            terms[1] -= _released(data, theta, leverage)
        moves = _one_step(data, bread, terms, slopes)
        summary = Spread.of(moves @ moves.T * (1 - 1 / areas))
        _, bend = summary.expand(lambda at: data.total(data.equations(method, at, leverage)[0]), theta)
        return replace(
            found, summary=replace(summary, bias=moves.sum(axis=1) * (1 - 1 / areas) + bread @ bend)
        )

    def mse(self, moments: Moments) -> tuple[Floats, Floats]:
        """The MSE, and loadings on the errors that areas share, one column an area."""
        mean, variance = here = moments(self.theta)
        shared = self.model.expand(moments, self.theta)[0][:, 0]
        moved, bias = (shared**2).sum(axis=0), np.zeros(len(mean))
        if self.refits is not None:
            moved, share = np.zeros(len(mean)), 1 - 1 / len(self.refits)
            for part in batches(len(self.refits), len(mean)):
                change = moments(self.refits[part]) - here[:, None]
                moved += share * (change[0] ** 2).sum(axis=0)
                bias += share * change[1].sum(axis=0)
        elif self.summary is not None:
            slopes, change = self.summary.expand(moments, self.theta)
            moved, bias = (slopes[:, 0] ** 2).sum(axis=0), change[1]
        mse = np.where(variance > bias, variance - bias, variance) + moved
        if self.floor is not None and self.floor_spread is not None:
            other, spread = moments(self.floor)
            shared = self.floor_spread.expand(moments, self.floor)[0][:, 0]
            mse = np.maximum(mse, spread + (other - mean) ** 2 + (shared**2).sum(axis=0))
        return mse, shared * np.sqrt(mse / np.maximum((shared**2).sum(axis=0), mse))


def _released(data: CountData, theta: Floats, leverage: Floats) -> Floats:
    """How much the other areas' terms of Pearson's equation rise, as they take over one area's leverage."""
    plain, factor = data.variances(theta)
    pull = data.beta_covariance(np.append(theta[:-1], 0.0)) @ data.z
    shared = np.einsum("ji,ji->i", (data.z * (plain * factor) @ data.z.T) @ pull, pull)
    return np.asarray((plain * shared - leverage**2 * factor) / (1 - leverage), np.float64)


def _one_step(data: CountData, bread: Floats, terms: Floats, slopes: Floats) -> Floats:
    """Newton's first step for θ without each area, by Woodbury's identity for a change of rank two."""
    z, areas = data.z, len(data.s)
    inner = np.empty((areas, 2, 2))
    inner[:, 0, 0], inner[:, 1, 1] = np.einsum("ji,ji->i", bread[:-1, :-1] @ z, z), bread[-1, -1]
    inner[:, 0, 1], inner[:, 1, 0] = bread[:-1, -1] @ z, bread[-1, :-1] @ z
    pull = np.linalg.solve(np.eye(2) - slopes.T.reshape(areas, 2, 2) @ inner, terms.T[:, :, None])[:, :, 0]
    return np.asarray(-bread @ np.vstack([z * pull[:, 0], pull[:, 1]]), np.float64)
