"""Zones: discs of one radius, which are chosen together to cover the most. Posts are zones with a large radius."""

from functools import cached_property

import numpy as np
import shapely

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Floats, Ints, Rows, tally
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.jit import kernel
from nearcast.model.data.phrases import Parameter, some_of
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.products.ground import CHECK_AXES, Ground
from nearcast.model.products.units.covering import STEP, WHOLE_WEIGHT, Candidates, CoveringProblem, best_cover
from nearcast.model.products.units.interface import M2_PER_KM2, NOT_LISTED, CellShares, Quota, Units, end_to_end
from nearcast.model.products.units.kinds import Unit
from nearcast.model.products.units.spots import spots_of

MAX_RADIUS_CELLS = 150
"""The work of covering grows with the cube of the radius, counted in cells."""
_SPOTS_IN_A_RADIUS = 4.5
_SEGMENTS_IN_A_QUARTER = 16


class ZoneUnits(Units):
    """A zone is centred on a cell that may be listed, or on one of the `sites` if there are any.

    Distances are straight lines. Excluded ground is part of no zone.
    """

    kind = Unit.ZONE

    def __init__(self, ground: Ground, past: Incidents, radius_m: float, sites: Areas) -> None:
        super().__init__(ground)
        grid = ground.grid
        self.radius_m = radius_m
        self._per_metre = STEP / grid.cell_m
        spots = spots_of(grid, past, radius_m / _SPOTS_IN_A_RADIUS)
        kept = np.flatnonzero(~ground.excludes(spots.points_m))
        spots = spots[kept[np.argsort(spots.points_m[kept, 1], kind="stable")]]
        self._cells = spots.cells
        self._shares = spots.shares
        self._areas_m2 = spots.areas_m2
        self.sites = self._usable(sites) if len(sites) else sites
        if len(sites):
            x, y = self._whole(self._metres_of(self.sites))
            candidates = Candidates(x, y, width=1)
        else:
            rows, columns = grid.mask.shape
            candidates = Candidates(np.full(rows, STEP / 2), STEP * (np.arange(rows) + 0.5), columns)
        x, y = self._whole(spots.points_m)
        self.problem = CoveringProblem(x, y, candidates, float(round(radius_m * self._per_metre)))

    def noun(self, count: int) -> str:
        plural = "s" * (count != 1)
        reach = f"{self.radius_m / 1000:g} km" if self.radius_m >= 1000 else f"{self.radius_m:g} m"
        return f"post{plural} with a reach of {reach}" if len(self.sites) else f"zone{plural} of {reach} radius"

    def candidates(self, by_beat: bool) -> list[Ints]:
        return self._in_beats if by_beat else self._in_region

    def weights_on(self, surface: Floats) -> Ints:
        """The whole weight that a surface gives each point of the `problem`."""
        weights = np.empty(len(self._cells), np.int64)
        _share_out(surface, WHOLE_WEIGHT / surface.sum(), self._cells, self._shares, weights)
        return weights

    def choose(self, surface: Floats, quota: Quota) -> tuple[Ints, Ints]:
        groups = self.candidates(quota.by_beat)
        return best_cover(self.problem, self.weights_on(surface), groups, quota.counts, quota.is_a_pool)

    def shares(self, listed: Ints) -> CellShares:
        spots, places = self._spots_in(listed)
        return CellShares(len(listed), places, self._cells[spots], self._shares[spots])

    def locate(self, lon: Floats, lat: Floats) -> Rows:
        points_m = self.ground.grid.metres(lon, lat)
        return np.where(self.ground.excludes(points_m)[:, None], np.nan, self._whole(points_m).T)

    def holders(self, listed: Ints, located: Rows) -> Ints:
        found = np.full(len(located), NOT_LISTED)
        for position, centre in reversed(list(enumerate(self.problem.candidates.centres(listed)))):
            found[((located - centre) ** 2).sum(1) <= self.problem.radius**2] = position
        return found

    def points(self, listed: Ints) -> tuple[Floats, Floats]:
        if len(self.sites):
            lon, lat = shapely.get_coordinates(self.sites.shapes[listed]).T
            return lon, lat
        grid = self.ground.grid
        return grid.centres(grid.index.ravel()[listed].astype(np.int64))

    def shapes(self, listed: Ints) -> Rows:
        centres = shapely.points(self.ground.grid.metres(*self.points(listed)))
        discs = shapely.buffer(centres, self.radius_m, quad_segs=_SEGMENTS_IN_A_QUARTER)
        return self.ground.grid.in_degrees(self.ground.without_exclusions(np.asarray(discs)))

    def sizes(self, listed: Ints) -> Floats:
        """The ground in the region that each zone adds to those before it."""
        spots, places = self._spots_in(listed)
        return tally(places, self._areas_m2[spots], len(listed)) / M2_PER_KM2

    def names(self, listed: Ints, gazetteer: Gazetteer) -> list[str | None]:
        """A site that has no name of its own is named as any other centre is."""
        given = [self.sites.names[site] if len(self.sites) else "" for site in listed.tolist()]
        found = gazetteer.names_around(*self.points(listed), self.radius_m)
        return [own or other for own, other in zip(given, found, strict=True)]

    @cached_property
    def _in_region(self) -> list[Ints]:
        return [np.arange(len(self.sites)) if len(self.sites) else self._centred_on(self.ground.allowed)]

    @cached_property
    def _in_beats(self) -> list[Ints]:
        if len(self.sites):
            return self.ground.in_each_beat(self._metres_of(self.sites))
        return list(map(self._centred_on, self.ground.allowed_in_beats))

    def _spots_in(self, listed: Ints) -> tuple[Ints, Ints]:
        """The spots that some zones cover, and the position of the first zone that covers each."""
        is_covered = np.zeros(len(self._cells), bool)
        added = []
        for inside in map(self.problem.points_in, listed.tolist()):
            added.append(inside[~is_covered[inside]])
            is_covered[inside] = True
        return end_to_end(added)

    def _centred_on(self, cells: Ints) -> Ints:
        """The zone of each cell. Its number is the cell's position in the whole raster."""
        grid = self.ground.grid
        return np.asarray(grid.positions[cells] @ np.array([grid.mask.shape[1], 1]))

    def _whole(self, points_m: Floats) -> Floats:
        """The x and the y of some points, as two rows in the whole numbers of the covering problem."""
        return np.ascontiguousarray(np.round(points_m.T * self._per_metre))

    def _metres_of(self, sites: Areas) -> Floats:
        return self.ground.grid.metres(*shapely.get_coordinates(sites.shapes).T)

    def _usable(self, sites: Areas) -> Areas:
        """The sites that may be listed, from south to north. It warns of the others."""
        points_m = self._metres_of(sites)
        is_far = ~shapely.dwithin(self.ground.grid.region_m(), shapely.points(points_m), self.radius_m)
        is_excluded = self.ground.excludes(points_m) & ~is_far
        if is_far.all():
            raise NearcastError("None of the ", Parameter("sites"), f" is within reach of the region. {CHECK_AXES}")
        if (is_far | is_excluded).all():
            raise NearcastError(
                "Every one of the ", Parameter("sites"), " in reach lies in an exclusion area. Give other sites."
            )
        for reason, left_out in (("are out of reach of the region", is_far), ("lie in an exclusion area", is_excluded)):
            if left_out.any():
                names = [sites.names[site] or f"site {site + 1}" for site in np.flatnonzero(left_out).tolist()]
                self.warnings.append(f"These sites {reason}, and are left out: {some_of(names)}.")
        kept = np.flatnonzero(~(is_far | is_excluded))
        kept = kept[np.argsort(points_m[kept, 1], kind="stable")]
        return Areas(tuple(sites.names[site] for site in kept.tolist()), sites.shapes[kept])


@kernel
def _share_out(surface: Floats, scale: float, cells: Ints, shares: Floats, weights: Ints) -> None:
    for spot in range(len(cells)):
        weights[spot] = surface[np.uint64(cells[spot])] * scale * shares[spot]


def check_radius(radius_m: float, cell_m: float) -> None:
    """Refuse a radius that does not suit the size of the cells."""
    if radius_m < cell_m:
        raise NearcastError(
            f"A radius of {radius_m:g} m is under the {cell_m:g} m of a cell, and the model forecasts nothing finer. "
            "Give ",
            Parameter("radius"),
            f" {cell_m:g} metres or more, or fit with a smaller ",
            Parameter("cell_size"),
            ".",
        )
    if radius_m > MAX_RADIUS_CELLS * cell_m:
        raise NearcastError(
            f"A radius of {radius_m:,g} m spans over {MAX_RADIUS_CELLS} cells of {cell_m:g} m, which is the limit. "
            "Give a smaller ",
            Parameter("radius"),
            ", or fit with a ",
            Parameter("cell_size"),
            f" of {np.ceil(radius_m / MAX_RADIUS_CELLS):.0f} or more.",
        )
