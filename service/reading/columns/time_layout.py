"""Chooses the columns that give an incident's time, and the end of its window."""

import re
from functools import cache

from nearcast.model.data.times import HOUR
from nearcast.service.reading.columns import names
from nearcast.service.reading.columns.names import Moment
from nearcast.service.reading.columns.sample import Sample
from nearcast.service.reading.values.cells import as_numbers
from nearcast.service.reading.values.stamps import is_coarse, month_number, parse_clock, parse_day, plain, split_stamp
from nearcast.service.reading.values.time_columns import number_scale
from nearcast.service.reading.values.when import months_alone

# The moments that can give an incident's time, from the most wanted to the least.
_STARTS = (Moment.OCCURRENCE, Moment.UNSAID, Moment.REPORT)
# What a column holds, from the least useful to the most.
_NO_DATES, _DATES, _DATES_AND_TIMES = range(3)
# The date before a bare time of day: nothing, or the first day of a spreadsheet's or a database's calendar.
_NO_REAL_DAY = re.compile(r"\s*$|.*(1899|1900|1970)")


def _clock_moments(moment: Moment, dateless: list[Moment]) -> list[Moment]:
    """Returns the moments whose clock may go with a date of this moment, from the most wanted to the least.

    A clock that names no moment goes with any start. A date that names none goes with the clock of any moment that is
    `dateless`, which means that it has no date of its own.
    """
    if moment is Moment.END:
        return [moment]
    if moment is Moment.UNSAID:
        return [moment, *dateless]
    return [moment, Moment.UNSAID]


