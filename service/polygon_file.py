"""Reads polygons and their properties from GeoJSON."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from nearcast.model.arrays import Floats, Rows
from nearcast.model.errors import NearcastError


@dataclass(frozen=True, eq=False)
class Features:
    """`polygons` are valid and in degrees. A feature that has none gets an empty one."""

    polygons: Rows
    fields: dict[str, list[Any]]

    def numbers(self, field: str) -> Floats:
        return np.array([v if isinstance(v, int | float) else np.nan for v in self.fields[field]], np.float64)


def read_features(path: Path) -> Features:
    try:
        document = json.loads(path.read_bytes())
        features = document.get("features", [document])
        polygons = np.array([shapely.union_all(list(_polygons(feature))) for feature in features], object)
        rows = [feature.get("properties") or {} for feature in features]
    except OSError as error:
        raise NearcastError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, ShapelyError) as error:
        raise NearcastError(f"{path} is not valid GeoJSON ({error!r}). Export it again as GeoJSON.") from None
    if not (np.abs(shapely.get_coordinates(polygons)) <= (360, 90)).all():
        raise NearcastError(f"{path} is not in degrees. Give it as WGS 84 longitude and latitude (EPSG:4326).")
    return Features(polygons, {name: [row.get(name) for row in rows] for name in {n: 0 for row in rows for n in row}})


def _polygons(node: dict[str, Any] | None) -> Iterator[BaseGeometry]:
    if node is None:
        return
    if node["type"] in ("Polygon", "MultiPolygon"):
        yield shapely.make_valid(shapely.force_2d(shape(node)), method="structure", keep_collapsed=False)
    for child in [*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")]:
        yield from _polygons(child)
