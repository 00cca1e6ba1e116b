"""`BayesFit`, and what it asks of the model of each group."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal, TypeAlias, TypeVar, cast

import numpy as np
import polars as pl

from sae_polars.bayes.marginals import Marginals
from sae_polars.core import rules
from sae_polars.core.arguments import choice, confidence, number, whole_number
from sae_polars.core.errors import DataError, import_extra
from sae_polars.core.fit import Fit
from sae_polars.core.model import Model
from sae_polars.core.replicates import check_seed, run_tasks, stream
from sae_polars.core.terms import floats, term
from sae_polars.core.types import Column, Floats, Mask

T = TypeVar("T")

Interval: TypeAlias = Literal["equal_tailed", "highest_density"]
MOST_DRAWS = 10_000_000
MOST_VALUES = 500_000_000
NO_MEAN = "the posterior has no mean: the estimate is its median"
NO_VARIANCE = "the posterior has no finite variance"

PARAMETER_SCHEMA = pl.Schema(
    {"parameter": pl.String(), **dict.fromkeys(("estimate", "se", "lower", "upper"), pl.Float64())}
)
_BLOCK = 200_000


@dataclass(frozen=True)
class Reporting:
    """The options that say how a posterior is summarised and drawn from."""

    level: float
    interval: Interval
    draws: int
    seed: int

    @classmethod
    def of(cls, level: float, interval: Interval, draws: int, seed: int | None) -> "Reporting":
        choice("interval", interval, Interval)
        return cls(
            confidence(level), interval, whole_number("draws", draws, 20, MOST_DRAWS), check_seed(seed)
        )

    @property
    def tails(self) -> tuple[float, float]:
        return (1 - self.level) / 2, (1 + self.level) / 2


@dataclass(frozen=True, eq=False)
class Draws:
    """`values` has shape (chains, draws, rows), and each of `parameters` (chains, draws)."""

    values: Floats
    parameters: Mapping[str, Floats]


class Posterior:
    """The joint posterior of some rows."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows, and how many numbers describe the distribution of each."""
        raise NotImplementedError

    def marginals(self, rows: slice) -> Marginals:
        raise NotImplementedError

    def sample(self, generator: np.random.Generator, count: int) -> Draws:
        """`count` independent draws as one chain; or the stored chains, if there are any."""
        raise NotImplementedError

    def by_block(self, work: Callable[[slice], T]) -> list[T]:
        """`work` on successive blocks of rows, small enough to keep memory flat."""
        rows, width = self.shape
        size = max(1, _BLOCK // width)
        tasks = [partial(work, slice(start, min(start + size, rows))) for start in range(0, rows, size)]
        return list(run_tasks(tasks, label="posterior summaries"))

    def each(self, work: Callable[[Marginals], Sequence[Floats]]) -> Floats:
        """The columns that `work` makes from the rows' distributions."""
        return np.hstack(self.by_block(lambda rows: np.array(work(self.marginals(rows)))))

    def summary(self, reporting: Reporting) -> tuple[dict[str, Floats], dict[str, Mask]]:
        """The result columns `estimate`, `mse`, `lower` and `upper`, and their notes."""

        def summarise(found: Marginals) -> list[Floats]:
            mean, variance = found.moments()
            centre = np.where(np.isnan(mean), found.quantile(0.5), mean) if np.isnan(mean).any() else mean
            return [centre, variance, *bounds(found, reporting.level, reporting.interval), mean]

        *columns, mean = self.each(summarise)
        notes = {NO_MEAN: np.isnan(mean), NO_VARIANCE: np.isnan(columns[1]) & ~np.isnan(mean)}
        return dict(zip(("estimate", "mse", "lower", "upper"), columns, strict=True)), notes


class BayesModel(Model):
    """The model of one group of a `BayesFit`."""

    reporting: Reporting

    def posterior(self) -> Posterior:
        """The posterior of the group's rows of `estimates`."""
        raise NotImplementedError

    def mixing(self) -> tuple[float, float] | None:
        """The greatest R-hat and the least effective sample size; None without Markov chains."""
        return None


def bounds(found: Marginals, level: float, interval: Interval) -> tuple[Floats, Floats]:
    """The ends of each row's credible interval."""
    if interval == "highest_density":
        return found.shortest(level)
    return found.central(level)


def parameter_table(rows: Mapping[str, Sequence[float]]) -> pl.DataFrame:
    """The table of hyperparameters, from the mean, variance and interval of each. Infinite means null."""
    found = [
        (name, *(float(value) if math.isfinite(value) else None for value in (mean, variance**0.5, *ends)))
        for name, (mean, variance, *ends) in rows.items()
    ]
    return pl.DataFrame(found, schema=PARAMETER_SCHEMA, orient="row")


def require_room(draws: int, rows: int) -> None:
    """Refuse more draws than can be held."""
    if draws * rows > MOST_VALUES:
        raise DataError(
            f"{draws:,} draws of {rows:,} rows would take {draws * rows * 8e-9:.1f} GB; the limit is "
            f"{MOST_VALUES * 8e-9:g} GB. Ask for fewer with draws=."
        )


@dataclass(frozen=True, eq=False, repr=False)
class BayesFit(Fit):
    """A `Fit` with a posterior distribution. `estimate` is its mean, and `se` its standard deviation."""

    def draws(self) -> Floats:
        """Joint posterior draws, of shape (chains, draws, rows of `estimates`); the same at every call.

        A fit that ran no Markov chain makes independent draws now, and gives them as one chain.
        """
        return self._joined(self._samples())

    def intervals(self, level: float = 0.95, *, interval: Interval = "equal_tailed") -> pl.DataFrame:
        """The keys, `lower` and `upper` of credible intervals: "equal_tailed" or "highest_density"."""
        choice("interval", interval, Interval)
        work = partial(bounds, level=confidence(level), interval=interval)
        found = np.empty((2, self.estimates.height))
        for model, rows in zip(self._models, self._groups.rows, strict=True):
            found[:, rows] = model.posterior().each(work)
        return pl.DataFrame([*self._keys, pl.Series("lower", found[0]), pl.Series("upper", found[1])])

    def exceedance(self, threshold: float | Column) -> pl.DataFrame:
        """The keys and the posterior `probability` that each true value is above `threshold`.

        `threshold` is a number, or a column or expression of `estimates`.
        """
        if isinstance(threshold, Real):
            limits = np.full(self.estimates.height, number("threshold", threshold))
        else:
            bound = term(cast(Column, threshold), self.estimates.schema, "threshold", table="the estimates")
            rules.enforce(self.estimates, [rules.complete(bound)], self.domain)
            limits = floats(bound.read(self.estimates))
        found = np.empty(len(limits))
        for model, rows in zip(self._models, self._groups.rows, strict=True):
            posterior = model.posterior()
            found[rows] = np.concatenate(posterior.by_block(partial(_exceedance, posterior, limits[rows])))
        return pl.DataFrame([*self._keys, pl.Series("probability", found)])

    def to_arviz(self) -> Any:
        """The draws as ArviZ inference data: `theta` by `domain`, and the hyperparameters.

        With `over=`, the hyperparameters have a dimension `group`. Needs the extra "arviz".
        """
        arviz = import_extra("arviz", "arviz", "to_arviz")
        samples = self._samples()
        variables, dims = {"theta": self._joined(samples)}, {"theta": ["domain"]}
        coords = {
            "domain": _labels(pl.DataFrame(self._keys)) if self.domain else list(range(self.estimates.height))
        }
        for name in samples[0].parameters:
            if not self.over:
                variables[name] = samples[0].parameters[name]
            elif all(name in item.parameters for item in samples):
                variables[name] = np.stack([item.parameters[name] for item in samples], axis=-1)
                dims[name], coords["group"] = ["group"], _labels(self._groups.keys)
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=variables, coords=coords, dims=dims)
        return arviz.from_dict({"posterior": variables}, coords=coords, dims=dims)

    def _facts(self) -> list[tuple[str, str]]:
        found = [item for model in self._models if (item := model.mixing())]
        if not found:
            return super()._facts()
        r_hat, size = max(item[0] for item in found), min(item[1] for item in found)
        return [*super()._facts(), ("greatest R-hat", f"{r_hat:.3f}"), ("least ESS", f"{size:,.0f}")]

    @property
    def _models(self) -> list[BayesModel]:
        return [cast(BayesModel, part.model) for part in self._parts]

    @property
    def _keys(self) -> list[pl.Series]:
        long = () if self._models[0].keeps_rows or "variable" not in self.estimates.columns else ("variable",)
        return [self.estimates[name] for name in dict.fromkeys((*self.over, *self.domain, *long))]

    def _samples(self) -> list[Draws]:
        require_room(self._models[0].reporting.draws, self.estimates.height)
        return [
            model.posterior().sample(stream(model.reporting.seed, index), model.reporting.draws)
            for index, model in enumerate(self._models)
        ]

    def _joined(self, samples: Sequence[Draws]) -> Floats:
        if not self.over:
            return samples[0].values
        values = np.empty((*samples[0].values.shape[:2], self.estimates.height))
        for item, rows in zip(samples, self._groups.rows, strict=True):
            values[:, :, rows] = item.values
        return values


def _exceedance(posterior: Posterior, limits: Floats, rows: slice) -> Floats:
    return posterior.marginals(rows).exceedance(limits[rows])


def _labels(keys: pl.DataFrame) -> list[Any]:
    return [row[0] if len(row) == 1 else ", ".join(map(str, row)) for row in keys.rows()]
