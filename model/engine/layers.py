"""The per-cell state: a model's layers, with the incidents deposited so far."""

from copy import copy
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import restore_into
from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import blend
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.threads import each_in_parallel, in_parallel
from nearcast.model.data.times import HOUR
from nearcast.model.engine import kernels
from nearcast.model.engine.readout import read_out

_ROWS_FOR_THREADS = 2000
_CELLS_FOR_A_THREAD = 20_000


class Layers:
    def __init__(self, model: Model) -> None:
        self._model = model
        layers = model.layers
        shape = (len(model.layers), len(model.types))
        blended = [blend(model.stencils, weights) for layer in layers for weights in layer.weights]
        padded = [np.pad(stencil, ((0, 0), (0, -len(stencil) % kernels.LANES))).ravel() for stencil in blended]
        self._stencils = np.concatenate([np.zeros(0), *padded])
        self._widths = np.array([len(stencil) for stencil in blended], np.int64).reshape(shape)
        self._starts = np.cumsum([0, *map(len, padded)])[:-1].reshape(shape)
        self._masses = np.array([layer.weights.sum(1) for layer in layers]).reshape(shape)
        self._rates = np.array([layer.rate for layer in layers], np.float64)
        self._takes = np.array([layer.takes for layer in layers], bool).reshape(-1, len(model.calendar.factors))
        self._reads = np.array([layer.reads for layer in layers], bool).reshape(self._takes.shape)
        self._factors = np.array([layer.factor for layer in layers], np.int64)
        self._powers = np.array(model.powers, np.float64)
        self.decays_s = np.array([layer.decay_s for layer in layers], np.float64)
        self.decaying = np.isfinite(self.decays_s)

        self.state = np.zeros((len(layers), len(model.grid)))
        self._bases = np.full(len(layers), float(model.start))
        self._counts = np.zeros(shape, np.int64)

    def deposit(self, rows: Ints) -> None:
        """Rows are time, cell, kind, sign and slot. Layers are independent, so a large batch is shared by layer."""
        if not len(rows):
            return
        self.rebase(int(rows[:, 0].max()))
        grid = self._model.grid
        # In order of cell, neighbouring incidents touch neighbouring memory.
        rows = rows[np.argsort(rows[:, 1] * len(self._model.types) + rows[:, 2], kind="stable")]

        def into(n: int) -> None:
            layer = self.state[n], self._counts[n], self._bases[n], self.decays_s[n], self._takes[n]
            kernels.deposit(*layer, self._stencils, self._starts[n], self._widths[n], grid.index, grid.positions, rows)

        if len(rows) < _ROWS_FOR_THREADS:
            for number in range(len(self.state)):
                into(number)
        else:
            list(each_in_parallel(into, range(len(self.state))))

    def rebase(self, time: int) -> None:
        """Move up the base of any layer that has fallen far behind `time`."""
        for number in np.flatnonzero((time - self._bases) / self.decays_s > kernels.REBASE_DECAYS):
            kernels.fade(self.state[number], self.faded(time)[number])
            self._bases[number] = time

    def copy(self) -> "Layers":
        twin = copy(self)
        twin.state = self.state.copy()
        twin._bases = self._bases.copy()
        twin._counts = self._counts.copy()
        return twin

    def faded(self, time: int) -> Floats:
        """What turns each stored layer into its value at `time`."""
        return np.asarray(np.exp(np.minimum((self._bases - time) / self.decays_s, kernels.REBASE_DECAYS)))

    def hourly(self, slot: int, seconds: int = HOUR) -> Floats:
        """What turns each layer's value into its mean hourly rate over the next `seconds`."""
        masses = (self._counts * self._masses).sum(1)
        permanent = self._rates / np.where(masses > 0, masses, np.inf)
        decaying = -np.expm1(-seconds / self.decays_s) * HOUR / seconds
        undone = 1 if self._model.calendar_on_layers else self._model.calendar.factors[slot]
        return np.asarray(np.where(self.decaying, decaying, permanent) * self._reads[:, slot] / undone)

    def combine(self, scales: Floats, cells: Ints | None = None) -> Floats:
        """The product of the factors, in every cell or in the given ones."""
        state = self.state
        background = self._model.background
        if cells is not None:
            state = np.ascontiguousarray(state[:, cells])
            background = background[cells]
        surface = np.empty(len(background))
        parts = (background, state, scales, self._factors, self._powers)
        in_parallel(lambda span: read_out(surface, span.start, span.stop, *parts), len(surface), _CELLS_FOR_A_THREAD)
        return surface

    def snapshot(self) -> dict[str, Any]:
        return {"state": self.state, "bases": self._bases, "counts": self._counts}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, array in self.snapshot().items():
            restore_into(array, snapshot[name])
