"""The second stage: applies the region log in order, publishes, ticks and checkpoints.

A crash is safe at any point because of this order:

1. A record is applied only at the shard's own position. Faust's offsets are not trusted.
2. Everything that the record publishes is acknowledged by Kafka.
3. Only then may a checkpoint store the state and the position together.
4. The next owner opens the newest checkpoint and reads the log from its position.
5. That repeats the later output with the same keys and values.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from aiokafka import AIOKafkaProducer

from nearcast.streams import records
from nearcast.streams.checkpoints import Checkpoints
from nearcast.streams.cluster import Cluster
from nearcast.streams.config import Clock, Policy
from nearcast.streams.messages import Calibration, Forecast, Hourly, Outlook
from nearcast.streams.model_store import ModelStore
from nearcast.streams.region import Region
from nearcast.streams.shard import Shard

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_CHECKPOINT_GAP_S = 30
_CHECKPOINT_RECORDS = 5000
_STALL_CHECK_S = 2
_TICK_AGAIN_S = 10


@dataclass
class Owned:
    """A shard that this worker owns, and what it owes to Kafka."""

    shard: Shard
    saved_position: int
    saved_at: float = field(default_factory=time.monotonic)
    published_since_save: bool = False
    end: int = 0
    checked_position: int = -1
    ticked: dict[str, tuple[int, float]] = field(default_factory=dict)


def _some_of(outputs: Iterator[Hourly]) -> tuple[list[Hourly], bool]:
    """Messages to send, and whether they are the last. An hour's forecast never waits for its outlooks."""
    taken = []
    for message in outputs:
        taken.append(message)
        if isinstance(message, Calibration):
            return taken, False
    return taken, True


class Processor:
    def __init__(self, cluster: Cluster, policy: Policy, producer: AIOKafkaProducer, cache: Path) -> None:
        self._cluster, self._policy, self._producer = cluster, policy, producer
        self._topics = cluster.connection
        topics = self._topics
        self._topic_of = {Forecast: topics.forecasts, Outlook: topics.outlooks, Calibration: topics.calibration}
        self._checkpoints = Checkpoints(cluster, policy, ModelStore(cluster, cache).fetch)
        # One thread does the arithmetic and the blocking reads, so heartbeats and HTTP are never held up.
        self._thread = ThreadPoolExecutor(1, "nearcast-processor")
        self._lock = asyncio.Lock()
        self._checked_at = 0.0
        self._broken = False
        self.owned: dict[int, Owned] = {}
        self.forecasts_published = 0

    def regions(self) -> list[Region]:
        return [region for owned in self.owned.values() for region in list(owned.shard.regions.values())]

    async def handle(self, partition: int, offset: int, value: bytes | None) -> None:
        """Take a record from Faust, which may repeat or skip some around a rebalance."""
        async with self._lock:
            owned = self.owned.get(partition) or await self._recover(partition)
            if offset > owned.shard.position:
                await self._catch_up(partition, owned, offset)
            if offset == owned.shard.position:
                await self._apply(owned, offset, value)

    async def maintain(self, assigned: set[int]) -> None:
        """Everything that no record prompts. Call it several times a second."""
        async with self._lock:
            for partition in self.owned.keys() - assigned:
                del self.owned[partition]
            for partition in sorted(assigned - self.owned.keys()):
                await self._recover(partition)
            if self.owned and time.monotonic() - self._checked_at > _STALL_CHECK_S:
                await self._fetch_what_faust_missed()
            for partition, owned in self.owned.items():
                if self._policy.clock is Clock.WALL:
                    await self._tick(partition, owned)
                behind = owned.shard.position - owned.saved_position
                worthwhile = owned.published_since_save or behind >= _CHECKPOINT_RECORDS
                if worthwhile and time.monotonic() - owned.saved_at > _CHECKPOINT_GAP_S:
                    await self._save(partition, owned)

    async def close(self) -> None:
        """Checkpoint, so that the next owner has nothing to repeat. Nothing is applied after this."""
        await self._lock.acquire()
        for partition, owned in self.owned.items():
            if owned.shard.position > owned.saved_position:
                await self._save(partition, owned)

    async def _in_thread(self, work: Callable[[], _T]) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def _recover(self, partition: int) -> Owned:
        shard = await self._in_thread(lambda: self._checkpoints.load(partition))
        owned = Owned(shard, shard.position)
        await self._catch_up(partition, owned, None)
        self.owned[partition] = owned
        if shard.regions:
            log.info("Serving %s from offset %d", ", ".join(shard.regions), shard.position)
        return owned

    async def _catch_up(self, partition: int, owned: Owned, end: int | None) -> None:
        shard = owned.shard
        first, last = await self._in_thread(lambda: self._cluster.bounds(self._topics.log, partition))
        if first > shard.position:
            log.error(
                "DATA LOST: offsets %d to %d of %s partition %d expired before they were applied. Forecasts go "
                "on without them. Replay the incidents, and publish the models again.",
                *(shard.position, first - 1, self._topics.log, partition),
            )
            shard.skipped += first - shard.position
            shard.position = first
        pages = self._cluster.pages(self._topics.log, partition, shard.position, last if end is None else end)
        while (page := await self._in_thread(lambda: next(pages, None))) is not None:
            for stored in page:
                await self._apply(owned, stored.offset, stored.value)

    async def _fetch_what_faust_missed(self) -> None:
        """A skipped record shows only when another follows it. This finds one that is the last."""
        partitions = list(self.owned)
        ends = await self._in_thread(lambda: self._cluster.ends(self._topics.log, partitions))
        for partition, owned in self.owned.items():
            if owned.checked_position == owned.shard.position < owned.end:
                await self._catch_up(partition, owned, owned.end)
            owned.end, owned.checked_position = ends[partition], owned.shard.position
        self._checked_at = time.monotonic()

    async def _apply(self, owned: Owned, offset: int, value: bytes | None) -> None:
        if self._broken:
            raise RuntimeError("a record was left half applied")
        self._broken = True
        outputs, sent, finished = owned.shard.apply(offset, value), [], False
        while not finished:
            messages, finished = await self._in_thread(lambda: _some_of(outputs))
            for message in messages:
                topic = self._topic_of[type(message)]
                sent.append(await self._producer.send(topic, message.encode(), message.key))
                self.forecasts_published += topic == self._topics.forecasts
        await asyncio.gather(*sent)
        owned.published_since_save |= bool(sent)
        self._broken = False

    async def _tick(self, partition: int, owned: Owned) -> None:
        now = time.time()
        for name, region in owned.shard.regions.items():
            due = region.next_due
            ticked_for, ticked_at = owned.ticked.get(name, (None, 0.0))
            if due is not None and due <= now and (ticked_for != due or now - ticked_at > _TICK_AGAIN_S):
                value = records.encode(records.Tick(name, int(now)))
                await self._producer.send_and_wait(self._topics.log, value, name.encode(), partition)
                owned.ticked[name] = due, now

    async def _save(self, partition: int, owned: Owned) -> None:
        if self._broken:
            return
        await self._in_thread(lambda: self._checkpoints.save(partition, owned.shard.to_bytes()))
        owned.saved_position, owned.saved_at = owned.shard.position, time.monotonic()
        owned.published_since_save = False
