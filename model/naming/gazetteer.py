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

    @cached_property
    def _street_map(self) -> StreetIndex:
        return StreetIndex(self._grid, self._streets)

    def _by_streets(self, cell: int) -> str | None:
        row, column = self._grid.positions[cell]
        centre = (np.array([column, row]) + 0.5) * self._grid.cell_m
        return self._street_map.name_of(centre) if len(self._streets) else None

    def _by_addresses(self, cell: int) -> str | None:
        if (own := self._places.name_of.get(cell)) is not None:
            return own
        row, column = self._grid.positions[cell]
        reach = int(_BORROWS_WITHIN_M // self._grid.cell_m)
        window = self._grid.index[max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1]
        named = [other for other in window.ravel().tolist() if other in self._places.name_of]
        if not named:
            return None
        apart = np.hypot(*(self._grid.positions[named] - (row, column)).T)
        return f"Near {self._places.name_of[named[int(np.argmin(apart))]]}"
