"""Voronoi residuals, and their smoothed animation (Reinhart & Greenhouse §3.4).

Each place with an incident gets the part of the region that is nearer to it than to any other. If the model is
right, the incidents expected there are about Gamma(3.389, 3.400). A place with k incidents stands for k tiles
side by side, and so has k times that shape.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.special import gammainc, ndtr, ndtri

from nearcast.model.data.arrays import Floats, Ints, Rows, tally
from nearcast.model.data.grid import Grid
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.model.evaluate.diagnostics.plain import Raster, Section, geometry, listed, smoothing_m
from nearcast.model.evaluate.diagnostics.run import Run
from nearcast.model.fit.em import Z_95

SHAPE = 3.389
RATE = 3.400
_LARGEST_SCORE = 6.0
_FRAME_PIXELS = 90


@dataclass(frozen=True, eq=False)
class Tiles:
    """`sites` are in metres, and `first` is the first incident at each."""

    sites: Floats
    first: Ints
    polygons: Rows
    observed: Ints
    expected: Floats

    @property
    def scores(self) -> Floats:
        """About standard normal, and positive where more happened than was expected."""
        return np.clip(-ndtri(gammainc(SHAPE * self.observed, RATE * self.expected)), -_LARGEST_SCORE, _LARGEST_SCORE)


class Tessellator:
    """Integrates a forecast over tiles exactly, taking each cell's share to be even over its part of the region."""

    def __init__(self, grid: Grid) -> None:
        self.region = grid.region_m()
        shapely.prepare(self.region)
        north, east = grid.positions.T * grid.cell_m
        self._pieces = np.asarray(shapely.box(east, north, east + grid.cell_m, north + grid.cell_m))
        rim = np.flatnonzero(~shapely.contains_properly(self.region, self._pieces))
        clipped = shapely.intersection(self._pieces[rim], self.region)
        self._pieces[rim] = np.where(shapely.area(clipped) > 1e-6, clipped, self._pieces[rim])
        self._tree = shapely.STRtree(self._pieces)
        self._areas = shapely.area(self._pieces)
        # Four far sites close every real tile, however few there are or however they lie.
        self._far = 10 * max(grid.mask.shape) * grid.cell_m * np.array([[-1, -1], [-1, 1.1], [1.2, -1], [1.3, 1.4]])

    def tiles(self, places: Floats, surface: Floats) -> Tiles:
        """Places within a decimetre are one."""
        sites, first, observed = np.unique(places.round(1), axis=0, return_index=True, return_counts=True)
        points = shapely.multipoints(np.vstack([sites, self._far]))
        polygons = shapely.get_parts(shapely.voronoi_polygons(points, ordered=True))[: len(sites)]
        tile, cell = self._tree.query(polygons, "intersects")
        shares = np.ones(len(cell))
        cut = np.bincount(cell)[cell] > 1
        shares[cut] = (
            shapely.area(shapely.intersection(polygons[tile[cut]], self._pieces[cell[cut]])) / self._areas[cell[cut]]
        )
        return Tiles(sites, first, polygons, observed, tally(tile, shares * surface[cell], len(sites)))


def _summary(tiles: Tiles) -> Section:
    scores = np.sort(tiles.scores)
    count = len(tiles.sites)
    above = np.arange(1, count + 1) / count - ndtr(scores)
    return {
        "places": count,
        "repeated_places": int((tiles.observed > 1).sum()),
        "mean_score": float(scores.mean()),
        "sd_score": float(scores.std()),
        "share_beyond_95": float((np.abs(scores) > Z_95).mean()),
        "ks_distance": float(max(above.max(), 1 / count - above.min())),
    }


def _animation(run: Run, tessellator: Tessellator, places: Floats, progress: Progress) -> Section:
    """Each frame's residuals, through a Gaussian in space and an exponential in time whose mean is one frame."""
    grid = run.model.grid
    frame_s = run.log.frame_hours * HOUR
    raster = Raster(grid, _FRAME_PIXELS)
    bandwidth_m = smoothing_m(grid, 4 * len(places) // len(run.log.frames))
    frame_of = (run.times - run.period.start) // frame_s
    field = np.zeros(raster.shape)
    frames = []
    for number, surface in enumerate(run.log.frames):
        progress(f"Residuals of frame {number + 1} of {len(run.log.frames)}")
        start = run.period.start + number * frame_s
        own = np.flatnonzero(frame_of == number)
        end = min(start + frame_s, run.period.end)
        if len(own):
            tiles = tessellator.tiles(places[own], surface)
            fades = np.exp((run.times[own[tiles.first]] - end) / frame_s)
            added = raster.per_km2((tiles.observed - tiles.expected) * fades, run.cells[own[tiles.first]], bandwidth_m)
        else:
            added = raster.per_km2(-surface * np.exp(-0.5), bandwidth_m=bandwidth_m)
        field = field * np.exp((start - end) / frame_s) + added
        frames.append({"start": rfc3339(start), "end": rfc3339(end), "excess_per_km2": raster.map(field)})
    return {"bandwidth_m": bandwidth_m, "decay_days": frame_s / DAY, "frames": frames}


def voronoi(run: Run, progress: Progress = silent) -> Section:
    progress("Voronoi residuals")
    grid = run.model.grid
    tessellator = Tessellator(grid)
    places = grid.metres(run.targets.lon, run.targets.lat)
    tiles = tessellator.tiles(places, run.log.frames.sum(0))
    clipped = tiles.polygons.copy()
    rim = ~shapely.contains_properly(tessellator.region, tiles.polygons)
    clipped[rim] = shapely.intersection(clipped[rim], tessellator.region)
    columns = {
        "lon": run.targets.lon[tiles.first].tolist(),
        "lat": run.targets.lat[tiles.first].tolist(),
        "observed": tiles.observed.tolist(),
        "expected": listed(tiles.expected),
        "score": listed(tiles.scores),
    }
    features = [
        {"type": "Feature", "geometry": geometry(grid, polygon), "properties": dict(zip(columns, row, strict=True))}
        for polygon, *row in zip(clipped, *columns.values(), strict=True)
    ]
    return {
        "summary": _summary(tiles),
        "tiles": {"type": "FeatureCollection", "features": features},
        "animation": _animation(run, tessellator, places, progress),
    }
