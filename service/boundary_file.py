"""Reads a region's outline, and polygons with covariates, from GeoJSON."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from nearcast.model.errors import NearcastError
from nearcast.model.papers.zones import Zones


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        yield json.loads(path.read_bytes())
    except OSError as error:
        raise NearcastError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, ShapelyError) as error:
        raise NearcastError(f"{path} is not valid GeoJSON ({error!r}). Export it again as GeoJSON.") from None


def _area(node: dict[str, Any]) -> BaseGeometry:
    return shapely.union_all([shapely.make_valid(polygon, method="structure") for polygon in _polygons(node)])


def read_boundary(path: Path) -> BaseGeometry:
    """The union of every polygon in the file."""
    with _reading(path) as document:
        boundary = _area(document)
    if not boundary.area:
        raise NearcastError(f"{path} holds no polygon with any area. Give the region's outline as a polygon.")
    return boundary


def read_zones(path: Path) -> Zones:
    """Each feature's polygons, and the properties that are numbers in some feature."""
    with _reading(path) as document:
        features = document["features"]
        polygons = np.array([_area(feature) for feature in features])
        rows = [
            {name: value for name, value in (feature.get("properties") or {}).items() if isinstance(value, int | float)}
            for feature in features
        ]
    names = tuple(dict.fromkeys(name for row in rows for name in row))
    if not names or not shapely.area(polygons).all():
        raise NearcastError(f"{path} needs a polygon in every feature, and properties that are JSON numbers.")
    if shapely.area(polygons).sum() > 1.01 * shapely.union_all(polygons).area:
        raise NearcastError(f"The polygons of {path} overlap. Give one layer, such as census tracts.")
    return Zones(polygons, names, np.array([[row.get(name, np.nan) for name in names] for row in rows], np.float64))


def _polygons(node: dict[str, Any] | None) -> Iterator[BaseGeometry]:
    if node is None:
        return
    if node["type"] in ("Polygon", "MultiPolygon"):
        yield shapely.force_2d(shape(node))
    for child in [*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")]:
        yield from _polygons(child)
