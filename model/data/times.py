"""Times are whole seconds since 1970 in UTC. This module converts them to and from everything else."""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from numpy.typing import ArrayLike

from nearcast.model.data.arrays import Bools, Ints
from nearcast.model.data.errors import NearcastError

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


@cache
def zone_home(name: str) -> tuple[str, float, float] | None:
    """The country of a zone, and the longitude and latitude of the city that names it. UTC has none."""
    table = (files("tzdata.zoneinfo") / "zone.tab").read_text(encoding="utf-8")
    match = re.search(rf"^(\w\w)\t([+-]\d\d)(\d\d)\d*([+-]\d{{3}})(\d\d)\d*\t{re.escape(name)}(\t|$)", table, re.M)
    if match is None:
        return None
    lat, lon = (float(match[n]) + math.copysign(int(match[n + 1]) / 60, float(match[n])) for n in (2, 4))
    return match[1], lon, lat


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


def _by_day(seconds: Ints, offset_at: Callable[[int], timedelta | None]) -> tuple[Ints, Bools]:
    """For each time, the offset as its day begins, and whether the next day begins with another."""
    days = seconds // DAY
    # Once there are many times, asking about every day between them is quicker than sorting them.
    if len(days) > 10_000 and (last := days.max()) - (first := days.min()) < len(days) / 10:
        edges = _asked(np.arange(first, last + 2) * DAY, offset_at)
        days -= first
        return edges[days], (edges[:-1] != edges[1:])[days]
    days, day_of = np.unique(days, return_inverse=True)
    opening = _asked(days * DAY, offset_at)
    closing = _asked(days * DAY + DAY, offset_at)
    return opening[day_of], (opening != closing)[day_of]


def _asked(seconds: Ints, offset_at: Callable[[int], timedelta | None]) -> Ints:
    return np.array([(offset_at(value) or timedelta()).total_seconds() for value in seconds.tolist()], np.int64)


def _offsets(seconds: Ints, offset_at: Callable[[int], timedelta | None]) -> Ints:
    """Ask the zone twice for each day, and for each time only on the days when the clocks change."""
    offsets, changing = _by_day(seconds, offset_at)
    offsets[changing] = _asked(seconds[changing], offset_at)
    return offsets


def _local_offset(timezone: str) -> Callable[[int], timedelta | None]:
    zone = zone_named(timezone)
    return lambda local: (_EPOCH + timedelta(seconds=local)).replace(tzinfo=zone).utcoffset()


def to_local(seconds: Ints, timezone: str) -> Ints:
    """What the zone's clocks showed, as seconds since its 1970."""
    zone = zone_named(timezone)
    return seconds + _offsets(seconds, lambda s: datetime.fromtimestamp(s, zone).utcoffset())


def from_local(local: Ints, timezone: str) -> Ints:
    """The inverse of `to_local`. A repeated or skipped time takes the offset from before the change."""
    return local - _offsets(local, _local_offset(timezone))


def repeated_or_skipped(local: Ints, timezone: str) -> Bools:
    """The local times that daylight saving makes happen twice, or not at all."""
    zone = zone_named(timezone)
    odd = np.zeros(len(local), bool)
    near = np.flatnonzero(_by_day(local, _local_offset(timezone))[1])
    moments = [(_EPOCH + timedelta(seconds=value)).replace(tzinfo=zone) for value in local[near].tolist()]
    odd[near] = [moment.utcoffset() != moment.replace(fold=1).utcoffset() for moment in moments]
    return odd


def local_at(seconds: int, timezone: str) -> int:
    """`to_local` for one time."""
    offset = datetime.fromtimestamp(seconds, zone_named(timezone)).utcoffset() or timedelta()
    return seconds + int(offset.total_seconds())


def floor_hour(seconds: int, timezone: str) -> int:
    """The top of the local hour, which in India or Nepal is not the top of an hour in UTC."""
    return seconds - local_at(seconds, timezone) % HOUR
