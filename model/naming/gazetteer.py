"""The one place that decides what a cell is called."""

from functools import cached_property

import numpy as np

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.grid import Grid
from nearcast.model.data.places import Places
from nearcast.model.naming.streets import StreetIndex

_BORROWS_WITHIN_M = 160


class Gazetteer:
    """A cell is named from the streets, or else by its incidents' block, or else as near a neighbour's block."""

    def __init__(self, grid: Grid, places: Places, streets: Areas | None = None) -> None:
        self._grid = grid
        self._places = places
        self._streets = streets or Areas()
        self._known: dict[int, str | None] = {}

    def names(self, cells: Ints) -> list[str | None]:
        """None where no name is known. Each cell is worked out once, when it is first asked for."""
        if not (len(self._streets) or self._places.names):
            return [None] * len(cells)
        for cell in cells.tolist():
            if cell not in self._known:
                self._known[cell] = None if cell < 0 else self._by_streets(cell) or self._by_addresses(cell)
        return [self._known[cell] for cell in cells.tolist()]

    def names_at(self, lon: Floats, lat: Floats) -> list[str | None]:
        return self.names(self._grid.cell_of(lon, lat))

    def names_around(self, lon: Floats, lat: Floats, reach_m: float) -> list[str | None]:
        """Names for the centres of larger places. A centre that has none is named by the nearest block within reach."""
        positions = (self._grid.metres(lon, lat)[:, ::-1] // self._grid.cell_m).astype(np.int64)
        named = zip(self.names_at(lon, lat), positions, strict=True)
        return [name or self._near(position, reach_m) for name, position in named]

    @cached_property
    def _street_map(self) -> StreetIndex:
        return StreetIndex(self._grid, self._streets)

    def _by_streets(self, cell: int) -> str | None:
        row, column = self._grid.positions[cell]
        centre = (np.array([column, row]) + 0.5) * self._grid.cell_m
        return self._street_map.name_of(centre) if len(self._streets) else None

    def _by_addresses(self, cell: int) -> str | None:
        return self._places.name_of.get(cell) or self._near(self._grid.positions[cell], _BORROWS_WITHIN_M)

    def _near(self, position: Ints, reach_m: float) -> str | None:
        """A name for a row and a column of the raster, from the nearest cell within reach that has a block."""
        reach = int(reach_m // self._grid.cell_m)
        (south, west), (north, east) = np.maximum([position - reach, position + reach + 1], 0)
        window = self._grid.index[south:north, west:east]
        named = [other for other in window.ravel().tolist() if other in self._places.name_of]
        if not named:
            return None
        apart = np.hypot(*(self._grid.positions[named] - position).T)
        return f"Near {self._places.name_of[named[int(np.argmin(apart))]]}"
