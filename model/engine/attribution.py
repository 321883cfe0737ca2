"""Splits a cell's forecast into its chronic part and the parts owed to single recent incidents.

The recent part is what would go if every decaying layer were empty. Factors share it by the logarithm of how
much they raise the cell, and a factor's incidents share its part by what each put into it. For a linear model
these are the usual probabilities of descent.
"""

import math
from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import blend
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.jit import kernel
from nearcast.model.data.times import DAY, HOUR, local_at

_LEFT_OUT_S = 30 * DAY
_FORGOTTEN_DECAYS = 20


@dataclass(frozen=True, eq=False)
class Causes:
    """`sources` are rows of `Attribution.incidents`. Their `shares` sum to `recent_share`."""

    recent_share: float
    sources: Ints
    shares: Floats


@kernel
def _gather(
    sources: Ints,
    place: Ints,
    times: Ints,
    stencils: Floats,
    starts: Ints,
    widths: Ints,
    reaches: Ints,
    takes: Bools,
    scales: Floats,
    decays_s: Floats,
    factors: Ints,
    chronic: Floats,
    found: Ints,
    recent: Floats,
) -> int:
    """Add rows of row, column, time, kind and slot to `chronic`, and list those that decay. Returns their number."""
    count = 0
    (start, resumed, until) = times
    for i in range(len(sources)):
        north = place[0] - sources[i, 0]
        east = place[1] - sources[i, 1]
        time = sources[i, 2]
        kind = sources[i, 3]
        apart = max(abs(north), abs(east))
        if apart > reaches[kind] or time >= until or start <= time < resumed:
            continue
        recent[count] = 0
        listed = False
        for n in range(len(scales)):
            width = widths[n, kind]
            if scales[n] == 0 or 2 * apart >= width or not takes[n, sources[i, 4]]:
                continue
            value = scales[n] * stencils[starts[n, kind] + (north + width // 2) * width + east + width // 2]
            if math.isinf(decays_s[n]):
                chronic[factors[n]] += value
            elif value > 0 and 0 < start - time < _FORGOTTEN_DECAYS * decays_s[n]:
                recent[count, factors[n]] += value * math.exp((time - start) / decays_s[n])
                listed = True
        found[count] = i
        count += listed
    return count


class Attribution:
    """A direct sum over the incidents, so it needs no engine and can explain any hour."""

    def __init__(self, model: Model, facts: Incidents) -> None:
        self._model = model
        layers = model.layers
        facts = model.screen(facts).with_types(model.types)
        cells = model.grid.cell_of(facts.lon, facts.lat)
        order = np.argsort(cells, kind="stable")[np.count_nonzero(cells < 0) :]
        self.incidents = facts[order]
        self.cells = cells[order]
        known = model.calendar.known_at(self.incidents.time)
        kinds = self.incidents.rows["kind"]
        slots = model.calendar.slots(known - model.calendar.report_delay_s)
        self._sources = np.column_stack([model.grid.positions[self.cells], known, kinds, slots])
        self._row_starts = np.searchsorted(self._sources[:, 0], np.arange(len(model.grid.mask) + 1))

        shape = len(layers), len(model.types)
        blended = [blend(model.stencils, weights) for layer in layers for weights in layer.weights]
        widths = np.array([len(stencil) for stencil in blended], np.int64).reshape(shape)
        starts = (np.cumsum(widths**2) - widths.ravel() ** 2).reshape(shape)
        self._reaches = widths.max(0, initial=0) // 2
        takes = np.array([layer.takes for layer in layers], bool).reshape(-1, len(model.calendar.factors))
        self._tables = np.concatenate([np.zeros(0), *map(np.ravel, blended)]), starts, widths, self._reaches, takes
        self._reads = np.array([layer.reads for layer in layers], bool).reshape(takes.shape)
        self._decays_s = np.array([layer.decay_s for layer in layers], np.float64)
        self._factors = np.array([layer.factor for layer in layers], np.int64)
        self._rates = np.array([layer.rate for layer in layers], np.float64)

        self._hours, hour_of = np.unique((known - model.end) // HOUR, return_inverse=True)
        masses = np.zeros((len(self._hours) + 1, len(layers)))
        for n, layer in enumerate(layers):
            if layer.decay_days is None:
                masses[1:, n] = np.bincount(hour_of, layer.weights.sum(1)[kinds] * layer.takes[slots])
        self._masses = masses.cumsum(0)

    def of(self, cell: int, start: int) -> Causes:
        """For the hour from `start`. Within the fit, the permanent maps also hold its later incidents, as they did."""
        model = self._model
        calendar = self._model.calendar
        until = max(start, model.end)
        times = np.array([start, min(start + _LEFT_OUT_S, until), until])
        before, resumed, whole = self._masses[np.searchsorted(self._hours, (times - model.end) // HOUR)]
        masses = before + whole - resumed
        slot = calendar.slot_of_local(local_at(start, calendar.timezone))
        permanent = self._rates / np.where(masses > 1e-9, masses, np.inf)
        scales = np.where(np.isinf(self._decays_s), permanent, -np.expm1(-HOUR / self._decays_s)) * self._reads[:, slot]
        scales /= 1 if model.calendar_on_layers else calendar.factors[slot]

        place = model.grid.positions[cell]
        reach = int(self._reaches.max())
        first, last = self._row_starts[[max(place[0] - reach, 0), min(place[0] + reach + 1, len(model.grid.mask))]]
        chronic = np.ones(len(model.powers))
        chronic[0] = model.background[cell]
        found = np.empty(last - first + 1, np.int64)
        recent = np.empty((last - first + 1, len(chronic)))
        layers = scales, self._decays_s, self._factors
        count = _gather(self._sources[first:last], place, times, *self._tables, *layers, chronic, found, recent)
        sums = recent[:count].sum(0)
        lifts = np.multiply(model.powers, np.log1p(sums / chronic))
        if not lifts.sum() > 0:
            return Causes(0.0, found[:0], np.zeros(0))
        share = -math.expm1(-lifts.sum())
        worth = share * lifts / lifts.sum() / np.where(sums > 0, sums, np.inf)
        return Causes(share, first + found[:count], recent[:count] @ worth)
