"""Follows clusters from one daily scan to the next, and decides what people should hear of."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from nearcast.model.data.times import DAY, HOUR, local_at
from nearcast.model.products.clusters.finding import Finder, FoundCluster, distances_m
from nearcast.model.products.clusters.stages import Stage
from nearcast.model.scanning.rarity_fit import LINGERS_DAYS

# A cluster has grown much once it has so many times the incidents that people were told of, and so many more.
_GROWTH_RATIO = 1.5
_LEAST_GROWTH = 4
_WORTH_CORRECTING = 0.25  # the share of a cluster's incidents whose loss is told of even if it is still a cluster
REPLAYED_DAYS = 3 * LINGERS_DAYS


class News(StrEnum):
    NEW = "new"
    GROWN = "grown"
    WITHDRAWN = "withdrawn"


@dataclass(frozen=True)
class Life:
    """A cluster as it was at `last_seen`, the latest scan in which it was rare enough.

    `told` has the incidents that people last heard of.
    """

    id: str
    stage: Stage
    first_seen: int
    last_seen: int
    cluster: FoundCluster
    told: tuple[int, ...]


@dataclass(frozen=True)
class Happening:
    """Something to tell people of. `lost` counts the incidents that were withdrawn, moved or given another type."""

    news: News
    life: Life
    told_before: int = 0
    lost: int = 0


@dataclass(frozen=True)
class Scanned:
    """The `lives` after the scan at `at`. Those that are clusters now come first, strongest first."""

    at: int
    lives: list[Life]
    happenings: list[Happening]
    notes: list[str]

    @property
    def current(self) -> list[Life]:
        return [life for life in self.lives if life.last_seen == self.at]


def scan_again(finder: Finder, lives: Sequence[Life], at: int, revised: Collection[int] = ()) -> Scanned:
    """A cluster goes on with the oldest life that it overlaps, or else begins one.

    `revised` has the keys of the incidents that have had a correction or a withdrawal. No other is taken to be lost.
    """
    found, notes = finder.find(at)
    waiting = sorted((life for life in lives if life.stage is not Stage.OVER), key=lambda life: life.first_seen)
    now: list[Life] = []
    happenings: list[Happening] = []
    for cluster in found:
        earlier = next((life for life in waiting if _meet(finder, life.cluster, cluster)), None)
        if earlier is None:
            now.append(Life(_id_of(finder, cluster, at), Stage.NEW, at, at, cluster, cluster.keys))
            happenings.append(Happening(News.NEW, now[-1]))
            continue
        waiting.remove(earlier)
        has_gained = not set(cluster.keys) <= set(earlier.cluster.keys)
        life = replace(earlier, stage=Stage.GROWING if has_gained else Stage.FADING, last_seen=at, cluster=cluster)
        told = len(earlier.told)
        if len(lost := _lost(finder, earlier, revised)) >= _WORTH_CORRECTING * told and lost:
            life = replace(life, told=cluster.keys)
            happenings.append(Happening(News.WITHDRAWN, life, told, len(lost)))
        elif cluster.observed >= max(_GROWTH_RATIO * told, told + _LEAST_GROWTH):
            life = replace(life, told=cluster.keys)
            happenings.append(Happening(News.GROWN, life, told))
        now.append(life)
    for earlier in waiting:
        # The hour to spare allows for a change of the clocks.
        has_ended = at - earlier.last_seen > LINGERS_DAYS * DAY - 2 * HOUR
        has_merged = any(_meet(finder, earlier.cluster, cluster) for cluster in found)
        life = replace(earlier, stage=Stage.OVER if has_ended or has_merged else Stage.FADING)
        if lost := _lost(finder, earlier, revised):
            left, still_told = (
                tuple(key for key in keys if key not in lost) for keys in (life.cluster.keys, life.told)
            )
            stage = Stage.OVER if len(lost) >= len(still_told) else life.stage
            life = replace(life, stage=stage, cluster=replace(life.cluster, keys=left), told=still_told)
            happenings.append(Happening(News.WITHDRAWN, life, len(earlier.told), len(lost)))
        now.append(life)
    return Scanned(at, now, happenings, notes)


def replayed(finder: Finder, at: int) -> list[Scanned]:
    """The scans at the same time of each of the last days, and then at `at`, for a caller that keeps no state."""
    scans: list[Scanned] = []
    for time in range(at - REPLAYED_DAYS * DAY, at + 1, DAY):
        scans.append(scan_again(finder, scans[-1].lives if scans else [], time))
    return scans


def _id_of(finder: Finder, cluster: FoundCluster, at: int) -> str:
    """The local date on which it was first seen, and the cell of its centre then."""
    model = finder.scans.model
    date = np.datetime64(local_at(at, model.calendar.timezone) // DAY, "D")
    return f"{date}-{model.grid.cell_of([cluster.lon], [cluster.lat])[0]}"


def _meet(finder: Finder, one: FoundCluster, other: FoundCluster) -> bool:
    grid = finder.scans.model.grid
    (apart_m,) = distances_m(grid, one.lon, one.lat, other.lon, other.lat)
    return bool(apart_m <= one.radius_m + other.radius_m + grid.cell_m)


def _lost(finder: Finder, life: Life, revised: Collection[int]) -> set[int]:
    """The incidents that people were told of, and which are no longer target incidents of that time and place."""
    if not (doubted := {key for key in life.told if key in revised}):
        return set()
    targets = finder.scans.targets
    targets = targets[np.isin(targets.rows["key"], np.array(list(doubted), np.uint64))]
    # The circle may have moved since they were told.
    cluster = life.cluster
    is_near = (
        distances_m(finder.scans.model.grid, targets.lon, targets.lat, cluster.lon, cluster.lat) <= 2 * cluster.radius_m
    )
    is_recent = targets.time >= life.first_seen - REPLAYED_DAYS * DAY
    return doubted - set(targets.rows["key"][is_near & is_recent].tolist())
