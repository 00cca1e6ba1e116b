"""`Fit`: the frozen result of anything that fits a model."""

import html
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import polars as pl

from sae_polars.core.arguments import key_names, schema_of
from sae_polars.core.deferral import collect, defer
from sae_polars.core.errors import DataError, SaeError, counted, listing
from sae_polars.core.groups import Groups, beside
from sae_polars.core.keys import match_keys
from sae_polars.core.model import Likelihood, Part
from sae_polars.core.model_matrix import COEFFICIENT_SCHEMA
from sae_polars.core.publishing import Publishable
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Frame, FrameT

STORED_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Publishable):
    """A fitted model with its estimates. It is frozen and can be pickled; `sae.fit.<verb>` makes one.

    Attributes
    ----------
    verb, method
        What was fitted, and how.
    domain
        The key columns of `estimates`, without those of `over`.
    warnings
        The text of each warning that the fit gave.
    options
        The options of the call, defaults included, as numbers and text. Tables and None are left out.
    """

    verb: str
    method: str
    domain: tuple[str, ...]
    _estimates: Frame
    _groups: Groups
    _parts: Sequence[Part]
    warnings: tuple[str, ...] = ()
    options: Mapping[str, str | float | bool] = field(default_factory=dict, kw_only=True)

    @cached_property
    def estimates(self) -> pl.DataFrame:
        """The frame that the verb itself returns."""
        return collect(self._estimates)

    @property
    def over(self) -> tuple[str, ...]:
        """The columns whose groups were fitted separately."""
        return self._groups.over

    @cached_property
    def groups(self) -> Mapping[Any, Self]:
        """With `over=`, each group's own fit by key (a tuple for several columns). Otherwise empty."""
        if not self.over:
            return MappingProxyType({})
        return MappingProxyType({key: self._group(index) for index, key in enumerate(self._group_keys)})

    @property
    def coefficients(self) -> pl.DataFrame:
        """`term`, `estimate`, `se`, `z` and `p_value`, behind the `over` columns if any."""
        found = [part.model.coefficients() for part in self._parts]
        frames = [item.frame() if item else pl.DataFrame(schema=COEFFICIENT_SCHEMA) for item in found]
        return self._groups.stack(frames)[0]

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Variance components and other parameters by name. With `over=`, each maps a group to its value."""
        if not self.over:
            return MappingProxyType({name: float(value) for name, value in self._parts[0].parameters.items()})
        found: dict[str, dict[Any, float]] = {}
        for key, part in zip(self._group_keys, self._parts, strict=True):
            for name, value in part.parameters.items():
                found.setdefault(name, {})[key] = float(value)
        return MappingProxyType(found)

    @property
    def tables(self) -> Mapping[str, pl.DataFrame]:
        """Further results by name, such as the terms of the MSE. Each verb's documentation lists its own."""
        found = [part.model.tables() for part in self._parts]
        names = [name for name in found[0] if all(name in tables for tables in found)]
        return MappingProxyType(
            {name: self._groups.stack([item[name] for item in found])[0] for name in names}
        )

    @property
    def log_likelihood(self) -> float | None:
        """The full (never the restricted) log-likelihood at the estimates, summed over groups."""
        return self._summed(lambda found: found.value)

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, from `log_likelihood`."""
        return self._summed(lambda found: 2 * found.parameters - 2 * found.value)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, from `log_likelihood`."""
        return self._summed(lambda found: math.log(found.observations) * found.parameters - 2 * found.value)

    @property
    def iterations(self) -> int:
        """The solver's steps; with `over=`, the most that a group took."""
        return max(int(part.iterations) for part in self._parts)

    def predict(self, new: FrameT) -> FrameT:
        """Apply the fitted model to another table, such as further areas or another population table."""
        schema = schema_of(new, "the new table")
        key_names("over", self.over, schema, "the new table")
        if isinstance(new, pl.DataFrame):
            return self._predict(new)
        return defer(lambda: self._predict(collect(new)), self._predicted_schema(schema))

    def summary(self) -> str:
        """The method, parameters, coefficients and warnings as text."""
        lines = [self._title(), *(f"  {name:<18}{value}" for name, value in self._facts())]
        with pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, tbl_rows=30):
            lines += [f"{name}\n{table}" for name, table in self._shown_tables().items()]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
            for name, value in self._facts()
        )
        tables = "".join(
            f"<p><b>{html.escape(name)}</b></p>{table._repr_html_()}"
            for name, table in self._shown_tables().items()
        )
        warned = "".join(f"<p>Warning: {html.escape(text)}</p>" for text in self.warnings)
        return f"<div><p><b>{html.escape(self._title())}</b></p><table>{facts}</table>{tables}{warned}</div>"

    def __getstate__(self) -> dict[str, Any]:
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return {**state, "_estimates": self.estimates, "_parts": list(self._parts), "format": STORED_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > STORED_FORMAT:
            raise SaeError("This fit was stored by a later sae_polars. Upgrade the package to open it.")
        self.__dict__.update({name: value for name, value in state.items() if name != "format"})

    @property
    def _group_keys(self) -> list[Any]:
        keys = self._groups.keys
        return keys.to_series().to_list() if keys.width == 1 else keys.rows()

    def _group(self, index: int) -> Self:
        estimates = self.estimates[self._groups.rows[index]]
        alone = Groups.of(estimates, ())
        return replace(self, _estimates=estimates, _groups=alone, _parts=[self._parts[index]], warnings=())

    def _summed(self, value: Callable[[Likelihood], float]) -> float | None:
        found = [part.likelihood for part in self._parts if part.likelihood]
        return float(sum(map(value, found))) if len(found) == len(self._parts) else None

    def _predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        model = self._parts[0].model
        if model.keeps_rows:
            return model.predicted_schema(schema)
        inner = pl.Schema({name: dtype for name, dtype in schema.items() if name not in self.over})
        return pl.Schema({**{name: schema[name] for name in self.over}, **model.predicted_schema(inner)})

    def _predict(self, new: pl.DataFrame) -> pl.DataFrame:
        schema = self._predicted_schema(new.schema)
        if new.is_empty():
            return pl.DataFrame(schema=schema)
        if not self.over:
            return self._parts[0].model.predict(new)
        groups = Groups.of(new, self.over, "the new table")
        position = match_keys(groups.keys, self._groups.keys, "the new table", "the fit")
        if (position < 0).any():
            lost = key_listing(groups.keys.filter(position < 0))
            raise DataError(f"The fit has no group {listing(self.over)} {lost}. Remove those rows or refit.")
        keeps_rows = self._parts[0].model.keeps_rows
        tables = groups.split(new if keeps_rows else new.drop(self.over))
        frames = groups.each(lambda index: self._parts[position[index]].model.predict(tables[index]))
        if not keeps_rows:
            return groups.stack(frames)[0]
        whole = pl.concat(frames)
        return whole[np.argsort(groups.order.repeat(whole.height // new.height), kind="stable")]

    def _title(self) -> str:
        return f"{self.verb} ({self.method})" if self.method else self.verb

    def _facts(self) -> list[tuple[str, str]]:
        """Names and values for the head of `summary`."""
        facts = []
        if isinstance(self._estimates, pl.DataFrame):
            facts.append(("rows", f"{self._estimates.height:,}"))
        if self.over:
            facts.append(("over", f"{', '.join(self.over)}: {counted(len(self._groups), 'group')}"))
        else:
            facts += [(name, f"{value:.6g}") for name, value in self.parameters.items()]
        criteria = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        facts += [(name, f"{value:.2f}") for name, value in criteria.items() if value is not None]
        return facts + ([("iterations", str(self.iterations))] if self.iterations else [])

    def _shown_tables(self) -> dict[str, pl.DataFrame]:
        """The tables of `summary`, by heading."""
        tables = {"Coefficients": self.coefficients}
        if self.over and self.parameters:
            values = pl.DataFrame([dict(part.parameters) for part in self._parts], infer_schema_length=None)
            tables["Parameters"] = beside(self._groups.keys, values)
        return {name: table for name, table in tables.items() if table.height}
