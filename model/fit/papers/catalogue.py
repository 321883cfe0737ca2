"""Incidents in metres and days, and the neighbour search that every published model uses."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from nearcast.model.data.arrays import Bools, Floats, Ints, Singles
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.jit import kernel
from nearcast.model.data.thin_days import runs_of
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.fit.interface import Declustering
from nearcast.model.fit.training import MIN_TARGETS
from nearcast.model.fit.training_set import Training

MAX_PAIRS = 40_000_000
SAME_PLACE_M = 1e-6
"""Incidents that are closer than this are exact repeats."""
_MAX_BINS_A_SIDE = 1000
_WEEK_HOURS = 7 * 24
# The rows of a pair's separation. The first two are also the columns of a place.
_EAST = 0
_NORTH = 1
_LAG = 2


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Incidents inside `region`, sorted by `days` from 0 to `span`. Type index 0 is the target.

    `places` are east and north in metres. `keys` name the incidents, and `origin` is the second of day 0.
    """

    days: Floats
    places: Floats
    type_indices: Ints
    region: BaseGeometry
    span: float
    keys: NDArray[np.uint64]
    origin: int = 0

    def __len__(self) -> int:
        return len(self.days)

    def only(self, kept: Bools) -> "Catalogue":
        return Catalogue(
            self.days[kept],
            self.places[kept],
            self.type_indices[kept],
            self.region,
            self.span,
            self.keys[kept],
            self.origin,
        )

    @cached_property
    def targets(self) -> "Catalogue":
        return self.only(self.type_indices == 0)

    @cached_property
    def sites(self) -> Ints:
        """A number for each incident, which is the same for those at exactly the same place."""
        return np.unique(self.places, axis=0, return_inverse=True)[1].ravel()


def catalogue_of(training: Training, within: BaseGeometry | None = None) -> Catalogue:
    """The training's incidents in metres and days, from the first recorded hour to the last.

    `within` narrows the region. Whole weeks without records are cut out, which keeps the hours of the week in step.
    """
    history = training.history
    grid = training.grid
    region = grid.region_m() if within is None else shapely.make_valid(grid.region_m() & within, method="structure")
    first, last = np.flatnonzero(training.recorded)[[0, -1]]
    origin = training.start + int(first) * HOUR
    span = (last + 1 - first) * HOUR / DAY
    days = (training.calendar.scored_at(history) - origin) / DAY
    for off, on in reversed(runs_of(~training.recorded[first:last])):
        cut_days = (on - off) // _WEEK_HOURS * 7
        is_cut = (days >= off / 24) & (days < off / 24 + cut_days)
        days = np.where(is_cut, -1, days - cut_days * (days >= off / 24))
        span -= cut_days
    places = grid.metres(history.lon, history.lat)
    shapely.prepare(region)
    order = np.flatnonzero(shapely.contains_xy(region, *places.T) & (days >= 0) & (days < span))
    order = order[np.argsort(days[order], kind="stable")]
    type_indices = history.rows["type_index"][order].astype(np.int64)
    if (targets := np.count_nonzero(type_indices == 0)) < MIN_TARGETS:
        raise TooLittleDataError(
            f"Only {targets} target incidents lie inside the boundary and any covariate polygons, "
            f"and a fit needs {MIN_TARGETS}. Check that they cover the same place."
        )
    return Catalogue(days[order], places[order], type_indices, region, float(span), history.rows["key"][order], origin)


