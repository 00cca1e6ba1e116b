"""Unit rows in Python, a batch at a time. The one place that uses Polars' unstable batch functions."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeAlias

import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import SaeError
from sae_polars.core.types import Frame

Produce: TypeAlias = Callable[[list[str]], Iterable[pl.DataFrame]]
_ERROR = SCRATCH + "error"


def batches(frame: Frame, rows: int = 250_000) -> Iterator[pl.DataFrame]:
    """The frame's rows in order, about `rows` at a time, without holding them all in memory."""
    if isinstance(frame, pl.DataFrame):
        return frame.iter_slices(rows)
    return iter(frame.collect_batches(chunk_size=rows, engine="streaming"))


def from_batches(produce: Produce, schema: pl.Schema) -> pl.LazyFrame:
    """A streaming LazyFrame. At each collection, `produce(columns)` yields those columns, batch by batch."""
    if not pl.__version__.startswith("1."):
        return _source(produce, schema)
    # Polars 1 turns a source's errors into its own, so ours travel in a column and are raised one step later.
    carrying = _source(partial(_carrying_errors, produce, schema), pl.Schema({**schema, _ERROR: pl.Binary()}))
    return carrying.map_batches(
        _raising_errors,
        schema=schema,
        streamable=True,
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
    )


def _carrying_errors(produce: Produce, schema: pl.Schema, _: list[str]) -> Iterator[pl.DataFrame]:
    try:
        for batch in produce(schema.names()):
            yield batch.with_columns(pl.lit(None, pl.Binary).alias(_ERROR))
    except SaeError as error:
        yield pl.DataFrame(schema=schema).clear(1).with_columns(pl.lit(pickle.dumps(error)).alias(_ERROR))


def _raising_errors(batch: pl.DataFrame) -> pl.DataFrame:
    for pickled in batch[_ERROR].drop_nulls():
        raise pickle.loads(pickled)
    return batch.drop(_ERROR)


def _source(produce: Produce, schema: pl.Schema) -> pl.LazyFrame:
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
