"""The calendar: how the rate rises and falls over the hours of the local week."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nearcast.model.compiled.special_days import SpecialDays
from nearcast.model.data.arrays import Bools, Floats, Ints, uniform_from
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, to_local

SLOTS = 7 * 24
_FIRST_MONDAY = 4 * DAY  # 1970 began on a Thursday
_SUNDAY = 6
_HOURS_IN_PART = 6
_DATES_ONLY_SHARE = 0.9  # a source with this share of its incidents at midnight is taken to give no times


def daily(first_hour: int = 0, last_hour: int = 24) -> Bools:
    """A mask of the slots from one local hour up to another, on every day of the week."""
    hour = np.arange(SLOTS) % 24
    return (hour >= first_hour) & (hour < last_hour)


def part_of_day(slots: Ints) -> Ints:
    """The quarter of the local day in which each slot lies, from 0 for the six hours after midnight."""
    return slots % 24 // _HOURS_IN_PART


def has_dates_only(times: Ints, timezone: str) -> bool:
    """Whether the source gives no time of day, and stamps its incidents at midnight."""
    return bool(np.mean(to_local(times, timezone) % DAY == 0) >= _DATES_ONLY_SHARE)


@dataclass(frozen=True, eq=False)
class DefaultTimes:
    """The times of day that a source writes when it knows only the date, as `clocks` in seconds after midnight.

    `genuine` is the share of each one's incidents that did happen about then. The others are spread over the hours of
    the day by `hour_shares`.
    """

    clocks: Ints
    genuine: Floats
    hour_shares: Floats

    def spread(self, clocks: Ints, uniform: Floats) -> Ints:
        """A second of the day for each of some default clocks, given a number from 0 to 1 for each."""
        genuine = self.genuine[np.searchsorted(self.clocks, clocks)]
        running = np.concatenate([[0], np.cumsum(self.hour_shares)]) / self.hour_shares.sum()
        drawn = np.interp((uniform - genuine) / (1 - genuine), running, np.arange(25) * HOUR)
        return np.where(uniform < genuine, clocks, np.minimum(drawn, DAY - 1)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A model's weekly cycle, and the rules for when its incidents become known.

    A *slot* is an hour of the week in `timezone`, counted from Monday 00:00. `factors` has a multiplier for each.

    `holidays` are local days since 1970, and take the slots of `holiday_weekday`. They are stored, so
    that a forecast does not depend on the version of a holiday table. Each of the `special_days` has a factor of its
    own besides. A model of an earlier release has none.
    """

    timezone: str
    factors: Floats
    dates_only: bool = False
    report_delay_s: int = 0
    holidays: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    holiday_weekday: int = _SUNDAY
    default_times: DefaultTimes | None = None
    special_days: SpecialDays | None = None

    @cached_property
    def _holiday_set(self) -> frozenset[int]:
        return frozenset(self.holidays.tolist())

    @cached_property
    def _sorted_holidays(self) -> Ints:
        return np.sort(self.holidays)

    def slots(self, times: Ints) -> Ints:
        """The slot of each time in UTC."""
        local = to_local(times, self.timezone)
        slots = (local - _FIRST_MONDAY) // HOUR % SLOTS
        if not len(self.holidays):
            return slots
        days = local // DAY
        holidays = self._sorted_holidays
        on_holiday = holidays[np.searchsorted(holidays[:-1], days)] == days
        return np.where(on_holiday, 24 * self.holiday_weekday + slots % 24, slots)

    def slot_of_local(self, local: int) -> int:
        """The slot of one time that is already local."""
        slot = (local - _FIRST_MONDAY) // HOUR % SLOTS
        return 24 * self.holiday_weekday + slot % 24 if local // DAY in self._holiday_set else slot

    def day_factors(self, times: Ints) -> Floats:
        """The factor of the local day of each time in UTC. It is one unless the day is special."""
        if self.special_days is None:
            return np.ones(len(times))
        return self.special_days.factors_on(to_local(times, self.timezone) // DAY)

    def factors_at(self, times: Ints) -> Floats:
        """The calendar's whole multiplier at each time in UTC: that of its slot, times that of its day."""
        return np.asarray(self.factors[self.slots(times)] * self.day_factors(times))

    def factor_of_local(self, local: int) -> float:
        """`factors_at` for one time that is already local."""
        of_slot = float(self.factors[self.slot_of_local(local)])
        return (
            of_slot
            if self.special_days is None
            else of_slot * self.special_days.factors_on(np.array([local // DAY]))[0]
        )

    def against_ordinary(self, days: Ints) -> Floats:
        """For each local day, its whole count as a multiple of that of an ordinary day of the same weekday."""
        by_weekday = self.factors.reshape(7, 24).mean(1)
        weekdays = (days - _FIRST_MONDAY // DAY) % 7
        taken_as = np.where(np.isin(days, self.holidays), self.holiday_weekday, weekdays)
        own = 1 if self.special_days is None else self.special_days.factors_on(days)
        return np.asarray(own * by_weekday[taken_as] / by_weekday[weekdays])

    def without_special_days(self) -> "Calendar":
        """The calendar of an ordinary week."""
        return replace(self, holidays=np.zeros(0, np.int64), special_days=None)

    def ended_by(self, times: Ints) -> Ints:
        """The latest that each incident can have happened. With a date alone, that is the end of its day."""
        if not self.dates_only and self.default_times is None:
            return times
        clocks = to_local(times, self.timezone) % DAY
        dated = clocks == 0 if self.default_times is None else np.isin(clocks, self.default_times.clocks)
        return np.where(dated, times - clocks + DAY - 1, times)

    def known_at(self, times: Ints) -> Ints:
        """The time at which each incident begins to inform forecasts, which is after the report delay."""
        return self.ended_by(times) + self.report_delay_s

    def scored_at(self, incidents: Incidents) -> Ints:
        """The time at which each incident is taken to have happened.

        One with a date alone gets a moment of its day that looks random, but follows from its key.
        """
        if (defaults := self.default_times) is not None:
            times = incidents.time.copy()
            clocks = to_local(times, self.timezone) % DAY
            dated = np.isin(clocks, defaults.clocks)
            times[dated] += defaults.spread(clocks[dated], uniform_from(incidents.rows["key"][dated])) - clocks[dated]
            return times
        waits = self.ended_by(incidents.time) - incidents.time
        return np.asarray(incidents.time + waits * uniform_from(incidents.rows["key"]), np.int64)
