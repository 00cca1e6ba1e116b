"""From a frame and its margins to the multipliers of every group and replicate."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from sae_polars.core.errors import counted, warn
from sae_polars.core.groups import Groups
from sae_polars.core.types import Floats, Frame
from sae_polars.survey.calibration.cells import Layout, Recipe, read_cells
from sae_polars.survey.calibration.distance import Distance
from sae_polars.survey.calibration.failure import failure
from sae_polars.survey.calibration.margins import Target
from sae_polars.survey.calibration.newton import Outcome, Problem, newton
from sae_polars.survey.calibration.sample import Sample, sample_of
from sae_polars.survey.calibration.targets import NumericSums, Targets, require_agreement
from sae_polars.survey.calibration.units import MOST_DENSE_TARGETS, Moments

# Solvers that run side by side each hold a few Hessians. This many entries in all take about 300 MB.
_MOST_HESSIAN_ENTRIES = 10_000_000


@dataclass(frozen=True, eq=False)
class Solved:
    """Each group's targets, the outcome for its base weight, and its multipliers for every weight."""

    layout: Layout
    sample: Sample
    targets: Sequence[Targets]
    outcomes: Sequence[Outcome]
    multipliers: Sequence[Floats]
    centres: Floats


def solve(
    frame: Frame,
    recipe: Recipe,
    margins: Sequence[Target],
    over: Sequence[str],
    executor: Executor | None,
    *,
    spread: bool = False,
) -> Solved:
    given = [margin.read() for margin in margins]
    cells = read_cells(frame, recipe, over, executor, spread=spread)
    groups = Groups.of(cells, over)
    tables = [groups.share(table, margin.title) for table, margin in zip(given, margins, strict=True)]
    layout = Layout.of(recipe, cells, groups, tables[: len(recipe.categorical)])
    sums = NumericSums.of(layout)
    targets = groups.each(lambda group: Targets.of(layout, sums, [item[group] for item in tables], group))
    centres = np.array([item.centre for item in targets])
    sample = sample_of(frame, layout, centres, executor)

    problems = [problem for item in targets for problem in item.problems]
    multipliers = [np.empty((len(item.problems), len(item.given))) for item in targets]
    outcomes: dict[int, Outcome] = {}
    turned_negative = np.zeros(len(groups), np.int64)
    failed: dict[int, tuple[Problem, Outcome]] = {}
    for problem, outcome in _run(problems, recipe.distance, sample):
        if outcome.status != "solved":
            failed[problem.group] = problem, outcome
            break
        multipliers[problem.group][problem.column] = outcome.multipliers
        if problem.column == 0:
            outcomes[problem.group] = outcome
        elif recipe.distance.method == "linear":
            turned_negative[problem.group] += outcome.moments.least < -1 - problem.tiny

    def report(group: int) -> None:
        if group in failed:
            if failed[group][1].status == "conflict":
                require_agreement(layout, targets[group], group)
            raise failure(recipe, targets[group], *failed[group], sample)
        if not failed:
            _warn_of_lost_rows(outcomes[group].moments, int(turned_negative[group]))

    groups.each(report)
    return Solved(
        layout, sample, targets, [outcomes[group] for group in range(len(groups))], multipliers, centres
    )


def _run(
    problems: Sequence[Problem], distance: Distance, sample: Sample
) -> Iterator[tuple[Problem, Outcome]]:
    """Solve in waves, whose solvers step together so that one visit to the sample serves them all."""
    width = max(len(problem.targets) for problem in problems)
    wave = max(_MOST_HESSIAN_ENTRIES // (width * (width if width <= MOST_DENSE_TARGETS else 40)), 1)
    for start in range(0, len(problems), wave):
        members = problems[start : start + wave]
        solvers = {problem: newton(problem, distance) for problem in members}
        asked = {problem: next(solver) for problem, solver in solvers.items()}
        outcomes: dict[Problem, Outcome] = {}
        while asked:
            tasks = [
                (problem.group, partial(Moments.of, distance, problem.column, multipliers, problem.tiny))
                for problem, multipliers in asked.items()
            ]
            for problem, moments in zip(list(asked), sample.visit(tasks), strict=True):
                try:
                    asked[problem] = solvers[problem].send(moments)
                except StopIteration as stop:
                    outcomes[problem] = stop.value
                    del asked[problem]
        yield from ((problem, outcomes[problem]) for problem in members)


def _warn_of_lost_rows(moments: Moments, replicates: int) -> None:
    remedy = "Use method='raking', or 'logit' with bounds, to keep them positive."
    if moments.negative_rows:
        warn(f"The calibrated weight is negative in {counted(int(moments.negative_rows), 'row')}. {remedy}")
    elif replicates:
        warn(f"Calibration turns some weights negative in {counted(replicates, 'replicate')}. {remedy}")
    if moments.vanished_rows:
        warn(
            f"The calibrated weight is zero, or nearly, in {counted(int(moments.vanished_rows), 'row')}, "
            "which will count in no estimate. Check for totals of zero, a lower bound of zero, or margins "
            "that leave no room for some cells."
        )
