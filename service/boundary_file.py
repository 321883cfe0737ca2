"""Reads a region's outline from GeoJSON."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from nearcast.model.errors import NearcastError


def read_boundary(path: Path) -> BaseGeometry:
    """The union of every polygon in the file."""
    try:
        polygons = [shapely.make_valid(p, method="structure") for p in _polygons(json.loads(path.read_bytes()))]
    except OSError as error:
        raise NearcastError(f"Cannot read the boundary {path}: {error.strerror}. Check the path.") from None
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, ShapelyError) as error:
        raise NearcastError(f"{path} is not valid GeoJSON ({error}). Export it again as GeoJSON.") from None
    boundary = shapely.union_all(polygons)
    if not boundary.area:
        raise NearcastError(f"{path} holds no polygon with any area. Give the region's outline as a polygon.")
    return boundary


def _polygons(node: dict[str, Any] | None) -> Iterator[BaseGeometry]:
    if node is None:
        return
    if node["type"] in ("Polygon", "MultiPolygon"):
        yield shapely.force_2d(shape(node))
    for child in [*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")]:
        yield from _polygons(child)
