"""The clock that incidents drive when history is replayed."""

from dataclasses import dataclass, field

import numpy as np

from nearcast.model.data.arrays import Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from nearcast.streams.state.records import NO_TYPE

# A report that is further ahead of the clock than this is a leap, and may only be a mistyped date.
LEAP_S = 31 * DAY
# How many different times in a row must leap before the clock follows them.
WITNESSES = 3


@dataclass
class EventClock:
    """A clock whose time, `now`, is that of the latest incident.

    It believes a leap of over a month only once three different times in a row leap too, and then moves to the earliest
    of them. Until then those times wait in `doubted`.
    """

    now: int
    doubted: list[int] = field(default_factory=list)

    def see_all(self, reports: Incidents) -> Ints:
        """Show the clock each report in turn, and return its time after each.

        A withdrawal by id alone tells no time, and does not move it.
        """
        by_id_alone = reports.type_indices_in([NO_TYPE]) == 0
        times = np.where(by_id_alone, 0, reports.time)
        reached = np.maximum.accumulate(np.append(self.now, times))
        if len(times) and np.diff(reached).max() <= LEAP_S:
            self.now = int(reached[-1])
            self.doubted = []
            return reached[1:]
        return np.array(list(map(self.see, times.tolist())), np.int64)

    def see(self, time: int) -> int:
        """Show the clock one report's time, and return the clock's time after it."""
        if time > self.now + LEAP_S:
            if time not in self.doubted:
                self.doubted.append(time)
            if len(self.doubted) < WITNESSES:
                return self.now
            time = min(self.doubted)
        if self.doubted:
            self.doubted = []
        if time > self.now:
            self.now = time
        return self.now
