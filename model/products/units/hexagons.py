"""The hexagons of the H3 grid as units."""

from itertools import repeat

import h3.api.basic_int as h3
import numpy as np
import shapely

from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.ground import Ground
from nearcast.model.products.units.interface import M2_PER_KM2, first_positions
from nearcast.model.products.units.kinds import Unit
from nearcast.model.products.units.spots import spots_of
from nearcast.model.products.units.tiling import TilingUnits

_SPOTS_ALONG_AN_EDGE = 4


class HexagonUnits(TilingUnits):
    """The hexagons that reach into the grid. Like a cell, one is never listed if any part of it is excluded."""

    kind = Unit.H3

    def __init__(self, ground: Ground, past: Incidents, resolution: int) -> None:
        self.ground = ground
        self._resolution = resolution
        self._edge_m = float(h3.average_hexagon_edge_length(resolution, "m"))
        spots = spots_of(ground.grid, past, self._edge_m / _SPOTS_ALONG_AN_EDGE)
        self._indexes, tiles = np.unique(self._indexes_at(spots.points_m), return_inverse=True)
        super().__init__(ground, spots, tiles, len(self._indexes))

    def noun(self, count: int) -> str:
        return f"hexagon{'s' * (count != 1)} of H3 resolution {self._resolution}"

    def tiles_at(self, points_m: Floats) -> Ints:
        return first_positions(self._indexes, self._indexes_at(points_m))

    def listable(self) -> Ints:
        hexagons = np.flatnonzero(self.has_risk)
        if not len(self.ground.exclusions):
            return hexagons
        return hexagons[~self.ground.reaches_exclusions(self.ground.grid.all_in_metres(self.shapes(hexagons)))]

    def points(self, listed: Ints) -> tuple[Floats, Floats]:
        lat, lon = np.array(list(map(h3.cell_to_latlng, self._indexes[listed].tolist()))).reshape(-1, 2).T
        return lon, lat

    def shapes(self, listed: Ints) -> Rows:
        polygons = []
        for index in self._indexes[listed].tolist():
            lat, lon = np.array(h3.cell_to_boundary(index)).T
            # Going past 180 keeps the ring of a hexagon across the antimeridian from circling the globe.
            polygons.append(shapely.Polygon(np.column_stack([np.unwrap(lon, period=360), lat])))
        return np.array(polygons, object)

    def sizes(self, listed: Ints) -> Floats:
        return np.asarray(self.tile_areas_m2[listed] / M2_PER_KM2)

    def names(self, listed: Ints, gazetteer: Gazetteer) -> list[str | None]:
        return gazetteer.names_around(*self.points(listed), self._edge_m)

    def columns(self, listed: Ints) -> dict[str, Rows]:
        return {"h3": np.array(list(map(h3.int_to_str, self._indexes[listed].tolist())), object)}

    def _indexes_at(self, points_m: Floats) -> Ints:
        lon, lat = self.ground.grid.degrees(points_m)
        return np.fromiter(map(h3.latlng_to_cell, lat.tolist(), lon.tolist(), repeat(self._resolution)), np.int64)


def check_resolution(resolution: int, cell_m: float) -> None:
    """Refuse hexagons that are smaller than a cell."""
    finest = max(each for each in range(resolution + 1) if h3.average_hexagon_area(each, "m^2") >= cell_m**2)
    if finest < resolution:
        raise NearcastError(
            f"Hexagons of resolution {resolution} are smaller than a cell of {cell_m:g} m, and the model forecasts "
            "nothing finer. Give ",
            Parameter("resolution", finest),
            " or lower, or fit with a smaller ",
            Parameter("cell_size"),
            ".",
        )