@dataclass(frozen=True, eq=False)
class Pairs:
    """The sources near each child. A *child* is an incident to be explained, and a *source* one that may explain it.

    Those of child i are the entries from `first[i]` up to `first[i + 1]`. `east`, `north` and `lag` are the child's
    place and time less the source's, in metres and days.
    """

    first: Ints
    source: NDArray[np.int32]
    east: Singles
    north: Singles
    lag: Singles

    @cached_property
    def child(self) -> Ints:
        """The child of each pair."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @cached_property
    def squared_distance(self) -> Singles:
        return self.east**2 + self.north**2


@kernel
def _search(
    days: Floats,
    places: Floats,
    bins: Ints,
    source_days: Floats,
    source_places: Floats,
    starts: Ints,
    columns: int,
    limits: Floats,
    first: Ints,
    found: NDArray[np.int32],
    apart: Singles,
) -> None:
    """Find each child's sources in the 3 × 3 square bins around its own.

    Sources are sorted by bin and then by time, and `starts` has where each bin begins. With an empty `found` this only
    counts the pairs into `first`. Given room, it also fills `found` and `apart`.
    """
    nearest, furthest, soonest, latest, square = limits
    count = 0
    for child in range(len(days)):
        for step in range(9):
            neighbour = bins[child] + (step // 3 - 1) * columns + step % 3 - 1
            low = starts[neighbour]
            high = starts[neighbour + 1]
            for source in range(low + int(np.searchsorted(source_days[low:high], days[child] - latest)), high):
                lag = days[child] - source_days[source]
                if lag <= soonest:
                    break
                east = places[child, _EAST] - source_places[source, _EAST]
                north = places[child, _NORTH] - source_places[source, _NORTH]
                squared = east * east + north * north
                if (
                    squared >= nearest * nearest
                    and (max(abs(east), abs(north)) ** 2 if square else squared) < furthest**2
                ):
                    if len(found):
                        found[count] = source
                        apart[_EAST, count] = east
                        apart[_NORTH, count] = north
                        apart[_LAG, count] = lag
                    count += 1
        first[child + 1] = count


def find_pairs(
    children: Catalogue,
    sources: Catalogue,
    reach_m: float,
    reach_days: float | None,
    nearest_m: float = 0.0,
    square: bool = False,
) -> Pairs:
    """Pair each child with the strictly earlier sources from `nearest_m` up to `reach_m` away, in a disc or a square.

    Without `reach_days`, sources at any time count, earlier or not.
    """
    corner = np.minimum(children.places.min(0), sources.places.min(0))
    extent = np.maximum(children.places.max(0), sources.places.max(0)) - corner
    side_m = max(reach_m, float(extent.max()) / _MAX_BINS_A_SIDE)
    # A border of empty bins gives every child eight neighbouring ones.
    columns, rows = (extent // side_m).astype(int) + 3

    def bins(catalogue: Catalogue) -> Ints:
        column, row = ((catalogue.places - corner) // side_m).astype(np.int64).T + 1
        return np.asarray(row * columns + column)

    order = np.argsort(bins(sources), kind="stable")
    starts = np.searchsorted(bins(sources)[order], np.arange(rows * columns + 1))
    lags = (-np.inf, np.inf) if reach_days is None else (0.0, reach_days)
    first = np.zeros(len(children) + 1, np.int64)
    limits = np.array([nearest_m, reach_m, *lags, square])
    search = partial(
        _search,
        children.days,
        children.places,
        bins(children),
        sources.days[order],
        sources.places[order],
        starts,
        int(columns),
        limits,
        first,
    )
    # The first pass only counts, so that too many pairs are refused before they take any memory.
    search(np.zeros(0, np.int32), np.zeros((3, 0), np.float32))
    if first[-1] > MAX_PAIRS:
        raise NearcastError(
            f"{first[-1]:,} pairs of incidents lie within {reach_m:.0f} m of each other, and the limit is "
            f"{MAX_PAIRS:,}. Fit a shorter period or fewer types, or set a smaller reach or bandwidth."
        )
    found = np.zeros(first[-1], np.int32)
    apart = np.zeros((3, first[-1]), np.float32)
    search(found, apart)
    return Pairs(first, order.astype(np.int32)[found], apart[_EAST], apart[_NORTH], apart[_LAG])


def decluster(
    children: Catalogue, sources: Catalogue, pairs: Pairs, background: Floats, triggered: Floats
) -> Declustering:
    """Each child's likely origin, from the background's intensity at each child and the trigger's for each pair."""
    total = background + np.bincount(pairs.child, triggered, len(children))
    best = np.zeros(len(children))
    parents = np.zeros(len(children), np.uint64)
    np.maximum.at(best, pairs.child, triggered)
    winners = np.flatnonzero(triggered == best[pairs.child])
    parents[pairs.child[winners]] = sources.keys[pairs.source[winners]]
    return Declustering(children.keys, background / total, parents, best / total)
