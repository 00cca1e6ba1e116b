"""Which indicators and poverty lines were asked for."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.arguments import number, unused
from sae_polars.core.errors import ArgumentError, listing
from sae_polars.core.types import Floats

Function: TypeAlias = Callable[[Floats, Floats], float]
Wanted: TypeAlias = str | Function | Sequence[str | Function] | Mapping[str, str | Function]
Lines: TypeAlias = float | Sequence[float]

_POVERTY = ("headcount", "poverty_gap", "poverty_severity")
_NAMES = ("mean", *_POVERTY, "median", "quantile_<percent>", "gini", "quintile_share_ratio")


@dataclass(frozen=True, eq=False)
class Indicator:
    """A poverty measure has the `order` 0, 1 or 2 and the number of its `line`; a quantile has a `share`."""

    label: str
    kind: Literal["mean", "poverty", "quantile", "gini", "quintile_share_ratio", "function"]
    order: int = 0
    line: int = 0
    share: float = 0.5
    function: Function | None = None

    @property
    def exact(self) -> bool:
        """Whether it is a mean over people, whose expectation needs no simulation."""
        return self.kind in ("mean", "poverty")


@dataclass(frozen=True, eq=False)
class Indicators:
    """The lines are numbered through `absolute` and then `relative`, the fractions of the median."""

    items: tuple[Indicator, ...]
    absolute: tuple[float, ...]
    relative: tuple[float, ...]

    @classmethod
    def bind(cls, wanted: Wanted | None, threshold: Lines | None, relative: Lines | None) -> "Indicators":
        absolute, fractions = _lines("threshold", threshold), _lines("relative_threshold", relative, 0, 10)
        names = [f"{line:.15g}" for line in absolute] + [f"{100 * line:.12g}%" for line in fractions]
        if wanted is None:
            wanted = ("mean", "headcount", "poverty_gap") if names else "mean"
        if isinstance(wanted, Mapping):
            found = [_indicator(item, label) for label, item in wanted.items()]
        else:
            found = [_indicator(item) for item in (wanted if isinstance(wanted, list | tuple) else [wanted])]
        if not found:
            raise ArgumentError("indicators= is empty. Name at least one.")
        poverty = [item for item in found if item.kind == "poverty"]
        if not poverty:
            unused(
                "without a poverty measure in indicators=", threshold=threshold, relative_threshold=relative
            )
        elif not names:
            raise ArgumentError(
                f"{listing(item.label for item in poverty)} needs a poverty line. Give threshold=, in the "
                "outcome's unit, or relative_threshold=, a fraction of the median."
            )
        elif min(absolute, default=1) <= 0 and any(item.order for item in poverty):
            raise ArgumentError("A poverty gap is a share of the line, so threshold= must be above 0.")
        items: list[Indicator] = []
        for item in found:
            if item.kind == "poverty" and len(names) > 1:
                items += [replace(item, label=f"{item.label}_{name}", line=i) for i, name in enumerate(names)]
            else:
                items.append(item)
        labels = [item.label for item in items]
        repeated = sorted({label for label in labels if labels.count(label) > 1})
        if repeated:
            raise ArgumentError(
                f"{listing(repeated)} would appear twice in the result. Give each line and indicator once; "
                "name functions with a mapping, as in indicators={'spread': f}."
            )
        return cls(tuple(items), absolute, fractions)

    @cached_property
    def exact(self) -> tuple[Indicator, ...]:
        return tuple(item for item in self.items if item.exact)

    @cached_property
    def simulated(self) -> tuple[Indicator, ...]:
        return tuple(item for item in self.items if not item.exact)

    def lines(self, median: float) -> Floats:
        return np.array([*self.absolute, *(fraction * median for fraction in self.relative)], float)

    def without_functions(self) -> "Indicators":
        """For storage: the user's functions are code, which a stored fit does not hold."""
        return Indicators(
            tuple(replace(item, function=None) for item in self.items), self.absolute, self.relative
        )


def _lines(option: str, value: Lines | None, low: float = -np.inf, high: float = np.inf) -> tuple[float, ...]:
    if value is None:
        return ()
    plain = value.tolist() if isinstance(value, np.ndarray) else value
    given = list(plain) if isinstance(plain, list | tuple | range | pl.Series) else [plain]
    if not given:
        raise ArgumentError(f"{option}= is empty. Give at least one poverty line.")
    return tuple(number(option, item, low, high) for item in given)


def _indicator(item: object, label: str | None = None) -> Indicator:
    if label is not None and not isinstance(label, str):
        raise ArgumentError(f"The keys of indicators= are names for the result, not {label!r}.")
    if callable(item):
        return Indicator(label or getattr(item, "__name__", type(item).__name__), "function", function=item)
    if isinstance(item, str):
        label = label or item
        if item in _POVERTY:
            return Indicator(label, "poverty", order=_POVERTY.index(item))
        if item in ("mean", "gini", "quintile_share_ratio"):
            return Indicator(label, item)  # type: ignore[arg-type]
        if item == "median":
            return Indicator(label, "quantile")
        percent = re.fullmatch(r"quantile_(\d+(?:\.\d+)?)", item)
        if percent and 1 <= float(percent[1]) < 100:
            return Indicator(label, "quantile", share=float(percent[1]) / 100)
    raise ArgumentError(
        f"indicators= does not know {item!r}. Use {', '.join(map(repr, _NAMES))}, with a percent from 1 to "
        "below 100, or a function of (values, weights)."
    )
