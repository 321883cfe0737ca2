"""The clock that incidents drive when history is replayed."""

from dataclasses import dataclass, field

from nearcast.model.times import DAY

LEAP_S = 31 * DAY
WITNESSES = 3


@dataclass
class EventClock:
    """The latest incident's time. A leap of over a month is believed once three in a row agree."""

    now: int
    doubted: list[int] = field(default_factory=list)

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
