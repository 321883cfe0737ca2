"""Sorts screened incidents into hours and cells, which is all that the default model's estimates look at."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearcast.model.compiled.calendar import Calendar, part_of_day
from nearcast.model.compiled.old_counts import PARTS
from nearcast.model.data.arrays import Bools, Floats, Ints, tally
from nearcast.model.data.filters import sums_before
from nearcast.model.data.grid import Grid
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.fit.default.windows import counts_by_hour
from nearcast.model.fit.report_delays import arrivals_under
from nearcast.model.fit.training_set import Training

TARGET = 0
"""The target's position among the types."""
# A permanent map leaves out the time after an incident. The incident's own report must come within that time.
_LONGEST_DELAY_S = 21 * DAY
_LONGEST_DELAY_SHARE = 1 / 12  # of the period
_LEAST_LEFT_ON_ARRIVAL = 0.2


@dataclass(frozen=True, eq=False)
class HourlyCounts:
    """For each hour of the period: its start, its target incidents, and whether the feed was on.

    `exposure` is the share of the hour's incidents that the records hold, which is zero where the feed was off.
    """

    starts: Ints
    counts: Floats
    recorded: Bools
    exposure: Floats

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def days(self) -> float:
        """How long the feed was on."""
        return float(self.recorded.sum()) / 24


@dataclass(frozen=True, eq=False)
class Sources:
    """The incidents of one type, in the order in which they become known and start to feed the forecast.

    Each has the number of that hour, its age when that hour ends, its cell, and the time and the slot that it
    has in the calendar.
    The old counts of the type lie in `old_cells`, and `old_amounts` has a column for each part of the day.
    """

    hours: Ints
    ages_s: Ints
    cells: Ints
    times: Ints
    slots: Ints
    old_cells: Ints
    old_amounts: Floats

    @cached_property
    def by_part(self) -> Floats:
        """How many sources a permanent map has in each part of the day, with the old counts."""
        return np.asarray(np.bincount(self.parts, minlength=PARTS) + self.old_amounts.sum(0))

    @property
    def parts(self) -> Ints:
        """The part of the day in which each incident happened."""
        return part_of_day(self.slots)

    def come_in_time_for(self, decay_days: float) -> bool:
        """Whether the reports come soon enough to show what follows them within such a decay.

        If they do not, its weight would be huge, and one prompt report would swamp the forecast.
        """
        left = np.exp(-np.maximum(self.ages_s - HOUR, 0) / (decay_days * DAY))
        return bool(left.sum() >= _LEAST_LEFT_ON_ARRIVAL * len(left))

    def decayed(self, decay_days: float, hours: int, amounts: Floats | float = 1.0) -> Floats:
        """At the top of each of `hours` hours, the sum of the earlier incidents' `amounts`, decayed by their age."""
        by_hour = np.bincount(self.hours, amounts * np.exp(-self.ages_s / (decay_days * DAY)), hours)
        return sums_before(by_hour.astype(np.float64), np.exp(-HOUR / (decay_days * DAY)))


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
    counts_by_cell: Floats
    counts_by_type: Ints

    @cached_property
    def slots(self) -> Ints:
        """The calendar slot of each hour."""
        return self.calendar.slots(self.hourly.starts)


def hourly_counts(training: Training) -> HourlyCounts:
    starts = np.arange(training.start, training.end, HOUR)
    exposure = training.recorded * training.reported_shares
    return HourlyCounts(starts, counts_by_hour(training, exposure), training.recorded, exposure)


def bin_incidents(training: Training, calendar: Calendar) -> Bins:
    """The training's bins under `calendar`, which is fitted first because its holidays decide the slots."""
    history = training.history
    target_hours, target_cells = _targets(training)
    old_by_cell = np.zeros(len(training.grid)) if training.old_counts is None else training.old_counts.by_cell()
    in_recorded_hours = training.recorded[(history.time - training.start) // HOUR]
    return Bins(
        types=history.types,
        grid=training.grid,
        calendar=calendar,
        hourly=hourly_counts(training),
        sources=_sources(training, calendar),
        target_hours=target_hours,
        target_cells=target_cells,
        counts_by_cell=np.bincount(training.cells, minlength=len(training.grid)) + old_by_cell,
        counts_by_type=np.bincount(history.rows["type_index"][in_recorded_hours], minlength=len(history.types)),
    )


def _targets(training: Training) -> tuple[Ints, Ints]:
    """The hour and the cell of each target incident of a recorded hour, in order of time."""
    is_target = training.history.rows["type_index"] == TARGET
    hours = (training.calendar.scored_at(training.history[is_target]) - training.start) // HOUR
    hours = np.clip(hours, 0, len(training.recorded) - 1)
    order = np.argsort(hours, kind="stable")
    order = order[training.recorded[hours[order]]]
    return hours[order], training.cells[is_target][order]


def _sources(training: Training, calendar: Calendar) -> list[Sources]:
    """For each type, the incidents that are known before the end of the period."""
    history = training.history
    known = calendar.known_at(np.ascontiguousarray(history.time))
    longest_s = min(_LONGEST_DELAY_S, int(_LONGEST_DELAY_SHARE * (training.end - training.start)))
    arrivals = np.clip(arrivals_under(training.delays, history, calendar, training.start), known, known + longest_s)
    order = np.argsort(arrivals, kind="stable")
    order = order[arrivals[order] < training.end]
    hours = (arrivals[order] - training.start) // HOUR
    ages_s = training.start + (hours + 1) * HOUR - known[order]
    cells = training.cells[order]
    times = known[order] - calendar.report_delay_s
    slots = calendar.slots(times)
    type_indices = history.rows["type_index"][order]
    of_each_type = (type_indices == type_index for type_index in range(len(history.types)))
    return [
        Sources(hours[own], ages_s[own], cells[own], times[own], slots[own], *old)
        for own, old in zip(of_each_type, _old_sources(training), strict=True)
    ]


def _old_sources(training: Training) -> Iterator[tuple[Ints, Floats]]:
    """For each type, the cells that have old counts, and their counts by part of the day."""
    nothing = np.zeros(0, np.int64)
    old = training.old_counts
    type_indices, cells, parts, amounts = (nothing, nothing, nothing, np.zeros(0)) if old is None else old.columns()
    for type_index in range(len(training.history.types)):
        own = type_indices == type_index
        distinct, position = np.unique(cells[own], return_inverse=True)
        yield distinct, tally(position * PARTS + parts[own], amounts[own], len(distinct) * PARTS).reshape(-1, PARTS)
