"""The verb `spatial_fay_herriot`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars.area.correlated import effects
from sae_polars.area.correlated.block_system import SingleBlock
from sae_polars.area.correlated.effects import Autoregression, Curve, Lattice
from sae_polars.area.correlated.likelihood import Method, Parameter
from sae_polars.area.correlated.model import Mse, Options, Rows, numbered, solve
from sae_polars.area.correlated.neighbours import NeighbourList, Neighbours
from sae_polars.area.correlated.sparse_system import FLOOR, SparseSystem
from sae_polars.area.transforms import TransformName
from sae_polars.core.area_table import Areas, AreaTable, Degenerate
from sae_polars.core.arguments import choice, schema_of, unused
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted
from sae_polars.core.fit import Fit
from sae_polars.core.results import SHRINKAGE, Notes
from sae_polars.core.terms import terms
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb

Distance: TypeAlias = Literal["euclidean", "great_circle"]

ISLAND = "no neighbours: independent effect"
MOST_DENSE_AREAS = 3_000
_EARTH_RADIUS_KM = 6371.0088
_AXIS = "coordinates"


@verb
def spatial_fay_herriot(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    x: Columns | None = None,
    domain: Names,
    neighbours: Neighbours | None = None,
    coordinates: Columns | None = None,
    structure: Literal["sar", "car", "exponential"] | None = None,
    distance: Distance | None = None,
    method: Method = "reml",
    mse: Mse = "analytic",
    scale: Column | None = None,
    transform: TransformName | None = None,
    n: Column | None = None,
    degenerate: Degenerate = "error",
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[Fit]:
    """The Fay-Herriot model with area effects that are correlated in space.

    The model is y = x'β + b·v + e. Each area borrows strength from the regression and from nearby areas.

    Parameters
    ----------
    y, variance
        The direct estimate and its sampling variance. A null `y` marks an unsampled area, which is predicted.
    x
        Covariates, known for every area.
    domain
        The key columns of an area.
    neighbours
        For "sar" and "car": a frame `from`, `to` and optionally `weight`, or a pair (SciPy sparse matrix,
        keys of its rows). W is row-standardised unless weights are given. An area in no edge is an island.
    coordinates
        For "exponential": the columns that locate each area.
    structure
        "sar" (the default with `neighbours`) is v = ρWv + u. "car" gives v the conditional mean ρWv.
        "exponential" (the default with `coordinates`) is Cov = σ² exp(-decay·distance), to 3,000 areas.
    distance
        "euclidean" (the default), or "great_circle" in kilometres between longitudes and latitudes.
    method
        "reml" or "ml".
    mse
        "analytic" is the second-order estimator, at any number of areas; "none" saves its cost.
    scale
        The known factor b of each area's effect.
    transform
        Fit on the "log", "logit" or "arcsine" scale. `y`, `variance` and all results stay on their own scale.
    n
        With "arcsine", the effective sample size, in place of `variance`. It admits rates of 0 and 1.
    degenerate
        An estimate whose variance is zero or null is an "error", is "unsampled", or (zero only) is "exact".
    intercept
        Whether the regression has one.
    over
        Columns whose groups are fitted separately.
    level
        The coverage of the interval.

    Returns
    -------
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` and `gamma`. The fit has
    the parameters `sigma2_v` and `rho` or `decay`, and the table "mse_terms".

    References
    ----------
    Singh, Shukla and Kundu (2005), Survey Methodology 31.
    Rao and Molina (2015), Small Area Estimation, chapter 8.
    """
    options = Options.check(method, mse, degenerate, transform)
    if structure is None:
        structure = "exponential" if neighbours is None and coordinates is not None else "sar"
    choice("structure", structure, ("sar", "car", "exponential"))
    schema = schema_of(frame)
    axes = terms(coordinates, schema, _AXIS)
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed=options.observed(y, variance, n),
        known={"scale": scale},
        finite={
            f"{_AXIS}[{index}]": item.source if isinstance(item.source, str) else item.raw
            for index, item in enumerate(axes)
        },
        x=x,
        intercept=intercept,
        extras=SHRINKAGE,
        level=level,
    )
    if not table.domain:
        raise ArgumentError("domain= must name the key of an area.")
    if structure == "exponential":
        unused("with structure='exponential'", neighbours=neighbours)
        distance = "euclidean" if distance is None else distance
        choice("distance", distance, Distance)
        if not axes or (distance == "great_circle" and len(axes) != 2):
            wanted = (
                "longitude and latitude" if distance == "great_circle" else "the columns that locate an area"
            )
            raise ArgumentError(f"structure='exponential' needs coordinates= to name {wanted}.")
        work = partial(solve, options=options, learn=partial(Exponential.learn, distance=distance))
        return Plan(table.schema(schema), partial(table.fit, frame, work, Fit, "spatial_fay_herriot", method))
    if neighbours is None:
        raise ArgumentError(
            f"structure={structure!r} needs neighbours=. With coordinates=, use 'exponential'."
        )
    unused(f"with structure={structure!r}", coordinates=coordinates, distance=distance)
    return Plan(
        table.schema(schema),
        partial(_run, frame, table, NeighbourList.bind(neighbours, table.domain), structure, options),
    )


def _run(
    frame: Frame, table: AreaTable, neighbours: NeighbourList, structure: Autoregression, options: Options
) -> Fit:
    rows = collect(frame)
    lattice = lattices(rows, table.domain, structure)
    work = partial(
        solve, options=options, learn=lambda areas, sampled: Neighbourhood(lattice(areas, sampled))
    )
    return table.fit(
        rows, work, Fit, "spatial_fay_herriot", options.method, {"neighbours": neighbours.edges()}
    )


def lattices(
    table: pl.DataFrame, domain: Sequence[str], structure: Autoregression
) -> Callable[[Areas, Mask], Lattice]:
    """Gives each group's lattice. It spans the whole table's areas, and groups with like edges share it."""
    built: dict[int, Lattice] = {}

    def lattice(areas: Areas, sampled: Mask) -> Lattice:
        edges = areas.sides["neighbours"]
        if id(edges) not in built:
            built[id(edges)] = Lattice.of(edges, table.select(domain).unique().sort(domain), structure)
        found = built[id(edges)]
        if found.islands[numbered(areas.keys.select(domain), found.keys)[sampled]].all():
            raise DataError(
                "No sampled area has a neighbour in neighbours, so there is no spatial model to fit."
            )
        return found

    return lattice


def island_notes(lattice: Lattice, nodes: Ints) -> Notes:
    return {ISLAND: np.append(lattice.islands, True)[np.minimum(nodes, len(lattice.islands))]}


def area_variance(rows: Rows, start: float, typical: float, floor: float) -> Parameter:
    """σ² of the area effects, which `scale` multiplies."""
    unit = float(np.mean(rows.scale[rows.sampled] ** 2))
    return Parameter("sigma2_v", "variance", (start / unit,), floor * typical / unit, math.inf, start / unit)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """SAR or CAR effects. A place is a node of the lattice."""

    curved: ClassVar[bool] = True
    lattice: Lattice

    def places(self, areas: Areas) -> Floats:
        return numbered(areas.keys, self.lattice.keys).astype(np.float64)

    def parameters(self, rows: Rows, start: float, typical: float) -> tuple[Parameter, ...]:
        _require_spare_areas(rows)
        return area_variance(rows, start, typical, FLOOR), effects.correlation("rho", self.lattice.pole)

    def system(self, rows: Rows, parameters: Sequence[Parameter]) -> SparseSystem:
        effect = self.lattice.effect(rows.places.astype(np.int64), rows.scale)
        precision = np.divide(1.0, rows.psi, out=np.zeros(len(rows.y)), where=rows.sampled)
        noise, log_determinant = (
            scipy.sparse.diags_array(precision).tocsr(),
            np.log(rows.psi[rows.sampled]).sum(),
        )
        return SparseSystem([effect], parameters, rows.z, rows.y, noise, float(log_determinant))

    def notes(self, rows: Rows) -> Notes:
        return island_notes(self.lattice, rows.places.astype(np.int64))

    def report(self, theta: Mapping[str, float]) -> Mapping[str, float]:
        return theta


@dataclass(frozen=True, eq=False)
class Exponential:
    """Effects whose correlation decays with distance. A place is a point.

    Distances are held in multiples of `unit`, the median from a sampled area to the nearest other one.
    """

    curved: ClassVar[bool] = False
    distance: Distance
    unit: float
    farthest: float

    @classmethod
    def learn(cls, areas: Areas, sampled: Mask, distance: Distance) -> "Exponential":
        _require_dense_size(len(areas))
        plain = cls(distance, 1.0, 1.0)
        between = plain.between(plain.places(areas)[sampled])
        if not between.any():
            raise DataError(
                "All sampled areas have the same coordinates, so there is no spatial model to fit."
            )
        unit = float(np.median(np.where(between > 0, between, np.inf).min(axis=1)))
        return cls(distance, unit, float(between.max()) / unit)

    def places(self, areas: Areas) -> Floats:
        points = np.column_stack([values for name, values in areas.values.items() if name.startswith(_AXIS)])
        if self.distance == "euclidean":
            return points
        outside = np.asarray((np.abs(points) > (360, 90)).any(axis=1))
        if outside.any():
            raise DataError(
                f"coordinates= is out of range in {areas.named(outside)}. distance='great_circle' takes "
                "longitude, then latitude, in degrees."
            )
        longitude, latitude = np.radians(points).T
        ring = np.cos(latitude)
        return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])

    def between(self, places: Floats) -> Floats:
        straight = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in places.T))
        if self.distance == "great_circle":
            straight = 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(straight / 2, 1.0))
        return np.asarray(straight / self.unit)

    def parameters(self, rows: Rows, start: float, typical: float) -> tuple[Parameter, ...]:
        _require_spare_areas(rows)
        low, high = math.log(0.1 / self.farthest), math.log(20.0)
        starts = (-0.5 * math.log(self.farthest), math.log(2.0), -math.log(self.farthest))
        return area_variance(rows, start, typical, 0.0), Parameter(
            "decay", "shape", starts, low, high, (high - low) / 2, high
        )

    def system(self, rows: Rows, parameters: Sequence[Parameter]) -> SingleBlock:
        _require_dense_size(len(rows.y))
        between = self.between(rows.places)

        def shape(log_decay: float) -> Curve:
            found = effects.exponential(between, log_decay)
            for matrix in found if (rows.scale != 1).any() else ():
                matrix *= np.outer(rows.scale, rows.scale)
            return found

        covariance = partial(effects.summed, [shape], parameters)
        return SingleBlock(
            covariance, np.arange(len(rows.y)), rows.z, rows.y, rows.sampled, np.diag(rows.psi)[None]
        )

    def notes(self, rows: Rows) -> Notes:
        return {}

    def report(self, theta: Mapping[str, float]) -> Mapping[str, float]:
        return {**theta, "decay": math.exp(theta["decay"]) / self.unit}


def _require_dense_size(count: int) -> None:
    if count > MOST_DENSE_AREAS:
        raise DataError(
            f"structure='exponential' needs dense matrices and is limited to {MOST_DENSE_AREAS:,} areas; "
            f"there are {count:,}. Use 'sar' or 'car' with neighbours=, or split the table with over=."
        )


def _require_spare_areas(rows: Rows) -> None:
    count, needed = int(np.count_nonzero(rows.sampled)), rows.z.shape[1] + 3
    if count < needed:
        raise DataError(
            f"A spatial model with these covariates needs {needed} sampled areas or more, but has "
            f"{counted(count, 'area')}. Use fewer covariates, or fay_herriot."
        )
