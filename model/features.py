"""What each candidate component of the mixture would have forecast during the training period.

Everything is taken at the top of the hour, as the service takes it. Incidents of the same hour never
explain each other, so tied times and duplicated rows cannot pose as triggering.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate
from scipy.signal import lfilter

from nearcast.model import kernels
from nearcast.model.arrays import Floats, Ints
from nearcast.model.definition import ALL_DAY
from nearcast.model.times import DAY, HOUR, to_local
from nearcast.model.training import Training
from nearcast.model.weekly import slot_of

_LEFT_OUT_DAYS = 30


@dataclass(frozen=True)
class Memory:
    """A decay, or a permanent map that is kept apart for each of `dayparts` (masks of local hours)."""

    name: str
    decay_days: float | None = None
    dayparts: tuple[int, ...] = (ALL_DAY,)


class Features:
    """Evaluates components at fixed cell-hours, given in order of time, and over the whole grid."""

    def __init__(self, training: Training, stencils: tuple[Floats, ...], hours: Ints, cells: Ints) -> None:
        self._training, self._stencils = training, stencils
        self._hours, self._cells = hours, cells
        known = training.calendar.known_at(np.ascontiguousarray(training.history.time))
        order = np.argsort(known, kind="stable")
        self._times = np.minimum(known[order], training.end - 1)
        self._source_cells = training.cells[order]
        self._kinds = training.history.rows["kind"][order]
        self._source_clock = slot_of(to_local(self._times, training.calendar.timezone)) % 24
        self._clock = training.slots % 24
        self._starts = training.hour_starts
        mask = training.grid.mask
        self._kept = [correlate(mask.astype(float), s, mode="constant")[mask] for s in stencils]

    def component(self, kind: int, spread: int, memory: Memory) -> tuple[Floats, Floats]:
        """At unit weight: the forecast at each cell-hour, and the total over the grid in every hour."""
        if memory.decay_days is not None:
            return self._decaying(np.flatnonzero(self._kinds == kind), spread, memory.decay_days * DAY)
        values, totals = np.zeros(len(self._hours)), np.zeros(len(self._starts))
        for part in memory.dayparts:
            active = (part >> self._clock & 1).astype(bool)
            asked = np.flatnonzero(active[self._hours])
            values[asked], in_part = self._permanent(self.sources(kind, part), spread, asked)
            totals[active] = in_part[active]
        return values, totals

    def sources(self, kind: int, daypart: int) -> Ints:
        return np.flatnonzero((self._kinds == kind) & (daypart >> self._source_clock & 1 == 1))

    def _sweep(self, sources: Ints, spread: int, decay_s: float, times: Ints, cells: Ints) -> Floats:
        grid = self._training.grid
        return kernels.sweep(
            decay_s,
            grid.index,
            grid.positions,
            self._stencils[spread],
            self._times[sources],
            self._source_cells[sources],
            times,
            cells,
        )

    def _by_hour(self, sources: Ints, amounts: Floats | None = None) -> Floats:
        hours = (self._times[sources] - self._training.start) // HOUR
        return np.bincount(hours, amounts, len(self._starts)).astype(np.float64)

    def _decaying(self, sources: Ints, spread: int, decay_s: float) -> tuple[Floats, Floats]:
        fade = np.exp(-HOUR / decay_s)
        to_next_hour = HOUR - (self._times[sources] - self._training.start) % HOUR
        amounts = self._kept[spread][self._source_cells[sources]] * np.exp(-to_next_hour / decay_s)
        totals = lfilter([0, 1], [1, -fade], self._by_hour(sources, amounts))
        # A layer starts empty. Dividing by how full it can be keeps that ramp out of the weights.
        filled = lfilter([0, 1 - fade], [1, -fade], self._training.recorded.astype(float))
        scale = (1 - fade) / np.maximum(filled, 0.1)
        values = self._sweep(sources, spread, decay_s, self._starts[self._hours], self._cells)
        return values * scale[self._hours], totals * scale

    def _permanent(self, sources: Ints, spread: int, asked: Ints) -> tuple[Floats, Floats]:
        """A map of the whole period, less the scored hour and the weeks after it.

        Those hold the scored incident and its offspring, with which the map would predict itself.
        """
        count = len(self._starts)
        left_out = min(_LEFT_OUT_DAYS * 24, count // 8)
        hours, cells = self._hours[asked], self._cells[asked]
        moments = np.concatenate([hours, np.minimum(hours + left_out, count), np.full(len(hours), count)])
        order = np.argsort(moments, kind="stable")
        found = np.empty(len(order))
        times = self._training.start + moments[order] * HOUR
        found[order] = self._sweep(sources, spread, np.inf, times, np.tile(cells, 3)[order])
        before, through, whole = found.reshape(3, -1)

        def outside(amounts: Floats | None) -> Floats:
            running = np.concatenate([[0], np.cumsum(self._by_hour(sources, amounts))])
            after = running[-1] - running[np.minimum(np.arange(count) + left_out, count)]
            return np.asarray(running[:-1] + after)

        incidents = np.maximum(outside(None), 1)
        totals = outside(self._kept[spread][self._source_cells[sources]]) / incidents
        return (before + (whole - through)) / incidents[hours], totals
