"""Applies the log of a local store in one thread, as a Kafka worker's processor does for many partitions.

Nothing is sent anywhere: the page and the routes read the state. After a kill, the records since the last checkpoint
are applied again, and give the same state.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping

from nearcast.streams.config import Clock, Pace, Policy
from nearcast.streams.state import record_format
from nearcast.streams.state.outputs import Output
from nearcast.streams.state.records import Delivered, Tick
from nearcast.streams.state.region import Region
from nearcast.streams.state.shard import Refusal, Shard
from nearcast.streams.store.checkpoints import Checkpoints
from nearcast.streams.store.database import StoreError
from nearcast.streams.store.expiry import expired_publications
from nearcast.streams.store.local import LocalStore
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.region_log import append

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.1
_TRY_AGAIN_S = 5
# A checkpoint takes megabytes, and a few hours are quickly made again. So time alone prompts one only this often.
_HOURS_BETWEEN_CHECKPOINTS = 6


class LocalWorker:
    """`run` works in the thread that calls it, and other threads may use the rest. The store is that thread's alone."""

    def __init__(self, store: LocalStore, policy: Policy, pace: Pace) -> None:
        self.policy = policy
        self._store = store
        self._checkpoint_s = pace.checkpoint_s
        self._models = ModelStore(store)
        self._checkpoints = Checkpoints(store, policy, self._models.fetch)
        self._shard = Shard(policy, self._models.fetch)
        self.recovered = threading.Event()
        self._failed = False
        self._trouble: str | None = None
        self._published = 0
        self._end = 0
        self._saved_position = 0
        self._published_when_saved = 0
        self._tried_saving_at = time.monotonic()
        self._deliveries: deque[Delivered] = deque()  # they wait for the store's own thread
        self._ticks: list[int] = []
        """The offsets of the ticks since the last checkpoint, and of the last one before it."""

    @property
    def healthy(self) -> bool:
        return not self._failed

    @property
    def reasons(self) -> list[str]:
        if self._failed:
            return ["It has failed, and is stopping. Its log says why."]
        return ["It is reading its store."] * (not self.recovered.is_set()) + ([self._trouble] if self._trouble else [])

    @property
    def trouble(self) -> str | None:
        """Why the store cannot be written, while that lasts. Forecasts go on meanwhile."""
        return self._trouble

    @property
    def has_recovered(self) -> bool:
        return self.recovered.is_set()

    async def note(self, delivery: Delivered) -> None:
        self._deliveries.append(delivery)

    def regions(self) -> list[Region]:
        return list(self._shard.regions.values())

    async def other_regions(self) -> Mapping[str, Mapping[str, str]]:
        return {}

    async def region(self, name: str) -> Region | None:
        return self._shard.regions.get(name)

    def counts(self) -> Mapping[str, int]:
        return {
            "forecasts_published": self._published,
            "log_lag_records": max(self._end - self._shard.position, 0),
            "log_skipped_records": self._shard.skipped,
        }

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set, and then checkpoint."""
        try:
            self.step(stop)
            while not stop.wait(_LOOK_EVERY_S):
                self.step(stop)
            self._write_deliveries()
            if self._shard.position > self._saved_position:
                self._save()
        except BaseException:
            self._failed = True
            raise

    def step(self, stop: threading.Event) -> None:
        """Apply what is new in the log, and tick or checkpoint if that is due. The first step opens the checkpoint."""
        if not self.recovered.is_set():
            self._shard = self._checkpoints.load(0)
            self._saved_position = self._shard.position
        self._write_deliveries()
        self._catch_up(stop)
        if self.policy.clock is Clock.WALL and not stop.is_set():
            self._tick(stop)
        self.recovered.set()
        if self._checkpoint_due():
            self._save()

    def _write_deliveries(self) -> None:
        try:
            while self._deliveries:
                append(self._store, [self._deliveries[0]])
                self._deliveries.popleft()
        except StoreError as error:
            self._note(error)

    def _catch_up(self, stop: threading.Event) -> None:
        shard = self._shard
        name = self._store.connection.log
        first, self._end = self._store.bounds(name, 0)
        if first > shard.position:
            log.error(
                "There is no checkpoint from after offset %d, where the log begins. Building the state anew.", first
            )
            for record in expired_publications(self._store, self._models.release_index, 0, shard):
                self._finish(shard.take(record))
            shard.skipped += first - shard.position
            shard.position = first
        if self._end > shard.position:
            for stored in self._store.read(name, 0, shard.position, self._end):
                self._finish(shard.apply(stored.offset, stored.value))
                if record_format.is_tick(stored.value):
                    self._ticks.append(stored.offset)
                if stop.is_set():
                    return

    def _tick(self, stop: threading.Event) -> None:
        now = int(time.time())
        ticks = [Tick(region.name, now) for region in self.regions() if (region.next_due or now + 1) <= now]
        if not ticks:
            return
        try:
            append(self._store, ticks)
        except StoreError as error:
            self._note(error)
            # Any later tick shows that this time has passed too, so the hour need not wait for the disk.
            for tick in ticks:
                self._finish(self._shard.take(tick))
        self._catch_up(stop)

    def _finish(self, outputs: Iterable[Output | Refusal]) -> None:
        """Do a record's work. The page has each forecast before its deferred products are worked out."""
        for output in outputs:
            if isinstance(output, Refusal):
                log.error("Refused a batch. %s", output.reason)
                continue
            self._published += bool(output.ready)
            for deferred in output.deferred.values():
                deferred.result()

    def _checkpoint_due(self) -> bool:
        waited_s = time.monotonic() - self._tried_saving_at
        if self._trouble is not None:
            return waited_s > _TRY_AGAIN_S
        if self._checkpoints.owes_purge(0, self._shard):
            return True
        new_ticks = sum(offset >= self._saved_position for offset in self._ticks)
        has_news = self._shard.position - self._saved_position > new_ticks
        hours = self._published - self._published_when_saved
        return waited_s > self._checkpoint_s and (has_news or hours >= _HOURS_BETWEEN_CHECKPOINTS)

    def _save(self) -> None:
        shard = self._shard
        self._tried_saving_at = time.monotonic()
        log.info("Checkpointing at offset %d", shard.position)
        try:
            self._checkpoints.save(0, shard)
            # The last tick stands for all those before it.
            self._store.thin_log(self._ticks[:-1], shard.position)
        except StoreError as error:
            self._note(error)
            return
        self._trouble = None
        self._ticks = self._ticks[-1:]
        self._saved_position = shard.position
        self._published_when_saved = self._published

    def _note(self, error: StoreError) -> None:
        if self._trouble is None:
            log.error("Forecasts go on, but their state cannot be saved. %s", error)
        self._trouble = str(error)
