"""Voronoi residuals, and their smoothed animation (Reinhart & Greenhouse §3.4).

Each place with an incident gets a tile: the part of the region that is nearer to it than to any other such place.
If the model is right, the incidents expected in a tile are about Gamma(3.389, 3.400). A place with k incidents stands
for k tiles side by side, and so has k times that shape.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.special import gammainc, ndtr, ndtri

from nearcast.model.data.arrays import Floats, Ints, Rows, tally
from nearcast.model.data.grid import Grid
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.model.evaluate.diagnostics.clipping import shares_of_squares
from nearcast.model.evaluate.diagnostics.plain import Raster, Section, geometry, listed, smoothing_m
from nearcast.model.evaluate.diagnostics.run import Run
from nearcast.model.fit.em import Z_95

SHAPE = 3.389
RATE = 3.400
_LARGEST_SCORE = 6.0
_FRAME_PIXELS = 90
_SITE_DECIMALS = 1  # of a metre
_SLIVER_M2 = 1e-6  # a cell with no more than this inside the region is taken whole, since its area is a divisor
_SLIVER_SHARE = 1e-12

# Four far sites close every real tile, however few there are or however they lie. The unit is the grid's longer side.
_FAR_DISTANCE = 10
_FAR_DIRECTIONS = np.array([[-1, -1], [-1, 1.1], [1.2, -1], [1.3, 1.4]])


@dataclass(frozen=True, eq=False)
class Tessellation:
    """A Voronoi tessellation, with the incidents observed and expected in each tile.

    `sites` are the places with incidents, in metres, and `first` is the index of the first incident at each.
    """

    sites: Floats
    first: Ints
    polygons: Rows
    observed: Ints
    expected: Floats

    @property
    def scores(self) -> Floats:
        """Each tile's residual, as about a standard normal. It is positive where more happened than was expected."""
        quantiles = gammainc(SHAPE * self.observed, RATE * self.expected)
        return np.clip(-ndtri(quantiles), -_LARGEST_SCORE, _LARGEST_SCORE)


class Tessellator:
    """Cuts a region into tiles, and integrates a forecast over them exactly.

    Each cell's forecast is taken to be even over its piece, which is the part of the cell that lies in the region.
    """

    def __init__(self, grid: Grid) -> None:
        self.region = grid.region_m()
        shapely.prepare(self.region)
        north, east = grid.positions.T * grid.cell_m
        self._pieces = np.asarray(shapely.box(east, north, east + grid.cell_m, north + grid.cell_m))
        self._corners = np.column_stack([east, north])
        self._cell_m = grid.cell_m
        self._on_rim = ~shapely.contains_properly(self.region, self._pieces)
        rim = np.flatnonzero(self._on_rim)
        clipped = shapely.intersection(self._pieces[rim], self.region)
        self._pieces[rim] = np.where(shapely.area(clipped) > _SLIVER_M2, clipped, self._pieces[rim])
        self._tree = shapely.STRtree(self._pieces)
        self._areas = shapely.area(self._pieces)
        self._far_sites = _FAR_DISTANCE * max(grid.mask.shape) * grid.cell_m * _FAR_DIRECTIONS

    def tiles(self, places: Floats, surface: Floats) -> Tessellation:
        """The tiles around `places`, with what `surface` expects in each. Places are rounded to a decimetre."""
        rounded = places.round(_SITE_DECIMALS)
        sites, first, observed = np.unique(rounded, axis=0, return_index=True, return_counts=True)
        points = shapely.multipoints(np.vstack([sites, self._far_sites]))
        polygons = shapely.get_parts(shapely.voronoi_polygons(points, ordered=True))[: len(sites)]
        # These list every pair of a tile and a cell whose bounding boxes meet.
        tile, cell = self._tree.query(polygons)
        shares = shares_of_squares(polygons, tile, self._corners[cell], self._cell_m)
        # Only on the region's rim is a piece no square.
        cut = self._on_rim[cell] & (shares > 0) & (shares < 1 - _SLIVER_SHARE)
        overlaps = shapely.intersection(polygons[tile[cut]], self._pieces[cell[cut]])
        shares[cut] = shapely.area(overlaps) / self._areas[cell[cut]]
        expected = tally(tile, shares * surface[cell], len(sites))
        return Tessellation(sites, first, polygons, observed, expected)


def _summary(tiles: Tessellation) -> Section:
    """The number of places, and how far their scores are from a standard normal."""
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
    """A map of smoothed residuals for each frame of the period.

    Each frame is tessellated anew. The smoothing is a Gaussian in space, and an exponential in time whose mean is one
    frame.
    """
    grid = run.model.grid
    frame_s = run.frame_hours * HOUR
    raster = Raster(grid, _FRAME_PIXELS)
    bandwidth_m = smoothing_m(grid, 4 * len(places) // len(run.frames))
    frame_of = (run.times - run.period.start) // frame_s
    field = np.zeros(raster.shape)
    frames = []
    for number, surface in enumerate(run.frames):
        progress(f"Residuals of frame {number + 1} of {len(run.frames)}")
        start = run.period.start + number * frame_s
        end = min(start + frame_s, run.period.end)
        in_frame = np.flatnonzero(frame_of == number)
        if len(in_frame):
            tiles = tessellator.tiles(places[in_frame], surface)
            first_at_site = in_frame[tiles.first]
            fades = np.exp((run.times[first_at_site] - end) / frame_s)
            added = raster.per_km2((tiles.observed - tiles.expected) * fades, run.cells[first_at_site], bandwidth_m)
        else:
            # With no incident there are no tiles. The whole forecast is the shortfall, faded by half a frame.
            added = raster.per_km2(-surface * np.exp(-0.5), bandwidth_m=bandwidth_m)
        field = field * np.exp((start - end) / frame_s) + added
        frames.append({"start": rfc3339(start), "end": rfc3339(end), "excess_per_km2": raster.map(field)})
    return {"bandwidth_m": bandwidth_m, "decay_days": frame_s / DAY, "frames": frames}


def voronoi(run: Run, progress: Progress = silent) -> Section:
    """The report's section of Voronoi residuals: a summary, the tiles as GeoJSON, and the animation."""
    progress("Voronoi residuals")
    grid = run.model.grid
    tessellator = Tessellator(grid)
    places = grid.metres(run.targets.lon, run.targets.lat)
    tiles = tessellator.tiles(places, run.frames.sum(0))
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
