"""Sorts screened incidents into hours and cells, which is all that the default model's estimates look at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from nearcast.model.compiled.calendar import Calendar, part_of_day
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.grid import Grid
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.fit.training import Training

TARGET = 0
"""The target's position among the types."""


@dataclass(frozen=True, eq=False)
class HourlyCounts:
    """For each hour of the period: its start, its target incidents, and whether the feed was on."""

    starts: Ints
    counts: Floats
    recorded: Bools

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def days(self) -> float:
        """How long the feed was on."""
        return float(self.recorded.sum()) / 24


@dataclass(frozen=True, eq=False)
class Sources:
    """The incidents of one type, in the order in which they become known and start to feed the forecast.

    Each has the number of that hour, the seconds that are then left of it, its cell, and its calendar slot.
    """

    hours: Ints
    seconds_left: Ints
    cells: Ints
    slots: Ints

    @property
    def parts(self) -> Ints:
        """The part of the day in which each incident happened."""
        return part_of_day(self.slots)

    def decayed(self, decay_days: float, hours: int, amounts: Floats | float = 1.0) -> Floats:
        """At the top of each of `hours` hours, the sum of the earlier incidents' `amounts`, decayed by their age."""
        by_hour = np.bincount(self.hours, amounts * np.exp(-self.seconds_left / (decay_days * DAY)), hours)
        return np.asarray(lfilter([0, 1], [1, -np.exp(-HOUR / (decay_days * DAY))], by_hour.astype(np.float64)))


@dataclass(frozen=True, eq=False)
class Bins:
    """The training incidents by hour and cell. Hours are numbered from the start of the period.

    `sources` has, for each type, the incidents that are known before the end. The target's incidents are also listed by
    the hour in which they happened. `counts_by_cell` counts all incidents, and `counts_by_type` those of the
    recorded hours.
    """

    types: tuple[str, ...]
    grid: Grid
    calendar: Calendar
    hourly: HourlyCounts
    sources: list[Sources]
    target_hours: Ints
    target_cells: Ints
    counts_by_cell: Ints
    counts_by_type: Ints

    @cached_property
    def slots(self) -> Ints:
        """The calendar slot of each hour."""
        return self.calendar.slots(self.hourly.starts)


def hourly_counts(training: Training) -> HourlyCounts:
    target_hours, _ = _targets(training)
    counts = np.bincount(target_hours, minlength=len(training.recorded)).astype(np.float64)
    return HourlyCounts(np.arange(training.start, training.end, HOUR), counts, training.recorded)


def bin_incidents(training: Training, calendar: Calendar) -> Bins:
    """The training's bins under `calendar`, which is fitted first because its holidays decide the slots."""
    history = training.history
    target_hours, target_cells = _targets(training)
    in_recorded_hours = training.recorded[(history.time - training.start) // HOUR]
    return Bins(
        types=history.types,
        grid=training.grid,
        calendar=calendar,
        hourly=hourly_counts(training),
        sources=_sources(training, calendar),
        target_hours=target_hours,
        target_cells=target_cells,
        counts_by_cell=np.bincount(training.cells, minlength=len(training.grid)),
        counts_by_type=np.bincount(history.rows["kind"][in_recorded_hours], minlength=len(history.types)),
    )


def _targets(training: Training) -> tuple[Ints, Ints]:
    """The hour and the cell of each target incident of a recorded hour, in order of time."""
    is_target = training.history.rows["kind"] == TARGET
    hours = (training.calendar.scored_at(training.history[is_target]) - training.start) // HOUR
    hours = np.clip(hours, 0, len(training.recorded) - 1)
    order = np.argsort(hours, kind="stable")
    order = order[training.recorded[hours[order]]]
    return hours[order], training.cells[is_target][order]


def _sources(training: Training, calendar: Calendar) -> list[Sources]:
    """For each type, the incidents that are known before the end of the period."""
    history = training.history
    known = calendar.known_at(np.ascontiguousarray(history.time))
    order = np.argsort(known, kind="stable")
    order = order[known[order] < training.end]
    hours, seconds = np.divmod(known[order] - training.start, HOUR)
    cells = training.cells[order]
    slots = calendar.slots(known[order] - calendar.report_delay_s)
    kinds = history.rows["kind"][order]
    of_each_type = (kinds == kind for kind in range(len(history.types)))
    return [Sources(hours[own], HOUR - seconds[own], cells[own], slots[own]) for own in of_each_type]
