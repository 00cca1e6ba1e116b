"""When data is read: the one place that defers work into a LazyFrame."""

from collections.abc import Callable

import polars as pl

from sae_polars.core.types import Frame


def collect(frame: Frame) -> pl.DataFrame:
    """A frame in memory."""
    return frame if isinstance(frame, pl.DataFrame) else frame.collect()


def defer(compute: Callable[[], pl.DataFrame], schema: pl.Schema) -> pl.LazyFrame:
    """A LazyFrame that calls `compute` once each time it is collected.

    The node has no input that the optimiser could see, so nothing placed after it (a filter, a select,
    a head) can change what is computed. Unlike `pl.defer`, it runs once when a query uses it twice.
    """
    return pl.LazyFrame({"start": [True]}).map_batches(
        lambda _: compute(),
        schema=schema,
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
        streamable=False,
    )
