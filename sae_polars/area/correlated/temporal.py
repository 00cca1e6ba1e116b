"""The verb `rao_yu`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars import kernels
from sae_polars.area.correlated import effects, periods
from sae_polars.area.correlated.block_system import BlockSystem
from sae_polars.area.correlated.effects import Autoregression, Lattice
from sae_polars.area.correlated.likelihood import Method, Parameter
from sae_polars.area.correlated.model import Mse, Options, Rows, numbered, solve
from sae_polars.area.correlated.neighbours import NeighbourList, Neighbours
from sae_polars.area.correlated.periods import COVARIANCE, ByLag, ByPair, Calendar
from sae_polars.area.correlated.sparse_system import FLOOR, SparseSystem
from sae_polars.area.correlated.spatial import area_variance, island_notes, lattices
from sae_polars.area.correlated.system import System
from sae_polars.area.transforms import TransformName
from sae_polars.core.area_table import Areas, AreaTable, Degenerate
from sae_polars.core.arguments import choice, key_names, schema_of, unused
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted
from sae_polars.core.fit import Fit
from sae_polars.core.results import SHRINKAGE, Notes
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb

TimeEffects: TypeAlias = Literal["ar1", "random_walk", "independent"]

FORECAST = "forecast: later than every sampled period"
NEW_WAVE = "later than covariance=: sampling error taken as independent"
MOST_PERIODS = 500
MOST_PAIRS, MOST_SPARSE_PAIRS = 50_000_000, 5_000_000
"""Limits on areas × periods², without and with sparse matrices."""


@verb
def rao_yu(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    x: Columns | None = None,
    domain: Names,
    time: str,
    time_effects: TimeEffects = "ar1",
    autocorrelation: float | Sequence[float] | None = None,
    covariance: Frame | None = None,
    neighbours: Neighbours | None = None,
    structure: Autoregression | None = None,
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
    """The Fay-Herriot model for a repeated survey: each estimate also borrows from its area's other periods.

    The model is y = x'β + b·v + u + e, with a lasting area effect v and an effect u that moves in time.

    Parameters
    ----------
    y, variance
        The direct estimate and its sampling variance, one row an area and period. A row with a null `y` is
        predicted, whether it is a gap, an unsampled area or a future period.
    x
        Covariates, known in every row.
    domain
        The key columns of an area.
    time
        The period: a number, a date or an Enum. Periods may be uneven; a step is their shortest gap.
    time_effects
        "ar1" is a stationary autoregression, "random_walk" a sum of independent steps, and
        "independent" a new effect in each period.
    autocorrelation
        The correlation of an area's sampling errors over time. A number r means r to the power of the lag;
        a list gives the lags 1, 2, … with zero beyond.
    covariance
        Or their covariances: a frame of the domain columns, the periods `from` and `to`, and `covariance`.
    neighbours, structure
        Make the area effects spatial, "sar" (the default) or "car", as in `spatial_fay_herriot`.
    method
        "reml" or "ml".
    mse
        "analytic" is the second-order estimator; "none" saves its cost.
    scale
        The known factor b of the area effect.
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
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` and, if sampling errors are
    independent, `gamma`. The fit has the parameters `sigma2_v`, `sigma2_u` (of one step's innovation), `rho`
    (over one step), `rho_space` and `step`, and the table "mse_terms".

    References
    ----------
    Rao and Yu (1994), Canadian Journal of Statistics 22.
    Datta, Lahiri and Maiti (2002), Journal of Statistical Planning and Inference 102.
    Marhuenda, Molina and Morales (2013), Computational Statistics and Data Analysis 58.
    """
    options, schema = Options.check(method, mse, degenerate, transform), schema_of(frame)
    choice("time_effects", time_effects, TimeEffects)
    keys, period = key_names("domain", domain, schema), key_names("time", time, schema)
    if not keys or len(period) != 1 or period[0] in (*keys, *key_names("over", over, schema)):
        raise ArgumentError(
            "domain= must name the key of an area, and time= one other column, which is not in over=."
        )
    periods.check_time(period[0], schema[period[0]])
    if covariance is not None:
        unused("with covariance=", autocorrelation=autocorrelation, n=n)
        periods.check_covariance(covariance, keys)
    by_lag = None if autocorrelation is None else ByLag(periods.check_autocorrelation(autocorrelation))
    if neighbours is None:
        unused("without neighbours=", structure=structure)
    structure = "sar" if structure is None else structure
    choice("structure", structure, Autoregression)
    edges = None if neighbours is None else NeighbourList.bind(neighbours, keys)
    independent = by_lag is None and covariance is None
    table = AreaTable.bind(
        frame,
        domain=(*keys, *period),
        over=over,
        observed=options.observed(y, variance, n),
        known={"scale": scale},
        x=x,
        intercept=intercept,
        extras=[name for name in SHRINKAGE if independent or name != "gamma"],
        level=level,
    )

    def run() -> Fit:
        rows = collect(frame)
        sides: dict[str, Frame] = {} if edges is None else {"neighbours": edges.edges()}
        sides |= {} if covariance is None else {COVARIANCE: covariance}
        lattice = None if edges is None else lattices(rows, keys, structure)
        learn = partial(Panel.learn, time_effects=time_effects, by_lag=by_lag, lattices=lattice)
        return table.fit(rows, partial(solve, options=options, learn=learn), Fit, "rao_yu", method, sides)

    return Plan(table.schema(schema), run)


@dataclass(frozen=True, eq=False)
class Panel:
    """Area and time effects. A place is an area's position in `keys`, and a time in steps."""

    curved: ClassVar[bool] = False
    keys: pl.DataFrame
    calendar: Calendar
    scaled: bool
    time_effects: TimeEffects
    errors: ByLag | ByPair | None
    lattice: Lattice | None

    @classmethod
    def learn(
        cls,
        areas: Areas,
        sampled: Mask,
        time_effects: TimeEffects,
        by_lag: ByLag | None,
        lattices: Callable[[Areas, Mask], Lattice] | None,
    ) -> "Panel":
        *domain, time = areas.layout.domain
        seen = areas.keys.get_column(time).filter(sampled).unique()
        calendar = Calendar.learn(seen, 3 if time_effects == "ar1" else 2)
        lattice = lattices and lattices(areas, sampled)
        keys = lattice.keys if lattice else areas.keys.select(domain).unique().sort(domain)
        panel = cls(keys, calendar, "scale" in areas.values, time_effects, by_lag, lattice)
        if COVARIANCE not in areas.sides:
            return panel
        return replace(
            panel, errors=ByPair.read(areas.sides[COVARIANCE], areas, sampled, panel.places(areas))
        )

    def places(self, areas: Areas) -> Floats:
        *domain, time = areas.layout.domain
        area = numbered(areas.keys.select(domain), self.keys)
        return np.column_stack([area, self.calendar.times(areas.keys.get_column(time))])

    def parameters(self, rows: Rows, start: float, typical: float) -> tuple[Parameter, ...]:
        area, time = rows.places[rows.sampled].T
        _require_identified(area.astype(np.int64), rows.z[rows.sampled], self.time_effects)
        floor = FLOOR if self._sparse else 0.0
        found = [area_variance(rows, start / 2, typical, floor)]
        if self.lattice:
            found.append(effects.correlation("rho_space", self.lattice.pole))
        gap = float(np.median(np.diff(np.unique(time))))
        innovation = start / (3 * gap)
        found.append(Parameter("sigma2_u", "variance", (innovation,), floor * typical, math.inf, innovation))
        if self.time_effects == "ar1":
            found.append(
                replace(effects.correlation("rho"), starts=(0.4 ** (1 / gap), 0.9 ** (1 / gap), -0.6))
            )
        return tuple(found)

    def system(self, rows: Rows, parameters: Sequence[Parameter]) -> System:
        areas, block = np.unique(rows.places[:, 0].astype(np.int64), return_inverse=True)
        times, slot = np.unique(rows.places[:, 1], return_inverse=True)
        _require_size(len(areas), len(times), self._sparse)
        cells = block * len(times) + slot
        if np.bincount(cells).max() > 1:
            raise DataError("Two periods of one area differ only by rounding. Round the column in time=.")
        psi, observed = self._sampling_covariance(rows, areas, times, cells)
        moving = partial(effects.autoregressive, times)
        if self.time_effects == "random_walk":
            moving = partial(effects.fixed, effects.random_walk(times))
        elif self.time_effects == "independent":
            moving = partial(effects.fixed, np.eye(len(times)))
        if not self._sparse:
            lasting = partial(effects.fixed, np.ones((len(times), len(times))))
            covariance = partial(effects.summed, [lasting, moving], parameters)
            return BlockSystem(covariance, cells, rows.z, rows.y, rows.sampled, psi)
        if self.lattice:
            first = self.lattice.effect(areas[block], rows.scale)
        else:
            first = effects.repeated(
                partial(effects.fixed, np.ones((1, 1))), 1, len(areas), block, rows.scale
            )
        inverse, logarithms = np.empty(psi.shape), np.empty(len(psi))
        kernels.blocks.invert(np.zeros(psi.shape[1:]), psi, observed, inverse, logarithms)
        noise = scipy.sparse.bsr_array((inverse, np.arange(len(psi)), np.arange(len(psi) + 1))).tocsr()
        noise.eliminate_zeros()
        both = [first, effects.repeated(moving, len(times), len(areas), cells)]
        return SparseSystem(both, parameters, rows.z, rows.y, noise[cells][:, cells], float(logarithms.sum()))

    def notes(self, rows: Rows) -> Notes:
        area, time = rows.places.T
        notes = {FORECAST: time > time[rows.sampled].max(initial=-math.inf)}
        if isinstance(self.errors, ByPair):
            notes[NEW_WAVE] = rows.sampled & (time > self.errors.latest)
        return {**notes, **(island_notes(self.lattice, area.astype(np.int64)) if self.lattice else {})}

    def report(self, theta: Mapping[str, float]) -> Mapping[str, float]:
        return {**theta, "step": self.calendar.step}

    @property
    def _sparse(self) -> bool:
        """Whether the areas are linked, or differ in the covariance of their effects."""
        return self.lattice is not None or self.scaled

    def _sampling_covariance(
        self, rows: Rows, areas: Ints, times: Floats, cells: Ints
    ) -> tuple[Floats, Mask]:
        error = np.zeros((len(areas), len(times)))
        error.ravel()[cells] = np.sqrt(rows.psi)
        if self.errors is None:
            return error[:, :, None] ** 2 * np.eye(len(times)), error > 0
        correlation = self.errors.correlation(areas, times)
        broken = areas[periods.singular(correlation, error > 0)]
        if len(broken):
            option = "autocorrelation" if isinstance(self.errors, ByLag) else COVARIANCE
            raise DataError(
                f"{option}= does not give a positive definite matrix in {counted(len(broken), 'area')} "
                f"({key_listing(self.keys[broken[broken < self.keys.height]])}). No errors can have these "
                "correlations: check them, and give the longer lags too."
            )
        return correlation * error[:, :, None] * error[:, None, :], error > 0


def _require_size(areas: int, times: int, sparse: bool) -> None:
    limit = MOST_SPARSE_PAIRS if sparse else MOST_PAIRS
    if times > MOST_PERIODS or areas * times**2 > limit:
        raise DataError(
            f"The panel has {counted(areas, 'area')} and {counted(times, 'distinct period')}. The limits are "
            f"{MOST_PERIODS} periods, and {limit:,} for areas × periods². Keep fewer periods, group them, "
            "or fit regions apart with over=."
        )


def _require_identified(area: Ints, z: Floats, time_effects: TimeEffects) -> None:
    """`z` has orthonormal columns."""
    counts = np.bincount(area)
    needed = 3 if time_effects == "ar1" else 2
    if counts.max() < needed or len(area) <= z.shape[1] + needed:
        raise DataError(
            "There are too few estimates to tell area effects from time effects: "
            f"time_effects={time_effects!r} needs areas with {needed} periods or more, and "
            f"{z.shape[1] + needed + 1} estimates. Use fay_herriot."
        )
    absorbed = sum(float((np.bincount(area, column) ** 2 / np.maximum(counts, 1)).sum()) for column in z.T)
    if absorbed > np.count_nonzero(counts) - 1e-6:
        raise DataError(
            f"The regression alone fits the level of every sampled area ({np.count_nonzero(counts):,}), so "
            "area effects cannot be estimated. Use more areas, or fewer covariates that are constant in time."
        )
