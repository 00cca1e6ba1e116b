"""Handing parts of a LazyFrame to an executor's workers."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import TypeVar

import polars as pl

T = TypeVar("T")


def map_partitions(
    work: Callable[[pl.LazyFrame], T], rows: pl.LazyFrame, executor: Executor | None
) -> Iterator[T]:
    """`work` applied to disjoint parts that together hold every row, in the order of the rows.

    Without an executor the whole frame is the one part. `work` must pickle: a module-level function,
    or a `functools.partial` of one. A domain or a cluster may lie in several parts.
    """
    yield work(rows) if executor is None else executor.submit(work, rows).result()
