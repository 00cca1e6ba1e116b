"""Running Markov chains on threads, and judging how well they mixed."""

import threading
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
import scipy
from numpy.typing import NDArray

from sae_polars import kernels
from sae_polars.bayes.marginals import Sampled
from sae_polars.bayes.posterior import Draws, Posterior, Reporting, parameter_table
from sae_polars.core.area_table import Areas
from sae_polars.core.arguments import whole_number
from sae_polars.core.errors import ConvergenceWarning, DataError, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.replicates import run_tasks, stream
from sae_polars.core.types import Floats, Ints, Mask

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400
_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")
_VALUES_A_TASK = 300_000
_WARMUP_ROUNDS = (0.0, 0.15, 0.4, 1.0)


@dataclass(frozen=True)
class Chains:
    """How many chains run, and for how long."""

    count: int
    warmup: int
    draws: int
    seed: int

    @classmethod
    def of(cls, chains: int, warmup: int, reporting: Reporting) -> "Chains":
        count, length = whole_number("chains", chains, 1, 64), whole_number("warmup", warmup, 20, 1_000_000)
        return cls(count, length, reporting.draws, reporting.seed)


@dataclass(frozen=True, eq=False)
class Guide:
    """A rough normal posterior of the hyperparameters. Cov = `root` `root`', with `root` lower triangular."""

    centre: Floats
    root: Floats

    @classmethod
    def of(cls, centre: Floats, covariance: Floats) -> "Guide":
        return cls(np.ascontiguousarray(centre), np.ascontiguousarray(np.linalg.cholesky(covariance)))

    def learn(self, points: Floats) -> "Guide":
        """The guide after some correlated draws, shrunk toward this one."""
        gaps = points - points.mean(axis=0)
        trust = len(points) / (len(points) + 20 * len(self.centre))
        covariance = trust * gaps.T @ gaps / len(points) + (1 - trust) * self.root @ self.root.T
        return Guide.of(points.mean(axis=0), covariance)


class Sampler:
    """A posterior that chains can explore. A chain's state is a point of hyperparameters and an array."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values that each draw keeps."""
        raise NotImplementedError

    def guide(self) -> Guide:
        raise NotImplementedError

    def start(self, generator: np.random.Generator, guide: Guide, point: Floats) -> Floats:
        """A state to go with a point."""
        raise NotImplementedError

    def advance(
        self,
        generator: np.random.Generator,
        guide: Guide,
        point: Floats,
        state: Floats,
        points: Floats,
        values: Floats,
    ) -> None:
        """Move `point` and `state` once for each row of `points`, filling those and the rows of `values`."""
        raise NotImplementedError


def fingerprint(*arrays: NDArray[np.generic]) -> int:
    """A number for the random streams of one data set, so that groups under one seed draw independently."""
    return zlib.crc32(b"".join(np.ascontiguousarray(item).tobytes() for item in arrays))


