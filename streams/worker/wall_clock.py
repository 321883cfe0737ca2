"""Decides what time the ticks may carry."""

import logging
import time
from dataclasses import dataclass

from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.store.progress import Place, Progress, intake_progress

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Passed:
    """A time that a tick may carry. It is `incomplete` if some messages from before `time` are not in the log."""

    time: int
    incomplete: bool = False


@dataclass
class _Wait:
    """A wait for intake to reach `ends`, the offsets at which the input's partitions ended at `sampled_at`.

    An end of None stands for an offline partition.
    """

    sampled_at: int
    ends: dict[Place, int | None]
    done: dict[Place, int]
    moved_at: float


class WallClock:
    """Finds the latest time that has passed, for the ticks to carry.

    A time has *passed* once intake has put everything that arrived before it into the log.

    A tick sent sooner could overtake reports, and the hour would be published without them. The wait ends anyway
    once the partitions that it waits for have not moved for `wait_s`. An outage of Kafka does not count towards that.
    """

    def __init__(self, cluster: Cluster, wait_s: float) -> None:
        self._cluster = cluster
        self._wait_s = wait_s
        self._passed = Passed(0)
        self._wait: _Wait | None = None

    def passed(self, due: int) -> Passed:
        """The latest time that has passed. It asks Kafka only while that is short of `due`."""
        now = int(time.time())
        if self._passed.time >= due or now < due:
            return self._passed
        progress = intake_progress(self._cluster)
        wait = self._wait = self._wait or _Wait(now, dict.fromkeys(progress), {}, time.monotonic())
        awaited = _awaited(wait, progress)
        if awaited and time.monotonic() - max(wait.moved_at, self._cluster.contact.troubled_at) < self._wait_s:
            return self._passed
        for place in awaited:
            log.warning("Publishing without some reports. %s", holdup(place, progress.get(place), self._wait_s))
        self._passed = Passed(wait.sampled_at, incomplete=bool(awaited))
        self._wait = None
        return self._passed


def _awaited(wait: _Wait, progress: dict[Place, Progress]) -> list[Place]:
    """Brings the wait up to date, and gives the partitions that it still waits for."""
    awaited = []
    for place, end in wait.ends.items():
        current = progress.get(place, Progress(online=False))
        if current.online:
            # A partition that lost its tail will not reach its earlier end.
            end = wait.ends[place] = current.end if end is None else min(end, current.end)
            if current.done != wait.done.get(place, current.done) and wait.done[place] < end:
                wait.moved_at = time.monotonic()
            wait.done[place] = current.done
        if end is None or wait.done[place] < end:
            awaited.append(place)
    return awaited


def holdup(place: Place, progress: Progress | None, wait_s: float) -> str:
    """Why intake does not pass on what a partition holds."""
    name = f"{place[0]} partition {place[1]}"
    if progress is None or not progress.online:
        return f"{name} is offline, or its topic is gone."
    if progress.done >= progress.readable:
        return (
            f"A transaction has been open for over {wait_s:.0f} s at offset {progress.readable} of {name}, and holds "
            f"back {progress.lag} offset(s). Have its producer commit or abort it."
        )
    return f"Intake has not moved for {wait_s:.0f} s on {name}, where {progress.lag} offset(s) wait."
