"""What a model with correlated effects must be able to compute, and the EBLUP and MSE built from that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from sae_polars.area.correlated.likelihood import Information, Method, Parameter, Point, Regression, Solution
from sae_polars.area.correlated.sparse_cholesky import Sparse
from sae_polars.area.eblup import AreaData, fit_eblup
from sae_polars.core.model import Likelihood, Residuals, shared_cross_error
from sae_polars.core.results import Notes
from sae_polars.core.types import Floats, Ints, Mask

EXACT_SHARE = 1e-8
"""A zero sampling variance becomes this share of the typical one, so that V stays invertible."""

CAPPED = "the data say little about the covariance parameters: their share of the MSE is capped"
UNCORRECTED = "the data say little about the covariance parameters: MSE without its bias correction"


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The BLUP of each row's effect at a fixed θ and β.

    `g1` is its error, and the rows of `shared` multiply to give the error from β. `weight` is the diagonal
    of V⁻¹, `pull` is V⁻¹(y - Zβ), and `lever` is V⁻¹Z times the root of Q.
    """

    effect: Floats
    g1: Floats
    shared: Floats
    weight: Floats
    pull: Floats
    lever: Floats

    @property
    def g2(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self.shared, self.shared))

    def residuals(self, sampled: Mask) -> Residuals:
        """Each estimate against its prediction from all the others, standardised: (Py)ᵢ/√Pᵢᵢ."""
        weight = np.where(sampled, self.weight, np.nan)
        leverage = np.einsum("ij,ij->i", self.lever, self.lever) / weight
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = self.pull / np.sqrt(weight * free)
        return Residuals(residual, residual, leverage, residual**2 * leverage / (free * self.lever.shape[1]))


@dataclass(frozen=True, eq=False)
class SecondOrder:
    """The error from estimating θ (`g3`), and the biases that plugging it into g1 brings: from a
    covariance that is curved in θ (`g4`), and from the bias of ML (`drift`)."""

    g3: Floats
    g4: Floats
    drift: Floats


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each row's sampling variance, and the `typical` one of rows like it."""

    psi: Floats
    sampled: Mask
    typical: float | Floats


class FittedPoint(Point, Protocol):
    @property
    def regression(self) -> Regression: ...


class System(Protocol):
    """The linear algebra of one model on one set of rows."""

    def point(self, theta: Floats, restricted: bool) -> FittedPoint: ...
    def information(self, theta: Floats) -> Information: ...
    def smooth(self, solution: Solution) -> Smoothed: ...
    def second_order(self, solution: Solution) -> SecondOrder: ...
    def effect_variance(self, solution: Solution) -> Floats: ...
    def region_error(self, solution: Solution, members: Sparse) -> Floats:
        """g1 of the weighted sum that each row of `members` defines."""


def conclude(
    system: System,
    theta: Floats,
    point: FittedPoint,
    parameters: Sequence[Parameter],
    method: Method,
    *,
    restricted_information: bool,
) -> Solution:
    """The fit at the maximum."""
    found = system.information(theta)
    information = found.restricted if restricted_information else found.asymptotic
    score = found.expected_score if method == "ml" else np.zeros(len(theta))
    return Solution.of(theta, point.regression, parameters, information, score)


def likelihood(
    point: FittedPoint, method: Method, parameters: int, count: int, shift: float = 0.0
) -> Likelihood:
    """The full log-likelihood at the maximum, with `shift` added."""
    value = point.value - (point.regression.restriction if method == "reml" else 0.0)
    total = shift - value - 0.5 * count * math.log(2 * math.pi)
    return Likelihood(total, parameters + len(point.regression.beta), count)


def mse_terms(
    system: System, solution: Solution, smoothed: Smoothed, direct: Sampling, curved: bool
) -> tuple[Floats, dict[str, Floats], Notes]:
    """The MSE g1 + g2 + 2·g3 - g4 less the drift of ML, its terms (g4 if the model is `curved`), and notes.

    The later terms come from a series, which diverges as the data say less about θ. So g3 and the drift are
    held to twice the variance of all that the model adds to a direct estimate, which Fay-Herriot's never
    exceed. The corrections are left out where g4 doubles the MSE or they leave under half of g1 + g2, and
    everywhere if that happens in a sampled row.
    """
    more, g1, g2 = system.second_order(solution), smoothed.g1, smoothed.g2
    psi = np.where(direct.sampled, direct.psi, system.effect_variance(solution) + direct.typical)
    most = 2 * np.maximum(psi - g1, 0.0)
    g3, drift = np.minimum(more.g3, most), np.maximum(more.drift, -most)
    plain, g4 = g1 + g2 + 2 * g3, more.g4 if curved else np.zeros(len(g1))
    mse, inexact = plain - g4 - drift, psi > 2 * EXACT_SHARE * direct.typical
    failed = (mse < (g1 + g2) / 2) | (-g4 > plain)
    failed |= (failed & direct.sampled & inexact).any()
    capped = more.g3 - g3 + drift - more.drift > 1e-6 * plain
    terms = {"g1": g1, "g2": g2, "g3": g3} | ({"g4": np.where(failed, 0.0, g4)} if curved else {})
    notes = {CAPPED: inexact & capped, UNCORRECTED: inexact & failed}
    return np.where(failed, plain, mse), terms, notes


def cross_error(
    system: System, solution: Solution, smoothed: Smoothed, weights: Floats, region: Ints, regions: int
) -> Floats:
    """`Model.cross_error`, from the covariances that match g1 and g2."""
    inside = np.flatnonzero(region >= 0)
    members = scipy.sparse.csr_array((weights[inside], (region[inside], inside)), (regions, len(region)))
    between = system.region_error(solution, members) - members.power(2) @ smoothed.g1
    return np.asarray(between + shared_cross_error(smoothed.shared, weights, region, regions))


def typical_variance(y: Floats, psi: Floats) -> float:
    """The median sampling variance of the sampled rows, or failing that any number of the right units."""
    positive = psi[psi > 0]
    return float(np.median(positive) if len(positive) else np.var(y) or 1.0)


def starting_variance(z: Floats, y: Floats, psi: Floats, sampled: Mask) -> float:
    """The variance of independent effects, kept away from zero."""
    found = fit_eblup(AreaData.of(z, y, psi, sampled), "reml").sigma2
    return max(found, 0.1 * typical_variance(y[sampled], psi[sampled]))