def run_chains(sampler: Sampler, chains: Chains, salt: int) -> tuple[Floats, Floats]:
    """The points and values of every chain after its warm-up, during which the chains share a guide."""
    guide = sampler.guide()
    generators = [stream(chains.seed, salt, chain) for chain in range(chains.count)]
    points = [guide.centre + guide.root @ item.uniform(-2, 2, len(guide.centre)) for item in generators]
    states = [sampler.start(item, guide, point) for item, point in zip(generators, points, strict=True)]
    batch = max(1, _VALUES_A_TASK // (int(np.prod(sampler.shape)) + 20))

    def run(guide: Guide, length: int, kept: int, label: str) -> tuple[Floats, Floats]:
        trace = np.empty((chains.count, length, len(guide.centre)))
        values = np.empty((chains.count, kept, *sampler.shape))
        starts = range(0, length, batch)
        ended = {(chain, start): threading.Event() for start in starts for chain in range(chains.count)}

        # Short tasks keep the progress bar and Ctrl-C alive. They start in order, so none waits in vain.
        def task(chain: int, start: int) -> None:
            try:
                if start:
                    ended[chain, start - batch].wait()
                part = chain, slice(start, start + batch)
                sampler.advance(
                    generators[chain], guide, points[chain], states[chain], trace[part], values[part]
                )
            finally:
                ended[chain, start].set()

        sizes = [min(batch, length - start) for _, start in ended]
        for _ in run_tasks([partial(task, *key) for key in ended], label=label, sizes=sizes):
            pass
        return trace, values

    for start, end in pairwise(round(share * chains.warmup) for share in _WARMUP_ROUNDS):
        trace = run(guide, end - start, 0, "warm-up")[0]
        guide = guide.learn(trace[:, trace.shape[1] // 3 :].reshape(-1, len(guide.centre)))
    return run(guide, chains.draws, chains.draws, "sampling")


def diagnose(draws: Floats) -> Floats:
    """Split R-hat and the bulk and tail effective sizes of each row, from (chains, draws, rows).

    They are NaN where the draws never vary.
    """
    chains, length, rows = draws.shape
    half = length // 2
    count = 2 * chains * half
    table = scipy.special.ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))

    def block(part: slice) -> Floats:
        chosen = draws[:, :, part] if length == 2 * half else np.delete(draws[:, :, part], half, axis=1)
        values = np.ascontiguousarray(chosen.reshape(count, -1).T)
        found, orders = np.empty((len(values), 3)), np.argsort(values, axis=1).astype(np.int64, copy=False)
        scratch = np.empty((3, count)), np.empty(count, np.int64)
        kernels.bayes_chains.diagnose(values, orders, 2 * chains, table, *scratch, found)
        return found

    size = max(1, _VALUES_A_TASK // 2 // count)
    tasks = [partial(block, slice(start, start + size)) for start in range(0, rows, size)]
    return np.vstack(list(run_tasks(tasks, label="diagnostics")))


@dataclass(frozen=True, eq=False)
class StoredPosterior(Posterior):
    """A posterior known by its draws. The `unbounded` rows may have no moments."""

    draws: Draws
    unbounded: Mask | None = None

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws, rows = self.draws.values.shape
        return rows, chains * draws

    def marginals(self, rows: slice) -> Sampled:
        return Sampled.of(
            self.draws.values[:, :, rows], False if self.unbounded is None else self.unbounded[rows]
        )

    def sample(self, generator: np.random.Generator, count: int) -> Draws:
        return Draws(
            self.draws.values.copy(), {name: item.copy() for name, item in self.draws.parameters.items()}
        )

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        values, found = self.draws.values.reshape(-1, len(weights)), np.zeros(regions)
        order = np.argsort(region, kind="stable")
        for index, (start, end) in enumerate(
            pairwise(np.searchsorted(region[order], np.arange(regions + 1)))
        ):
            weighted = values[:, order[start:end]] * weights[order[start:end]]
            found[index] = weighted.sum(axis=1).var() - weighted.var(axis=0).sum()
        return found


@dataclass(frozen=True, eq=False)
class Convergence:
    """The diagnostics of the rows and of the hyperparameters, one row each."""

    rows: Floats
    parameters: Mapping[str, Floats]

    @classmethod
    def check(cls, draws: Draws) -> "Convergence":
        """Diagnose the chains, and warn if they mixed poorly."""
        named = diagnose(np.stack(list(draws.parameters.values()), axis=-1))
        found = cls(diagnose(draws.values), dict(zip(draws.parameters, named, strict=True)))
        r_hat, size = found.worst
        if r_hat > MOST_R_HAT or size < LEAST_EFFECTIVE_SIZE:
            warn(
                f"The chains have not mixed well enough: R-hat reaches {r_hat:.3f} (it should be under "
                f"{MOST_R_HAT}) and the effective sample size falls to {size:,.0f} (it should be over "
                f"{LEAST_EFFECTIVE_SIZE}). Raise draws=; the fit's tables 'convergence' and 'parameters' "
                "show where.",
                ConvergenceWarning,
            )
        return found

    @property
    def worst(self) -> tuple[float, float]:
        """The greatest R-hat and the least effective sample size."""
        found = np.vstack([self.rows, *self.parameters.values()])
        if np.isnan(found).all():
            return np.inf, 0.0
        return float(np.nanmax(found[:, 0])), float(np.nanmin(found[:, 1:]))

    def tables(self, keys: pl.DataFrame, draws: Draws, reporting: Reporting) -> dict[str, pl.DataFrame]:
        """The tables "parameters" and "convergence"."""
        summaries = {
            name: [
                central(name, item),
                np.inf if name == "tau" else (item - item.flat[0]).var(),
                *np.quantile(item, reporting.tails),
            ]
            for name, item in draws.parameters.items()
        }
        return {
            "parameters": parameter_table(summaries).hstack(_frame(np.array(list(self.parameters.values())))),
            "convergence": keys.with_columns(_frame(self.rows)),
        }


def central(name: str, draws: Floats) -> float:
    """A hyperparameter's posterior mean; for τ, which has none, the median."""
    return float(np.median(draws) if name == "tau" else draws.flat[0] + (draws - draws.flat[0]).mean())


def fitted_rows(fitted: Areas, new: Areas, sampled: Mask) -> Ints:
    """For `predict`: each new area's row in the fit, or -1 for a further area, which must have no data."""
    position = np.full(len(new), -1)
    if new.layout.domain:
        position = match_keys(new.keys, fitted.keys, "the new table", "the fit", overlap=False)
    given, known = (np.array([item.values[name] for name in fitted.values]) for item in (new, fitted))
    same = ((given == known[:, position]) | (np.isnan(given) & np.isnan(known[:, position]))).all(axis=0)
    position = np.where(same, position, -1)
    changed = (position < 0) & sampled
    if changed.any():
        raise DataError(
            f"The draws of this fit do not cover the survey's numbers for {new.named(changed)}. "
            "Fit the model again with them, or predict areas that have none."
        )
    return position


def with_fitted_rows(fresh: Floats, stored: StoredPosterior, position: Ints) -> StoredPosterior:
    """The stored draws where an area has a `position` in the fit, and the `fresh` ones elsewhere."""
    fresh[:, :, position >= 0] = stored.draws.values[:, :, position[position >= 0]]
    return StoredPosterior(replace(stored.draws, values=fresh))


def _frame(diagnostics: Floats) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(_DIAGNOSTICS, diagnostics.T, strict=True)), nan_to_null=True)
