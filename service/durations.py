"""Durations as users write them."""

import re
from datetime import timedelta

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY, HOUR, MAX_HORIZON_HOURS

HowLong = str | float | timedelta

_MOST_RECURRENCE_DAYS = 3650
_UNITS = {"s": 1, "m": 60, "h": HOUR, "d": DAY, "w": 7 * DAY}


def duration(given: HowLong) -> int:
    """Seconds. A bare number is hours."""
    if isinstance(given, timedelta) and given >= timedelta():
        return round(given.total_seconds())
    text = str(given)
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([smhdw]?)", text.strip().lower())
    if not match:
        raise NearcastError(f"{text!r} is not a duration. Write a number and a unit, such as 90m, 24h or 7d.")
    return round(float(match[1]) * _UNITS[match[2] or "h"])


def is_in_days(given: HowLong) -> bool:
    """Whether a duration is written in days or weeks, such as "7d"."""
    return isinstance(given, str) and given.strip().lower().endswith(("d", "w"))


def recurrence_days(given: HowLong) -> float:
    """How rare a cluster must be. A bare number is refused, because it would be hours and is meant as days."""
    days = duration(given) / DAY
    if not (isinstance(given, timedelta) or str(given).strip()[-1].isalpha()) or not 1 <= days <= _MOST_RECURRENCE_DAYS:
        raise NearcastError(
            f"{str(given)!r} is not a recurrence. Give from 1d to {_MOST_RECURRENCE_DAYS}d, such as 30d."
        )
    return days


def horizon_hours(given: HowLong) -> int:
    hours, rest = divmod(duration(given), HOUR)
    if rest or not 1 <= hours <= MAX_HORIZON_HOURS:
        raise NearcastError(f"{str(given)!r} is not a horizon. Give whole hours from 1h to {MAX_HORIZON_HOURS // 24}d.")
    return hours
