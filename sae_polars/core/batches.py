"""Unit rows in Python, a batch at a time. The one place that uses Polars' unstable batch functions."""

from collections.abc import Callable, Iterable, Iterator

import polars as pl

from sae_polars.core.types import Frame


def batches(frame: Frame, rows: int = 250_000) -> Iterator[pl.DataFrame]:
    """The frame's rows in order, about `rows` at a time, without holding them all in memory."""
    if isinstance(frame, pl.DataFrame):
        return frame.iter_slices(rows)
    return iter(frame.collect_batches(chunk_size=rows, engine="streaming"))


def from_batches(produce: Callable[[list[str]], Iterable[pl.DataFrame]], schema: pl.Schema) -> pl.LazyFrame:
    """A streaming LazyFrame. At each collection, `produce(columns)` yields those columns, batch by batch."""
    from polars.io.plugins import register_io_source

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        names = list(schema) if columns is None else columns
        for batch in produce(names or list(schema)[:1]):
            if limit is not None:
                batch, limit = batch.head(limit), limit - batch.height
            yield (batch if predicate is None else batch.filter(predicate)).select(names or batch.columns)
            if limit is not None and limit <= 0:
                return

    return register_io_source(source, schema=schema)
