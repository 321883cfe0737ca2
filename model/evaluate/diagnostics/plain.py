"""Arrays and maps as values that JSON can hold."""

import math
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from shapely.geometry import mapping
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Floats, Ints, tally
from nearcast.model.data.grid import Grid
from nearcast.model.data.times import DAY

Section = dict[str, Any]
"""A part of report.json."""

_MOST_PIXELS = 150  # along the longer side of a map
_DEGREE_DECIMALS = 6  # about a decimetre
_M2_PER_KM2 = 1e6
_INCIDENTS_IN_A_KERNEL = 30
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday


def listed(values: ArrayLike) -> Any:
    """An array as nested lists, to five significant digits, with None for what is not finite."""
    array = np.asarray(values, np.float64)
    flat = [float(f"{value:.5g}") if abs(value) < np.inf else None for value in array.ravel().tolist()]
    return np.array(flat, object).reshape(array.shape).tolist()


def divided(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """`top` over `bottom`, with NaN wherever `bottom` is not positive."""
    return np.asarray(np.divide(top, np.where(np.greater(bottom, 0), bottom, np.nan)))


def weekday_of(local: Ints) -> Ints:
    """The day of the week of each local time, from 0 for Monday."""
    return (local // DAY + _EPOCH_WEEKDAY) % 7


def geometry(grid: Grid, shape: BaseGeometry) -> Section:
    """A shape in the grid's metres as a GeoJSON MultiPolygon. Longitudes run on past 180° where the region does."""

    def degrees(places: Floats) -> Floats:
        lon, lat = grid.degrees(places)
        turns = np.round((grid.lon_edges[0] - lon) / 360)
        return np.column_stack([lon + 360 * turns, lat]).round(_DEGREE_DECIMALS)

    parts = [part for part in shapely.get_parts(shape) if isinstance(part, shapely.Polygon) and not part.is_empty]
    drawn = shapely.orient_polygons(shapely.transform(shapely.MultiPolygon(parts), degrees))
    rings = [[[list(point) for point in ring] for ring in part] for part in mapping(drawn)["coordinates"]]
    return {"type": "MultiPolygon", "coordinates": rings}


class Raster:
    """A grid coarsened into pixels, which are square blocks of cells and few enough to draw."""

    def __init__(self, grid: Grid, most_pixels: int = _MOST_PIXELS) -> None:
        self._grid = grid
        self._pixel_side_cells = math.ceil(max(grid.mask.shape) / most_pixels)
        rows, columns = (math.ceil(size / self._pixel_side_cells) for size in grid.mask.shape)
        self.shape = (rows, columns)
        self._pixel_of_cell = grid.positions // self._pixel_side_cells @ np.array([columns, 1])
        cells_in_pixel = np.bincount(self._pixel_of_cell, minlength=rows * columns).reshape(self.shape)
        self._km2 = cells_in_pixel * grid.cell_m**2 / _M2_PER_KM2

    def per_km2(self, amounts: Floats, cells: Ints | None = None, bandwidth_m: float = 0) -> Floats:
        """The density of `amounts` in each pixel, smoothed by a Gaussian of `bandwidth_m`. NaN outside the region.

        The amounts lie in `cells`, or by default one in each cell of the grid. Smoothing is corrected for the part
        of its kernel that lies outside the region.
        """
        pixels = self._pixel_of_cell if cells is None else self._pixel_of_cell[cells]
        sums = tally(pixels, amounts, self._km2.size).reshape(self.shape)
        sigma_pixels = bandwidth_m / self._grid.cell_m / self._pixel_side_cells
        smooth_sums = gaussian_filter(sums, sigma_pixels, mode="constant")
        smooth_km2 = gaussian_filter(self._km2, sigma_pixels, mode="constant")
        return divided(smooth_sums, smooth_km2 * (self._km2 > 0))

    def map(self, values: Floats) -> Section:
        """A value for each pixel, with the pixels' edges in degrees. Rows run from south to north."""
        return {
            "lon_edges": self._pixel_edges(self._grid.lon_edges),
            "lat_edges": self._pixel_edges(self._grid.lat_edges),
            "values": listed(values),
        }

    def _pixel_edges(self, cell_edges: Floats) -> list[float]:
        # The last pixel ends with the grid, so it may be narrower than the rest.
        return [*cell_edges[: -1 : self._pixel_side_cells].tolist(), float(cell_edges[-1])]


def smoothing_m(grid: Grid, incidents: int) -> float:
    """A bandwidth whose kernel would cover some thirty incidents, were they spread evenly. It is at least a cell."""
    bandwidth_cells = np.sqrt(len(grid) * _INCIDENTS_IN_A_KERNEL / (4 * np.pi * max(incidents, 1)))
    return float(grid.cell_m * max(bandwidth_cells, 1))
