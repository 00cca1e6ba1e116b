"""From an area table to a fit with effects correlated over space or time, and back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Literal, Protocol, TypeAlias

import numpy as np
import polars as pl

from sae_polars.area import survey_values
from sae_polars.area.correlated import system as systems
from sae_polars.area.correlated.likelihood import Method, Parameter, Solution, idle, known, search
from sae_polars.area.correlated.system import EXACT_SHARE, Sampling, Smoothed, System
from sae_polars.area.transforms import Transform, TransformName
from sae_polars.core.area_table import EXACT, AreaEstimates, AreaModel, Areas, Degenerate
from sae_polars.core.arguments import choice, unused
from sae_polars.core.errors import BoundaryWarning, warn
from sae_polars.core.keys import match_keys
from sae_polars.core.model import Part, Residuals
from sae_polars.core.model_matrix import Basis, Coefficients
from sae_polars.core.results import NO_MSE, Notes, normal_quantile
from sae_polars.core.types import Column, Floats, Ints, Mask

Mse: TypeAlias = Literal["analytic", "none"]

AT_LIMIT = "a correlation is at the limit of its range: the MSE takes it as known"
_MEANING = {"sigma2_v": "area effects", "sigma2_u": "time effects"}


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows on the model's scale, with zeros where unsampled. `places` says where each is in space or time."""

    places: Floats
    z: Floats
    y: Floats
    psi: Floats
    sampled: Mask
    scale: Floats

    def joined(self, other: "Rows", kept: Mask) -> "Rows":
        """These rows, followed by some of the others."""
        names = [item.name for item in fields(self)]
        return Rows(*(np.concatenate([getattr(self, name), getattr(other, name)[kept]]) for name in names))


class Structure(Protocol):
    """How the effects of one group are correlated. It is stored in the fit, so it holds plain data."""

    @property
    def curved(self) -> bool:
        """Whether the MSE is Singh, Shukla and Kundu's: with g4, and REML's information even under ML."""

    def places(self, areas: Areas) -> Floats: ...
    def parameters(self, rows: Rows, start: float, typical: float) -> tuple[Parameter, ...]:
        """`start` is the variance of independent effects, and `typical` a sampling variance."""

    def system(self, rows: Rows, parameters: Sequence[Parameter]) -> System: ...
    def notes(self, rows: Rows) -> Notes: ...
    def report(self, theta: Mapping[str, float]) -> Mapping[str, float]:
        """`Fit.parameters`."""


@dataclass(frozen=True)
class Options:
    """The options that the spatial and temporal verbs share."""

    method: Method
    mse: Mse
    degenerate: Degenerate
    transform: Transform | None

    @classmethod
    def check(
        cls, method: Method, mse: Mse, degenerate: Degenerate, transform: TransformName | None
    ) -> "Options":
        choice("method", method, Method)
        choice("mse", mse, Mse)
        choice("degenerate", degenerate, Degenerate)
        if transform is not None:
            choice("transform", transform, TransformName)
        return cls(method, mse, degenerate, transform and Transform(transform))

    @property
    def needs_mse(self) -> bool:
        """A transformed estimate cannot be brought back without it."""
        return self.mse != "none" or self.transform is not None

    def observed(self, y: Column, variance: Column, n: Column | None) -> dict[str, Column]:
        """The survey's columns: under arcsine, the effective sample size may stand for the variance."""
        if self.transform != Transform("arcsine"):
            unused("without transform='arcsine'", n=n)
        if n is None:
            return {"y": y, "variance": variance}
        given = None if isinstance(variance, str) and variance == "mse" else variance
        unused("with n=", variance=given, degenerate="exact" if self.degenerate == "exact" else None)
        return {"y": y, "n": n}

    def usable(self, areas: Areas) -> tuple[Mask, Notes]:
        return survey_values.usable(areas, self.degenerate, self.transform)

    def rows(self, areas: Areas, sampled: Mask, z: Floats, structure: Structure) -> Rows:
        y, psi = survey_values.observed(areas, sampled, self.degenerate, self.transform)
        y, psi, scale = np.where(sampled, y, 0.0), np.where(sampled, psi, 0.0), areas.values.get("scale")
        return Rows(structure.places(areas), z, y, psi, sampled, np.ones(len(y)) if scale is None else scale)


