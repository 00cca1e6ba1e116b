"""Shared by the scripts that run in a peer's own environment."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def best_of(work: Callable[[], T], repeats: int = 3) -> T:
    """Call once to warm up, print the best time of `repeats` further calls, and return the answer."""
    answer, times = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    print(min(times))
    return answer
