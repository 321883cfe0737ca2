"""Points in time as users give them."""

from datetime import date, datetime

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import EARLIEST, LATEST, zone_named

When = str | date | datetime | np.datetime64


def moment(given: When | None, timezone: str) -> int | None:
    """Seconds since 1970. A time without an offset is local, and a date is its midnight."""
    if given is None:
        return None
    zone = zone_named(timezone)
    text = str(given.astype("datetime64[s]") if isinstance(given, np.datetime64) else given)
    try:
        parsed = datetime.fromisoformat(text)
        seconds = int(parsed.replace(tzinfo=parsed.tzinfo or zone).timestamp())
    except ValueError:
        seconds = 0
    if not EARLIEST <= seconds < LATEST:
        raise NearcastError(f"{text!r} is not a date from 1971 to 2199. Write 2016-01-31 or 2016-01-31T22:00.")
    return seconds