def solve(
    areas: Areas, options: Options, learn: Callable[[Areas, Mask], Structure]
) -> tuple[AreaEstimates, Part]:
    """Fit one group."""
    sampled, notes = options.usable(areas)
    basis, z = areas.basis(sampled)
    structure = learn(areas, sampled)
    rows = options.rows(areas, sampled, z, structure)
    typical = systems.typical_variance(rows.y[sampled], rows.psi[sampled])
    rows = _floored(rows, typical)
    parameters = structure.parameters(rows, systems.starting_variance(z, rows.y, rows.psi, sampled), typical)
    system = structure.system(rows, parameters)
    theta, point, steps = search(partial(system.point, restricted=options.method == "reml"), parameters)
    jacobian = options.transform.log_jacobian(areas, sampled) if options.transform else 0.0
    likelihood = systems.likelihood(point, options.method, len(theta), int(sampled.sum()), jacobian)
    if options.needs_mse:
        restricted = options.method == "reml" or structure.curved
        solution = systems.conclude(
            system, theta, point, parameters, options.method, restricted_information=restricted
        )
    else:
        solution = Solution(theta, np.zeros((len(theta), len(theta))), np.zeros(len(theta)), point.regression)
    model = Correlated(replace(areas, sides={}), options, basis, structure, parameters, typical, solution, {})
    found, terms = model.publish(areas, rows, system, notes)
    reported = structure.report(_named(theta, parameters))
    return found, Part(replace(model, terms=terms), reported, likelihood, steps)


@dataclass(frozen=True, eq=False)
class Correlated(AreaModel):
    """A fitted group. Its own rows lend strength to those of a new table, unless that repeats them."""

    options: Options
    basis: Basis
    structure: Structure
    parameters: tuple[Parameter, ...]
    typical: float
    solution: Solution
    terms: Mapping[str, Floats]

    def estimate(self, areas: Areas) -> AreaEstimates:
        rows, notes = self._rows(areas)
        repeated = match_keys(self.areas.keys, areas.keys, "the fit", "the new table", overlap=False) >= 0
        rows = rows.joined(self._rows(self.areas)[0], ~repeated)
        return self.publish(areas, rows, self.structure.system(rows, self.parameters), notes)[0]

    def publish(
        self, areas: Areas, rows: Rows, system: System, notes: Notes
    ) -> tuple[AreaEstimates, dict[str, Floats]]:
        """The result and the terms of the MSE for `areas`, which are the first of the `rows`."""
        count, solution, smoothed = len(areas), self.solution, system.smooth(self.solution)
        synthetic, exact = rows.z @ solution.regression.beta, notes.get(EXACT, False)
        mse, terms, doubts = self._error(rows, system, smoothed)
        gamma = np.divide(smoothed.g1, rows.psi, out=np.zeros(len(synthetic)), where=rows.sampled)
        columns = {
            "estimate": np.where(exact, rows.y[:count], (synthetic + smoothed.effect)[:count]),
            "mse": np.where(exact, 0.0, mse[:count]),
            "synthetic": synthetic[:count],
            "gamma": np.where(exact, 1.0, np.minimum(gamma[:count], 1.0)),
            "direct": areas.values["y"],
            "direct_mse": survey_values.direct_variance(areas),
        }
        if transform := self.options.transform:
            alone = system.effect_variance(solution) + ((rows.z @ solution.regression.root) ** 2).sum(axis=1)
            columns |= _back_transformed(columns, alone[:count], transform, areas.layout.level)
        if self.options.mse == "none":
            columns |= dict.fromkeys(("mse", "lower", "upper"), np.full(count, np.nan))
            terms, doubts = {}, {NO_MSE: np.ones(count, bool)}
        more = {text: marked[:count] for text, marked in {**self.structure.notes(rows), **doubts}.items()}
        return AreaEstimates(columns, {**notes, **more}), terms

    def coefficients(self) -> Coefficients:
        fitted = self.solution.regression
        return self.basis.coefficients(fitted.beta, fitted.root @ fitted.root.T)

    def tables(self) -> dict[str, pl.DataFrame]:
        return {"mse_terms": self.areas.keys.with_columns(**self.terms)} if self.terms else {}

    def residuals(self) -> Residuals:
        rows, _, smoothed = self._smoothed()
        return smoothed.residuals(rows.sampled)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        rows, system, smoothed = self._smoothed()
        if self.options.transform:
            estimate = rows.z @ self.solution.regression.beta + smoothed.effect
            weights = weights * self.options.transform.slope(estimate)
        return systems.cross_error(system, self.solution, smoothed, weights, region, regions)

    def _error(
        self, rows: Rows, system: System, smoothed: Smoothed
    ) -> tuple[Floats, dict[str, Floats], Notes]:
        if not self.options.needs_mse:
            return np.full(len(rows.y), np.nan), {}, {}
        theta, direct = self.solution.theta, Sampling(rows.psi, rows.sampled, self.typical)
        mse, terms, notes = systems.mse_terms(system, self.solution, smoothed, direct, self.structure.curved)
        limited = (known(theta, self.parameters) & ~idle(theta, self.parameters)).any()
        return mse, terms, {AT_LIMIT: np.full(len(mse), limited), **notes}

    def _rows(self, areas: Areas) -> tuple[Rows, Notes]:
        sampled, notes = self.options.usable(areas)
        z = self.basis.apply(areas.matrix(self.basis.coding))
        return _floored(self.options.rows(areas, sampled, z, self.structure), self.typical), notes

    def _smoothed(self) -> tuple[Rows, System, Smoothed]:
        rows, _ = self._rows(self.areas)
        system = self.structure.system(rows, self.parameters)
        return rows, system, system.smooth(self.solution)


