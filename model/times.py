"""Times are whole seconds since 1970 in UTC. This module converts them to and from everything else."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from numpy.typing import ArrayLike

from nearcast.model.arrays import Ints
from nearcast.model.errors import NearcastError

HOUR = 3600
DAY = 24 * HOUR
MAX_HORIZON_HOURS = 31 * 24
# Small numbers taken for seconds land in 1970, so that year is refused too.
EARLIEST = int(datetime(1971, 1, 1, tzinfo=UTC).timestamp())
LATEST = int(datetime(2200, 1, 1, tzinfo=UTC).timestamp())
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = sorted(available_timezones())
        near = [z for z in known if name and name.lower() in z.lower()] or get_close_matches(name, known)
        example = near[0] if near else "America/Chicago"
        raise NearcastError(f"Unknown time zone {name!r}. Give an IANA name, such as {example}.") from None


def to_seconds(times: ArrayLike) -> Ints:
    """Seconds from datetime64 values of any unit, rounded down."""
    values = np.asarray(times)
    if values.size == 0:
        return np.zeros(values.shape, np.int64)
    if values.dtype.kind != "M":
        raise NearcastError(
            f"Times must be numpy datetime64 in UTC, not {values.dtype}. "
            "Convert them with np.asarray(times, 'datetime64[s]')."
        )
    seconds = values.astype("datetime64[s]").astype(np.int64)
    if seconds.min() < EARLIEST or seconds.max() >= LATEST:
        raise NearcastError("A time is NaT or outside the years 1971 to 2199. Drop it, or check the unit.")
    return seconds


def rfc3339(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _offsets(seconds: Ints, offset_at: Callable[[int], timedelta | None]) -> Ints:
    """Ask the zone twice for each day, and for each time only on the days when the clocks change."""

    def ask(values: Ints) -> Ints:
        return np.array([(offset_at(v) or timedelta()).total_seconds() for v in values.tolist()], np.int64)

    days, day_of = np.unique(seconds // DAY, return_inverse=True)
    first, last = ask(days * DAY), ask(days * DAY + DAY - 1)
    offsets = first[day_of]
    changing = (first != last)[day_of]
    offsets[changing] = ask(seconds[changing])
    return offsets


def to_local(seconds: Ints, timezone: str) -> Ints:
    """What the zone's clocks showed, as seconds since its 1970."""
    zone = zone_named(timezone)
    return seconds + _offsets(seconds, lambda s: datetime.fromtimestamp(s, zone).utcoffset())


def from_local(local: Ints, timezone: str) -> Ints:
    """The inverse of `to_local`. A repeated or skipped time takes the offset from before the change."""
    zone = zone_named(timezone)
    return local - _offsets(local, lambda s: (_EPOCH + timedelta(seconds=s)).replace(tzinfo=zone).utcoffset())


def local_at(seconds: int, timezone: str) -> int:
    """`to_local` for one time."""
    offset = datetime.fromtimestamp(seconds, zone_named(timezone)).utcoffset() or timedelta()
    return seconds + int(offset.total_seconds())


def floor_hour(seconds: int, timezone: str) -> int:
    """The top of the local hour, which in India or Nepal is not the top of an hour in UTC."""
    return seconds - local_at(seconds, timezone) % HOUR
