"""Area boundaries from GeoJSON or `__geo_interface__`, flattened to a plane.

Drawing in the plane serves projected coordinates as well as degrees, and does not depend on the direction of
a ring, which GeoJSON files and spherical renderers disagree about.
"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.core.types import Floats

_GRID = 100_000


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each feature's keys, and its polygons as coordinates on a grid. `aspect` is height over width."""

    keys: pl.DataFrame
    polygons: list[list[list[Any]]]
    aspect: float

    @classmethod
    def read(cls, boundaries: object, names: Sequence[str]) -> "Shapes":
        features = _features(boundaries)
        keys = pl.DataFrame({name: _key(features, name) for name in names}, strict=False)
        nested = [_polygons(feature.get("geometry")) for feature in features]
        rings = [ring for polygons in nested for polygon in polygons for ring in polygon]
        if not rings:
            raise DataError("boundaries holds no polygon. A choropleth needs the outlines of the areas.")
        try:
            points = np.array([point[:2] for ring in rings for point in ring], np.float64)
        except (TypeError, ValueError) as error:
            raise DataError("boundaries has coordinates that are not pairs of numbers.") from error
        if points.ndim != 2 or not np.isfinite(points).all():
            raise DataError("boundaries has coordinates that are null or infinite.")
        points = _planar(points)
        ends = np.cumsum([len(ring) for ring in rings])
        starts = np.r_[0, ends[:-1]]
        following = np.arange(1, len(points) + 1)
        following[ends - 1] = starts
        cross = points[:, 0] * points[following, 1] - points[:, 1] * points[following, 0]
        flat = points.astype(np.int64).tolist()
        pieces = zip(
            starts.tolist(), ends.tolist(), (np.add.reduceat(cross, starts) > 0).tolist(), strict=True
        )

        def ring(outer: bool) -> list[Any]:
            # A hole stays empty only if it runs against its outer ring.
            start, end, anticlockwise = next(pieces)
            return list(flat[start:end][:: -1 if anticlockwise == outer else 1])

        polygons = [[[ring(not i) for i in range(len(item))] for item in feature] for feature in nested]
        width, height = np.maximum(points.max(axis=0), 1.0)
        return cls(keys, polygons, min(max(float(height / width), 0.2), 5.0))

    def features(self, labels: Sequence[str], values: Sequence[float | None]) -> str:
        """The features as JSON, with the properties `area` and `value` and no others."""
        return json.dumps(
            [
                {
                    "type": "Feature",
                    "properties": {"area": label, "value": value},
                    "geometry": {"type": "MultiPolygon", "coordinates": polygons},
                }
                for label, value, polygons in zip(labels, values, self.polygons, strict=True)
            ],
            separators=(",", ":"),
        )


def _features(boundaries: object) -> list[Mapping[str, Any]]:
    found: Any = getattr(boundaries, "__geo_interface__", boundaries)
    if isinstance(found, str | os.PathLike):
        inline = isinstance(found, str) and found.lstrip().startswith("{")
        try:
            found = json.loads(str(found) if inline else Path(found).read_bytes())
        except ValueError as error:
            raise DataError(f"boundaries is not GeoJSON: {error}. Convert it to GeoJSON first.") from error
    if isinstance(found, Mapping):
        found = [found] if found.get("type") == "Feature" else found.get("features")
    if isinstance(found, list | tuple) and found:
        found = [getattr(item, "__geo_interface__", item) for item in found]
        if all(isinstance(item, Mapping) and "geometry" in item for item in found):
            return list(found)
    raise ArgumentError(
        "boundaries must be a GeoJSON FeatureCollection (a dict, text or file) or have __geo_interface__, "
        "as a GeoDataFrame does."
    )


def _key(features: Sequence[Mapping[str, Any]], name: str) -> list[Any]:
    properties = [feature.get("properties") or {} for feature in features]
    if any(name in item for item in properties):
        return [item.get(name) for item in properties]
    if name == "id" and any("id" in feature for feature in features):
        return [feature.get("id") for feature in features]
    raise ArgumentError(
        f"The features in boundaries have no property {name!r}, only {listing(properties[0]) or 'none'}. "
        "Name the one with the area's code in key= ('id' for the feature's own id)."
    )


def _polygons(geometry: Mapping[str, Any] | None) -> list[list[Any]]:
    kind = geometry.get("type") if geometry else None
    if geometry is None or kind not in ("Polygon", "MultiPolygon", "GeometryCollection"):
        return []
    if kind == "GeometryCollection":
        return [polygon for item in geometry["geometries"] for polygon in _polygons(item)]
    polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    return [[ring for ring in polygon if len(ring)] for polygon in polygons if len(polygon)]


def _planar(points: Floats) -> Floats:
    """The points on a grid from zero. Degrees are scaled to equal distances at the middle latitude."""
    x, y = points.T
    if np.abs(x).max() <= 360 and np.abs(y).max() <= 90:
        if np.ptp(x % 360) < min(np.ptp(x) - 1, 300):  # The map crosses the 180th meridian.
            x = x % 360
        x = x * math.cos(math.radians((y.min() + y.max()) / 2))
    points = np.column_stack([x - x.min(), y - y.min()])
    return np.asarray(np.round(points * (_GRID / (points.max() or 1.0))), np.float64)
