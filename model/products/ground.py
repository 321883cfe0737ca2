"""Where places may be listed: a grid, less its exclusion areas, and grouped by its beats."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Bools, Floats, Ints, Rows
from nearcast.model.data.grid import Grid

NO_BEAT = -1
"""The number of the beat of a cell that lies in none."""
CHECK_AXES = "Check that longitude comes before latitude."

# Shapes are cut this far back from an exclusion area, so that rounding their corners cannot put them inside it.
_CLEARANCE_M = 0.05


class Ground:
    """A grid with its beats and exclusion areas. Laying them on the grid is slow, so one object serves many lists.

    A cell is *allowed* on a list unless any part of it lies in an exclusion area. A cell belongs to each beat that
    holds its centre. Beats are numbered in the order of `beat_names`. Points and shapes are in the grid's metres.
    """

    def __init__(self, grid: Grid, beats: Areas | None = None, exclusions: Areas | None = None) -> None:
        self.grid = grid
        self.beats = beats or Areas()
        self.exclusions = exclusions or Areas()
        self.beat_names = self.beats.names
        self.cells_of_beats: list[Ints] = self.beats.cells_in(grid)
        self.is_allowed: Bools = ~self.exclusions.touched(grid)
        self.allowed_count = int(np.count_nonzero(self.is_allowed))
        self.allowed_in_beats = [cells[self.is_allowed[cells]] for cells in self.cells_of_beats]

    @property
    def has_exclusions(self) -> bool:
        return self.allowed_count < len(self.grid)

    @cached_property
    def allowed(self) -> Ints:
        """The cells that may be listed, in rising order."""
        return np.flatnonzero(self.is_allowed)

    @cached_property
    def beat_of(self) -> Ints:
        """The number of each cell's beat, or `NO_BEAT`. Where beats overlap, it is the last of them."""
        numbers = np.full(len(self.grid), NO_BEAT)
        for number, cells in enumerate(self.cells_of_beats):
            numbers[cells] = number
        return numbers

    @cached_property
    def allowed_by_beat(self) -> tuple[Ints, Ints]:
        """The allowed cells of all beats end to end, and the position at which each beat's cells end."""
        cells = np.concatenate([np.zeros(0, np.int64), *self.allowed_in_beats])
        return cells, np.cumsum([len(own) for own in self.allowed_in_beats], dtype=np.int64)

    @cached_property
    def beats_m(self) -> Rows:
        return np.array(list(map(self.grid.in_metres, self.beats.shapes)), object)

    def in_each_beat(self, points_m: Floats) -> list[Ints]:
        """For each beat, the positions of the points that it holds."""
        return points_in_each(self.beats_m, points_m)

    def excludes(self, points_m: Floats) -> Bools:
        """Whether each point lies in an exclusion area."""
        is_excluded = np.zeros(len(points_m), bool)
        for inside in points_in_each(self._exclusions_m, points_m):
            is_excluded[inside] = True
        return is_excluded

    def reaches_exclusions(self, shapes_m: Rows) -> Bools:
        """Whether any part of each shape lies in an exclusion area."""
        reaching, _ = shapely.STRtree(self._exclusions_m).query(shapes_m, "intersects")
        return np.bincount(reaching, minlength=len(shapes_m)) > 0

    def without_exclusions(self, polygons_m: Rows) -> Rows:
        """What is left of each polygon outside the exclusion areas."""
        left = polygons_m.copy()
        for polygon, area in shapely.STRtree(self._exclusions_m).query(polygons_m, "intersects").T.tolist():
            left[polygon] = left[polygon].difference(self._exclusions_m[area].buffer(_CLEARANCE_M, join_style="mitre"))
        return left

    @cached_property
    def _exclusions_m(self) -> Rows:
        return np.array(list(map(self.grid.in_metres, shapely.get_parts(self.exclusions.shapes))), object)


def points_in_each(polygons: Iterable[BaseGeometry], points: Floats) -> list[Ints]:
    """For each polygon, the positions of the points that lie in it or on its edge, in rising order."""
    if not (polygons := list(polygons)):
        return []
    by_y = np.argsort(points[:, 1], kind="stable")
    x, y = np.ascontiguousarray(points[by_y].T)
    found = []
    for polygon in polygons:
        west, south, east, north = polygon.bounds
        strip = np.arange(np.searchsorted(y, south), np.searchsorted(y, north, "right"))
        near = strip[(x[strip] >= west) & (x[strip] <= east)]
        # The test prepares its polygon, and a prepared polygon is not safe for two threads. So it gets a copy.
        found.append(np.sort(by_y[near[shapely.intersects_xy(copy(polygon), x[near], y[near])]]))
    return found
