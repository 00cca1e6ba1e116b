"""Indicators that need all of an area's incomes at once, by simulating its population.

The census is read for one bundle of whole areas at a time. Each area and replicate has its own random
stream, and its units are put in order by their values, so neither row order nor bundling changes a result.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core.errors import ArgumentError, DataError
from sae_polars.core.replicates import run_tasks, stream, stream_tasks
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Ints
from sae_polars.unit.poverty.census import Layout
from sae_polars.unit.poverty.income import IncomeLaw
from sae_polars.unit.poverty.indicators import Indicator
from sae_polars.unit.poverty.mapping import Block, Source
from sae_polars.unit.poverty.territory import Territory
from sae_polars.unit.poverty.units import Units

# Census values in a bundle, simulated incomes in a task, and simulated incomes in memory at once.
_BUNDLE_VALUES, _TASK_INCOMES, _CACHED_INCOMES = 2**25, 2**22, 2**15
_REMOTE_BUNDLES, _MOST_UNITS = 16, 100_000_000
# A bundle may have to scan every file, so it should have so many incomes to simulate for each census row.
_INCOMES_A_SCANNED_ROW = 10


@dataclass(frozen=True, eq=False)
class _Area:
    """An area with its cells, their domains, and the numbers of the blocks that are wanted for it.

    `path` names its random streams: its geography, and its rank there.
    """

    index: int
    path: tuple[int, int]
    cells: Ints
    domain: Ints
    units: int
    blocks: list[int]


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some draws of one law. Their sum, times `factor`, is added to a layer of a block's answer."""

    block: int
    layer: int
    law: IncomeLaw
    path: tuple[int, ...]
    draws: int
    factor: float


@dataclass(eq=False)
class _Bundle:
    areas: list[_Area] = field(default_factory=list)
    incomes: int = 0


def simulate(source: Source, blocks: Sequence[Block], draws: int, seed: int) -> list[Floats]:
    """Each block's answer for the simulated indicators. The true populations are drawn too."""
    count = len(cast(IncomeLaw, blocks[0].estimates[0]).indicators.simulated)
    answers = [np.zeros((item.territory.areas.height, item.layers, count)) for item in blocks]
    tasks = []
    remote = source.executor is not None
    for bundle in _bundles(source, blocks, draws):
        wanted = {number: blocks[number] for area in bundle.areas for number in area.blocks}
        cells = np.unique(np.concatenate([area.cells for area in bundle.areas]))
        load = partial(source.layout.load, source.frame, cells)
        # A worker reads files for itself. Of a census in memory it is sent only the bundle's rows.
        rows = load() if remote and isinstance(source.frame, pl.DataFrame) else load
        tasks.append(partial(_simulate_bundle, rows, bundle, wanted, draws, seed))
    # Bundles take turns in this process, since each has the threads and the memory to itself.
    results = (
        (task() for task in tasks)
        if source.executor is None
        else run_tasks(tasks, label="simulation", executor=source.executor)
    )
    for found in results:
        for (number, area), values in found.items():
            answers[number][area] = values
    for block, answer in zip(blocks, answers, strict=True):
        answer[block.territory.mass == 0] = np.nan
    return answers


def _areas(layout: Layout, territory: Territory, blocks: list[int]) -> Iterator[_Area]:
    for geography, area in enumerate(territory.area):
        order = np.argsort(area, kind="stable")
        for rank, cells in enumerate(np.split(order, np.flatnonzero(np.diff(area[order])) + 1)):
            units = int(layout.units[territory.first + cells].sum())
            if units > _MOST_UNITS:
                raise DataError(
                    f"Area {key_listing(territory.areas[int(area[cells[0]])])} has {units:,} units; a "
                    f"simulation can hold {_MOST_UNITS:,}. Use smaller areas, or only exact indicators."
                )
            if units:
                where = territory.first + cells, territory.domain[cells]
                yield _Area(int(area[cells[0]]), (geography, rank), *where, units, blocks)


def _bundles(source: Source, blocks: Sequence[Block], draws: int) -> Iterator[_Bundle]:
    layout = source.layout
    shared: dict[Territory, list[int]] = {}
    for number, block in enumerate(blocks):
        shared.setdefault(block.territory, []).append(number)
    work = []
    for territory, numbers in shared.items():
        each = sum(draws * len(blocks[number].estimates) + len(blocks[number].truths) for number in numbers)
        work += [(area, area.units * each) for area in _areas(layout, territory, numbers)]
    most = math.inf
    if source.executor is not None:
        most = max(sum(incomes for _, incomes in work) / _REMOTE_BUNDLES, _TASK_INCOMES)
        if isinstance(source.frame, pl.LazyFrame):
            most = max(most, _INCOMES_A_SCANNED_ROW * int(layout.rows.sum()))
    bundle, held, rows = _Bundle(), np.zeros(len(layout.rows), bool), 0
    for area, incomes in work:
        more = layout.rows[area.cells[~held[area.cells]]].sum()
        if bundle.areas and (
            bundle.incomes >= most or (more and (rows + more) * layout.width > _BUNDLE_VALUES)
        ):
            yield bundle
            bundle, held, rows = _Bundle(), np.zeros(len(held), bool), 0
            more = layout.rows[area.cells].sum()
        held[area.cells] = True
        bundle.areas.append(area)
        bundle.incomes += incomes
        rows += more
    if bundle.areas:
        yield bundle