class TimeChooser:
    """Chooses the columns of the start and the end, from the moments that they name and the values they hold."""

    def __init__(self, sample: Sample, abbreviations: dict[str, int]) -> None:
        self._sample = sample
        self._abbreviations = abbreviations
        self._moments = {name: names.moment_of(name) for name in sample.columns}
        self._holds = cache(self._what_it_holds)
        self._is_clock = cache(self._holds_clocks)

    def start(self) -> tuple[str, ...]:
        """Returns the columns of the incident's time. Columns that are over half full are tried first."""
        sample = self._sample
        if found := self._best(_STARTS, 0.5) or self._best(_STARTS, 0):
            sample.refuse_twins(found, "--time-column")
            return found
        named = [name for name in sample.columns if sample.fullness[name] and self._moments[name] in _STARTS]
        coarse = [
            name
            for name in named
            if (names.is_timely(name) or names.part_named(name)) and sample.mostly(name, is_coarse)
        ]
        # A column that is named like a date is taken even if it cannot be read, so that the error can show a row.
        unread = [
            name for name in named if names.names_a_time(name) and name not in coarse and not self._is_clock(name)
        ]
        if unread:
            return (max(unread, key=self._moments.__getitem__),)
        if coarse:
            column = max(coarse, key=lambda name: len(sample.values[name][0]))
            raise months_alone(column, sample.values[column][0])
        remedy = "Name it with --time-column, or a date and a clock with that flag twice."
        raise sample.lacks("the time of the incident", remedy)

    def end(self, start: tuple[str, ...]) -> tuple[str, ...]:
        """Returns the columns of the end of the window, if there are any. A time of report has no window.

        The end may be a clock alone, or be empty in every row of the sample.
        """
        if self._moments[start[0]] is Moment.REPORT:
            return ()
        ends = [name for name, moment in self._moments.items() if moment is Moment.END]
        clocks = [name for name in ends if self._is_clock(name)]
        empty = [name for name in ends if not self._sample.fullness[name] and names.names_a_time(name)]
        # Of empty columns, the sort puts a date before a clock.
        return self._best((Moment.END,), 0) or tuple(clocks[:1] or sorted(empty, key=names.names_a_clock)[:2])

    def report(self, start: tuple[str, ...]) -> tuple[str, ...]:
        """Returns the columns of the time of the report, if there are any apart from the incident's own."""
        found = self._best((Moment.REPORT,), 0.5)
        if not found or found[0] in start or self._moments[start[0]] is Moment.REPORT:
            return ()
        return tuple(name for name in found if name not in start and self._moments[name] is Moment.REPORT)

    def _best(self, moments: tuple[Moment, ...], least_full: float) -> tuple[str, ...]:
        """Returns the columns of the first of these moments that has a date, among those fuller than `least_full`."""
        usable = [name for name, share in self._sample.fullness.items() if share > least_full]
        dates = [name for name in usable if not self._is_clock(name) and self._holds(name)]
        dateless = [moment for moment in moments if moment not in map(self._moments.get, dates)]
        for moment in moments:
            own = [name for name in usable if self._moments[name] is moment]
            parts = self._parts(own)
            clock_moments = _clock_moments(moment, dateless)
            clock_names = [name for kind in clock_moments for name in usable if self._moments[name] is kind]
            clock = self._clock(clock_names, parts)
            if candidates := [name for name in own if name in dates]:
                # A date with times of day ranks first, and then one whose name hints at a time.
                date = max(candidates, key=lambda name: (self._holds(name), names.is_timely(name)))
                return (date,) if self._holds(date) == _DATES_AND_TIMES else (date, *clock)
            # A whole date that names no moment is preferred to one in parts.
            if parts.keys() >= {"year", "month", "day"} and not any(
                self._holds(name) for name in usable if self._moments[name] is Moment.UNSAID
            ):
                return (parts["year"], parts["month"], parts["day"], *clock)
        return ()

    def _clock(self, among: list[str], parts: dict[str, str]) -> tuple[str, ...]:
        """Returns the most precise clock of the first moment that has any. An hour brings its minute and second."""
        if not (clocks := [name for name in among if self._is_clock(name)]):
            return ()
        alike = [name for name in clocks if self._moments[name] is self._moments[clocks[0]]]

        def precision(name: str) -> tuple[bool, int]:
            """A clock with a colon ranks first, and then the one with the most distinct values."""
            return self._sample.mostly(name, lambda value: ":" in value), self._sample.values[name].n_unique()

        clock = max(alike, key=precision)
        if clock == parts.get("hour") and "minute" in parts:
            return tuple(parts[part] for part in ("hour", "minute", "second") if part in parts)
        return (clock,)

    def _parts(self, among: list[str]) -> dict[str, str]:
        """Returns the first column for each part of a time, such as "year", if it holds numbers or month names."""

        def fits(value: str) -> object:
            return re.fullmatch(r"\d{1,4}(\.0)?", value) or month_number(plain(value))

        return {
            part: name
            for name in reversed(among)
            if (part := names.part_named(name)) and self._sample.mostly(name, fits)
        }

    def _what_it_holds(self, name: str) -> int:
        """Returns `_NO_DATES`, `_DATES` or `_DATES_AND_TIMES`."""
        sample = self._sample
        known = self._abbreviations
        values = self._sample.values[name]
        # Many numbers could pass for times, so the name must hint at a time and not at an id.
        if sample.is_numeric(name) and (not names.is_timely(name) or names.id_rank(name)):
            return _NO_DATES
        if not sample.mostly(name, lambda value: parse_day(split_stamp(value)[0], known)):
            scale = number_scale(values)
            if not scale:
                return _NO_DATES
            off_the_hour = (as_numbers(values) * scale % HOUR).any()
            return _DATES_AND_TIMES if off_the_hour else _DATES
        days = [(parse_day(day, known), clock) for day, clock in map(split_stamp, values)]
        clocks = {parse_clock(clock, known) if clock else day.clock for day, clock in days if day}
        # Dates that were stored as instants are all at one hour, or at two across daylight saving.
        varied = len(clocks - {None}) > 2
        timed = any(
            clock and clock.seconds and (clock.offset is None or clock.seconds % HOUR or varied) for clock in clocks
        )
        return _DATES_AND_TIMES if timed else _DATES

    def _holds_clocks(self, name: str) -> bool:
        """Whether the column holds times of day without dates.

        A column that is named like a clock counts even if its digits cannot be read as one, because passing it over
        would put every row at midnight.
        """
        if self._sample.mostly(name, lambda value: ":" in value and _NO_REAL_DAY.match(split_stamp(value)[0])):
            return True
        return (
            names.names_a_clock(name) and self._sample.mostly(name, re.compile(r"\d").search) and not self._holds(name)
        )
