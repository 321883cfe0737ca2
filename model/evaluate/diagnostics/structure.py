"""The fitted model itself: its parameters, background, calendar and trigger. No new incident is needed."""

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import blend
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.evaluate.diagnostics.plain import Raster, Section, divided, listed

LAG_EDGES_DAYS = np.array([0, 0.25, 1, 2, 4, 8, 16, 32, 64, 128])
_RING_EDGES_CELLS = np.array([0, 0.5, 1.5, 2.5, 4.5, 8.5, 16.5, 32.5])
_M2_PER_HECTARE = 1e4


class Rings:
    """Bands of distance around a cell, with the area of each. The first ring is the cell itself."""

    def __init__(self, cell_m: float) -> None:
        self.edges_m = _RING_EDGES_CELLS * cell_m
        self.count = len(_RING_EDGES_CELLS) - 1
        width_cells = 2 * int(_RING_EDGES_CELLS[-1]) + 1
        cells_in_ring = self.sums(np.ones((width_cells, width_cells)))
        self.hectares = cells_in_ring * cell_m**2 / _M2_PER_HECTARE

    def of(self, north: Ints, east: Ints) -> Ints:
        """The ring of each offset, given in cells. An offset beyond the last ring gets `count`."""
        return np.asarray(np.searchsorted(_RING_EDGES_CELLS, np.sqrt(north**2 + east**2), side="right") - 1)

    def sums(self, stencil: Floats) -> Floats:
        """The sum in each ring of a square stencil, whose middle is the first ring."""
        steps = np.arange(len(stencil)) - len(stencil) // 2
        ring_of_cell = self.of(steps[:, None], steps)
        sums = np.bincount(ring_of_cell.ravel(), stencil.ravel(), self.count + 1)
        return np.asarray(sums[: self.count], np.float64)


def parameters(model: Model) -> Section:
    """Each fitted parameter's estimate and interval. The ends are None where the fit gives no interval."""

    def entry(name: str, estimate: float) -> Section:
        low, high = model.fit.intervals.get(name) or (None, None)
        return {"estimate": estimate, "low": low, "high": high}

    return {name: entry(name, estimate) for name, estimate in model.fit.parameters.items()}


def _background(model: Model) -> Section:
    """A map of the incidents expected per km² on the day after the fit, apart from the effect of recent incidents."""
    engine = Engine(model)
    cells = np.arange(len(model.grid))
    raster = Raster(model.grid)
    engine.add(model.history)
    daily = np.sum([engine.surface(model.end + hour * HOUR).chronic(cells) for hour in range(24)], axis=0)
    return raster.map(raster.per_km2(daily))


def _trigger(model: Model) -> Section:
    """The offspring of one target incident, in all, by lag and by distance.

    Offspring are the further target incidents that it is expected to bring. For a model that is a product of factors,
    only the first factor is counted.
    """
    rings = Rings(model.grid.cell_m)
    type_index = model.types.index(model.target)
    by_lag = np.zeros(len(LAG_EDGES_DAYS) - 1)
    by_ring = np.zeros(rings.count)
    total = 0.0
    for layer in model.layers:
        if layer.decay_days is not None and layer.factor == 0:
            stencil = blend(model.stencils, layer.weights[type_index])
            share_by_lag = -np.diff(np.exp(-LAG_EDGES_DAYS / layer.decay_days))
            by_lag += stencil.sum() * share_by_lag
            by_ring += rings.sums(stencil)
            total += float(stencil.sum())
    return {
        "offspring": total,
        "lag_edges_days": listed(LAG_EDGES_DAYS),
        "per_day": listed(by_lag / np.diff(LAG_EDGES_DAYS)),
        "distance_edges_m": listed(rings.edges_m),
        "per_hectare": listed(divided(by_ring, rings.hectares)),
    }


def structure(model: Model) -> Section:
    """The report's section on the model itself. Its calendar has a row for each weekday, from Monday."""
    return {
        "parameters": parameters(model),
        "background": _background(model),
        "calendar": listed(model.calendar.factors.reshape(7, 24)),
        "trigger": _trigger(model),
    }
