"""Checkpoints in Kafka. Partition p of the topic holds those of partition p of the log."""

import logging
from collections.abc import Callable, Iterator

from nearcast.model.definition import Model
from nearcast.model.errors import DamagedError, NearcastError
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.config import Policy
from nearcast.streams.state.records import Release
from nearcast.streams.state.shard import Shard
from nearcast.streams.store import chunks

log = logging.getLogger(__name__)

# Compaction keeps the last value of each key. Writing to the slots in turn leaves whole checkpoints
# behind while a new one is half written.
_SLOTS = 3
_STEP = 8


class Checkpoints:
    def __init__(self, cluster: Cluster, policy: Policy, fetch: Callable[[Release], Model]) -> None:
        self._cluster, self._policy, self._fetch = cluster, policy, fetch
        self._topic = cluster.connection.checkpoints
        self._slot: dict[int, int] = {}

    def save(self, partition: int, data: bytes) -> None:
        slot = (self._slot.get(partition, 0) + 1) % _SLOTS
        keyed = [(f"{slot}/{i}".encode(), chunk) for i, chunk in enumerate(chunks.split(data))]
        self._cluster.write(self._topic, keyed, partition)
        self._slot[partition] = slot

    def load(self, partition: int, only: str | None = None) -> Shard:
        """The newest checkpoint that opens, or an empty shard. The log supplies the rest either way."""
        for key, data in self._newest_first(partition):
            try:
                shard = Shard.from_bytes(data, self._policy, self._fetch, only)
            except DamagedError as error:
                log.error("Passing over a checkpoint of partition %d: %s", partition, error)
                continue
            if shard.position > self._cluster.bounds(self._cluster.connection.log, partition)[1]:
                raise NearcastError(
                    f"The checkpoint of partition {partition} is ahead of {self._cluster.connection.log}, so the "
                    f"log was deleted or lost writes. Delete {self._topic} to rebuild from what the log holds."
                )
            self._slot[partition] = int(key[:1]) if key and key[:1].isdigit() else 0
            return shard
        return Shard(self._policy, self._fetch)

    def _newest_first(self, partition: int) -> Iterator[tuple[bytes | None, bytes]]:
        """Reads backwards, so that the work does not depend on how many old checkpoints remain."""
        first, end = self._cluster.bounds(self._topic, partition)
        assembler, step = chunks.Assembler(), _STEP
        while end > first:
            start = max(first, end - step)
            found = list(self._cluster.read(self._topic, partition, start, end))
            for stored in reversed(found):
                if (data := assembler.add(stored.value)) is not None:
                    yield stored.key, data
            end, step = start, _STEP if found else 2 * step
