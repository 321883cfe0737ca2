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

from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.config import Clock, Policy
from nearcast.streams.messages import Calibration, Forecast, Hourly, Outlook, Rejected
from nearcast.streams.state import records
from nearcast.streams.state.region import Region
from nearcast.streams.state.shard import Refusal, Shard
from nearcast.streams.store.checkpoints import Checkpoints
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.worker.wall_clock import WallClock

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_CHECKPOINT_AT_LEAST_S = 3600
_QUIET_S = 2
_PROMPT_S = 10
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


def _some_of(outputs: Iterator[Hourly | Refusal]) -> tuple[list[Hourly | Refusal], bool]:
    """Messages to send, and whether they are the last. An hour's forecast never waits for its outlooks."""
    taken = []
    for message in outputs:
        taken.append(message)
        if isinstance(message, Calibration):
            return taken, False
    return taken, True


class Processor:
    def __init__(
        self, cluster: Cluster, policy: Policy, producer: AIOKafkaProducer, cache: Path, checkpoint_s: float
    ) -> None:
        self._cluster, self._policy, self._producer = cluster, policy, producer
        self._topics = cluster.connection
        topics = self._topics
        self._topic_of = {
            Forecast: topics.forecasts,
            Outlook: topics.outlooks,
            Calibration: topics.calibration,
            Rejected: topics.rejected,
        }
        self._checkpoints = Checkpoints(cluster, policy, ModelStore(cluster, cache).fetch)
        # One thread does the arithmetic and the blocking reads, so heartbeats and HTTP are never held up.
        self._thread = ThreadPoolExecutor(1, "nearcast-processor")
        self._lock = asyncio.Lock()
        self._wall_clock, self._checkpoint_s = WallClock(cluster), checkpoint_s
        self._checked_at = self._published_at = 0.0
        self._broken = False
        self.owned: dict[int, Owned] = {}
        self.forecasts_published = self.intake_lag = 0

    def regions(self) -> list[Region]:
        return [region for owned in self.owned.values() for region in list(owned.shard.regions.values())]

    def region(self, name: str) -> Region | None:
        """None unless this worker owns it, and has recovered it."""
        owned = self.owned.get(self._cluster.partition_of(name))
        return owned.shard.regions.get(name) if owned else None

    async def handle(self, partition: int, offset: int, value: bytes | None) -> None:
        """Take a record from Faust, which may repeat or skip some around a rebalance."""
        async with self._lock:
            owned = self.owned.get(partition) or await self._recover(partition)
            if offset > owned.shard.position:
                await self._catch_up(partition, owned, offset)
            if offset == owned.shard.position:
                await self._apply(partition, owned, offset, value)

    async def maintain(self, assigned: set[int]) -> None:
        """Everything that no record prompts. Call it several times a second: it does a little each time."""
        async with self._lock:
            for partition in self.owned.keys() - assigned:
                del self.owned[partition]
            if missing := assigned - self.owned.keys():
                await self._recover(min(missing))
            if time.monotonic() - self._checked_at > _STALL_CHECK_S:
                await self._fetch_what_faust_missed()
            if self._policy.clock is Clock.WALL:
                await self._tick()
            for partition, owned in self.owned.items():
                if self._checkpoint_due(owned):
                    await self._save(partition, owned)
                    break

    async def broker_answers_promptly(self) -> bool:
        """Waits out an outage, and says whether there was none."""
        began = time.monotonic()
        await self._in_thread(lambda: self._cluster.ends(self._topics.log, [0]))
        return time.monotonic() - began < _PROMPT_S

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
                await self._apply(partition, owned, stored.offset, stored.value)

    async def _fetch_what_faust_missed(self) -> None:
        """A skipped record shows only when another follows it. This finds one that is the last."""
        partitions = list(self.owned)
        ends = await self._in_thread(lambda: self._cluster.ends(self._topics.log, partitions) if partitions else {})
        for partition, owned in self.owned.items():
            if owned.checked_position == owned.shard.position < owned.end:
                await self._catch_up(partition, owned, owned.end)
            owned.end, owned.checked_position = ends[partition], owned.shard.position
        progress = await self._in_thread(self._cluster.intake_progress)
        self.intake_lag = sum(max(end - done, 0) for done, end in progress.values())
        self._checked_at = time.monotonic()

    async def _apply(self, partition: int, owned: Owned, offset: int, value: bytes | None) -> None:
        if self._broken:
            raise RuntimeError("a record was left half applied")
        self._broken = True
        outputs, sent, finished = owned.shard.apply(offset, value), [], False
        while not finished:
            messages, finished = await self._in_thread(lambda: _some_of(outputs))
            for output in messages:
                message = self._rejected(partition, output) if isinstance(output, Refusal) else output
                topic = self._topic_of[type(message)]
                sent.append(await self._producer.send(topic, message.encode(), message.key))
                self.forecasts_published += topic == self._topics.forecasts
        await asyncio.gather(*sent)
        if sent:
            owned.published_since_save, self._published_at = True, time.monotonic()
        self._broken = False

    def _rejected(self, partition: int, refusal: Refusal) -> Rejected:
        log.error("Refused a batch. %s", refusal.reason)
        return Rejected(
            reason=refusal.reason, topic=self._topics.log, partition=partition, offset=refusal.offset, message=""
        )

    async def _tick(self) -> None:
        now, waiting = time.time(), []
        for partition, owned in self.owned.items():
            for name, region in owned.shard.regions.items():
                due, (ticked_for, ticked_at) = region.next_due, owned.ticked.get(name, (None, 0.0))
                if due is not None and due <= now and (ticked_for != due or now - ticked_at > _TICK_AGAIN_S):
                    waiting.append((due, partition, name))
        if not waiting:
            return
        passed, sent = await self._in_thread(lambda: self._wall_clock.passed(max(waiting)[0])), []
        for due, partition, name in waiting:
            if due <= passed:
                value = records.encode(records.Tick(name, passed))
                sent.append(await self._producer.send(self._topics.log, value, name.encode(), partition))
                self.owned[partition].ticked[name] = due, now
        await asyncio.gather(*sent)

    def _checkpoint_due(self, owned: Owned) -> bool:
        """It waits for a lull, so that it does not hold up other regions at the top of the hour."""
        behind, age = owned.shard.position - owned.saved_position, time.monotonic() - owned.saved_at
        worthwhile = owned.published_since_save or behind >= _CHECKPOINT_RECORDS or age > _CHECKPOINT_AT_LEAST_S
        lull = time.monotonic() - self._published_at > _QUIET_S
        overdue = age > 2 * self._checkpoint_s and self._policy.clock is Clock.EVENT
        return behind > 0 and worthwhile and age > self._checkpoint_s and (lull or overdue)

    async def _save(self, partition: int, owned: Owned) -> None:
        if self._broken:
            return
        log.info("Checkpointing partition %d at offset %d", partition, owned.shard.position)
        await self._in_thread(lambda: self._checkpoints.save(partition, owned.shard.to_bytes()))
        owned.saved_position, owned.saved_at = owned.shard.position, time.monotonic()
        owned.published_since_save = False
