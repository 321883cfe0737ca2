"""The incidents and hours that a fit learns from, checked and put in order."""

from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from nearcast.model.compiled.calendar import SLOTS, Calendar, has_dates_only
from nearcast.model.compiled.soundness import MAX_REPORT_DELAY_S
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.grid import Grid
from nearcast.model.data.incidents import Incidents, normal_type
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import DAY, HOUR, floor_hour, rfc3339

MIN_TARGETS = 50
MIN_DAYS = 14
MIN_OF_TYPE = 20
MAX_TYPES = 32
_SILENT_DAYS = 7
_SILENT_GAPS = 30


@dataclass(frozen=True, eq=False)
class Sources:
    """Incidents of one type by the hour in which they become known."""

    hours: Ints
    seconds_left: Ints
    cells: Ints
    slots: Ints

    @property
    def parts(self) -> Ints:
        """Their quarters of the local day."""
        return self.slots % 24 // 6

    def decayed(self, decay_days: float, hours: int, amounts: Floats | float = 1.0) -> Floats:
        """At the top of each hour, the decayed sum of those before it."""
        by_hour = np.bincount(self.hours, amounts * np.exp(-self.seconds_left / (decay_days * DAY)), hours)
        return np.asarray(lfilter([0, 1], [1, -np.exp(-HOUR / (decay_days * DAY))], by_hour.astype(np.float64)))


@dataclass(frozen=True, eq=False)
class Training:
    """`history` is sorted by time, and its first type is the target. Hours count from `start`."""

    history: Incidents
    grid: Grid
    calendar: Calendar
    start: int
    end: int
    cells: Ints
    recorded: Bools
    screen: Screen = field(default_factory=Screen)

    @property
    def hour_starts(self) -> Ints:
        return np.arange(self.start, self.end, HOUR)

    @property
    def days(self) -> float:
        return float(self.recorded.sum()) / 24

    @property
    def target_counts(self) -> Floats:
        return np.bincount(self.targets()[0], minlength=len(self.recorded)).astype(np.float64)

    @cached_property
    def sources(self) -> list[Sources]:
        """For each type, the incidents that are known before the end."""
        known = self.calendar.known_at(np.ascontiguousarray(self.history.time))
        order = np.argsort(known, kind="stable")
        order = order[known[order] < self.end]
        hours, seconds = np.divmod(known[order] - self.start, HOUR)
        columns = hours, HOUR - seconds, self.cells[order], self.calendar.slots(self.history.time[order])
        kinds = self.history.rows["kind"][order]
        return [Sources(*(column[kinds == kind] for column in columns)) for kind in range(len(self.history.types))]

    def targets(self) -> tuple[Ints, Ints]:
        """The hour and cell of each target incident, in order of time."""
        target = self.history.rows["kind"] == 0
        hours = (self.calendar.scored_at(self.history[target]) - self.start) // HOUR
        order = np.argsort(hours, kind="stable")
        return np.minimum(hours[order], len(self.recorded) - 1), self.cells[target][order]


def prepare(
    incidents: Incidents,
    grid: Grid,
    timezone: str,
    target: str,
    start: int | None,
    end: int | None,
    report_delay_s: int = 0,
    screen: Screen | None = None,
) -> Training:
    """Keep what lies in the grid and the period. A missing `start` or `end` comes from the incidents."""
    if report_delay_s > MAX_REPORT_DELAY_S:
        raise NearcastError(f"The report delay is over {MAX_REPORT_DELAY_S // DAY} days. Give a shorter one.")
    target, screen = normal_type(target), screen or Screen()
    require_type(screen.grouped(incidents), target)
    if target in screen.excluded_types:
        raise NearcastError(f"The target {target!r} is also excluded. Choose another, or stop excluding it.")
    incidents = screen(incidents)
    if target not in incidents.type_counts():
        raise TooLittleDataError(
            f"Every incident of type {target!r} was discovered by patrols, so a forecast would show where they "
            "went. Choose a type that the public reports, or see --include-discovered in docs/responsible-use.md."
        )
    inside = incidents[grid.cell_of(incidents.lon, incidents.lat) >= 0]
    if not len(inside):
        raise TooLittleDataError(
            f"None of the {len(incidents):,} incidents lies inside the boundary. Check that it is the right "
            "region, and that longitude and latitude are not swapped."
        )
    dates_only = has_dates_only(inside.time, timezone)
    calendar = Calendar(timezone, np.ones(SLOTS), dates_only, report_delay_s)
    first, last = int(inside.time.min()), int(calendar.ended_by(inside.time).max())
    end = floor_hour(last + HOUR if end is None else end, timezone)
    if start is not None and start >= end:
        raise NearcastError(f"The start, {rfc3339(start)}, is not before the end, {rfc3339(end)}.")
    start = end - (end - (first - HOUR + 1 if start is None else start)) // HOUR * HOUR
    used = inside.between(start, end)
    counts = used.type_counts()
    if counts.get(target, 0) < MIN_TARGETS:
        raise TooLittleDataError(
            f"Only {counts.get(target, 0)} incidents of type {target!r} lie in the region and period, and a "
            f"fit needs {MIN_TARGETS}. The incidents run from {rfc3339(first)} to {rfc3339(last)}. "
            "Widen the period, or choose a commoner target."
        )
    others = [name for name, count in counts.items() if name != target and count >= MIN_OF_TYPE]
    history = used.with_types([target, *others[: MAX_TYPES - 1]]).by_time()
    recorded = recorded_hours(history.time, start, end)
    days = min(recorded.sum() / 24, (np.ptp(history.time) + DAY) / DAY)
    if days < MIN_DAYS:
        raise TooLittleDataError(
            f"The incidents cover {days:.1f} days, and a fit needs {MIN_DAYS}. Give a longer period."
        )
    return Training(history, grid, calendar, start, end, grid.cell_of(history.lon, history.lat), recorded, screen)


def recorded_hours(times: Ints, start: int, end: int) -> Bools:
    """False through any silence too long for chance: the feed was off, and those hours teach nothing."""
    edges = np.concatenate([[-1], np.unique((times - start) // HOUR), [(end - start) // HOUR]])
    gaps = np.diff(edges)
    limit = max(_SILENT_DAYS * 24, _SILENT_GAPS * float(np.quantile(gaps, 0.7)))
    recorded = np.ones(edges[-1], bool)
    for i in np.flatnonzero(gaps > limit):
        # The rest of the last incident's day is kept, for incidents that have a date alone.
        recorded[edges[i] + 24 if i else 0 : edges[i + 1]] = False
    return recorded


def require_type(incidents: Incidents, target: str) -> None:
    counts = incidents.type_counts()
    if target not in counts:
        names = list(dict.fromkeys([*get_close_matches(target, list(counts)), *counts]))
        listed = ", ".join(f"{name} ({counts[name]:,})" for name in names[:15]) + ", …" * (len(names) > 15)
        raise TooLittleDataError(
            f"No incidents of type {target!r}; the data has {listed or 'none at all'}. Choose one of these."
        )
