"""The periods of a demand forecast: hours, blocks of hours or local days."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import DAY, HOUR, from_local, local_at

MAX_DAYS = 28


@dataclass(frozen=True)
class TimeSpan:
    """A length of time. If it is `in_days`, it follows the local clock, so one of its days may have 23 or 25 hours."""

    hours: int
    in_days: bool = False

    def after(self, start: int, timezone: str) -> int:
        if not self.in_days:
            return start + self.hours * HOUR
        return int(from_local(np.array([local_at(start, timezone) + self.hours * HOUR]), timezone)[0])

    def __str__(self) -> str:
        count, unit = (self.hours // 24, "day") if self.in_days else (self.hours, "hour")
        return unit if count == 1 else f"{count} {unit}s"


AN_HOUR = TimeSpan(1)
A_DAY = TimeSpan(24, in_days=True)


def period_edges(start: int, end: int, step: TimeSpan, timezone: str, keeps_times: bool = False) -> Ints:
    """When each period begins, and then `end`. The periods cover just the time from `start` to `end`.

    A step in days runs from one local midnight to another, so the first and the last may be cut short. Blocks of hours
    run from `start`. With `keeps_times`, they keep their times of day when the clocks change, as shifts do.
    """
    offsets = np.arange(0, end - start + 2 * DAY, step.hours * HOUR)
    local = local_at(start, timezone)
    if step.in_days:
        edges = from_local(local - local % DAY + offsets, timezone)
    elif keeps_times and step.hours > 1:
        edges = from_local(local + offsets, timezone)
    else:
        edges = start + offsets
    return np.unique([start, *edges[(edges > start) & (edges < end)], end])


def sums_between(hourly: Floats, start: int, edges: Ints) -> Floats:
    """The sum of the rows of `hourly`, which are the hours from `start`, between each edge and the next.

    An edge inside an hour shares that hour out evenly.
    """
    whole, part = np.divmod(edges - start, HOUR)
    padded = np.concatenate([hourly, np.zeros_like(hourly[:1])])
    before_edge = (part / HOUR * padded[whole].T).T
    sums = np.add.reduceat(padded, whole)[:-1]
    sums[whole[1:] == whole[:-1]] = 0
    return np.asarray(sums + before_edge[1:] - before_edge[:-1])
