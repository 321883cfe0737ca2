"""Says where within each cell its risk lies.

Incidents keep to a few points, such as addresses and junctions, and one cell may touch several blocks or the edge of a
zone. Sharing a cell's risk by area would spread it over ground on which nothing ever happens.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.grid import Grid
from nearcast.model.data.incidents import Incidents

# A cell's whole area counts as much as this many past incidents.
_AREA_INCIDENTS = 1.0
# Each pair is a number of points n, and a step k. The points (i / n, k i / n), taken modulo one, form a tilted square
# lattice that continues evenly from one cell into the next. No two of a cell's points share a row or a column.
_LATTICES = ((1, 0), (5, 2), (13, 5), (25, 7), (41, 9), (85, 13))
_MOST_LATTICE_POINTS = 3_000_000


@dataclass(frozen=True, eq=False)
class Spots:
    """Points in a grid's metres, each with its cell and its share of that cell's risk. A cell's shares sum to one.

    `incidents` counts the past incidents at each point. The points that have none stand for `areas_m2` of their cells.
    """

    points_m: Floats
    cells: Ints
    shares: Floats
    incidents: Floats
    areas_m2: Floats

    def __getitem__(self, which: Bools | Ints) -> "Spots":
        return Spots(*(getattr(self, field.name)[which] for field in fields(self)))


def spots_of(grid: Grid, past: Incidents, spacing_m: float) -> Spots:
    """The points of past incidents of every type, and a lattice with about `spacing_m` between its points."""
    distinct, counts = np.unique(past.lon + 1j * past.lat, return_counts=True)
    cells = grid.cell_of(distinct.real, distinct.imag)
    inside = cells >= 0
    past_m = grid.metres(distinct.real[inside], distinct.imag[inside])

    offsets = _lattice(grid, spacing_m)
    lattice_m = ((grid.positions[:, None, ::-1] + offsets) * grid.cell_m).reshape(-1, 2)
    cells = np.concatenate([cells[inside], np.repeat(np.arange(len(grid)), len(offsets))])
    incidents = np.concatenate([counts[inside], np.zeros(len(lattice_m))])
    weights = np.where(incidents > 0, incidents, _AREA_INCIDENTS / len(offsets))
    shares = np.asarray(weights / np.bincount(cells, weights)[cells], np.float64)
    areas_m2 = np.where(incidents > 0, 0, grid.cell_m**2 / len(offsets))
    return Spots(np.vstack([past_m, lattice_m]), cells, shares, incidents.astype(np.float64), areas_m2)


def _lattice(grid: Grid, spacing_m: float) -> Floats:
    """Where the points of the lattice lie within one cell, east and north from 0 to 1. The first is its centre."""
    affordable = [pair for pair in _LATTICES if pair[0] * len(grid) <= _MOST_LATTICE_POINTS] or [_LATTICES[0]]
    fine_enough = (pair for pair in affordable if grid.cell_m / math.sqrt(pair[0]) <= spacing_m)
    count, step = next(fine_enough, affordable[-1])
    numbers = np.arange(count)
    return np.asarray((np.column_stack([numbers, step * numbers]) / count + 0.5) % 1)
