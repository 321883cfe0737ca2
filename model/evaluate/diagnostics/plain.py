"""Arrays and maps as values that JSON can hold."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from shapely.geometry import mapping
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Floats, Ints, tally
from nearcast.model.data.grid import Grid

Section = dict[str, Any]
_MOST_PIXELS = 150


def listed(values: ArrayLike) -> Any:
    """Nested lists to five digits, with None for what is not finite."""
    array = np.asarray(values, np.float64)
    flat = [float(f"{value:.5g}") if abs(value) < np.inf else None for value in array.ravel().tolist()]
    return np.array(flat, object).reshape(array.shape).tolist()


def divided(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """NaN where there is nothing to divide by."""
    return np.asarray(np.divide(top, np.where(np.greater(bottom, 0), bottom, np.nan)))


def geometry(grid: Grid, shape: BaseGeometry) -> Section:
    """A GeoJSON MultiPolygon from metres. Longitudes run on past 180° where the region does."""

    def degrees(places: Floats) -> Floats:
        lon, lat = grid.degrees(places)
        return np.column_stack([lon + 360 * np.round((grid.lon_edges[0] - lon) / 360), lat]).round(6)

    parts = [part for part in shapely.get_parts(shape) if isinstance(part, shapely.Polygon) and not part.is_empty]
    drawn = shapely.orient_polygons(shapely.transform(shapely.MultiPolygon(parts), degrees))
    rings = [[[list(point) for point in ring] for ring in part] for part in mapping(drawn)["coordinates"]]
    return {"type": "MultiPolygon", "coordinates": rings}


class Raster:
    """Square blocks of cells, few enough to draw."""

    def __init__(self, grid: Grid, most_pixels: int = _MOST_PIXELS) -> None:
        self._grid = grid
        self._step = -(-max(grid.mask.shape) // most_pixels)
        self.shape = rows, columns = tuple(-(-size // self._step) for size in grid.mask.shape)
        self._pixels = grid.positions // self._step @ np.array([columns, 1])
        self._km2 = np.bincount(self._pixels, minlength=rows * columns).reshape(self.shape) * grid.cell_m**2 / 1e6

    def per_km2(self, amounts: Floats, cells: Ints | None = None, bandwidth_m: float = 0) -> Floats:
        """Smoothing is corrected for the part of its kernel that lies outside the region."""
        pixels = self._pixels if cells is None else self._pixels[cells]
        sums = tally(pixels, amounts, self._km2.size)
        sigma = bandwidth_m / self._grid.cell_m / self._step
        top, bottom = (gaussian_filter(v, sigma, mode="constant") for v in (sums.reshape(self.shape), self._km2))
        return divided(top, bottom * (self._km2 > 0))

    def map(self, values: Floats) -> Section:
        """Rows run from south to north."""
        edges = {"lon_edges": self._grid.lon_edges, "lat_edges": self._grid.lat_edges}
        return {name: [*e[: -1 : self._step].tolist(), float(e[-1])] for name, e in edges.items()} | {
            "values": listed(values)
        }


def smoothing_m(grid: Grid, incidents: int) -> float:
    """A bandwidth within which some thirty incidents would lie, were they spread evenly."""
    return float(grid.cell_m * max(np.sqrt(len(grid) * 30 / (4 * np.pi * max(incidents, 1))), 1))
