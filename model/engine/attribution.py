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
from nearcast.model.engine.old_layers import old_layers

_LEFT_OUT_S = 30 * DAY  # within the fit, a permanent map leaves out this long from the hour, or it would predict itself
_FORGOTTEN_DECAYS = 20  # an incident this many decay times old is no longer listed as a cause
_LEAST_MASS = 1e-9  # a permanent map with no more than this is empty, but for rounding

# The columns of the table of incidents that `_gather` reads. The first two are also those of `Grid.positions`.
_ROW = 0
_COLUMN = 1
_KNOWN_AT = 2
_KIND = 3
_SLOT = 4
_ARRIVAL = 5


@dataclass(frozen=True, eq=False)
class Causes:
    """The recent incidents behind one cell's forecast, and the share of the forecast that is owed to each.

    `sources` are rows of `Attribution.incidents`. Their `shares` sum to `recent_share`.
    """

    recent_share: float
    sources: Ints
    shares: Floats


@kernel
def _gather(
    sources: Ints,
    near: Ints,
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
    """Sum what the `near` rows of `sources` put into the cell at `place`, and return how many are recent causes.

    What they put into permanent layers is added to `chronic`, by factor. An incident that still counts in a decaying
    layer gets the next entry of `found`, which is its row in `sources`, and of `recent`, which is what it adds to each
    factor. `times` are those of `Attribution.of`.
    """
    count = 0
    start = times[0]
    resumed = times[1]
    until = times[2]
    for i in near:
        north = place[_ROW] - sources[i, _ROW]
        east = place[_COLUMN] - sources[i, _COLUMN]
        time = sources[i, _KNOWN_AT]
        arrival = sources[i, _ARRIVAL]
        kind = sources[i, _KIND]
        apart = max(abs(north), abs(east))
        if apart > reaches[kind] or arrival >= until or start <= arrival < resumed:
            continue
        for factor in range(len(chronic)):
            recent[count, factor] = 0
        listed = False
        for number in range(len(scales)):
            width = widths[number, kind]
            if scales[number] == 0 or 2 * apart >= width or not takes[number, sources[i, _SLOT]]:
                continue
            radius = width // 2
            value = scales[number] * stencils[starts[number, kind] + (north + radius) * width + east + radius]
            if math.isinf(decays_s[number]):
                chronic[factors[number]] += value
            elif value > 0 and arrival < start and start - time < _FORGOTTEN_DECAYS * decays_s[number]:
                recent[count, factors[number]] += value * math.exp((time - start) / decays_s[number])
                listed = True
        found[count] = i
        count += listed
    return count


class Attribution:
    """Finds the causes of a cell's forecast among the incidents in `facts`.

    It sums over the incidents directly, so it needs no engine and can explain any hour.
    """

    def __init__(self, model: Model, facts: Incidents) -> None:
        self._model = model
        layers = model.layers
        facts = model.counted(facts)
        cells = model.grid.cell_of(facts.lon, facts.lat)
        # In order of cell, the incidents of each raster row lie together.
        order = np.argsort(cells, kind="stable")
        self.incidents = facts[order]
        self.cells = cells[order]
        known = model.calendar.known_at(self.incidents.time)
        arrivals = np.maximum(known, model.arrivals(self.incidents))
        kinds = self.incidents.rows["kind"]
        slots = model.calendar.slots(known - model.calendar.report_delay_s)
        self._sources = np.column_stack([model.grid.positions[self.cells], known, kinds, slots, arrivals])
        self._raster_places = self._sources[:, _ROW] * model.grid.mask.shape[1] + self._sources[:, _COLUMN]

        shape = len(layers), len(model.types)
        blended = [blend(model.stencils, weights) for layer in layers for weights in layer.weights]
        self._stencils = np.concatenate([np.zeros(0), *map(np.ravel, blended)])
        self._widths = np.array([len(stencil) for stencil in blended], np.int64).reshape(shape)
        sizes = self._widths.ravel() ** 2
        self._starts = (np.cumsum(sizes) - sizes).reshape(shape)
        self._reaches = self._widths.max(0, initial=0) // 2
        self._takes = np.array([layer.takes for layer in layers], bool).reshape(-1, len(model.calendar.factors))
        self._reads = np.array([layer.reads for layer in layers], bool).reshape(self._takes.shape)
        self._decays_s = np.array([layer.decay_s for layer in layers], np.float64)
        self._factors = np.array([layer.factor for layer in layers], np.int64)
        self._rates = np.array([layer.rate for layer in layers], np.float64)

        # Running totals by hour, so that a permanent map's mass over any period is a difference of two rows.
        self._hours, hour_of = np.unique((arrivals - model.end) // HOUR, return_inverse=True)
        masses = np.zeros((len(self._hours) + 1, len(layers)))
        for number, layer in enumerate(layers):
            if layer.decay_days is None:
                masses[1:, number] = np.bincount(hour_of, layer.weights.sum(1)[kinds] * layer.takes[slots])
        self._old, masses[0] = old_layers(model)
        self._masses = masses.cumsum(0)

    def of(self, cell: int, start: int) -> Causes:
        """The causes of a cell's forecast for the hour from `start`.

        For an hour within the fit, the permanent maps also hold the fit's later incidents, as they did in the fit.
        """
        model = self._model
        # The incidents that count are those known before `start`, and those from `resumed` up to `until`.
        until = max(start, model.end)
        resumed = min(start + _LEFT_OUT_S, until)
        times = np.array([start, resumed, until])

        place = model.grid.positions[cell]
        near = self._within_reach(place)
        chronic = np.ones(len(model.powers))
        chronic[0] = model.background[cell]
        scales = self._scales(start, times)
        np.add.at(chronic, self._factors, scales * self._old[:, cell])
        found = np.empty(len(near) + 1, np.int64)
        recent = np.empty((len(near) + 1, len(chronic)))
        count = _gather(
            self._sources,
            near,
            place,
            times,
            self._stencils,
            self._starts,
            self._widths,
            self._reaches,
            self._takes,
            scales,
            self._decays_s,
            self._factors,
            chronic,
            found,
            recent,
        )

        recent_by_factor = recent[:count].sum(0)
        lifts = np.multiply(model.powers, np.log1p(recent_by_factor / chronic))
        if not lifts.sum() > 0:
            return Causes(0.0, found[:0], np.zeros(0))
        share = -math.expm1(-lifts.sum())
        share_per_unit = share * lifts / lifts.sum() / np.where(recent_by_factor > 0, recent_by_factor, np.inf)
        return Causes(share, found[:count], recent[:count] @ share_per_unit)

    def _scales(self, start: int, times: Ints) -> Floats:
        """For each layer, the multiplier that turns its value into its rate in the hour from `start`."""
        model = self._model
        calendar = model.calendar
        hours = np.searchsorted(self._hours, (times - model.end) // HOUR)
        before_start, before_resumed, whole = self._masses[hours]
        masses = before_start + whole - before_resumed
        slot = calendar.slot_of_local(local_at(start, calendar.timezone))
        permanent = self._rates / np.where(masses > _LEAST_MASS, masses, np.inf)
        decaying = -np.expm1(-HOUR / self._decays_s)
        scales: Floats = np.where(np.isinf(self._decays_s), permanent, decaying) * self._reads[:, slot]
        scales /= 1 if model.calendar_on_layers else calendar.factors[slot]
        return scales

    def _within_reach(self, place: Ints) -> Ints:
        """The incidents whose stencils may reach a place of the raster. Each row of the raster gives a run of them."""
        reach = int(self._reaches.max())
        width = self._model.grid.mask.shape[1]
        row_starts = width * np.arange(place[_ROW] - reach, place[_ROW] + reach + 1)
        firsts = np.searchsorted(self._raster_places, row_starts + max(place[_COLUMN] - reach, 0))
        lengths = np.searchsorted(self._raster_places, row_starts + min(place[_COLUMN] + reach + 1, width)) - firsts
        return np.asarray(np.repeat(firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum()))
