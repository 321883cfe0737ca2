"""Notices when the log may have lost records under a running worker."""

import time
from collections.abc import Mapping

from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.state.shard import Shard
from nearcast.streams.store.proof import BrokenLogError, fault_of_log

# No broker restarts, and no leader changes, in less than this.
_CHECK_EVERY_S = 0.5
_DOUBT_S = 30


class LogGuard:
    """Checks that the shards still follow from the log.

    A partition can lose its tail only at a change of leader. After one, each shard must prove itself again.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._generation: object = None
        self._checked_at = float("-inf")
        self._changed_at = float("-inf")

    @property
    def due(self) -> bool:
        return time.monotonic() - self._checked_at > _CHECK_EVERY_S

    @property
    def doubts_buffers(self) -> bool:
        """Whether a record that was fetched some time ago may be one that the log has since lost."""
        return time.monotonic() - self._changed_at < _DOUBT_S

    def check(self, shards: Mapping[int, Shard]) -> bool:
        """Whether the log is unchanged. Raises `BrokenLogError` if a shard no longer follows from it."""
        name = self._cluster.connection.log
        generation = self._cluster.topic(name).generation
        unchanged = self._generation in (None, generation)
        if not unchanged:
            for partition, shard in shards.items():
                if fault := fault_of_log(self._cluster, partition, shard.log_id, shard.position, shard.last):
                    raise BrokenLogError(name, partition, fault)
            self._changed_at = time.monotonic()
        self._generation = generation
        self._checked_at = time.monotonic()
        return unchanged
