"""Errors, warnings, and the wording that they share."""

import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType, ModuleType
from typing import TypeAlias

SHOWN = 5
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class SaeError(Exception):
    """Base of every error that sae_polars raises."""


class ArgumentError(SaeError, ValueError):
    """An option or a column is missing or of the wrong kind. Raised at the call, before data is read."""


class DataError(SaeError, ValueError):
    """The values cannot support the estimate. On a LazyFrame it is raised at collection."""


class ConvergenceError(SaeError, RuntimeError):
    """An iterative fit found no solution."""


class MissingExtraError(SaeError, ImportError):
    """A feature needs an optional package that is not installed."""


class SaeWarning(UserWarning):
    """Base of every warning that sae_polars gives."""


class BoundaryWarning(SaeWarning):
    """A parameter was estimated at the edge of its range, such as a variance of zero."""


class ConvergenceWarning(SaeWarning):
    """Markov chains mixed too poorly for their summaries to be trusted."""


Held: TypeAlias = list[tuple[str, type[SaeWarning]]]
_held: ContextVar[Held | None] = ContextVar("held_warnings", default=None)


def warn(message: str, category: type[SaeWarning] = SaeWarning) -> None:
    """Warn at the user's own line, or add to the list of an enclosing `holding_warnings`."""
    held = _held.get()
    if held is not None:
        held.append((message, category))
        return
    level = 1
    caller: FrameType | None = sys._getframe()
    while caller is not None and caller.f_code.co_filename.startswith(_PACKAGE):
        caller, level = caller.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[Held]:
    """Collect what `warn` is given in this thread instead of showing it."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listing(items: Iterable[object], total: int | None = None) -> str:
    """The first few items, and how many more there are."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = [repr(item) if isinstance(item, str | tuple) else str(item) for item in islice(items, SHOWN)]
    more = total - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more > 0 else "")


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module!r}, which is not installed. "
            f'Run: pip install "sae-polars[{extra}]"'
        ) from error
