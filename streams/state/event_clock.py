"""The clock that incidents drive when history is replayed."""

from dataclasses import dataclass, field

import numpy as np

from nearcast.model.data.arrays import Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from nearcast.streams.state.records import NO_TYPE

LEAP_S = 31 * DAY
WITNESSES = 3


@dataclass
class EventClock:
    """The latest incident's time. A leap of over a month is believed once three in a row agree."""

    now: int
    doubted: list[int] = field(default_factory=list)

    def see_all(self, reports: Incidents) -> Ints:
        """The clock's time after each report. A withdrawal by id alone tells no time, and does not move it."""
        times = np.where(reports.kinds_in([NO_TYPE]) == 0, 0, reports.time)
        return np.array(list(map(self.see, times.tolist())), np.int64)

    def see(self, time: int) -> int:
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
