"""Read-only copies of regions that other workers own.

State is a function of the region log, so a copy that opens the newest checkpoint and reads on from it holds
what the owner holds. Workers therefore never call each other, and a region can be read while it has no owner.
"""

import asyncio
import logging
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path

from nearcast.streams.broker.background import Background
from nearcast.streams.broker.connection import Connection
from nearcast.streams.config import Policy
from nearcast.streams.state.marks import mark_of
from nearcast.streams.state.region import Region
from nearcast.streams.state.shard import Shard
from nearcast.streams.store.checkpoints import Checkpoints
from nearcast.streams.store.expiry import expired_publications
from nearcast.streams.store.model_cache import ModelCache
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.proof import fault_of_log

log = logging.getLogger(__name__)

MAX_COPIES = 16
_IDLE_S = 300
_FRESH_S = 0.5


@dataclass
class _Copy:
    shard: Shard
    read_at: float = 0.0


class Replicas:
    """The copies of regions that this worker keeps for HTTP readers.

    It has a thread and a connection of its own, so readers never hold up the processor.
    """

    def __init__(self, connection: Connection, policy: Policy, cache: Path) -> None:
        self._log = connection.log
        self._policy = policy
        self._background = Background("replicas", connection)
        self._cluster = self._background.cluster
        self._cache = ModelCache(cache)
        self._store = ModelStore(self._cluster, self._cache)
        self._copies: dict[str, _Copy] = {}
        self._listed_at = 0.0
        self.models: dict[str, dict[str, str]] = {}
        """For each region and target, the model that was published last, as of the last `refresh`."""

    async def refresh(self) -> None:
        """Bring `models` up to date with the listing."""
        await self._background.run(self._list)

    async def region(self, name: str) -> Region | None:
        """Return a copy of the region that is up to date with the log, or None if no model is published for it."""
        return await self._background.run(self._follow, name)

    async def run(self) -> None:
        """Lets go of the copies that nobody reads, and of their models."""
        try:
            while True:
                await asyncio.sleep(_IDLE_S / 5)
                await self._background.run(self._tidy)
        finally:
            self._background.close()

    def _list(self) -> None:
        if time.monotonic() - self._listed_at > _FRESH_S:
            models: dict[str, dict[str, str]] = {}
            for release in self._store.live():
                models.setdefault(release.region, {})[release.target] = release.model
            self.models = models
            self._listed_at = time.monotonic()

    def _follow(self, name: str) -> Region | None:
        if name not in self.models:
            self._list()
            if name not in self.models:
                return None
        partition = self._cluster.partition_of(name)
        # It is out of the table meanwhile, so that a failure leaves no half-applied copy behind.
        copy = self._copies.pop(name, None)
        if copy is None or time.monotonic() - copy.read_at > _FRESH_S:
            if copy is None or not self._can_read_on(partition, copy.shard):
                copy = _Copy(self._open(partition, name))
            self._read_on(partition, name, copy.shard)
            copy.read_at = time.monotonic()
        self._copies[name] = copy
        self._evict()
        return copy.shard.regions.get(name)

    def _can_read_on(self, partition: int, shard: Shard) -> bool:
        if self._cluster.beginnings(self._log, [partition])[partition] > shard.position:
            return False
        return fault_of_log(self._cluster, partition, shard.log_id, shard.position, shard.last) is None

    def _open(self, partition: int, name: str) -> Shard:
        log.info("Opening a read-only copy of %s", name)
        shard = Checkpoints(self._cluster, self._policy, self._store.fetch).load(partition, only=name)
        if (first := self._cluster.beginnings(self._log, [partition])[partition]) > shard.position:
            for record in expired_publications(self._cluster, self._store.release_index, partition, shard, name):
                deque(shard.take(record), maxlen=0)
            shard.position = first
        return shard

    def _read_on(self, partition: int, name: str, shard: Shard) -> None:
        for stored in self._cluster.read(self._log, partition, shard.position):
            if stored.key == name.encode():
                deque(shard.apply(stored.offset, stored.value), maxlen=0)
            else:
                shard.position = stored.offset + 1
                shard.last = mark_of(stored.offset, stored.value)
        for region in shard.regions.values():
            for target in region.targets.values():
                target.finish_deferred()

    def _evict(self) -> None:
        """Drop the copies that are idle, and all but the `MAX_COPIES` that were asked for last."""
        latest = list(self._copies.items())[-MAX_COPIES:]
        self._copies = {name: copy for name, copy in latest if time.monotonic() - copy.read_at < _IDLE_S}

    def _tidy(self) -> None:
        self._evict()
        self._cache.keep_only(release for copy in self._copies.values() for release in copy.shard.releases)
