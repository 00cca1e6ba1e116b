"""Seeded replicates and other long work, on threads or on the user's executor."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
import polars as pl

from sae_polars.core.arguments import whole_number
from sae_polars.core.errors import ArgumentError

T = TypeVar("T")

MOST_REPLICATES = 1_000_000
_IN_FLIGHT_REMOTELY = 256
_PATIENCE = 1.0  # Seconds before a progress bar appears.


def check_seed(seed: int | None) -> int:
    """The seed to use. None draws one now, so that a LazyFrame gives the same result at each collection."""
    if seed is None:
        return int.from_bytes(os.urandom(8))
    return whole_number("seed", seed, least=0)


def check_executor(executor: Executor | None) -> None:
    """Refuse anything that is not a `concurrent.futures.Executor`."""
    if executor is not None and not isinstance(executor, Executor):
        raise ArgumentError(
            f"executor= must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor(pure=False)."
        )


def stream(seed: int, *path: int) -> np.random.Generator:
    """The independent random stream that a seed gives at `path`, such as a batch's or a chain's number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def threads() -> int:
    """How many threads to use: as many as Polars does, which POLARS_MAX_THREADS sets."""
    return pl.thread_pool_size()


def run_replicates(
    work: Callable[[np.random.Generator, int], T],
    count: int,
    *,
    seed: int,
    batch: int,
    label: str,
    executor: Executor | None = None,
) -> Iterator[T]:
    """Yield `work(generator, size)` for batches that add up to `count` replicates, in a fixed order.

    Each batch has its own stream, so the draws depend on `seed` and `batch` and never on who runs them.
    """
    sizes = [min(batch, count - start) for start in range(0, count, batch)]
    tasks = [partial(_seeded, work, seed, index, size) for index, size in enumerate(sizes)]
    return run_tasks(tasks, label=label, sizes=sizes, executor=executor)


def run_tasks(
    tasks: Sequence[Callable[[], T]],
    *,
    label: str,
    sizes: Sequence[int] | None = None,
    executor: Executor | None = None,
) -> Iterator[T]:
    """Yield each task's result in order. Tasks should be short, since Ctrl-C waits for the running ones.

    On threads they gain only while in a kernel or in NumPy. For an executor they must pickle.
    """
    sizes = sizes or [1] * len(tasks)
    return stream_tasks(zip(sizes, tasks, strict=True), label=label, total=sum(sizes), executor=executor)


def stream_tasks(
    tasks: Iterable[tuple[int, Callable[[], T]]], *, label: str, total: int, executor: Executor | None = None
) -> Iterator[T]:
    """`run_tasks` for (size, task) pairs that are made only as workers fall free. Sizes add up to `total`."""
    tasks = iter(tasks)
    first = deque(islice(tasks, 2))
    alone = executor is None and min(len(first), threads()) <= 1
    # Handed over one by one, so that a finished task's data is freed.
    tasks = chain((first.popleft() for _ in range(len(first))), tasks)
    with ExitStack() as stack:
        advance = _progress(stack, label, total)
        if alone:
            results: Iterator[tuple[int, T]] = ((size, task()) for size, task in tasks)
        else:
            ahead = _IN_FLIGHT_REMOTELY if executor else 2 * threads() + 2
            pool = executor or stack.enter_context(ThreadPoolExecutor(threads(), "sae"))
            results = stack.enter_context(closing(_in_order(pool, tasks, ahead)))
        for size, result in results:
            advance(size)
            yield result


def _seeded(work: Callable[[np.random.Generator, int], T], seed: int, index: int, size: int) -> T:
    return work(stream(seed, index), size)


def _in_order(
    pool: Executor, tasks: Iterator[tuple[int, Callable[[], T]]], ahead: int
) -> Generator[tuple[int, T], None, None]:
    pending: deque[tuple[int, Future[T]]] = deque()
    try:
        while True:
            for size, task in islice(tasks, ahead - len(pending)):
                pending.append((size, pool.submit(task)))
            if not pending:
                return
            size, future = pending.popleft()
            yield size, future.result()
    finally:
        for _, future in pending:
            future.cancel()


def _progress(stack: ExitStack, label: str, total: int) -> Callable[[int], Any]:
    """A bar that appears on a terminal or in a notebook, and never in a pipeline."""
    if "ipykernel" not in sys.modules and not (sys.stderr is not None and sys.stderr.isatty()):
        return lambda _: None
    from tqdm import tqdm

    bar = stack.enter_context(tqdm(total=total, desc=label, delay=_PATIENCE, leave=False))
    return lambda size: bar.update(size)
