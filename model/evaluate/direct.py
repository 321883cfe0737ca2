"""Forecasts from a table of stencils by lag, summed over recent incidents. It serves comparisons, not the stream."""

import numpy as np
from numpy.typing import NDArray

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.jit import kernel
from nearcast.model.data.times import DAY, HOUR

_PROSPECTIVE_DAYS = 56
_PROSPECTIVE_M = 400


@kernel
def _spread(surface: Floats, index: NDArray[np.int32], positions: Ints, stencils: Floats, lag_bins: Ints) -> None:
    radius = stencils.shape[1] // 2
    for i in range(len(lag_bins)):
        top = positions[i, 0] - radius
        left = positions[i, 1] - radius
        for row in range(max(top, 0), min(top + 2 * radius + 1, index.shape[0])):
            for column in range(max(left, 0), min(left + 2 * radius + 1, index.shape[1])):
                if index[row, column] >= 0:
                    surface[index[row, column]] += stencils[lag_bins[i], row - top, column - left]


class DirectSum:
    """`stencils` hold the expected offspring of a target incident in each bin of lag between `edges_days`."""

    def __init__(self, model: Model, background: Floats, stencils: Floats, edges_days: Floats) -> None:
        self._model = model
        self._background = background
        self._edges_s = edges_days * DAY
        self._hourly = stencils * (HOUR / np.diff(self._edges_s))[:, None, None]
        self._times = np.zeros(0, np.int64)
        self._cells = np.zeros(0, np.int64)

    def add(self, incidents: Incidents) -> None:
        targets = incidents.with_types([self._model.target])
        cells = self._model.grid.cell_of(targets.lon, targets.lat)
        self._times = np.concatenate([self._times, self._model.calendar.ended_by(targets.time)[cells >= 0]])
        self._cells = np.concatenate([self._cells, cells[cells >= 0]])

    def expected(self, start: int, hours: int = 1) -> Floats:
        """The rate in the middle of the first hour, held for `hours`."""
        calendar = self._model.calendar
        grid = self._model.grid
        lags = start + HOUR // 2 - self._times
        recent = (self._times < start) & (lags < self._edges_s[-1])
        surface = self._background * calendar.factors[calendar.slots(np.array([start]))[0]]
        bins = np.searchsorted(self._edges_s, lags[recent], side="right") - 1
        _spread(surface, grid.index, grid.positions[self._cells[recent]], self._hourly, bins)
        return np.asarray(surface * hours)


def prospective_map(model: Model) -> DirectSum:
    """Mohler et al. (2011), eq. (12): 1 / (1 + weeks)(1 + half cells), to 8 weeks and 400 m. It is no intensity."""
    steps = np.arange(-(_PROSPECTIVE_M // model.grid.cell_m), _PROSPECTIVE_M // model.grid.cell_m + 1)
    cells_apart = np.hypot(steps[:, None], steps)
    edges = np.arange(_PROSPECTIVE_DAYS + 1.0)
    in_space = (cells_apart * model.grid.cell_m <= _PROSPECTIVE_M) / (1 + 2 * cells_apart)
    stencils = in_space / (1 + (edges[:-1, None, None] + 0.5) / 7)
    return DirectSum(model, np.full(len(model.grid), 1e-100), stencils, edges)
