"""Decides what time the ticks may carry."""

import logging
import time

from nearcast.streams.broker.cluster import Cluster

log = logging.getLogger(__name__)

_WAIT_FOR_INTAKE_S = 60


class WallClock:
    """A time has *passed* once intake has put everything that arrived before it into the log.

    A tick sent sooner could overtake reports, and the hour would be published without them.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._passed = 0
        self._awaited: tuple[int, dict[int, int]] | None = None
        self._progress: tuple[int, float] = 0, 0.0

    def passed(self, due: int) -> int:
        """The latest time that has passed. It asks Kafka only while that is short of `due`."""
        now = int(time.time())
        if self._passed >= due or now < due:
            return self._passed
        progress = self._cluster.intake_progress()
        done = sum(done for done, _ in progress.values())
        if self._awaited is None or done != self._progress[0] or time.time() - now > _WAIT_FOR_INTAKE_S / 4:
            self._progress = done, time.monotonic()
        if self._awaited is None:
            self._awaited = now, {partition: end for partition, (_, end) in progress.items()}
        sampled_at, ends = self._awaited
        if any(progress[partition][0] < end for partition, end in ends.items()):
            if time.monotonic() - self._progress[1] < _WAIT_FOR_INTAKE_S:
                return self._passed
            log.warning(
                "Intake has not moved for %d s. Publishing without the reports that it holds.", _WAIT_FOR_INTAKE_S
            )
        self._passed, self._awaited = sampled_at, None
        return self._passed
