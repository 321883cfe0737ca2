"""Where places may be listed: a grid's cells, less its exclusion areas, and grouped by its beats."""

from functools import cached_property

import numpy as np

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Bools, Ints
from nearcast.model.data.grid import Grid

NO_BEAT = -1
"""The number of the beat of a cell that lies in none."""


class Ground:
    """A grid with its beats and exclusion areas. Laying them on the grid is slow, so one object serves many lists.

    A cell is *allowed* on a list unless any part of it lies in an exclusion area. A cell belongs to each beat that
    holds its centre. Beats are numbered in the order of `beat_names`.
    """

    def __init__(self, grid: Grid, beats: Areas | None = None, exclusions: Areas | None = None) -> None:
        self.grid = grid
        self.beat_names = (beats or Areas()).names
        self.cells_of_beats: list[Ints] = (beats or Areas()).cells_in(grid)
        self.is_allowed: Bools = ~(exclusions or Areas()).touched(grid)
        self.allowed_count = int(np.count_nonzero(self.is_allowed))
        self.allowed_in_beats = [cells[self.is_allowed[cells]] for cells in self.cells_of_beats]

    @property
    def has_exclusions(self) -> bool:
        return self.allowed_count < len(self.grid)

    @cached_property
    def allowed(self) -> Ints:
        """The cells that may be listed, in rising order."""
        return np.flatnonzero(self.is_allowed)

    @cached_property
    def beat_of(self) -> Ints:
        """The number of each cell's beat, or `NO_BEAT`. Where beats overlap, it is the last of them."""
        numbers = np.full(len(self.grid), NO_BEAT)
        for number, cells in enumerate(self.cells_of_beats):
            numbers[cells] = number
        return numbers

    @cached_property
    def allowed_by_beat(self) -> tuple[Ints, Ints]:
        """The allowed cells of all beats end to end, and the position at which each beat's cells end."""
        cells = np.concatenate([np.zeros(0, np.int64), *self.allowed_in_beats])
        return cells, np.cumsum([len(own) for own in self.allowed_in_beats], dtype=np.int64)