def _simulate_bundle(
    rows: Units | Callable[[], Units], bundle: _Bundle, blocks: dict[int, Block], draws: int, seed: int
) -> dict[tuple[int, int], Floats]:
    units = rows if isinstance(rows, Units) else rows()

    def tasks() -> Iterator[tuple[int, Callable[[], list[tuple[int, _Piece, Floats]]]]]:
        waiting, incomes = [], 0
        for area in bundle.areas:
            own = units.of_cells(area.cells)
            for piece in _pieces(area, blocks, draws):
                waiting.append((area, own, piece))
                incomes += area.units * piece.draws
                if incomes >= _TASK_INCOMES or len(waiting) >= 256:
                    yield incomes, partial(_run, waiting, seed)
                    waiting, incomes = [], 0
        yield incomes, partial(_run, waiting, seed)

    found: dict[tuple[int, int], Floats] = {}
    for results in stream_tasks(tasks(), label="simulation", total=bundle.incomes):
        for area, piece, values in results:
            if (piece.block, area) not in found:
                found[piece.block, area] = np.zeros((blocks[piece.block].layers, len(values)))
            found[piece.block, area][piece.layer] += piece.factor * values
    return found


def _pieces(area: _Area, blocks: dict[int, Block], draws: int) -> Iterator[_Piece]:
    step = 2 * max(4, _TASK_INCOMES // (2 * area.units))
    for number in area.blocks:
        block = blocks[number]
        for layer, law in enumerate(cast(Sequence[IncomeLaw], block.estimates)):
            for first in range(0, draws, step):
                path = (*area.path, block.first + layer, 1 + first)
                yield _Piece(number, layer, law, path, min(step, draws - first), 1 / draws)
        for layer, law in enumerate(cast(Sequence[IncomeLaw], block.truths)):
            yield _Piece(number, layer, law, (*area.path, block.first + layer, 0), 1, -1.0)


def _run(work: Sequence[tuple[_Area, Units, _Piece]], seed: int) -> list[tuple[int, _Piece, Floats]]:
    return [
        (area.index, piece, _draw(units, area.domain, piece.law, piece.draws, stream(seed, *piece.path)))
        for area, units, piece in work
    ]


def _draw(units: Units, domains: Ints, law: IncomeLaw, draws: int, generator: np.random.Generator) -> Floats:
    """The sum of each indicator over so many simulated populations of one area."""
    present, local = np.unique(domains, return_inverse=True)
    eta, domain, size = law.linear.apply(units), units.spread(local), units.size
    if size is None and len(present) == 1:
        order = np.argsort(eta)
    else:
        order = np.lexsort((eta, domain) if size is None else (size, eta, domain))
    if units.count is not None:
        order = np.repeat(order, units.count[order].astype(np.int64))
    domain = domain[order]
    centre = eta[order] + law.effect[present][domain]
    weights = np.ones((1, len(order))) if size is None else size[order][None]

    spread, sigma_e = np.sqrt(law.variance[present]), math.sqrt(law.sigma2_e)
    step = 2 * max(1, _CACHED_INCOMES // (2 * len(order)))
    total = np.zeros(len(law.indicators.simulated))
    for first in range(0, draws, step):
        count = min(step, draws - first)
        # Area effects come in opposite pairs, which cancels most of the Monte Carlo error of a quantile.
        half = generator.standard_normal(((count + 1) // 2, len(present))) * spread
        effects = np.vstack([half, -half])[:count]
        t = kernels.census.normal_draws(generator, count, len(order), sigma_e)
        t += centre
        t += effects if len(present) == 1 else effects[:, domain]
        if size is None:
            t.sort()
            ranked = weights
        else:
            ranks = np.argsort(t)
            t, ranked = np.take_along_axis(t, ranks, 1), weights[0][ranks]
        incomes = law.transform.backward(t)
        total += [_measure(item, incomes, ranked).sum() for item in law.indicators.simulated]
    return total


def _measure(item: Indicator, incomes: Floats, weights: Floats) -> Floats:
    """The indicator in each population, a sorted row of `incomes`; NaN where it is undefined."""
    found, below = np.empty((2, len(incomes)))
    if item.kind == "gini":
        kernels.census.gini(incomes, weights, found)
    elif item.kind == "quantile":
        kernels.census.lorenz(incomes, weights, item.share, found, below)
    elif item.kind == "quintile_share_ratio":
        kernels.census.lorenz(incomes, weights, 0.8, found, below)
        top = np.einsum("ij,ij->i", incomes, np.broadcast_to(weights, incomes.shape)) - below
        kernels.census.lorenz(incomes, weights, 0.2, found, below)
        found = top / np.where(below > 0, below, np.nan)
    else:
        for index, values in enumerate(incomes):
            found[index] = _call(item, values.copy(), weights[min(index, len(weights) - 1)].copy())
    return found


def _call(item: Indicator, values: Floats, weights: Floats) -> float:
    """The user's function of one population."""
    assert item.function is not None
    subject = f"The function {item.label!r} in indicators="
    try:
        value = np.asarray(item.function(values, weights))
    except TypeError as error:
        raise ArgumentError(
            f"{subject} must take two arrays, an area's incomes and their weights. It failed with: {error}"
        ) from error
    if value.ndim or value.dtype.kind not in "fiub":
        raise ArgumentError(f"{subject} must return one number, not {value!r:.60}.")
    return float(value) if np.isfinite(value) else math.nan
