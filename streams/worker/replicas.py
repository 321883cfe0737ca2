"""Read-only copies of regions that other workers own.

State is a function of the region log, so a copy that opens the newest checkpoint and reads on from it holds
what the owner holds. Workers therefore never call each other, and a region can be read while it has no owner.
"""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.config import Connection, Policy
from nearcast.streams.state.region import Region
from nearcast.streams.state.shard import Shard
from nearcast.streams.store.checkpoints import Checkpoints
from nearcast.streams.store.model_store import ModelStore

log = logging.getLogger(__name__)

MAX_COPIES = 16
_IDLE_S = 300
_FRESH_S = 0.5


@dataclass
class _Copy:
    shard: Shard
    read_at: float = 0.0


class Replicas:
    """It has a thread and a connection of its own, so readers never hold up the processor."""

    def __init__(self, connection: Connection, policy: Policy, cache: Path) -> None:
        self._connection, self._policy, self._cache = connection, policy, cache
        self._thread = ThreadPoolExecutor(1, "nearcast-replicas")
        self._copies: dict[str, _Copy] = {}
        self._listed_to, self._listed_at = 0, 0.0
        self.models: dict[str, dict[str, str]] = {}
        """For each region and target, the model that was published last, as of the last `refresh`."""

    async def refresh(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._list))

    async def region(self, name: str) -> Region | None:
        """Up to date with the log, or None if no model was ever published for it."""
        return await asyncio.wrap_future(self._thread.submit(self._follow, name))

    async def run(self) -> None:
        """Lets go of the copies that nobody reads."""
        try:
            while True:
                await asyncio.sleep(_IDLE_S / 5)
                await asyncio.wrap_future(self._thread.submit(self._evict))
        finally:
            self._thread.submit(self._close)

    @cached_property
    def _cluster(self) -> Cluster:
        return Cluster(self._connection)

    def _list(self) -> None:
        if time.monotonic() - self._listed_at > _FRESH_S:
            models = dict(self.models)
            for offset, release in ModelStore(self._cluster).releases_from(self._listed_to):
                models[release.region] = models.get(release.region, {}) | {release.target: release.model}
                self.models, self._listed_to = models, offset + 1
            self._listed_at = time.monotonic()

    def _follow(self, name: str) -> Region | None:
        if name not in self.models:
            self._list()
            if name not in self.models:
                return None
        cluster, partition = self._cluster, self._cluster.partition_of(name)
        # It is out of the table meanwhile, so that a failure leaves no half-applied copy behind.
        copy = self._copies.pop(name, None)
        if copy is None:
            log.info("Opening a read-only copy of %s", name)
            checkpoints = Checkpoints(cluster, self._policy, ModelStore(cluster, self._cache).fetch)
            copy = _Copy(checkpoints.load(partition, only=name))
        if time.monotonic() - copy.read_at > _FRESH_S:
            for stored in cluster.read(self._connection.log, partition, copy.shard.position):
                if stored.key == name.encode():
                    for _ in copy.shard.apply(stored.offset, stored.value):
                        pass
                copy.shard.position = stored.offset + 1
            copy.read_at = time.monotonic()
        self._copies[name] = copy
        self._evict()
        return copy.shard.regions.get(name)

    def _evict(self) -> None:
        latest = list(self._copies.items())[-MAX_COPIES:]
        self._copies = {name: copy for name, copy in latest if time.monotonic() - copy.read_at < _IDLE_S}

    def _close(self) -> None:
        if "_cluster" in self.__dict__:
            self._cluster.__exit__()
