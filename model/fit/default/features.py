"""What each candidate component would have forecast during the training period.

A *component* is the incidents of one type, seen through a spread and a memory. A *spread* names a stencil, which shares
an incident among the cells around it. A *memory* says how long the incident counts: with a decay, permanently, or
permanently but only in its own part of the day.

Everything is taken at the top of the hour, as the service takes it. Incidents of the same hour never explain each
other, so tied times and duplicated rows cannot pose as triggering.
"""

from collections.abc import Iterable

import numpy as np

from nearcast.model.compiled.calendar import daily, part_of_day
from nearcast.model.compiled.parts import Layer
from nearcast.model.data.arrays import Bools, Floats, Ints, Singles
from nearcast.model.data.filters import share_within, sums_before
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.threads import each_in_parallel
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.kernels import LANES
from nearcast.model.fit.default.bins import TARGET, Bins
from nearcast.model.fit.default.sweep import OLD_HOUR, components, sweep

DECAYS_DAYS = {"3h": 0.125, "1d": 1.0, "7d": 7.0, "45d": 45.0}
PERMANENT = "permanent"
TIME_OF_DAY = "time_of_day"
DAYPARTS = tuple(daily(first, first + 6) for first in range(0, 24, 6))
LEFT_OUT_DAYS = 30
LEAST_DECAYS_IN_PERIOD = 3
"""A decay is estimated only if the recorded period is at least this many times as long."""
# A permanent map leaves out less than `LEFT_OUT_DAYS` where the period is under this many times as long.
_LEAST_LEFT_OUTS_IN_PERIOD = 8
# With this many old counts for each single incident, a map is full enough without any later incident.
_OLD_FOR_EACH_SINGLE = 1.5
# A layer counts as at least this full, so that its first hours are not scaled up without limit.
_LEAST_FILL = 0.1


def memories_for(bins: Bins) -> list[str]:
    """The memories that the period is long enough, and the times fine and prompt enough, to estimate."""
    dates_only = bins.calendar.dates_only
    shortest_days = 1 if dates_only else 0
    longest_days = bins.hourly.days / LEAST_DECAYS_IN_PERIOD
    decaying = [name for name, days in DECAYS_DAYS.items() if shortest_days <= days <= longest_days]
    decaying = [name for name in decaying if bins.sources[TARGET].come_in_time_for(DECAYS_DAYS[name])]
    return [*decaying, PERMANENT] if dates_only else [*decaying, PERMANENT, TIME_OF_DAY]


def fill_scale(recorded: Bools, decay_days: float) -> Floats:
    """For each hour, what turns a decayed sum into the hour's share of it.

    A layer starts empty. Dividing by how full it can be keeps that ramp out of the weights.
    """
    fade = np.exp(-HOUR / (decay_days * DAY))
    fill = (1 - fade) * sums_before(recorded.astype(np.float64), fade)
    return np.asarray((1 - fade) / np.maximum(fill, _LEAST_FILL))


