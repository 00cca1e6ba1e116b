"""The nested error model for a transformed income: its fit, its law for a census, and its bootstrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.core.errors import DataError, SaeError
from sae_polars.core.types import Floats, Ints
from sae_polars.unit.components import Components, Within, fit_components
from sae_polars.unit.poverty.indicators import Indicators
from sae_polars.unit.poverty.sums import product
from sae_polars.unit.poverty.survey import SampledUnits
from sae_polars.unit.poverty.transforms import Transform
from sae_polars.unit.poverty.units import Linear, Translation
from sae_polars.unit.sample import Moments
from sae_polars.unit.survey_weighted import Weighted, coefficient_covariance, effective_size, fit_weighted

TransformName: TypeAlias = Literal["identity", "log", "log_shift", "box_cox"]
Method: TypeAlias = Literal["reml", "ml"]

POWERS = (-1.0, 2.0)
# The limits of log(least outcome + shift), in units of the distance from the least outcome to the mean.
_SHIFTS = (math.log(1e-6), math.log(100.0))
_ZERO_POWER = 1e-6


@dataclass(frozen=True, eq=False)
class IncomeLaw:
    """In domain d a unit's transformed income is x'β + v + e, where v is N(`effect[d]`, `variance[d]`)."""

    linear: Linear
    transform: Transform
    effect: Floats
    variance: Floats
    sigma2_e: float
    indicators: Indicators
    lines: Floats

    def expected(self, eta: Floats, domain: Ints) -> Floats:
        return np.asarray(self._terms(eta, domain, 1)[0], np.float64)

    def moments(self, eta: Floats, domain: Ints) -> tuple[Floats, Floats]:
        mean, variance = self._terms(eta, domain, 2)
        return mean, variance

    def _terms(self, eta: Floats, domain: Ints, depth: int) -> Floats:
        own = slice(domain[0], domain[-1] + 1)
        centre = eta + self.effect[domain]
        spread = np.sqrt(self.variance[own] + self.sigma2_e)[domain - own.start]
        items = self.indicators.exact
        found = np.empty((depth, len(items), len(eta)))
        for number, line in enumerate(self.lines.tolist()):
            orders = {
                i: item.order
                for i, item in enumerate(items)
                if item.kind == "poverty" and item.line == number
            }
            moments = self.transform.shortfall(centre, spread, line, depth * max(orders.values()))
            for index, order in orders.items():
                found[0, index] = moments[order]
                if depth == 2:
                    found[1, index] = moments[2 * order] - moments[order] ** 2
        for index, item in enumerate(items):
            if item.kind == "mean":
                found[:, index] = self.transform.mean(centre, spread)[:depth]
        return found


@dataclass(frozen=True, eq=False)
class IncomeFit:
    """The parameters on the transformed scale. `gamma` and `effect` follow the sampled domains."""

    transform: Transform
    beta: Floats
    sigma2_v: float
    sigma2_e: float
    gamma: Floats
    effect: Floats
    lines: Floats

    def law(self, indicators: Indicators, translation: Translation, position: Ints) -> IncomeLaw:
        """Given the sample, for domains at these positions in it; -1 is an unsampled one."""
        effect, gamma = np.append(self.effect, 0.0)[position], np.append(self.gamma, 0.0)[position]
        linear, variance = translation.linear(self.beta), self.sigma2_v * (1 - gamma)
        return IncomeLaw(linear, self.transform, effect, variance, self.sigma2_e, indicators, self.lines)


@dataclass(frozen=True)
class Specification:
    """The options that shape the model. A `shift` or `power` of None is estimated, where there is one."""

    transform: TransformName
    shift: float | None
    power: float | None
    method: Method

    @property
    def estimates(self) -> bool:
        return self.transform == "log_shift" or (self.transform == "box_cox" and self.power is None)


@dataclass(frozen=True, eq=False)
class _Design:
    """The covariates under one set of weights, so that each further outcome costs one product."""

    moments: Moments
    weights: Floats | None
    centred: Floats
    starts: Ints

    @classmethod
    def of(cls, units: SampledUnits, weights: Floats | None) -> "_Design":
        columns = np.vstack([units.columns, np.zeros(len(units.y))])
        moments = Moments.of(columns, units.domain, units.domains.height, weights)
        return cls(moments, weights, units.columns - moments.means[:-1, units.domain], units.starts)

    def with_outcome(self, t: Floats) -> Moments:
        means, within = self.moments.means.copy(), self.moments.within.copy()
        weighted = t if self.weights is None else t * self.weights
        means[-1] = np.add.reduceat(weighted, self.starts[:-1]) / self.moments.total
        centred = t - np.repeat(means[-1], np.diff(self.starts))
        weighted = centred if self.weights is None else centred * self.weights
        within[-1, :-1] = within[:-1, -1] = np.einsum("ji,i->j", self.centred, weighted)
        within[-1, -1] = np.einsum("i,i", centred, weighted)
        return Moments(self.moments.total, means, within)


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit with what led to it. `at_limit` says that the transform's parameter stopped at its limit."""

    fit: IncomeFit
    components: Components
    weighted: Weighted | None
    at_limit: bool


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about a sample that does not depend on the outcome."""

    specification: Specification
    indicators: Indicators
    columns: Floats
    domain: Ints
    constant: Floats | None
    plain: _Design
    within: Within
    weighted: _Design | None
    squared: Moments | None
    people: Floats

    @classmethod
    def of(cls, units: SampledUnits, specification: Specification, indicators: Indicators) -> "Problem":
        plain, weight, rows = _Design.of(units, None), units.values.get("weight"), len(units.y)
        constant = units.columns.sum(axis=1) if units.basis.coding.constant.any() else None
        weighted = squared = None
        if weight is not None:
            weight = weight / weight.mean()
            weighted, squared = _Design.of(units, weight), _Design.of(units, weight**2).moments
        people = product(weight, units.values.get("size"))
        known = (units.columns, units.domain, constant, plain, Within.of(plain.moments, rows))
        return cls(
            specification, indicators, *known, weighted, squared, np.ones(rows) if people is None else people
        )

    def solve(self, y: Floats) -> Solution:
        lines = self.indicators.lines(self._median(y) if self.indicators.relative else 0.0)
        transform, at_limit = self._transform(y, float(lines.max(initial=y.max())))
        t = transform.forward(y)
        components = self._components(t)
        at, weighted = components.at, None
        if self.weighted is not None and self.squared is not None:
            moments = self.weighted.with_outcome(t)
            weighted = fit_weighted(moments, effective_size(moments, self.squared.total), at.ratio)
        best = weighted or at
        variances = components.sigma2_v, components.sigma2_e
        fit = IncomeFit(transform, best.beta, *variances, best.gamma, best.effect, lines)
        return Solution(fit, components, weighted, at_limit)

    def covariance(self, solution: Solution) -> Floats:
        """Of β, for a known transform."""
        at = solution.components.at
        if solution.weighted is None or self.weighted is None or self.squared is None:
            return solution.fit.sigma2_e * at.root @ at.root.T
        found = coefficient_covariance(solution.weighted, self.weighted.moments, self.squared, at.ratio)
        return solution.fit.sigma2_e * found

    def replicate(
        self,
        fit: IncomeFit,
        least: float,
        translation: Translation,
        position: Ints,
        generator: np.random.Generator,
    ) -> tuple[IncomeLaw, IncomeLaw] | None:
        """Draw area effects and a sample from the fit. Return the refit's law and the true one.

        `least` replaces a drawn income that lies below the range of a Box-Cox transform.
        """
        sampled, sigma_v, sigma_e = len(fit.effect), math.sqrt(fit.sigma2_v), math.sqrt(fit.sigma2_e)
        effects = sigma_v * generator.standard_normal(sampled)
        centre = np.einsum("j,ji->i", fit.beta, self.columns) + effects[self.domain]
        y = fit.transform.backward(centre + sigma_e * generator.standard_normal(len(centre)))
        if fit.transform.power is not None:
            y[y + fit.transform.shift <= 0] = least
        effect = effects[position]
        effect[position < 0] = sigma_v * generator.standard_normal(np.count_nonzero(position < 0))
        try:
            refit = self.solve(y).fit
        except SaeError:
            return None
        lines = fit.lines
        if self.indicators.relative:
            # The true median is that of the population which the sample stands for; the census may cover
            # less. Random factors on the weights give it the error of sampling units, and of sampling areas.
            people = self.people * generator.standard_exponential(len(centre))
            if unsampled := float(np.mean(position < 0)):
                people *= generator.gamma(1 / unsampled, unsampled, sampled)[self.domain]
            middle = np.array([_mixture_median(centre, sigma_e, people)])
            lines = self.indicators.lines(float(fit.transform.backward(middle)[0]))
        known = fit.law(self.indicators, translation, position)
        truth = replace(known, effect=effect, variance=np.zeros(len(effect)), lines=lines)
        return refit.law(self.indicators, translation, position), truth

    def _median(self, y: Floats) -> float:
        order, found = np.argsort(y), np.empty((2, 1))
        kernels.census.lorenz(y[order][None], self.people[order][None], 0.5, found[0], found[1])
        if not found[0, 0] > 0:
            raise DataError(
                f"The sample's median is {found[0, 0]:g}, so a fraction of it is no poverty line. "
                "Use threshold= in place of relative_threshold=."
            )
        return float(found[0, 0])

    def _components(self, t: Floats) -> Components:
        return fit_components(
            self.plain.with_outcome(t), self.within, self.specification.method, self.constant
        )

    def _transform(self, y: Floats, ceiling: float) -> tuple[Transform, bool]:
        name, shift, power = (
            self.specification.transform,
            self.specification.shift or 0.0,
            self.specification.power,
        )
        if name == "identity":
            return Transform(None), False
        if name == "log":
            return Transform(0.0, shift), False
        if name == "log_shift":
            least = float(y.min())
            above = y - least
            span = float(above.mean()) or 1.0

            def shift_score(log_gap: float) -> float:
                moved = above + span * math.exp(log_gap)
                return self._score(np.log(moved), 1 / moved, -float((1 / moved).sum()))

            found = _peak(shift_score, 0.0, 1.0, _SHIFTS)
            return Transform(0.0, span * math.exp(found) - least), found in _SHIFTS
        # Powers of incomes in the millions would lose their digits. An intercept absorbs the change of unit.
        unit = 1.0 if self.constant is None else math.exp(np.log(y + shift).mean())
        log, at_limit = np.log((y + shift) / unit), False

        def power_score(power: float) -> float:
            if abs(power) < _ZERO_POWER:
                return self._score(
                    log + power * log**2 / 2, log**2 / 2 + power * log**3 / 3, float(log.sum())
                )
            t = np.expm1(power * log) / power
            return self._score(t, (log * (1 + power * t) - t) / power, float(log.sum()))

        if power is None:
            power = _peak(power_score, 0.25, 0.25, POWERS)
            at_limit = power in POWERS
        return Transform(power if abs(power) >= _ZERO_POWER else 0.0, shift, unit, ceiling), at_limit

    def _score(self, t: Floats, change: Floats, jacobian: float) -> float:
        """The slope of the profile likelihood, given those of t and of Σ log dt/dy.

        REML has n - p observations, so it takes that share of the Jacobian, which frees it from the unit.
        """
        fit = self._components(t)
        whitened = t - np.einsum("j,ji->i", fit.at.beta, self.columns) - fit.at.effect[self.domain]
        share = 1 - len(self.columns) / len(t) if fit.method == "reml" else 1.0
        return share * jacobian - float(np.einsum("i,i", whitened, change)) / fit.sigma2_e


def _peak(score: Callable[[float], float], start: float, step: float, limits: tuple[float, float]) -> float:
    """Walk uphill to the first maximum, or to a limit."""
    rising = score(start) > 0
    here = start
    while here not in limits:
        there = min(max(here + (step if rising else -step), limits[0]), limits[1])
        if (score(there) > 0) != rising:
            return float(scipy.optimize.brentq(score, here, there, xtol=1e-11))
        here = there
    return here


def _mixture_median(centre: Floats, sigma: float, weights: Floats) -> float:
    """The median of a weighted mixture of normal laws."""
    spread, below, half = np.full(len(centre), sigma), np.empty((1, len(centre))), weights.sum() / 2

    def excess(t: float) -> float:
        kernels.census.normal_shortfall(centre, spread, t, 1.0, below)
        return float(np.einsum("i,i", below[0], weights) - half)

    return float(
        scipy.optimize.brentq(excess, centre.min() - sigma, centre.max() + sigma, xtol=1e-12 * sigma)
    )
