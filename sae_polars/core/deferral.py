"""When data is read: the one place that defers work into a LazyFrame."""

import io
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar
from functools import partial
from typing import Any

import polars as pl

from sae_polars.core.types import Frame

_settling: ContextVar[list["_Deferred"] | None] = ContextVar("settling", default=None)
_results: ContextVar[dict[int, pl.DataFrame] | None] = ContextVar("results", default=None)


def collect(frame: Frame) -> pl.DataFrame:
    """A frame in memory."""
    return frame if isinstance(frame, pl.DataFrame) else frame.collect()


def defer(compute: Callable[[], pl.DataFrame], schema: pl.Schema) -> pl.LazyFrame:
    """A LazyFrame that calls `compute` once each time it is collected.

    The node has no input that the optimiser could see, so nothing placed after it (a filter, a select,
    a head) can change what is computed. Unlike `pl.defer`, it runs once when a query uses it twice.
    """
    return pl.LazyFrame({"start": [True]}).map_batches(
        _Deferred(compute),
        schema=schema,
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
        streamable=False,
    )


def calls_python(frame: pl.LazyFrame) -> bool:
    """Whether a query has a step in Python, such as a deferred verb."""
    return "OPAQUE_PYTHON" in frame.explain(optimized=False)


def settled(frame: pl.LazyFrame) -> pl.LazyFrame:
    """The same query with each deferred step computed now and held as a table.

    A query that will run many times, or elsewhere, then does not repeat the fits before it.
    """
    if not calls_python(frame):
        return frame
    # Serialising is Polars' one public way to visit the Python functions of a plan. The first visit only
    # finds the steps, so that their errors are not raised from inside Polars.
    steps: list[_Deferred] = []
    token = _settling.set(steps)
    try:
        frame.serialize()
    except (pl.exceptions.PolarsError, ImportError):
        return frame
    finally:
        _settling.reset(token)
    known = _results.set({id(step): step.compute() for step in dict.fromkeys(steps)})
    try:
        return pl.LazyFrame.deserialize(io.BytesIO(frame.serialize())) if steps else frame
    finally:
        _results.reset(known)


class _Deferred:
    """The function of a deferred node. While a query is being `settled` it pickles as its result."""

    def __init__(self, compute: Callable[[], pl.DataFrame]) -> None:
        self.compute = compute

    def __call__(self, start: pl.DataFrame) -> pl.DataFrame:
        if threading.current_thread() is threading.main_thread():
            return self.compute()
        # This may be a thread of Polars' pool. Waiting on it in Python, as reading in batches does, would
        # deadlock once every such thread waits. The in-memory engine runs a Python scan elsewhere, and keeps
        # the pool working meanwhile.
        outcome: Future[pl.DataFrame] = Future()

        def run() -> pl.DataFrame:
            try:
                outcome.set_result(self.compute())
            except Exception as error:
                outcome.set_exception(error)
            return start

        pl.defer(run, schema=start.schema).collect(engine="in-memory")
        return outcome.result()

    def __reduce__(self) -> tuple[Any, ...]:
        steps, results = _settling.get(), _results.get()
        if steps is not None:
            steps.append(self)
            return tuple, ()
        return _Deferred, (self.compute if results is None else partial(collect, results[id(self)]),)
