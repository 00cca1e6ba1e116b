"""Handing parts of a LazyFrame to an executor's workers.

A part is a query, not data: the frame's own plan, cut so that it reads only some files or row groups.
Polars' optimiser is asked whether a cut reaches the scan. If it does not, the frame stays in one part, so a
misjudged plan costs time and never a row.
"""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import TypeVar

import polars as pl

from sae_polars.core.deferral import settled
from sae_polars.core.errors import warn
from sae_polars.core.replicates import run_tasks

T = TypeVar("T")

_ROWS_A_PART = 10_000_000
_ROWS_SENT_AT_ONCE = 500_000
_MOST_BUCKETS = 1_024


def map_partitions(
    work: Callable[[pl.LazyFrame], T], rows: pl.LazyFrame, executor: Executor | None
) -> Iterator[T]:
    """`work` applied to disjoint parts that together hold every row once. The parts come in a fixed order.

    Without an executor the whole frame is the one part. `work` must pickle: a module-level function,
    or a `functools.partial` of one. Put users' expressions in `rows`, never in `work`: one may use a whole
    column, and the frame must then stay whole.
    A domain or a cluster may lie in several parts, and a part may be empty.
    """
    if executor is None:
        return iter([work(rows)])
    tasks = [partial(work, part) for part in split(settled(rows))]
    return run_tasks(tasks, label="files", executor=executor)


def in_memory(rows: pl.LazyFrame) -> bool:
    """Whether a query reads no file."""
    return " SCAN " not in rows.explain(optimized=False)


def split(rows: pl.LazyFrame) -> list[pl.LazyFrame]:
    """The parts of a frame. They depend on the frame alone, never on the number of workers."""
    if in_memory(rows):
        table = rows.collect()
        return [part.lazy() for part in table.iter_slices(_ROWS_SENT_AT_ONCE)] or [table.lazy()]
    plan = rows.explain()
    files = _file_count(plan)
    parts = _by_position(rows, plan, files) or _by_file(rows, plan, files)
    if not parts and (files > 1 or plan.count(" SCAN ") > 1):
        warn(
            "One worker reads every file, because this query cannot be cut by position. Scan with "
            "include_file_paths='file', and keep that column, so that each worker reads its own files."
        )
    return parts or [rows]


def _by_position(rows: pl.LazyFrame, plan: str, files: int) -> list[pl.LazyFrame]:
    """Ranges of rows, if the query only works row by row on files that can be entered anywhere."""
    probe = rows.slice(11, 13).explain()
    cut = re.compile(r" *SLICE: Positive \{ offset: 11, len: 13 \}\n?")
    estimate = re.compile(r"\s*ESTIMATED ROWS.*|\s+$")
    if not re.search("(Parquet|Ipc) SCAN", plan) or plan.count(" SCAN ") > 1 or "JOIN" in plan:
        return []
    if not cut.search(probe) or estimate.sub("", cut.sub("", probe)) != estimate.sub("", plan):
        return []
    total = rows.select(pl.len()).collect().item()
    count = max(files, -(-total // _ROWS_A_PART))
    edges = sorted({total * index // count for index in range(count + 1)})
    return [rows.slice(start, end - start) for start, end in pairwise(edges)] or [rows]


def _by_file(rows: pl.LazyFrame, plan: str, files: int) -> list[pl.LazyFrame]:
    """Buckets of a column that the scan fills from each file's path, found by its power to rule files out."""
    buckets = min(4 * files, _MOST_BUCKETS)

    def idle_scans(condition: pl.Expr) -> int:
        return rows.filter(condition).explain().count("SCAN []")

    # A path column comes after the partition columns of a folder tree, and cuts finer.
    for name, dtype in reversed(list(rows.collect_schema().items())):
        if dtype == pl.String or dtype.is_integer():
            bucket = pl.col(name).hash() % buckets
            all_idle = idle_scans(bucket == buckets)
            if all_idle > plan.count("SCAN []"):
                used = [index for index in range(buckets) if idle_scans(bucket == index) < all_idle]
                # The first part takes every bucket that no other does, so that no row can be left out.
                others = [bucket == index for index in used[1:]]
                return [
                    rows.filter(item)
                    for item in (~bucket.is_in(pl.Series(used[1:], dtype=pl.UInt64).implode()), *others)
                ]
    return []


def _file_count(plan: str) -> int:
    """The most files that one scan of the plan reads."""
    counts = [1]
    for sources in re.findall(r" SCAN \[(.*)\]", plan):
        others = re.search(r"\.\.\. (\d+) other sources?$", sources)
        counts.append(int(others[1]) + 1 if others else sources.count(", ") + 1)
    return max(counts)
