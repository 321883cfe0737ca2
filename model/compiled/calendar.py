"""The calendar: how the rate rises and falls over the hours of the local week."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nearcast.model.data.arrays import Bools, Floats, Ints, uniform_from
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, to_local

SLOTS = 7 * 24
_FIRST_MONDAY = 4 * DAY
_DATES_ONLY_SHARE = 0.9


def daily(first_hour: int = 0, last_hour: int = 24) -> Bools:
    """The slots from one local hour up to another, on every day."""
    hour = np.arange(SLOTS) % 24
    return (hour >= first_hour) & (hour < last_hour)


def part_of_day(slots: Ints) -> Ints:
    """The quarter of the local day in which each slot lies, from 0 for the six hours after midnight."""
    return slots % 24 // 6


def has_dates_only(times: Ints, timezone: str) -> bool:
    """Whether the source gives no time of day, and stamps its incidents at midnight."""
    return bool(np.mean(to_local(times, timezone) % DAY == 0) >= _DATES_ONLY_SHARE)


@dataclass(frozen=True, eq=False)
class Calendar:
    """One factor for each slot: an hour of the week in `timezone`, from Monday 00:00.

    `holidays` are local days since 1970, and take the slots of `holiday_weekday`. They are stored, so
    that a forecast does not depend on the version of a holiday table.
    """

    timezone: str
    factors: Floats
    dates_only: bool = False
    report_delay_s: int = 0
    holidays: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    holiday_weekday: int = 6

    @cached_property
    def _holiday_set(self) -> frozenset[int]:
        return frozenset(self.holidays.tolist())

    def slots(self, times: Ints) -> Ints:
        local = to_local(times, self.timezone)
        slots = (local - _FIRST_MONDAY) // HOUR % SLOTS
        if not len(self.holidays):
            return slots
        return np.where(np.isin(local // DAY, self.holidays), 24 * self.holiday_weekday + slots % 24, slots)

    def slot_of_local(self, local: int) -> int:
        slot = (local - _FIRST_MONDAY) // HOUR % SLOTS
        return 24 * self.holiday_weekday + slot % 24 if local // DAY in self._holiday_set else slot

    def ended_by(self, times: Ints) -> Ints:
        """The latest that each incident can have happened. With a date alone, that is the end of its day."""
        if not self.dates_only:
            return times
        return np.where(to_local(times, self.timezone) % DAY == 0, times + DAY - 1, times)

    def known_at(self, times: Ints) -> Ints:
        """When incidents begin to inform forecasts."""
        return self.ended_by(times) + self.report_delay_s

    def scored_at(self, incidents: Incidents) -> Ints:
        """When incidents are taken to have happened. One with a date alone is spread over its day."""
        waits = self.ended_by(incidents.time) - incidents.time
        return np.asarray(incidents.time + waits * uniform_from(incidents.rows["key"]), np.int64)
