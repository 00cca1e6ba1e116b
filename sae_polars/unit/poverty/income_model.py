"""The fitted model of `ebp`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from sae_polars.core.errors import BoundaryWarning, DataError, SaeError, listing, warn
from sae_polars.core.model import Likelihood, Part, Residuals
from sae_polars.core.model_matrix import Coefficients
from sae_polars.core.types import Floats, Ints
from sae_polars.unit.poverty.census import Census
from sae_polars.unit.poverty.income import IncomeFit, IncomeLaw, Problem, Solution, Specification
from sae_polars.unit.poverty.indicators import Indicators
from sae_polars.unit.poverty.mapping import Block, CensusModel, Replicate, Source, expectations
from sae_polars.unit.poverty.simulation import simulate
from sae_polars.unit.poverty.survey import SampledUnits
from sae_polars.unit.poverty.units import Translation

_KEPT_RESIDUALS = 5_000


@dataclass(frozen=True, eq=False, kw_only=True)
class IncomeModel(CensusModel):
    fit: IncomeFit
    indicators: Indicators
    draws: int
    seed: int

    @property
    def counts_whole(self) -> bool:
        return bool(self.indicators.simulated)

    def law(self, translation: Translation, position: Ints) -> IncomeLaw:
        return self.fit.law(self.indicators, translation, position)

    def evaluate(self, source: Source, blocks: Sequence[Block]) -> list[Floats]:
        exact, simulated = self.indicators.exact, self.indicators.simulated
        if not simulated:
            return expectations(source, blocks, len(exact))
        drawn = simulate(source, blocks, self.draws, self.seed)
        if not exact:
            return drawn
        order = [(*exact, *simulated).index(item) for item in self.indicators.items]
        pairs = zip(expectations(source, blocks, len(exact)), drawn, strict=True)
        return [np.concatenate(pair, axis=2)[:, :, order] for pair in pairs]

    def labels(self) -> tuple[str, ...]:
        return tuple(item.label for item in self.indicators.items)

    def thresholds(self) -> Floats:
        items = self.indicators.items
        return np.array([self.fit.lines[item.line] if item.kind == "poverty" else np.nan for item in items])

    def limits(self) -> Floats:
        transform = self.fit.transform
        least = -math.inf if transform.power is None else 0.0 - transform.shift
        # Gaps and Gini coefficients can pass 1 only where incomes can be negative.
        share, income = (0.0, 1.0 if least >= 0 else math.inf), (least, math.inf)
        known = {"mean": income, "quantile": income, "poverty": share, "gini": share}
        known |= {"quintile_share_ratio": (1.0, math.inf), "function": (-math.inf, math.inf)}
        items = self.indicators.items
        return np.array(
            [(0.0, 1.0) if item.kind == "poverty" and not item.order else known[item.kind] for item in items]
        )

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        lost = [item.label for item in self.indicators.items if item.kind == "function" and not item.function]
        if lost:
            raise SaeError(
                f"A stored fit does not hold the function {listing(lost)}. Fit again to predict it."
            )
        return super().predicted_schema(schema)

    def __getstate__(self) -> dict[str, Any]:
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return {**state, "indicators": self.indicators.without_functions()}


def solve_income(
    units: SampledUnits,
    *,
    outcome: str,
    specification: Specification,
    indicators: Indicators,
    census: Census,
    level: float,
    draws: int,
    seed: int,
) -> tuple[Part, Replicate]:
    """Fit one group's sample."""
    _require_range(units, outcome, specification)
    problem = Problem.of(units, specification, indicators)
    solution = problem.solve(units.y)
    fit, at = solution.fit, solution.components.at
    _warn(solution, specification, units.y, outcome)

    offset, factor = fit.transform.usual_scale()
    raw = units.basis.coefficients(factor * fit.beta, factor**2 * problem.covariance(solution))
    regression = Coefficients(raw.names, raw.values + offset * units.basis.coding.constant, raw.covariance)
    area = at.residual / np.sqrt(fit.sigma2_v + fit.sigma2_e / at.total)
    unit = np.sort(fit.transform.forward(units.y) - fit.beta @ units.columns - fit.effect[units.domain])
    kept = min(len(unit), _KEPT_RESIDUALS)
    unit = unit[np.linspace(0, len(unit) - 1, kept).round().astype(np.int64)] / math.sqrt(fit.sigma2_e)
    model = IncomeModel(
        census=census,
        level=level,
        basis=units.basis,
        ranges=units.ranges,
        regression=regression,
        at_zero=fit.sigma2_v == 0,
        domains=units.domains,
        n=at.total,
        effects={
            "effect": factor * fit.effect,
            "effect_se": factor * np.sqrt(fit.sigma2_v * (1 - fit.gamma)),
        },
        standardised=Residuals(area, area, unit=unit),
        fit=fit,
        indicators=indicators,
        draws=draws,
        seed=seed,
    )
    parameters = {"sigma2_v": factor**2 * fit.sigma2_v, "sigma2_e": factor**2 * fit.sigma2_e}
    if specification.transform == "log_shift" or specification.shift is not None:
        parameters["shift"] = fit.transform.shift
    if specification.transform == "box_cox":
        parameters["power"] = fit.transform.power or 0.0
    value = solution.components.log_likelihood() + fit.transform.log_jacobian(units.y)
    likelihood = Likelihood(value, len(fit.beta) + 2 + specification.estimates, len(units.y))
    part = Part(model, parameters, likelihood, solution.components.iterations)
    return part, partial(problem.replicate, fit, float(units.y.min()))


def _require_range(units: SampledUnits, outcome: str, specification: Specification) -> None:
    if specification.transform in ("log", "box_cox"):
        outside = units.y + (specification.shift or 0.0) <= 0
        if outside.any():
            subject = f"Outcome {outcome!r}" + (" plus the shift" if specification.shift else "")
            raise DataError(
                f"{subject} is zero or negative in {units.where(outside)}, which "
                f"transform={specification.transform!r} cannot take. Give a shift= above "
                f"{0.0 - units.y.min():g}, or let transform='log_shift' estimate one."
            )


def _warn(solution: Solution, specification: Specification, y: Floats, outcome: str) -> None:
    fit = solution.fit
    if fit.sigma2_v == 0:
        warn("The variance of the area effects is estimated at zero.", BoundaryWarning)
    if solution.at_limit and specification.transform == "box_cox":
        warn(
            f"The Box-Cox power stopped at its limit, {fit.transform.power:g}. Look at the residuals, and "
            "try transform='log_shift' or another shift=.",
            BoundaryWarning,
        )
    elif solution.at_limit:
        large = fit.transform.shift + y.min() > y.mean() - y.min()
        reason = (
            "is not skewed to the right; try transform='identity'" if large else "piles up at its least value"
        )
        warn(
            f"The shift stopped at its limit, {fit.transform.shift:g}: {outcome!r} {reason}.", BoundaryWarning
        )
    outside = [f"{line:g}" for line in fit.lines if not y.min() <= line <= y.max()]
    if outside:
        warn(
            f"The poverty line {', '.join(outside)} is outside the sample's range of {outcome!r}, "
            f"{y.min():g} to {y.max():g}. threshold= is in the outcome's own unit; relative_threshold= is a "
            "fraction of the median."
        )
