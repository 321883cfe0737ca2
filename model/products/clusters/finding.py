"""The clusters of one scan, as people are given them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.rarity import Rarity
from nearcast.model.data.arrays import Bools, Floats, rounded
from nearcast.model.data.grid import Grid
from nearcast.model.data.times import DAY
from nearcast.model.naming.gazetteer import Gazetteer
from nearcast.model.scanning.daily import DailyScans, ScanWindow, points_of
from nearcast.model.scanning.rarity_fit import LEAST_SCANNED_DAYS, fit_rarity
from nearcast.model.scanning.scan import LEAST_INCIDENTS, LEAST_SCORE, WINDOW_DAYS, Disc

_POINT_DECIMALS = 7
# A point has begun to collect incidents of unknown place if the other types have come to it too: so many of them, at
# least this share of what the region's mix would bring, and so many times its rate in the days before.
_LEAST_OTHERS = 5
_LEAST_SHARE_OF_THE_MIX = 0.4
_TIMES_ITS_RATE = 4.0
_DAYS_BEFORE = 84
# Without other types, it is known only by its size: so many incidents, and this share of the region's.
_TOO_MANY_FOR_A_POINT = 20
_TOO_LARGE_A_SHARE = 0.1


@dataclass(frozen=True)
class FoundCluster:
    """The incidents within `radius_m` of a point since a time. `keys` are the hashes of their ids, oldest first.

    `expected` is what the baseline gave that ground of all the region's incidents since then.
    """

    place: str | None
    lon: float
    lat: float
    radius_m: float
    since: int
    expected: float
    recurrence_days: float
    keys: tuple[int, ...]

    @property
    def observed(self) -> int:
        return len(self.keys)


@dataclass(frozen=True, eq=False)
class Finder:
    """Finds the clusters that are at least as rare as once in `recurrence_days`. Ask for times in rising order."""

    scans: DailyScans
    rarity: Rarity
    recurrence_days: float
    gazetteer: Gazetteer

    def find(self, at: int) -> tuple[list[FoundCluster], list[str]]:
        """The clusters at a time, strongest first, and a sentence for each point that was newly left out."""
        threshold = max(self.rarity.threshold(self.recurrence_days), LEAST_SCORE)
        window = self.scans.window(at)
        discs = self.scans.scan(window, threshold)
        notes = []
        if discs and (is_dumped := _at_new_dump_points(self.scans, window) & self._in_any(discs, window)).any():
            points, counts = np.unique(points_of(window.incidents[is_dumped]), return_counts=True)
            notes = [
                f"The {count:,} incidents at {point.real:.5f},{point.imag:.5f} were left out. That point seems to have "
                "begun collecting those whose place is unknown, so check the geocoder."
                for point, count in zip(points.tolist(), counts.tolist(), strict=True)
            ]
            window = window.only(~is_dumped)
            discs = self.scans.scan(window, threshold)
        return [self._cluster(disc, window) for disc in discs], notes

    def _in_any(self, discs: list[Disc], window: ScanWindow) -> Bools:
        grid = self.scans.model.grid
        offsets = grid.positions[window.cells] - grid.positions[[disc.cell for disc in discs], None]
        return np.asarray((np.hypot(*offsets.T) * grid.cell_m <= [disc.radius_m for disc in discs]).any(1))

    def _cluster(self, disc: Disc, window: ScanWindow) -> FoundCluster:
        """The disc is made of cells. The cluster is the least circle that holds the disc's incidents."""
        grid = self.scans.model.grid
        since = window.at - disc.span_days * DAY
        recent = window.only(window.times >= since)
        lon, lat = np.round(grid.centres(np.array([disc.cell])), _POINT_DECIMALS)
        cells_apart_m = np.hypot(*(grid.positions - grid.positions[disc.cell]).T) * grid.cell_m
        apart_m = distances_m(grid, recent.incidents.lon, recent.incidents.lat, lon[0], lat[0])
        radius_m = math.ceil(max(apart_m[cells_apart_m[recent.cells] <= disc.radius_m].max(), disc.radius_m))
        members = recent.only(apart_m <= radius_m)
        is_covered = cells_apart_m <= radius_m
        is_covered[members.cells] = True
        return FoundCluster(
            place=self.gazetteer.names_around(lon, lat, radius_m)[0],
            lon=float(lon[0]),
            lat=float(lat[0]),
            radius_m=float(radius_m),
            since=since,
            expected=rounded(self.scans.scanner_for(window.at).shares[is_covered].sum() * len(recent.cells)),
            recurrence_days=rounded(self.rarity.recurrence_days(disc.score)),
            keys=tuple(members.incidents.rows["key"].tolist()),
        )


