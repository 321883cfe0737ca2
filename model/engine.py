"""The recursive per-cell state behind the library, the backtest and the stream."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nearcast.model import kernels
from nearcast.model.arrays import Floats, Ints
from nearcast.model.definition import Layer, Model
from nearcast.model.errors import NearcastError
from nearcast.model.incidents import Incidents
from nearcast.model.stencils import blend
from nearcast.model.times import HOUR, local_at, rfc3339, to_local
from nearcast.model.weekly import slot_of

_TIME = 0  # waiting rows are time, cell, kind and sign


@dataclass(frozen=True, eq=False)
class Hotspots:
    """The top cells of one forecast, highest first."""

    expected_total: float
    cells: Ints
    expected: Floats
    recent_share: Floats


class Engine:
    """Layers that incidents are deposited into, and from which forecasts are read.

    An incident waits until a forecast is asked for that starts after it. So no forecast sees its own hour,
    and the numbers do not depend on how incidents were batched. A new engine has seen no incident.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._stencils = [_stencils_by_type(layer, model.stencils) for layer in model.layers]
        self._state = np.zeros((len(model.layers), len(model.grid)))
        self._bases = np.full(len(model.layers), float(model.start))
        self._counts = np.zeros((len(model.layers), len(model.types)), np.int64)
        self._latest = -1
        self._waiting = np.zeros((0, 4), np.int64)
        self._unsorted: list[Ints] = []

    def add(self, incidents: Incidents, sign: int = 1) -> None:
        """Count incidents, in any order, or with sign -1 take them back. Unused ones are ignored."""
        cells, kinds = (self.model.grid.cell_of(incidents.lon, incidents.lat), incidents.kinds_in(self.model.types))
        times = self.model.calendar.known_at(incidents.time)
        rows = np.column_stack([times, cells, kinds, np.full(len(cells), sign)])[(cells >= 0) & (kinds >= 0)]
        if len(rows):
            self._unsorted.append(rows)

    def advance(self, time: int) -> None:
        """Deposit every incident from before `time`."""
        self._sort()
        due, self._waiting = np.split(self._waiting, [np.searchsorted(self._waiting[:, _TIME], time)])
        if not len(due):
            return
        times, cells, kinds, signs = np.ascontiguousarray(due.T)
        hour = slot_of(to_local(times, self.model.calendar.timezone)) % 24
        grid = self.model.grid
        for number, layer in enumerate(self.model.layers):
            amounts = signs * (layer.hours >> hour & 1)
            np.add.at(self._counts[number], kinds, amounts)
            self._bases[number] = kernels.deposit(
                self._state[number],
                self._bases[number],
                layer.decay_s,
                grid.index,
                grid.positions,
                *self._stencils[number],
                times,
                cells,
                kinds,
                amounts.astype(np.float64),
            )
        self._latest = max(self._latest, int(times[-1]))

    def expected(self, start: int) -> Floats:
        """Expected target incidents in each cell in the hour from `start`."""
        if start <= self._latest:
            raise NearcastError(
                f"Cannot forecast from {rfc3339(start)}: the state already holds an incident from "
                f"{rfc3339(self._latest)}. Ask for hours in order, from the end of the fit onward."
            )
        self.advance(start)
        total = np.zeros(len(self.model.grid))
        for scale, scales in self._scales(start):
            kernels.read_out(total, self.model.background, scale, self._state, scales)
        return total

    def hotspots(self, start: int, count: int) -> Hotspots:
        surface = self.expected(start)
        cells = kernels.top_cells(surface, count)
        decaying = np.array([layer.decay_days is not None for layer in self.model.layers])
        scales = sum(scales for _, scales in self._scales(start)) * decaying
        recent = (scales[:, None] * np.maximum(self._state[:, cells], 0)).sum(0)
        return Hotspots(float(surface.sum()), cells, surface[cells], recent / surface[cells])

    def snapshot(self) -> dict[str, Any]:
        self._sort()
        return {
            "state": self._state,
            "bases": self._bases,
            "counts": self._counts,
            "latest": self._latest,
            "waiting": self._waiting,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._state[:], self._bases[:] = snapshot["state"], snapshot["bases"]
        self._counts[:], self._latest = snapshot["counts"], snapshot["latest"]
        self._waiting, self._unsorted = snapshot["waiting"], []

    def _sort(self) -> None:
        if self._unsorted:
            rows = np.concatenate([self._waiting, *self._unsorted])
            self._waiting, self._unsorted = rows[np.lexsort(rows.T[::-1])], []

    def _scales(self, start: int) -> Iterator[tuple[float, Floats]]:
        """What multiplies the background and each layer, in each local hour that the forecast overlaps."""
        calendar, begin = self.model.calendar, start
        while begin < start + HOUR:
            local = local_at(begin, calendar.timezone)
            seconds = min(HOUR - local % HOUR, start + HOUR - begin)
            slot = int(slot_of(np.array(local)))
            scales = [
                self._integral(number, begin, seconds) if layer.hours >> slot % 24 & 1 else 0.0
                for number, layer in enumerate(self.model.layers)
            ]
            yield calendar.factors[slot] * seconds / HOUR, calendar.factors[slot] * np.array(scales)
            begin += seconds

    def _integral(self, number: int, begin: int, seconds: int) -> float:
        layer = self.model.layers[number]
        if layer.decay_days is None:
            mass = float((self._counts[number] * layer.weights.sum(1)).sum())
            return layer.rate * seconds / HOUR / mass if mass > 0 else 0.0
        decays = min((self._bases[number] - begin) / layer.decay_s, kernels.REBASE_DECAYS)
        return float(math.exp(decays) * -math.expm1(-seconds / layer.decay_s))


def _stencils_by_type(layer: Layer, stencils: tuple[Floats, ...]) -> tuple[Floats, Ints]:
    """One flattened stencil for each type, and its width."""
    blended = [blend(stencils, weights) for weights in layer.weights]
    table = np.zeros((len(blended), max(stencil.size for stencil in blended)))
    for row, stencil in zip(table, blended, strict=True):
        row[: stencil.size] = stencil.ravel()
    return table, np.array([len(stencil) for stencil in blended], np.int64)
