"""What each candidate component would have forecast during the training period.

Everything is taken at the top of the hour, as the service takes it. Incidents of the same hour never
explain each other, so tied times and duplicated rows cannot pose as triggering.
"""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
from scipy.signal import fftconvolve, lfilter

from nearcast.model import kernels
from nearcast.model.arrays import CORES, Bools, Floats, Ints, Singles
from nearcast.model.definition import Layer
from nearcast.model.em import Progress, silent
from nearcast.model.times import DAY, HOUR
from nearcast.model.training import Training
from nearcast.model.weekly import daily

DECAYS_DAYS = {"3h": 0.125, "1d": 1.0, "7d": 7.0, "45d": 45.0}
PERMANENT, TIME_OF_DAY = "permanent", "time_of_day"
DAYPARTS = tuple(daily(first, first + 6) for first in range(0, 24, 6))
LEFT_OUT_DAYS = 30


def memories_for(training: Training) -> list[str]:
    """The memories that the period is long enough, and the times fine enough, to estimate."""
    shortest = 1 if training.calendar.dates_only else 0
    decaying = [name for name, days in DECAYS_DAYS.items() if shortest <= days <= training.days / 3]
    return [*decaying, PERMANENT] + [TIME_OF_DAY] * (not training.calendar.dates_only)


def fill_scale(recorded: Bools, decay_days: float) -> Floats:
    """For each hour, what turns a decayed sum into the hour's share of it.

    A layer starts empty. Dividing by how full it can be keeps that ramp out of the weights.
    """
    fade = np.exp(-HOUR / (decay_days * DAY))
    return np.asarray((1 - fade) / np.maximum(lfilter([0, 1 - fade], [1, -fade], recorded.astype(float)), 0.1))


class Features:
    """Components by type, spread and memory, at fixed cell-hours that are given in order of time.

    A decaying component is in offspring for each unit of weight, and a permanent one is a map that sums to
    one. That map covers the whole period, less the scored hour and the weeks after it: those hold the
    scored incident and its offspring, with which the map would predict itself.
    """

    def __init__(self, training: Training, stencils: dict[str, Floats], hours: Ints, cells: Ints) -> None:
        self.training, self.stencils, self.hours, self.cells = training, stencils, hours, cells
        self.count = len(training.recorded)
        self.left_out = min(LEFT_OUT_DAYS * 24, self.count // 8) + training.calendar.report_delay_s // HOUR
        self.part_of_hour = training.calendar.slots(training.hour_starts) % 24 // 6
        self.scales = {name: fill_scale(training.recorded, days) for name, days in DECAYS_DAYS.items()}
        self.sources = training.sources()
        self.values: dict[tuple[int, str, str], Singles] = {}
        self._kept = cache(self._share_kept)

    def compute(self, pairs: Iterable[tuple[int, str]], progress: Progress = silent) -> None:
        """Fill `values` for every memory of these types and spreads."""
        pairs = list(dict.fromkeys(pairs))
        kinds = list(dict.fromkeys(kind for kind, _ in pairs))
        with ThreadPoolExecutor(CORES) as pool:
            jobs = pool.map(lambda kind: self._of_kind(kind, [s for k, s in pairs if k == kind]), kinds)
            for done, found in enumerate(jobs, 1):
                progress(f"Layers of type {done} of {len(kinds)}")
                self.values.update(found)

    def raw_sums(self, kind: int, spread: str) -> Singles:
        """At each query, the stencil-weighted sum of sources for each decay and then each part of the day."""
        stencil, sources, grid = self.stencils[spread], self.sources[kind], self.training.grid
        radius = len(stencil) // 2
        rows, columns = grid.mask.shape[0] + 2 * radius, grid.mask.shape[1] + 2 * radius
        padded = (grid.positions[:, 0] + radius) * columns + grid.positions[:, 1] + radius
        up, across = np.nonzero(stencil)
        decays_s = np.array([days * DAY for days in DECAYS_DAYS.values()] + [np.inf] * len(DAYPARTS))
        amounts = np.exp(-sources.seconds_left[:, None] / decays_s)
        amounts[:, len(DECAYS_DAYS) :] = np.eye(len(DAYPARTS))[sources.parts]
        offsets = (up - radius) * columns + across - radius
        at = sources.hours, padded[sources.cells], amounts, self.hours, padded[self.cells]
        return kernels.sweep(rows * columns, stencil[up, across], offsets, decays_s, *at, self.left_out)

    def totals(self, kind: int, spread: str, memory: str) -> Floats:
        """A component's sum over the grid in every hour."""
        sources = self.sources[kind]
        kept = self._kept(spread)[sources.cells]
        if memory in DECAYS_DAYS:
            return sources.decayed(DECAYS_DAYS[memory], self.count, kept) * self.scales[memory]
        mass, incidents = (self._outside(kind, amounts, memory) for amounts in (kept, None))
        return mass / np.maximum(incidents, 1)

    def layers(self, memory: str, weights: Floats, factor: int = 0, reads: Bools | None = None) -> list[Layer]:
        """The layers that serve components with these weights, by type and spread."""
        reads = daily() if reads is None else reads
        if memory in DECAYS_DAYS:
            made = [Layer(weights, DECAYS_DAYS[memory], reads=reads, factor=factor)]
        else:
            made = []
            for takes in DAYPARTS if memory == TIME_OF_DAY else [daily()]:
                counts = np.array([takes[6 * s.parts].sum() for s in self.sources[: len(weights)]])[:, None]
                present = weights * (counts > 0)
                made.append(Layer(present / np.maximum(counts, 1), None, present.sum(), takes, reads & takes, factor))
        return [layer for layer in made if layer.weights.any()]

    def _of_kind(self, kind: int, spreads: list[str]) -> dict[tuple[int, str, str], Singles]:
        scales = self.scales | {m: 1 / np.maximum(self._outside(kind, None, m), 1) for m in (PERMANENT, TIME_OF_DAY)}
        at_queries = {memory: scale.astype(np.float32)[self.hours] for memory, scale in scales.items()}
        own_part = self.part_of_hour[self.hours] * len(self.hours) + np.arange(len(self.hours))
        found = {}
        for spread in spreads:
            *decaying, by_part = np.split(self.raw_sums(kind, spread), range(1, len(DECAYS_DAYS) + 1))
            sums = [*(lane[0] for lane in decaying), by_part.sum(0), by_part.ravel()[own_part]]
            for memory, values in zip([*DECAYS_DAYS, PERMANENT, TIME_OF_DAY], sums, strict=True):
                found[kind, spread, memory] = values * at_queries[memory]
        return found

    def _outside(self, kind: int, amounts: Floats | None, memory: str) -> Floats:
        """For each hour, the sum over the sources that its permanent map holds."""
        sources, hour = self.sources[kind], np.arange(self.count)
        parts = len(DAYPARTS)
        by_hour = np.bincount((sources.hours + 1) * parts + sources.parts, amounts, (self.count + 1) * parts)
        running = np.cumsum(by_hour.reshape(-1, parts), axis=0)
        outside = running[:-1] + (running[-1] - running[np.minimum(hour + self.left_out, self.count)])
        return np.asarray(outside.sum(1) if memory == PERMANENT else outside[hour, self.part_of_hour], np.float64)

    def _share_kept(self, spread: str) -> Floats:
        """How much of the stencil around each cell lies in the region."""
        mask = self.training.grid.mask
        return np.asarray(fftconvolve(mask.astype(float), self.stencils[spread][::-1, ::-1], "same")[mask])
