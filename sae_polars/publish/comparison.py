"""`compare_fits`: several fits side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from sae_polars.core.errors import ArgumentError, listing
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.model import Part
from sae_polars.core.terms import floats
from sae_polars.core.types import Floats
from sae_polars.publish.regions import long_keys
from sae_polars.publish.views import estimates_of, parts_of

_COUNTS = ("areas", "coefficients")
_FIGURES = ("log_likelihood", "aic", "bic", "delta_aic", "median_cv", "largest_cv", "mse_to_direct")
_SAME_DATA = {
    "spatial_fay_herriot": "fay_herriot",
    "rao_yu": "fay_herriot",
    "multivariate_fay_herriot": "fay_herriot",
    "linear_mixed": "nested_error",
    "ebp": "nested_error",
    "logit_normal": "beta_binomial",
}
"""Verbs whose likelihood is a density of the same kind of data as another's."""

_INCOMPARABLE = "its likelihood is not a density of the same data, so its AIC is not comparable"


def compare_fits(fits: Mapping[str, Fit], /) -> pl.DataFrame:
    """Tabulate several fits: their information criteria, parameters and precision.

    Parameters
    ----------
    fits
        The fits by name. They must have the same `over=`.

    Returns
    -------
    One row a `fit` (and group, variable or indicator) with `verb`, `method`, the counts of `areas` and
    `coefficients`, `log_likelihood`, `aic`, `bic`, `delta_aic`, `median_cv`, `largest_cv`, `mse_to_direct`
    (the median ratio of the MSE to the direct variance) and a column for each parameter. `delta_aic` is the
    distance from the best of the fits that model the same data as the first one with a
    likelihood; the others get a `note`. A smaller CV does not show a better model: a wrong one may understate
    its error.
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(fit, Fit) for fit in fits.values())):
        raise ArgumentError(
            "compare_fits takes a mapping from names to fits, such as {'plain': sae.fit.x(...)}."
        )
    over = next(iter(fits.values())).over
    if any(fit.over != over for fit in fits.values()):
        raise ArgumentError(f"The fits differ in over=: {listing(fit.over for fit in fits.values())}.")
    rows: list[dict[str, Any]] = []
    rivals: dict[tuple[Any, ...], list[tuple[_Data, dict[str, Any]]]] = {}
    for name, fit in fits.items():
        table = estimates_of(fit, "compare_fits")
        for index, (part, members) in enumerate(parts_of(fit)):
            own = table[members[members >= 0]]
            group = fit._groups.keys.row(index, named=True) if over else {}
            sets = Groups.of(own, long_keys(own.schema, over))
            for place, subset in enumerate(sets.split(own)):
                keys = {**group, **(sets.keys.row(place, named=True) if sets.over else {})}
                rows.append({"keys": keys, "fit": str(name), **_figures(fit, part, subset)})
                if part.likelihood:
                    rivals.setdefault(tuple(group.values()), []).append((_Data(fit, part, own), rows[-1]))
    for entries in rivals.values():
        alike = [entries[0][0].same(data) for data, _ in entries]
        best = min(row["aic"] for (_, row), same in zip(entries, alike, strict=True) if same)
        for (_, row), same in zip(entries, alike, strict=True):
            row.update({"delta_aic": row["aic"] - best} if same else {"note": _INCOMPARABLE})
    return _table(rows, fits)


class _Data:
    """What a likelihood is a density of, as far as a fit shows it."""

    def __init__(self, fit: Fit, part: Part, table: pl.DataFrame) -> None:
        options = fit.options
        observations = part.likelihood.observations if part.likelihood else 0
        self.y = options.get("y")
        self.direct: Floats | None = None
        if "direct" in table.columns and fit.verb != "ebp":
            self.direct = np.sort(floats(table["direct"].drop_nulls()))
        # Likelihoods include the transform's Jacobian, but that of arcsine is infinite at rates of 0 and 1.
        at_limit = self.direct is not None and bool(np.isin(self.direct, (0, 1)).any())
        improper = at_limit and options.get("transform") == "arcsine"
        self.kind = _SAME_DATA.get(fit.verb, fit.verb), observations, improper

    def same(self, other: "_Data") -> bool:
        if self.direct is None or other.direct is None:
            return self.kind == other.kind and self.y == other.y
        if self.kind != other.kind or len(self.direct) != len(other.direct):
            return False
        return bool(np.allclose(self.direct, other.direct, rtol=1e-9, atol=0))


def _figures(fit: Fit, part: Part, table: pl.DataFrame) -> dict[str, Any]:
    coefficients, likelihood = part.model.coefficients(), part.likelihood
    row = {
        "verb": fit.verb,
        "method": fit.method,
        "areas": table.height,
        "coefficients": len(coefficients.names) if coefficients else None,
        "parameters": part.parameters,
    }
    if "cv" in table.columns:
        row |= {"median_cv": table["cv"].median(), "largest_cv": table["cv"].max()}
    if "direct_mse" in table.columns:
        ratio = table["mse"] / table["direct_mse"]
        row["mse_to_direct"] = ratio.filter(ratio.is_finite()).median()
    if likelihood:
        row |= {
            "log_likelihood": likelihood.value,
            "aic": 2 * likelihood.parameters - 2 * likelihood.value,
            "bic": float(np.log(likelihood.observations)) * likelihood.parameters - 2 * likelihood.value,
        }
    return row


def _table(rows: list[dict[str, Any]], fits: Mapping[str, Fit]) -> pl.DataFrame:
    dtypes = {name: dtype for fit in fits.values() for name, dtype in fit.estimates.schema.items()}
    keys = {name: dtypes[name] for row in rows for name in row["keys"]}
    schema = {
        **dict.fromkeys(("fit", "verb", "method"), pl.String()),
        **dict.fromkeys(_COUNTS, pl.Int64()),
        **dict.fromkeys([*_FIGURES, *(name for row in rows for name in row["parameters"])], pl.Float64()),
        "note": pl.String(),
    }
    if clashes := [name for name in keys if name in schema]:
        raise ArgumentError(f"Key column {listing(clashes)} has the name of a result column. Rename it.")
    flat = [{**row["parameters"], **row, **row["keys"]} for row in rows]
    table = pl.DataFrame(
        pl.Series(name, [row.get(name) for row in flat], dtype) for name, dtype in {**keys, **schema}.items()
    )
    return table.sort(list(keys), maintain_order=True) if keys else table