def numbered(keys: pl.DataFrame, known: pl.DataFrame) -> Ints:
    """Each key's position among the `known` ones. Other keys are numbered after them."""
    position = match_keys(keys, known, "the new table", "the fit", overlap=False)
    if (position < 0).any():
        new = keys.filter(position < 0)
        position[position < 0] = known.height + match_keys(new, new.unique(maintain_order=True), "", "")
    return position


def _floored(rows: Rows, typical: float) -> Rows:
    return replace(rows, psi=np.maximum(rows.psi, EXACT_SHARE * typical * rows.sampled))


def _back_transformed(
    columns: Mapping[str, Floats], alone: Floats, transform: Transform, level: float
) -> dict[str, Floats]:
    """The columns on the estimates' own scale. `alone` is the MSE of the synthetic estimate."""
    centre, margin = columns["estimate"], normal_quantile(level) * np.sqrt(columns["mse"])
    estimate, mse = transform.moments(centre, columns["mse"])
    return {
        "estimate": estimate,
        "mse": mse,
        "lower": transform.inverse(centre - margin),
        "upper": transform.inverse(centre + margin),
        "synthetic": transform.moments(columns["synthetic"], alone)[0],
    }


def _named(theta: Floats, parameters: Sequence[Parameter]) -> dict[str, float]:
    """θ by name, with a warning for each element at the edge of its range."""
    named = {}
    for item, value, meaningless in zip(parameters, theta.tolist(), idle(theta, parameters), strict=True):
        named[item.name] = value
        if item.kind == "variance" and value <= item.low:
            named[item.name] = 0.0
            warn(
                f"The variance of the {_MEANING[item.name]} ({item.name}) is estimated at zero, so they play "
                "no part in the estimates and nothing can be said of their correlation.",
                BoundaryWarning,
            )
        elif item.kind == "shape" and not meaningless and not item.low < value < item.high:
            warn(
                f"{item.name} is estimated at the {'lower' if value <= item.low else 'upper'} limit of its "
                "range. The MSE takes it as known; another structure may suit the data better.",
                BoundaryWarning,
            )
    return named
