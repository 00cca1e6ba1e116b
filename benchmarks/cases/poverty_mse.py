"""The bootstrap MSEs of `ebp` and `logistic_mixed` against their errors over simulated populations.

The covariates of a census and of a separate sample stay fixed. Each population draws new area effects and
outcomes from the model. Four of the 50 areas are unsampled; the others have 10 or 30 units in the sample,
whose weights scatter about the inverse sampling fraction.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

import sae_polars as sae
from benchmarks.harness import Row, measure

Floats = NDArray[np.float64]
AREAS, UNITS, LINE = 50, 100, 5_000.0
POVERTY = ["mean", "headcount", "poverty_gap", "poverty_severity"]


@dataclass(frozen=True)
class Study:
    """`outcome` turns x'β + v into outcomes; `truth` turns a census's outcomes, by area, into indicators."""

    verb: Callable[..., pl.DataFrame]
    table: str
    outcome: Callable[[Floats, np.random.Generator], Floats]
    truth: Callable[[Floats], list[Floats]]
    options: dict[str, Any]


def lognormal(centre: Floats, rng: np.random.Generator) -> Floats:
    return np.exp(9 + centre + rng.normal(0, 0.5, centre.shape))


def power_normal(centre: Floats, rng: np.random.Generator) -> Floats:
    return 8_000 * (1 + 0.2 * (centre + rng.normal(0, 0.5, centre.shape))) ** 5


def binary(centre: Floats, rng: np.random.Generator) -> Floats:
    return (rng.logistic(size=centre.shape) < 2.5 * centre - 1).astype(float)


def poverty(y: Floats, line: float = LINE) -> list[Floats]:
    gap = np.maximum(1 - y / line, 0)
    return [term.mean(axis=-1) for term in (y, y < line, gap, gap**2)]


def inequality(y: Floats) -> list[Floats]:
    y = np.sort(y)
    gini = y @ (2 * np.arange(UNITS) + 1) / (UNITS * y.sum(axis=-1)) - 1
    return [np.median(y, axis=-1), gini, y[:, -UNITS // 5 :].sum(axis=-1) / y[:, : UNITS // 5].sum(axis=-1)]


def relative(y: Floats) -> list[Floats]:
    return poverty(y, 0.6 * float(np.median(y)))


_ABSOLUTE = {"indicators": POVERTY, "threshold": LINE}
_RANKED = {"indicators": ["median", "gini", "quintile_share_ratio"], "draws": 10}
STUDIES = {
    "ebp, log": Study(sae.ebp, "census", lognormal, poverty, _ABSOLUTE),
    "ebp, weights and a relative line": Study(
        sae.ebp,
        "census",
        lognormal,
        relative,
        {"indicators": POVERTY, "relative_threshold": 0.6, "weight": "w"},
    ),
    "ebp, Box-Cox": Study(sae.ebp, "census", power_normal, poverty, {**_ABSOLUTE, "transform": "box_cox"}),
    "ebp, log-shift": Study(
        sae.ebp,
        "census",
        lambda centre, rng: lognormal(centre, rng) - 1_000,
        poverty,
        {**_ABSOLUTE, "transform": "log_shift"},
    ),
    "ebp, simulated indicators": Study(sae.ebp, "census", lognormal, inequality, _RANKED),
    "logistic_mixed": Study(sae.logistic_mixed, "population", binary, lambda y: [y.mean(axis=-1)], {}),
}


def relative_bias(
    study: Study, populations: int, bootstrapped: int, replicates: int
) -> tuple[Floats, Floats]:
    """By indicator, the mean over areas of the MSE's relative bias, and the 95% intervals' coverage."""
    rng = np.random.default_rng(1)
    area = np.repeat(np.arange(AREAS - 4), np.resize([10, 30], AREAS - 4))
    weight = rng.uniform(0.4, 1.6, len(area)) * UNITS / np.bincount(area)[area]
    survey = pl.DataFrame({"area": area, "x": rng.normal(size=len(area)), "w": weight})
    x = rng.normal(size=(AREAS, UNITS))
    census = pl.DataFrame({"area": np.repeat(np.arange(AREAS), UNITS), "x": x.ravel()})
    samples, truths = [], []
    for index in range(populations):
        effects = rng.normal(0, 0.25, AREAS)
        y = study.outcome(0.3 * survey["x"].to_numpy() + effects[area], rng)
        samples.append(survey.with_columns(y=y, population=index))
        truths.append(np.column_stack(study.truth(study.outcome(0.3 * x + effects[:, None], rng))))
    truth = np.array(truths)
    model = {"x": "x", "domain": "area", study.table: census, **study.options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.BoundaryWarning)
        seed = {"seed": 1} if "draws" in model else {}
        plain = study.verb(pl.concat(samples), "y", over="population", **model, **seed)
        found = pl.concat(
            study.verb(sample, "y", **model, mse="bootstrap", replicates=replicates, seed=index)
            for index, sample in enumerate(samples[:bootstrapped])
        )
    actual = ((plain["estimate"].to_numpy().reshape(truth.shape) - truth) ** 2).mean(axis=0)
    mse, lower, upper = (
        found[name].to_numpy().reshape(-1, *actual.shape) for name in ("mse", "lower", "upper")
    )
    covered = (lower <= truth[:bootstrapped]) & (truth[:bootstrapped] <= upper)
    return (mse.mean(axis=0) / actual - 1).mean(axis=0), covered.mean(axis=(0, 1))


def rows() -> Iterator[Row]:
    for name, study in STUDIES.items():
        found: list[tuple[Floats, Floats]] = []
        timing = measure(lambda: found.append(relative_bias(study, 500, 50, 40)), 1, warm=False)  # noqa: B023
        bias, coverage = found[0]
        result = f"bias {', '.join(f'{item:+.1%}' for item in bias)}; coverage {coverage.mean():.1%}"
        yield Row(f"{name}: bootstrap MSE", timing, result, "bias within 10%", bool(abs(bias).max() <= 0.1))
