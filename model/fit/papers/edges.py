"""How much of a Gaussian × exponential trigger falls inside the region and the period.

Seen from a source, the mass that a polygon loses is an integral along its outline, of the Gaussian's tail
beyond each point. The quadrature nodes of that integral do not depend on σ. They are gathered once into a
table by type, time left and distance, so that any σ and ω then cost one small matrix product.
"""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.jit import kernel
from nearcast.model.fit.papers.catalogue import Catalogue

# The table's nodes of distance and of time left are spaced geometrically, from these shares of the reach up to it.
_NEAREST = 1e-4
_SOONEST = 1e-5
_DISTANCES = 600
_TIMES = 96
# The quadrature's step along a side, in the u of `_gather`.
_STEP = 0.1
_SOURCES_AT_ONCE = 10_000
# The columns of a place, which are also those of a side's start, and then those of its end.
_X = 0
_Y = 1
_END_X = 2
_END_Y = 3


@kernel
def _position(value: float, least: float, nodes: int) -> tuple[int, float]:
    """The node below `value`, and the share of the next, on a geometric scale from `least` to one."""
    at = min(max(1 - math.log(max(value, least)) / math.log(least), 0.0), 1 - 1e-12) * (nodes - 1)
    return int(at), at - int(at)


@kernel
def _gather(table: Floats, places: Floats, type_indices: Ints, left: Floats, sources: Ints, sides: Floats) -> None:
    """Take from `table` the mass that each of `sources` loses beyond the matching row of `sides`.

    Distances and the time `left` are in reaches. A point on a side whose line is d from the source is given by u, where
    the point's own distance is d cosh u.
    """
    for pair in range(len(sources)):
        source = sources[pair]
        start_x = sides[pair, _X] - places[source, _X]
        start_y = sides[pair, _Y] - places[source, _Y]
        side_x = sides[pair, _END_X] - sides[pair, _X]
        side_y = sides[pair, _END_Y] - sides[pair, _Y]
        length = math.hypot(side_x, side_y)
        d = (start_x * side_y - start_y * side_x) / length  # positive if the source is on the inner side
        along = (start_x * side_x + start_y * side_y) / length
        if not 1e-12 < abs(d) < 1:
            continue
        limit = math.acosh(1 / abs(d))
        low = max(math.asinh(along / abs(d)), -limit)
        high = min(math.asinh((along + length) / abs(d)), limit)
        steps = max(math.ceil((high - low) / _STEP), 0)
        when, later = _position(left[source], _SOONEST, _TIMES)
        for step in range(steps):
            u = low + (high - low) * step / steps
            next_u = low + (high - low) * (step + 1) / steps
            turns = math.copysign(math.atan(math.sinh(next_u)) - math.atan(math.sinh(u)), d) / (2 * math.pi)
            where, further = _position(abs(d) * math.cosh((u + next_u) / 2), _NEAREST, _DISTANCES)
            for row, share in ((when, 1 - later), (when + 1, later)):
                table[type_indices[source], row, where] -= turns * share * (1 - further)
                table[type_indices[source], row, where + 1] -= turns * share * further


@dataclass(frozen=True, eq=False)
class Mass:
    """For each type, the trigger's mass summed over its sources, and the slopes of that by log ω and log σ²."""

    total: Floats
    by_decay: Floats
    by_variance: Floats


class Exposure:
    """The table from which the trigger's mass is found for any σ and ω.

    The trigger is zero nearer than `delta_m` and beyond the reaches. Only `counted` sources add to the sums. Unless it
    is `exact`, nothing is lost over the region's outline.
    """

    def __init__(
        self, sources: Catalogue, counted: Bools, exact: bool, delta_m: float, reach_m: float, reach_days: float
    ) -> None:
        places = sources.places[counted]
        type_indices = sources.type_indices[counted]
        left = np.minimum(sources.span - sources.days[counted], reach_days) / reach_days
        self._table = np.zeros((sources.type_indices.max() + 1, _TIMES, _DISTANCES))
        # Each source starts with its whole mass, at the first distance, shared between two nodes of time.
        at = np.clip(1 - np.log(np.maximum(left, _SOONEST)) / np.log(_SOONEST), 0, 1 - 1e-12) * (_TIMES - 1)
        np.add.at(self._table[..., 0], (type_indices, at.astype(int)), 1 - at % 1)
        np.add.at(self._table[..., 0], (type_indices, at.astype(int) + 1), at % 1)
        if exact:
            sides = _sides(sources.region)
            tree = shapely.STRtree(np.asarray(shapely.linestrings(sides.reshape(-1, 2, 2))))
            for some in np.array_split(np.arange(len(places)), len(places) // _SOURCES_AT_ONCE + 1):
                west, south = (places[some] - reach_m).T
                east, north = (places[some] + reach_m).T
                near, side = tree.query(shapely.box(west, south, east, north))
                _gather(self._table, places / reach_m, type_indices, left, some[near], sides[side] / reach_m)
        distances = np.geomspace(_NEAREST, 1, _DISTANCES) * reach_m
        self._squares = np.maximum(distances * (distances > distances[0]), delta_m) ** 2
        self._days = np.geomspace(_SOONEST, 1, _TIMES) * reach_days

    def mass(self, variance: float, decay_days: float | None) -> Mass:
        """The mass of a trigger with this σ² and ω. Without `decay_days`, it is the mass in space alone."""
        scaled = self._squares / (2 * variance)
        tail = np.exp(-scaled)
        kept = self._table @ np.column_stack([tail - tail[-1], scaled * tail - scaled[-1] * tail[-1]])
        in_space = kept[..., 0]
        by_variance = kept[..., 1]
        if decay_days is None:
            return Mass(in_space.sum(1), np.zeros(len(kept)), by_variance.sum(1))
        delays = self._days / decay_days
        arrived = -np.expm1(-delays)
        return Mass(in_space @ arrived, in_space @ (-delays * np.exp(-delays)), by_variance @ arrived)


def _sides(region: BaseGeometry) -> Floats:
    """The sides of the region's outline, each as a row of its two ends, with the inside on its left."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(region)))
    sides = np.vstack([np.hstack([points[:-1], points[1:]]) for points in map(shapely.get_coordinates, rings)])
    has_length = (sides[:, :_END_X] != sides[:, _END_X:]).any(axis=1)
    return np.asarray(sides[has_length])
