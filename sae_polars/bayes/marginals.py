"""The posterior distribution of each row taken alone: moments, quantiles, tails and shortest intervals."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from sae_polars.area.transforms import Transform
from sae_polars.core.errors import ConvergenceError
from sae_polars.core.types import Floats, Ints, Mask

_NEGLIGIBLE = 1e-11
_UNSETTLED = 0.01
_FEW_ROWS = 200  # Up to here, a search costs more in calls than in arithmetic, so both tails share one.
_ROOT_2PI = math.sqrt(2 * math.pi)


class Marginals:
    """One distribution a row."""

    def moments(self) -> tuple[Floats, Floats]:
        """Means and variances; NaN where the posterior has none."""
        raise NotImplementedError

    def quantile(self, probability: float) -> Floats:
        raise NotImplementedError

    def central(self, level: float) -> tuple[Floats, Floats]:
        """The interval of this probability that has equal tails."""
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def exceedance(self, threshold: Floats) -> Floats:
        """The probability of a value above each row's threshold."""
        raise NotImplementedError

    def shortest(self, level: float) -> tuple[Floats, Floats]:
        """The shortest interval of this probability: that of highest density, if there is one peak."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Sampled(Marginals):
    """Distributions known by their draws: `values[row, draw]`, in rising order.

    An `unbounded` row may have no moments. It is taken to have none if one draw holds most of its variance.
    """

    values: Floats
    unbounded: Mask | bool = False

    @classmethod
    def of(cls, draws: Floats, unbounded: Mask | bool = False) -> "Sampled":
        """From an array of shape (chains, draws, rows)."""
        values = draws.reshape(-1, draws.shape[2]).T.copy()
        values.sort(axis=1)
        return cls(values, unbounded)

    def moments(self) -> tuple[Floats, Floats]:
        middle = self.values[:, self.values.shape[1] // 2]
        gaps = self.values - middle[:, None]
        shift, variance = gaps.mean(axis=1), gaps.var(axis=1)
        wild = self.unbounded & ((gaps[:, -1] - shift) ** 2 > 0.5 * gaps.shape[1] * variance)
        return np.where(wild, np.nan, middle + shift), np.where(wild, np.nan, variance)

    def quantile(self, probability: float) -> Floats:
        position = probability * (self.values.shape[1] - 1)
        below, above = self.values[:, math.floor(position)], self.values[:, math.ceil(position)]
        return np.asarray(below + (position % 1) * (above - below), np.float64)

    def exceedance(self, threshold: Floats) -> Floats:
        return np.asarray((self.values > threshold[:, None]).mean(axis=1), np.float64)

    def shortest(self, level: float) -> tuple[Floats, Floats]:
        rows, count = self.values.shape
        span = min(math.floor(level * count), count - 1)
        first = (self.values[:, span:] - self.values[:, : count - span]).argmin(axis=1)
        return self.values[np.arange(rows), first], self.values[np.arange(rows), first + span]


class Smooth(Marginals):
    """Distributions with a density on some unbounded scale u, which `_outward` takes to the user's."""

    def _guess(self) -> tuple[Floats, Floats]:
        """About the mean and standard deviation of u. A deviation of zero marks a known value."""
        raise NotImplementedError

    def _distribution(self, u: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """The distribution function and the density of u, in some rows."""
        raise NotImplementedError

    def _outward(self, u: Floats) -> tuple[Floats, Floats]:
        """The value on the user's scale, and its derivative."""
        raise NotImplementedError

    def _inward(self, value: Floats) -> Floats:
        """The u above which the value is exceeded; infinite for a value out of range."""
        raise NotImplementedError

    @cached_property
    def _start(self) -> tuple[Floats, Floats]:
        return self._guess()

    def quantile(self, probability: float) -> Floats:
        rows = np.arange(len(self._start[0]))
        return self._outward(self._solve(np.full(len(rows), probability), rows))[0]

    def central(self, level: float) -> tuple[Floats, Floats]:
        count = len(self._start[0])
        if count > _FEW_ROWS:
            return super().central(level)
        tails = np.repeat([(1 - level) / 2, (1 + level) / 2], count)
        ends = self._outward(self._solve(tails, np.arange(2 * count) % count))[0]
        return ends[:count], ends[count:]

    def exceedance(self, threshold: Floats) -> Floats:
        centre, spread = self._start
        u = self._inward(threshold)
        found = (self._outward(centre)[0] > threshold).astype(np.float64)
        found[np.isinf(u)] = u[np.isinf(u)] < 0
        rows = np.flatnonzero(np.isfinite(u) & (spread > 0))
        found[rows] = 1 - self._distribution(u[rows], rows)[0]
        return np.clip(found, 0.0, 1.0)

    def shortest(self, level: float) -> tuple[Floats, Floats]:
        # The lower tail holds (1 - level)·expit(s). Find the s at which both ends are equally dense.
        centre, spread = self._start
        lower, upper = self._outward(centre)[0].copy(), self._outward(centre)[0].copy()
        rows = np.flatnonzero(spread > 0)
        low, high = np.full(len(rows), -14.0), np.full(len(rows), 14.0)
        lower[rows], upper[rows], gap_low = self._ends(low, level, rows)
        *right, gap_high = self._ends(high, level, rows)
        shorter = right[1] - right[0] < upper[rows] - lower[rows]
        lower[rows[shorter]], upper[rows[shorter]] = right[0][shorter], right[1][shorter]
        going = (gap_low < 0) & (gap_high > 0)
        for step in range(60):
            rows, low, high = rows[going], low[going], high[going]
            gap_low, gap_high = gap_low[going], gap_high[going]
            if not len(rows):
                break
            s = (low * gap_high - high * gap_low) / (gap_high - gap_low) if step else np.zeros(len(rows))
            lower[rows], upper[rows], gap = self._ends(s, level, rows)
            # Anderson and Björck's rule: the end that stays is scaled down, so that it cannot stall.
            below = gap < 0
            keep = 1 - gap / np.where(below, gap_low, gap_high)
            keep = np.where(keep > 0, keep, 0.5)
            low, gap_low = np.where(below, s, low), np.where(below, gap, gap_low * keep)
            high, gap_high = np.where(below, high, s), np.where(below, gap_high * keep, gap)
            going = (np.abs(gap) > 1e-7) & (high - low > 1e-7)
        return lower, upper

    def _ends(self, s: Floats, level: float, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """An interval, and the log of the ratio of the densities at its ends."""
        tail, found = (1 - level) * scipy.special.expit(s), []
        for probability in (tail, tail + level):
            u = self._solve(probability, rows)
            value, slope = self._outward(u)
            density = np.maximum(self._distribution(u, rows)[1], 1e-300)
            found.append((value, np.log(density) - np.log(np.maximum(slope, 1e-305))))
        return found[0][0], found[1][0], found[0][1] - found[1][1]

    def _solve(self, probability: Floats, rows: Ints) -> Floats:
        """Quantiles of u by bracketed Newton steps on the normal score, which is nearly straight."""
        target, spread = scipy.special.ndtri(probability), self._start[1][rows]
        u = self._start[0][rows] + spread * target
        low, high = np.full(len(u), -np.inf), np.full(len(u), np.inf)
        left = np.flatnonzero(spread > 0)
        for step in range(300):
            if not len(left):
                return np.asarray(u, np.float64)
            here = u[left]
            below, density = self._distribution(here, rows[left])
            score = scipy.special.ndtri(np.clip(below, 1e-300, 1 - 1e-16))
            miss = score - target[left]
            low[left], high[left] = np.where(miss < 0, here, low[left]), np.where(miss < 0, high[left], here)
            reach = spread[left] * 2.0 ** min(step + 1, 200)
            move = miss * np.exp(-0.5 * score**2) / np.maximum(_ROOT_2PI * density, 1e-300)
            tried = here - np.clip(move, -reach, reach)
            width = high[left] - low[left]
            done = np.abs(miss) < 1e-4
            stray = (tried <= low[left]) | (tried >= high[left]) | (step > 7 and step % 2 == 0)
            middle = np.where(
                miss < 0, here + np.minimum(width / 2, reach), here - np.minimum(width / 2, reach)
            )
            u[left] = np.where(stray & ~done, middle, tried)
            left = left[~done & (width > 1e-13 * (np.abs(here) + spread[left]))]
        raise ConvergenceError(
            "A posterior quantile could not be found. Look for extreme values in the data."
        )


@dataclass(frozen=True, eq=False)
class NormalMixture(Smooth):
    """g(θ) is N(`mean[node, row]`, `variance[node, row]`) with probability `weights[node]`.

    The `outer` nodes are the far tail of the variance parameter. A moment to which they still contribute
    does not exist, or rests on the tail of the prior alone.
    """

    weights: Floats
    mean: Floats
    variance: Floats
    outer: Mask
    transform: Transform | None = None

    def conditional_moments(self) -> tuple[Floats, Floats]:
        """The mean and variance of θ at each node."""
        if self.transform is None:
            return self.mean, self.variance
        if self.transform.name != "log":
            return self.transform.moments(self.mean, self.variance)
        # Overflow at the outer nodes is no error here: it is how a missing moment shows.
        with np.errstate(over="ignore"):
            mean = np.exp(self.mean + self.variance / 2)
            return mean, mean**2 * np.expm1(self.variance)

    def moments(self) -> tuple[Floats, Floats]:
        means, variances = self.conditional_moments()
        far = self.weights * self.outer
        with np.errstate(over="ignore", invalid="ignore"):
            peak = means[self.weights.argmax()]
            mean = peak + self.weights @ (means - peak)
            squares = variances + (means - mean) ** 2
            variance = self.weights @ squares
            has_mean = np.isfinite(mean)
            if self.transform is not None:
                has_mean &= far @ means <= _UNSETTLED * mean
            has_variance = has_mean & np.isfinite(variance) & (far @ squares <= _UNSETTLED * variance)
        return np.where(has_mean, mean, np.nan), np.where(has_variance, variance, np.nan)

    def _guess(self) -> tuple[Floats, Floats]:
        peak = self.mean[self.weights.argmax()]
        centre = peak + self.weights @ (self.mean - peak)
        return centre, self.weights @ np.sqrt(self.variance + (self.mean - centre) ** 2)

    @cached_property
    def _bulk(self) -> tuple[Floats, Floats, Floats]:
        kept = self.weights > _NEGLIGIBLE
        precision = 1 / np.sqrt(np.maximum(self.variance[kept].T, 1e-300))
        weights = self.weights[kept] / self.weights[kept].sum()
        return weights, np.ascontiguousarray(self.mean[kept].T), np.ascontiguousarray(precision)

    def _distribution(self, u: Floats, rows: Ints) -> tuple[Floats, Floats]:
        weights, mean, precision = self._bulk
        precision = precision[rows]
        score = np.clip((u[:, None] - mean[rows]) * precision, -37.0, 37.0)
        return scipy.special.ndtr(score) @ weights, (
            np.exp(-0.5 * score**2) * precision
        ) @ weights / _ROOT_2PI

    def _outward(self, u: Floats) -> tuple[Floats, Floats]:
        if self.transform is None:
            return u, np.ones(len(u))
        u = np.minimum(u, 700.0)
        return self.transform.inverse(u), self.transform.slope(u)

    def _inward(self, value: Floats) -> Floats:
        if self.transform is None:
            return value
        top = math.inf if self.transform.name == "log" else 1.0
        u = self.transform.forward(value, np.ones(len(value)))[0]
        return np.where(value < 0, -np.inf, np.where(value >= top, np.inf, u))


@dataclass(frozen=True, eq=False)
class BetaMixture(Smooth):
    """A rate is Beta(`a[row, node]`, `b[row, node]`) with probability `weights[node]`."""

    weights: Floats
    a: Floats
    b: Floats

    def moments(self) -> tuple[Floats, Floats]:
        size = self.a + self.b
        means = self.a / size
        mean = means @ self.weights
        return mean, (means * (self.b / size) / (size + 1) + (means - mean[:, None]) ** 2) @ self.weights

    def _guess(self) -> tuple[Floats, Floats]:
        mean, variance = self.moments()
        spread = np.sqrt(variance) / (mean * (1 - mean))
        return scipy.special.logit(mean) + (mean - 0.5) * np.minimum(spread**2, 4.0), spread

    @cached_property
    def _bulk(self) -> tuple[Floats, Floats, Floats, Floats]:
        kept = self.weights > 100 * _NEGLIGIBLE
        a, b = self.a[:, kept], self.b[:, kept]
        return self.weights[kept] / self.weights[kept].sum(), a, b, scipy.special.betaln(a, b)

    def _distribution(self, u: Floats, rows: Ints) -> tuple[Floats, Floats]:
        weights, a, b, log_beta = self._bulk
        a, b, u = a[rows], b[rows], u[:, None]
        # Work from the nearer end, since 1 - rate cannot be stored as finely as the rate.
        near, far, rate = np.where(u > 0, b, a), np.where(u > 0, a, b), scipy.special.expit(-np.abs(u))
        tail = scipy.special.betainc(near, far, rate) @ weights
        density = np.exp((a + b) * np.log1p(-rate) - near * np.abs(u) - log_beta[rows]) @ weights
        return np.where(u[:, 0] > 0, 1 - tail, tail), density

    def _outward(self, u: Floats) -> tuple[Floats, Floats]:
        rate = scipy.special.expit(u)
        return rate, rate * scipy.special.expit(-u)

    def _inward(self, value: Floats) -> Floats:
        return np.asarray(scipy.special.logit(np.clip(value, 0.0, 1.0)), np.float64)


@dataclass(frozen=True, eq=False)
class Gammas(Smooth):
    """One gamma distribution a row."""

    shape: Floats
    rate: Floats

    def moments(self) -> tuple[Floats, Floats]:
        return self.shape / self.rate, self.shape / self.rate**2

    def _guess(self) -> tuple[Floats, Floats]:
        return np.log(self.shape / self.rate) - np.minimum(0.5 / self.shape, 2.0), self.shape**-0.5

    def _distribution(self, u: Floats, rows: Ints) -> tuple[Floats, Floats]:
        shape, u = self.shape[rows], np.minimum(u + np.log(self.rate[rows]), 600.0)
        density = np.exp(shape * u - np.exp(u) - scipy.special.gammaln(shape))
        return scipy.special.gammainc(shape, np.exp(u)), density

    def _outward(self, u: Floats) -> tuple[Floats, Floats]:
        return np.exp(u), np.exp(u)

    def _inward(self, value: Floats) -> Floats:
        return np.log(value, out=np.full(len(value), -np.inf), where=value > 0)
