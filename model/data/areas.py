"""Named polygons and lines, and the cells that they cover."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Bools, Floats, Ints, Rows
from nearcast.model.data.grid import Grid

PERSISTENT_SHARE = 0.9
"""A cell that is on this share of the lists counts as always listed."""

_EDGE_MARGIN_M = 0.01  # spares a cell that only shares an edge with an area
_FARTHEST_M = 1e9  # beyond any raster, and small enough to become an integer


@dataclass(frozen=True, eq=False)
class Areas:
    """Named shapes in degrees: the polygons of beats or census tracts, or the lines of streets."""

    names: tuple[str, ...] = ()
    shapes: Rows = field(default_factory=lambda: np.zeros(0, object))

    def __len__(self) -> int:
        return len(self.names)

    def cells_in(self, grid: Grid) -> list[Ints]:
        """For each area, the cells whose centres it holds. One too small for that gets the cell that it lies in."""
        found = []
        for polygon in self.shapes:
            shape = grid.in_metres(polygon)
            cells, corners = _near(grid, shape)
            east, north = (corners + grid.cell_m / 2).T
            inside = cells[shapely.intersects_xy(shape, east, north)]
            if not len(inside) and not polygon.is_empty:
                lon, lat = shapely.get_coordinates(polygon.point_on_surface()).T
                inside = grid.cell_of(lon, lat)
            found.append(inside[inside >= 0])
        return found

    def touched(self, grid: Grid) -> Bools:
        """For each cell, whether any part of it lies in an area."""
        touched = np.zeros(len(grid), bool)
        for polygon in shapely.get_parts(self.shapes):
            shape = grid.in_metres(polygon)
            cells, corners = _near(grid, shape)
            west, south = (corners + _EDGE_MARGIN_M).T
            east, north = (corners + grid.cell_m - _EDGE_MARGIN_M).T
            boxes = shapely.box(west, south, east, north)
            touched[cells[shapely.intersects(shape, boxes)]] = True
        return touched

    def stored(self) -> dict[str, Any]:
        """The stored form: the names, and the outlines as the bytes of one WKB collection."""
        outlines = shapely.GeometryCollection(list(self.shapes)).wkb
        return {"names": list(self.names), "outlines": np.frombuffer(outlines, np.uint8)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], lines: bool = False) -> "Areas":
        """The inverse of `stored`. It raises `ValueError` unless each name has a polygon in degrees, or `lines`."""
        with np.errstate(invalid="ignore"):
            collection = shapely.from_wkb(stored["outlines"].tobytes(), on_invalid="ignore")
        shapes = shapely.get_parts(collection)
        names = stored["names"]
        named = isinstance(names, list) and all(isinstance(name, str) for name in names)
        kinds = (shapely.LineString, shapely.MultiLineString) if lines else (shapely.Polygon, shapely.MultiPolygon)
        of_the_kind = all(isinstance(shape, kinds) for shape in shapes)
        in_degrees = (np.abs(shapely.get_coordinates(shapes)) <= 360).all()
        if collection is None or not (named and of_the_kind and in_degrees and len(names) == len(shapes)):
            raise ValueError("bad areas")
        return cls(tuple(names), shapes)


def _near(grid: Grid, shape: BaseGeometry) -> tuple[Ints, Floats]:
    """The cells under a shape's bounding box, and their south-west corners in metres."""
    shapely.prepare(shape)
    bounds_m = np.clip(np.nan_to_num(shape.bounds), 0, _FARTHEST_M)
    west, south, east, north = (bounds_m // grid.cell_m).astype(int)
    cells = grid.index[south : north + 1, west : east + 1].ravel().astype(np.int64)
    cells = cells[cells >= 0]
    return cells, np.asarray(grid.positions[cells, ::-1] * grid.cell_m)
