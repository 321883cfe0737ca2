"""The user's own polygons as units."""

import math

import numpy as np
import shapely

from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.phrases import Parameter
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.ground import Ground, points_in_each
from nearcast.model.products.units.interface import M2_PER_KM2
from nearcast.model.products.units.kinds import Unit
from nearcast.model.products.units.spots import spots_of
from nearcast.model.products.units.tiling import NO_TILE, TilingUnits

_SPOTS_ALONG_A_CELL = 2
# Shared edges are seldom drawn exactly, so this share of the beats' ground may lie in two of them.
_MOST_OVERLAP = 0.01
# Outlines from a survey have a point every metre or so, which would make each list hundreds of kilobytes long.
_OUTLINE_M = 0.2


class BeatUnits(TilingUnits):
    """Each beat is one unit, less any excluded ground in it."""

    kind = Unit.BEAT

    def __init__(self, ground: Ground, past: Incidents) -> None:
        self.ground = ground
        grid = ground.grid
        self._region_m = grid.region_m()
        spots = spots_of(grid, past, grid.cell_m / _SPOTS_ALONG_A_CELL)
        self._refuse_overlaps()
        super().__init__(ground, spots, self.tiles_at(spots.points_m), len(ground.beat_names))
        self._kept_m = ground.without_exclusions(shapely.simplify(ground.beats_m, _OUTLINE_M))

    def noun(self, count: int) -> str:
        return "beat" if count == 1 else "beats"

    def tiles_at(self, points_m: Floats) -> Ints:
        """The cells on the region's rim reach beyond it. A point out there goes to a beat that borders its cell."""
        tiles = np.full(len(points_m), NO_TILE)
        for beat, inside in enumerate(self.ground.in_each_beat(points_m)):
            tiles[inside] = beat
        (in_region,) = points_in_each([self._region_m], points_m)
        beyond = np.setdiff1d(np.flatnonzero(tiles == NO_TILE), in_region, assume_unique=True)
        points, beats = shapely.STRtree(self.ground.beats_m).query_nearest(
            shapely.points(points_m[beyond]), math.sqrt(2) * self.ground.grid.cell_m, all_matches=False
        )
        tiles[beyond[points]] = beats
        return tiles

    def listable(self) -> Ints:
        in_region = shapely.intersects(self._kept_m, self._region_m)
        return np.flatnonzero(self.has_risk & in_region & (shapely.area(self._kept_m) > 0))

    def candidates(self, by_beat: bool) -> list[Ints]:
        (beats,) = super().candidates(by_beat=False)
        return [beats[beats == beat] for beat in range(len(self._kept_m))] if by_beat else [beats]

    def points(self, listed: Ints) -> tuple[Floats, Floats]:
        return self.ground.grid.degrees(shapely.get_coordinates(shapely.point_on_surface(self._kept_m[listed])))

    def shapes(self, listed: Ints) -> Rows:
        return self.ground.grid.in_degrees(self._kept_m[listed])

    def sizes(self, listed: Ints) -> Floats:
        return np.asarray(self.tile_areas_m2[listed] / M2_PER_KM2)

    def names(self, listed: Ints, gazetteer: Gazetteer) -> list[str | None]:
        return [self.ground.beat_names[beat] for beat in listed.tolist()]

    def _refuse_overlaps(self) -> None:
        beats_m = self.ground.beats_m
        twice = shapely.area(beats_m).sum() / shapely.union_all(beats_m).area - 1
        if twice > _MOST_OVERLAP:
            raise NearcastError(
                f"The beats overlap on {min(twice, 1):.0%} of their ground, so a list of them would count incidents "
                "twice. Give ",
                Parameter("beats"),
                " one layer of polygons, without the districts that hold them.",
            )
