"""Unit rows in Python, a batch at a time. The one use of Polars' unstable `collect_batches`."""

from collections.abc import Iterator

import polars as pl

from sae_polars.core.types import Frame


def batches(frame: Frame, rows: int = 250_000) -> Iterator[pl.DataFrame]:
    """The frame's rows in order, about `rows` at a time, without holding them all in memory."""
    if isinstance(frame, pl.DataFrame):
        return frame.iter_slices(rows)
    return iter(frame.collect_batches(chunk_size=rows, engine="streaming"))
