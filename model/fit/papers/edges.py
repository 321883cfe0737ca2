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

_DISTANCES = 600
_TIMES = 96
# as shares of the reach
_NEAREST = 1e-4
_SOONEST = 1e-5
_STEP = 0.1


@kernel
def _position(value: float, least: float, nodes: int) -> tuple[int, float]:
    """The node below `value`, and the share of the next, on a geometric scale from `least` to one."""
    at = min(max(1 - math.log(max(value, least)) / math.log(least), 0.0), 1 - 1e-12) * (nodes - 1)
    return int(at), at - int(at)


@kernel
def _gather(table: Floats, places: Floats, kinds: Ints, left: Floats, sources: Ints, sides: Floats) -> None:
    """Distances are in reaches. A side at distance d is followed by u, where the distance is d cosh u."""
    for pair in range(len(sources)):
        i = sources[pair]
        ax = sides[pair, 0] - places[i, 0]
        ay = sides[pair, 1] - places[i, 1]
        ex = sides[pair, 2] - sides[pair, 0]
        ey = sides[pair, 3] - sides[pair, 1]
        length = math.hypot(ex, ey)
        d = (ax * ey - ay * ex) / length
        along = (ax * ex + ay * ey) / length
        if not 1e-12 < abs(d) < 1:
            continue
        limit = math.acosh(1 / abs(d))
        low = max(math.asinh(along / abs(d)), -limit)
        high = min(math.asinh((along + length) / abs(d)), limit)
        steps = max(math.ceil((high - low) / _STEP), 0)
        when, later = _position(left[i], _SOONEST, _TIMES)
        for step in range(steps):
            u = low + (high - low) * step / steps
            v = low + (high - low) * (step + 1) / steps
            angle = math.copysign(math.atan(math.sinh(v)) - math.atan(math.sinh(u)), d) / (2 * math.pi)
            where, further = _position(abs(d) * math.cosh((u + v) / 2), _NEAREST, _DISTANCES)
            for row, share in ((when, 1 - later), (when + 1, later)):
                table[kinds[i], row, where] -= angle * share * (1 - further)
                table[kinds[i], row, where + 1] -= angle * share * further


@dataclass(frozen=True, eq=False)
class Mass:
    """For each type, the sum over its sources, and the slopes of that by log ω and log σ²."""

    total: Floats
    by_decay: Floats
    by_variance: Floats


class Exposure:
    """The trigger is zero nearer than `delta_m` and beyond the reaches. Only `counted` sources add to the sums."""

    def __init__(
        self, sources: Catalogue, counted: Bools, exact: bool, delta_m: float, reach_m: float, reach_days: float
    ) -> None:
        places = sources.places[counted]
        kinds = sources.kinds[counted]
        left = np.minimum(sources.span - sources.days[counted], reach_days) / reach_days
        self._table = np.zeros((sources.kinds.max() + 1, _TIMES, _DISTANCES))
        at = np.clip(1 - np.log(np.maximum(left, _SOONEST)) / np.log(_SOONEST), 0, 1 - 1e-12) * (_TIMES - 1)
        np.add.at(self._table[..., 0], (kinds, at.astype(int)), 1 - at % 1)
        np.add.at(self._table[..., 0], (kinds, at.astype(int) + 1), at % 1)
        if exact:
            sides = _sides(sources.region)
            tree = shapely.STRtree(np.asarray(shapely.linestrings(sides.reshape(-1, 2, 2))))
            for some in np.array_split(np.arange(len(places)), len(places) // 10_000 + 1):
                near, side = tree.query(shapely.box(*(places[some] - reach_m).T, *(places[some] + reach_m).T))
                _gather(self._table, places / reach_m, kinds, left, some[near], sides[side] / reach_m)
        distances = np.geomspace(_NEAREST, 1, _DISTANCES) * reach_m
        self._squares = np.maximum(distances * (distances > distances[0]), delta_m) ** 2
        self._days = np.geomspace(_SOONEST, 1, _TIMES) * reach_days

    def mass(self, variance: float, decay_days: float | None) -> Mass:
        """Without `decay_days`, the mass in space alone."""
        scaled = self._squares / (2 * variance)
        tail = np.exp(-scaled)
        kept = self._table @ np.column_stack([tail - tail[-1], scaled * tail - scaled[-1] * tail[-1]])
        if decay_days is None:
            return Mass(kept[..., 0].sum(1), np.zeros(len(kept)), kept[..., 1].sum(1))
        delays = self._days / decay_days
        arrived = -np.expm1(-delays)
        return Mass(kept[..., 0] @ arrived, kept[..., 0] @ (-delays * np.exp(-delays)), kept[..., 1] @ arrived)


def _sides(region: BaseGeometry) -> Floats:
    """Each side's two ends, with the inside on its left."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(region)))
    sides = np.vstack([np.hstack([points[:-1], points[1:]]) for points in map(shapely.get_coordinates, rings)])
    return np.asarray(sides[(sides[:, :2] != sides[:, 2:]).any(axis=1)])