def distances_m(grid: Grid, lons: ArrayLike, lats: ArrayLike, lon: float, lat: float) -> Floats:
    """From each of some points to one."""
    metres = grid.metres(np.append(lons, lon), np.append(lats, lat))
    return np.asarray(np.linalg.norm(metres[:-1] - metres[-1], axis=1))


def _at_new_dump_points(scans: DailyScans, window: ScanWindow) -> Bools:
    """Marks the window's incidents at any point that has begun to get a sample of the whole region's."""
    points, point_of, counts = np.unique(points_of(window.incidents), return_inverse=True, return_counts=True)
    is_dump = (counts >= _TOO_MANY_FOR_A_POINT) & (counts >= _TOO_LARGE_A_SHARE * counts.sum())
    first = window.at - WINDOW_DAYS * DAY
    earlier = scans.model.screen(scans.facts.between(first - _DAYS_BEFORE * DAY, window.at))
    earlier = earlier[earlier.reported < window.at]
    is_other = earlier.type_indices_in([scans.model.target]) < 0
    is_recent = earlier.time >= first
    at = np.minimum(np.searchsorted(points, own_points := points_of(earlier)), len(points) - 1)

    def tallied(rows: Bools) -> Floats:
        return np.bincount(at[rows & (points[at] == own_points)], minlength=len(points)).astype(np.float64)

    others = tallied(is_other & is_recent)
    by_the_mix = counts * np.count_nonzero(is_other & is_recent) / counts.sum()
    is_dump |= (counts >= LEAST_INCIDENTS) & (others >= np.maximum(_LEAST_OTHERS, _LEAST_SHARE_OF_THE_MIX * by_the_mix))
    days_before = min(_DAYS_BEFORE, (first - scans.model.start) / DAY)
    has_surged = counts + others >= _TIMES_ITS_RATE * tallied(~is_recent) * WINDOW_DAYS / days_before
    return np.asarray((is_dump & has_surged)[point_of])


def rarity_of(model: Model) -> Rarity:
    """The model's own, or else one that is learned now from the incidents that it carries."""
    return model.rarity or fit_rarity(model, model.history, np.zeros((0, 2)))


def basis_of(model: Model, rarity: Rarity, recurrence_days: float) -> list[str]:
    """A sentence for each reason why the stated rarity is not simply that of the region's own history."""
    if not rarity.scanned_days:
        return [
            f"The history is too short to tell how rare a cluster is here. That takes {LEAST_SCANNED_DAYS} days of "
            "scans, and so about five months of records. The rarity in a typical city of this size is used instead, "
            "and may be wrong severalfold."
        ]
    sentences = []
    if model.rarity is None:
        cause = f"The {model.name} model" if model.level is None else "A model from an earlier release"
        remedy = "The default model" if model.level is None else "A refit"
        sentences.append(
            f"{cause} does not know how rare clusters are. That was learned just now from its own incidents instead, "
            f"without leaving out known dump points. {remedy} stores it."
        )
    if recurrence_days > rarity.scanned_days / 2:
        sentences.append(
            f"The history has only {rarity.scanned_days} days of scans, so a rarity of once in {recurrence_days:,.0f} "
            "days is extrapolated from commoner clusters."
        )
    return sentences
