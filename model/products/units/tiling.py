"""What the units that do not overlap have in common. Each point belongs to at most one of them."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from nearcast.model.data.arrays import Bools, Floats, Ints, Rows, top_cells
from nearcast.model.products.ground import Ground
from nearcast.model.products.units.interface import CellShares, Quota, Units, end_to_end, first_positions
from nearcast.model.products.units.spots import Spots

NO_TILE = -1


class TilingUnits(Units):
    """Units that are made of `tile_count` *tiles*, which share out the risk. By default each unit is one tile.

    `tiles` has the tile of each of the `spots`, or `NO_TILE`. Excluded ground counts for no tile.
    """

    def __init__(self, ground: Ground, spots: Spots, tiles: Ints, tile_count: int) -> None:
        super().__init__(ground)
        counted = (tiles != NO_TILE) & ~ground.excludes(spots.points_m)
        spots = spots[counted]
        self.tile_shares = CellShares.summed(tile_count, tiles[counted], spots.cells, spots.shares)
        self.tile_areas_m2 = np.bincount(tiles[counted], spots.areas_m2, tile_count)
        self._entries_from = np.searchsorted(self.tile_shares.places, np.arange(tile_count + 1))
        self.has_risk: Bools = np.diff(self._entries_from) > 0

    @abstractmethod
    def tiles_at(self, points_m: Floats) -> Ints:
        """The tile of each point, or `NO_TILE`."""

    @abstractmethod
    def listable(self) -> Ints:
        """The units that may be listed, in rising order."""

    def tiles_of(self, listed: Ints) -> tuple[Ints, Ints]:
        """The tiles of some units end to end, and the position of each tile's unit among them."""
        return listed, np.arange(len(listed))

    def candidates(self, by_beat: bool) -> list[Ints]:
        return self._in_beats if by_beat else self._in_region

    def choose(self, surface: Floats, quota: Quota) -> tuple[Ints, Ints]:
        values = self.tile_shares.of(surface)
        sections = zip(self.candidates(quota.by_beat), quota.counts.tolist(), strict=True)
        return end_to_end([own[top_cells(values[own], count)] if count else own[:0] for own, count in sections])

    def shares(self, listed: Ints) -> CellShares:
        tiles, places = self.tiles_of(listed)
        entries, tile_of_entry = runs(self._entries_from[tiles], self._entries_from[tiles + 1])
        matrix = self.tile_shares
        return CellShares(len(listed), places[tile_of_entry], matrix.cells[entries], matrix.shares[entries])

    def locate(self, lon: Floats, lat: Floats) -> Rows:
        points_m = self.ground.grid.metres(lon, lat)
        return np.where(self.ground.excludes(points_m), NO_TILE, self.tiles_at(points_m))

    def holders(self, listed: Ints, located: Rows) -> Ints:
        tiles, places = self.tiles_of(listed)
        # A point in no listed tile is at position -1, which picks the -1 that is appended.
        return np.append(places, -1)[first_positions(tiles, located)]

    @cached_property
    def _in_region(self) -> list[Ints]:
        return [self.listable()]

    @cached_property
    def _in_beats(self) -> list[Ints]:
        """A unit belongs to each beat that holds its point."""
        (units,) = self._in_region
        return [units[own] for own in self.ground.in_each_beat(self.ground.grid.metres(*self.points(units)))]


def runs(firsts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """The numbers from each of `firsts` up to its end, end to end, and the position of the run that each is from."""
    lengths = ends - firsts
    run_of = np.repeat(np.arange(len(firsts)), lengths)
    return np.arange(len(run_of)) + (firsts - np.cumsum(lengths) + lengths)[run_of], run_of
