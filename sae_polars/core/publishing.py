"""The methods of `Fit` that the publish layer supplies.

Imports run downward only, so this module declares the methods and `sae_polars.publish` registers what they
call when it is imported.
"""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

from sae_polars.core.types import Column, Frame, Names

if TYPE_CHECKING:
    from sae_polars.area.correlated.neighbours import Neighbours
    from sae_polars.publish.diagnostics import Diagnostics
    from sae_polars.publish.plots import Plots

IMPLEMENTATIONS: dict[str, Callable[..., Any]] = {}
"""For each method of `Publishable`, a function of the fit and the method's own arguments."""


class Publishable:
    """Diagnostics, plots and reports of a fit."""

    def diagnostics(
        self,
        *,
        neighbours: "Neighbours | None" = None,
        direct: Frame | None = None,
        within: Names | None = None,
        size: Column | None = None,
        population: Frame | None = None,
        level: float = 0.95,
    ) -> "Diagnostics":
        """Check the model against its residuals and against the direct estimates.

        Parameters
        ----------
        neighbours
            The pairs of neighbouring areas, as for `spatial_fay_herriot`. It adds Moran's I.
        direct
            A result of `sae.direct` to compare with, in place of the fit's own column `direct`.
        within, size, population
            The regions and the areas' sizes for the agreement of aggregates, as for `aggregate`.
        level
            A test is passed if its p-value is at least 1 - level. Intervals should overlap this often.
        """
        found = IMPLEMENTATIONS["diagnostics"](
            self,
            neighbours=neighbours,
            direct=direct,
            within=within,
            size=size,
            population=population,
            level=level,
        )
        return cast("Diagnostics", found)

    @property
    def plot(self) -> "Plots":
        """The fit's charts, as in `fit.plot.residuals()`. They need the extra "plot"."""
        return cast("Plots", IMPLEMENTATIONS["plot"](self))

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        notes: str | Sequence[str] = (),
        estimates: Frame | None = None,
        diagnostics: "Diagnostics | None" = None,
        boundaries: object = None,
        key: Names | None = None,
    ) -> None:
        """Write one HTML page with the method, coefficients, diagnostics, plots and estimates.

        The page holds no script and loads nothing, so it opens offline. It needs the extra "plot".

        Parameters
        ----------
        path
            The file. An earlier one is replaced only once the new one is complete.
        title, notes
            The heading, and paragraphs to put under it. They are shown as plain text.
        estimates
            The table to publish, if not the fit's own: the result of `benchmark` or `flag_quality`.
        diagnostics
            The result of `fit.diagnostics(...)`, if its defaults do not serve.
        boundaries, key
            Shapes for a map, as for `fit.plot.choropleth`.
        """
        IMPLEMENTATIONS["report"](
            self,
            path,
            title=title,
            notes=notes,
            estimates=estimates,
            diagnostics=diagnostics,
            boundaries=boundaries,
            key=key,
        )

    def write_excel(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        notes: str | Sequence[str] = (),
        estimates: Frame | None = None,
        diagnostics: "Diagnostics | None" = None,
    ) -> None:
        """Write a workbook of the estimates with their quality flags, notes, coefficients and diagnostics.

        The options are those of `report`. It needs the extra "excel".
        """
        IMPLEMENTATIONS["write_excel"](
            self, path, title=title, notes=notes, estimates=estimates, diagnostics=diagnostics
        )