class Features:
    """The components' values at fixed cell-hours, called *queries*, which are given in order of time.

    `values` is keyed by type, spread and memory. `count` is the number of hours in the period, and `hourly` is each
    one's calendar factor, or zero if the feed was off.

    A decaying component is in offspring for each unit of weight, and a permanent one is a map that sums to one. That
    map covers the whole period, less the `left_out` hours from the scored one on: those hold the scored incident and
    its offspring, with which the map would predict itself. Where old counts allow, it leaves out all later hours, as
    service must.
    """

    def __init__(self, bins: Bins, stencils: dict[str, Floats], hours: Ints, cells: Ints) -> None:
        self.bins = bins
        self.stencils = stencils
        self.hours = hours
        self.cells = cells
        self.count = len(bins.hourly.recorded)
        left_out_hours = min(LEFT_OUT_DAYS * 24, self.count // _LEAST_LEFT_OUTS_IN_PERIOD)
        old = sum(sources.old_amounts.sum() for sources in bins.sources)
        if old >= _OLD_FOR_EACH_SINGLE * sum(len(sources.hours) for sources in bins.sources) > 0:
            left_out_hours = self.count
        self.left_out = left_out_hours + bins.calendar.report_delay_s // HOUR
        slots = bins.slots
        self.part_of_hour = part_of_day(slots)
        self.hourly = bins.calendar.factors_at(bins.hourly.starts) * bins.hourly.exposure
        self.scales = {name: fill_scale(bins.hourly.recorded, days) for name, days in DECAYS_DAYS.items()}
        self.sources = bins.sources
        self.values: dict[tuple[int, str, str], Singles] = {}
        self._kept: dict[str, Floats] = {}
        """For each spread, how much of the stencil around each cell lies in the region."""
        self._worth: dict[tuple[int, str], Floats] = {}

        # The sweep keeps only the queried cells, and finds those under a stencil from these running counts.
        queried, self._numbers = np.unique(cells, return_inverse=True)
        rows, columns = bins.grid.positions[queried].T
        marks = np.zeros(np.add(bins.grid.mask.shape, (0, 1)), np.int32)
        marks[rows, columns + 1] = 1
        self._before = marks.cumsum(dtype=np.int32).reshape(marks.shape)
        self._columns = columns.astype(np.int32)

    def compute(self, pairs: Iterable[tuple[int, str]], progress: Progress = silent) -> None:
        """Fill `values` for every memory of these types and spreads."""
        pairs = list(dict.fromkeys(pairs))
        type_indices = list(dict.fromkeys(type_index for type_index, _ in pairs))
        spreads = {type_index: [spread for own, spread in pairs if own == type_index] for type_index in type_indices}
        jobs = each_in_parallel(lambda type_index: self._of_type(type_index, spreads[type_index]), type_indices)
        for done, found in enumerate(jobs, 1):
            progress(f"Layers of type {done} of {len(type_indices)}")
            self.values.update(found)

    def raw_sums(self, type_index: int, spread: str) -> Singles:
        """At each query, the stencil-weighted sum of sources for each decay and then each part of the day."""
        sources = self.sources[type_index]
        sums = np.empty((len(self.hours), LANES), np.float32)
        decays_s = np.array([days * DAY for days in DECAYS_DAYS.values()])
        by_decay = np.exp(-sources.ages_s[:, None] / decays_s)
        by_part = np.eye(len(DAYPARTS))[sources.parts]
        sweep(
            before=self._before,
            columns=self._columns,
            stencil=self.stencils[spread],
            decays_s=decays_s,
            source_hours=np.concatenate([np.full(len(sources.old_cells), OLD_HOUR), sources.hours]),
            source_places=self.bins.grid.positions[np.concatenate([sources.old_cells, sources.cells])],
            amounts=np.vstack(
                [np.pad(sources.old_amounts, ((0, 0), (len(decays_s), 0))), np.hstack([by_decay, by_part])]
            ),
            hours=self.hours,
            query_cells=self._numbers,
            left_out=self.left_out,
            values=sums,
        )
        return sums

    def exposure(self, type_index: int, spread: str, memory: str) -> float:
        """A component's sum over the grid and the recorded hours, each weighted by the calendar."""
        sources = self.sources[type_index]
        cells = sources.cells if memory in DECAYS_DAYS else np.concatenate([sources.old_cells, sources.cells])
        if spread not in self._kept:
            self._kept[spread] = share_within(self.bins.grid.mask, self.stencils[spread])
        if (type_index, memory) not in self._worth:
            self._worth[type_index, memory] = self._worth_of_sources(type_index, memory)
        return float(self._kept[spread][cells] @ self._worth[type_index, memory])

    def layers(self, memory: str, weights: Floats, factor: int = 0, reads: Bools | None = None) -> list[Layer]:
        """The layers that serve components with these weights, by type and spread."""
        reads = daily() if reads is None else reads
        if memory in DECAYS_DAYS:
            made = [Layer(weights, DECAYS_DAYS[memory], reads=reads, factor=factor)]
        else:
            made = []
            by_part = np.array([sources.by_part for sources in self.sources[: len(weights)]])
            maps = zip(DAYPARTS, by_part.T, strict=True) if memory == TIME_OF_DAY else [(daily(), by_part.sum(1))]
            for takes, of_each_type in maps:
                counts = of_each_type[:, None]
                present = weights * (counts > 0)
                made.append(Layer(present / np.maximum(counts, 1), None, present.sum(), takes, reads & takes, factor))
        return [layer for layer in made if layer.weights.any()]

    def _of_type(self, type_index: int, spreads: list[str]) -> dict[tuple[int, str, str], Singles]:
        """The values of one type's components, for these spreads and every memory."""
        scales = self.scales | {memory: 1 / self._in_map(type_index, memory) for memory in (PERMANENT, TIME_OF_DAY)}
        by_hour = np.column_stack(list(scales.values())).astype(np.float32)
        found: dict[tuple[int, str, str], Singles] = {}
        for spread in spreads:
            values = np.empty((len(scales), len(self.hours)), np.float32)
            components(self.raw_sums(type_index, spread), by_hour, self.hours, self.part_of_hour, values)
            found |= {(type_index, spread, memory): row for memory, row in zip(scales, values, strict=True)}
        return found

    def _in_map(self, type_index: int, memory: str) -> Floats:
        """For each hour, the number of sources that its permanent map holds, or one if it is empty."""
        sources = self.sources[type_index]
        hour = np.arange(self.count)
        parts = len(DAYPARTS)
        by_hour = np.bincount((sources.hours + 1) * parts + sources.parts, minlength=(self.count + 1) * parts)
        running = np.cumsum(by_hour.reshape(-1, parts), axis=0)
        earlier = running[:-1]
        later = running[-1] - running[np.minimum(hour + self.left_out, self.count)]
        held = sources.old_amounts.sum(0) + earlier + later
        return np.asarray(np.maximum(held.sum(1) if memory == PERMANENT else held[hour, self.part_of_hour], 1.0))

    def _worth_of_sources(self, type_index: int, memory: str) -> Floats:
        """What each source adds to the exposure, if all its stencil lies in the region. Any old cells come first."""
        sources = self.sources[type_index]
        if memory in DECAYS_DAYS:
            decay_s = DECAYS_DAYS[memory] * DAY
            # Filtering backwards in time gives each hour the decayed sum of those after it.
            backwards = (self.hourly * self.scales[memory])[::-1]
            later = sums_before(backwards, np.exp(-HOUR / decay_s))[::-1]
            return np.asarray(later[sources.hours] * np.exp(-sources.ages_s / decay_s))
        by_part = np.eye(len(DAYPARTS))[self.part_of_hour] if memory == TIME_OF_DAY else np.ones((1, len(DAYPARTS)))
        worth_by_hour = (self.hourly / self._in_map(type_index, memory))[:, None] * by_part
        running = np.cumsum(np.pad(worth_by_hour, ((1, 0), (0, 0))), 0)
        # A source counts in every hour but those from `first` up to `last`, whose maps leave it out.
        first = np.maximum(sources.hours + 1 - self.left_out, 0)
        last = sources.hours + 1
        worth = running[-1, sources.parts] - running[last, sources.parts] + running[first, sources.parts]
        return np.concatenate([sources.old_amounts @ running[-1], worth])
