"""The unmatched model on arrays."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.bayes.chains import Guide, Sampler
from sae_polars.bayes.linear import LinearData
from sae_polars.bayes.priors import VariancePrior
from sae_polars.bayes.quadrature import laplace
from sae_polars.core.types import Floats

LinkName: TypeAlias = Literal["log", "logit", "undercount"]

PRIOR_SD = 10.0
"""The prior standard deviation, on the link's scale, of the effect of each standardised covariate."""


@dataclass(frozen=True)
class Link:
    """θ = c·eˣ/(1 + k·eˣ). Only the undercount link has a c, the census count, and it needs x < 0."""

    name: LinkName

    @property
    def k(self) -> float:
        return {"log": 0.0, "logit": 1.0, "undercount": -1.0}[self.name]

    def inverse(self, x: Floats) -> Floats:
        """θ/c."""
        power = np.exp(np.minimum(x, -1e-12 if self.k < 0 else 200.0))
        return power / (1 + self.k * power)

    def draw(self, generator: np.random.Generator, eta: Floats, sigma: Floats) -> Floats:
        """θ/c for areas without data."""
        if self.k >= 0:
            return self.inverse(eta + sigma * generator.standard_normal(eta.shape))
        tail = scipy.special.log_ndtr(-eta / sigma) - generator.standard_exponential(eta.shape)
        return self.inverse(eta + sigma * scipy.special.ndtri_exp(tail))


@dataclass(frozen=True, eq=False)
class UnmatchedSampler(Sampler):
    """The sampled areas, with `y` and `se` divided by c. `z` is by column and orthonormal.

    The prior of β is normal, and centred where z'β is nearest to `level` in every area.
    """

    z: Floats
    y: Floats
    se: Floats
    link: Link
    prior: VariancePrior
    level: float

    @property
    def shape(self) -> tuple[int]:
        return (len(self.y),)

    def guide(self) -> Guide:
        return self._linearised[0]

    def start(self, generator: np.random.Generator, guide: Guide, point: Floats) -> Floats:
        return self._linearised[1].copy()

    def advance(
        self,
        generator: np.random.Generator,
        guide: Guide,
        point: Floats,
        state: Floats,
        points: Floats,
        values: Floats,
    ) -> None:
        prior = np.array(
            [self.prior.power, self.prior.wall, self.prior.knee, 1 / self._variance, *self._mean]
        )
        kernels.bayes_unmatched.advance(
            generator,
            self.z,
            self._linearised[2],
            self.link.k,
            prior,
            guide.centre,
            guide.root,
            point,
            state,
            points,
            values,
        )

    @property
    def _mean(self) -> Floats:
        return np.asarray(self.level * self.z.sum(axis=1), np.float64)

    @property
    def _variance(self) -> float:
        return PRIOR_SD**2 * len(self.y)

    @cached_property
    def _linearised(self) -> tuple[Guide, Floats, Floats]:
        """The Fay-Herriot model that this one comes to when the link is straightened at each area's mode:
        its posterior, those modes, and the kernel's data."""
        k, (p, areas) = self.link.k, self.z.shape
        edge = np.minimum(self.se / 2, 0.25) if k > 0 else self.se / 2
        theta = np.clip(self.y, edge, 1 - edge if k > 0 else math.inf)
        x, t = np.log(theta / (1 - k * theta)), np.log([0.25])
        z = np.hstack([self.z, np.eye(p)])
        for _ in range(12):
            theta = self.link.inverse(x)
            slope = np.maximum(theta * (1 - k * theta), 1e-6 * self.se)
            centre, psi = x + (self.y - theta) / slope, (self.se / slope) ** 2
            linear = LinearData(z, np.append(centre, self._mean), np.append(psi, [self._variance] * p), areas)
            t, spread = laplace(partial(linear.log_density, self.prior), t, 0.1)
            (beta,), (root,), _, _ = linear.regress(np.exp(t))
            eta, gamma = beta @ self.z, 1 / (1 + psi * np.exp(-t))
            step = np.clip(eta + gamma * (centre - eta) - x, -1.0, np.minimum(-x / 2, 1.0) if k < 0 else 1.0)
            x = x + step
            if (step**2 < 0.05 * gamma * psi).all():
                break
        covariance = np.pad(root @ root.T, (0, 1))
        covariance[-1, -1] = min(spread[0, 0], 4.0)
        return (
            Guide.of(np.append(beta, t), covariance),
            x,
            np.array([self.y / self.se, 1 / self.se, 1 / psi, centre]),
        )
