"""The regions of one log partition, and the position in it that their state reflects."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, assert_never

from nearcast.model.compiled import archive
from nearcast.model.data.errors import DamagedError
from nearcast.streams.config import Policy
from nearcast.streams.limits import MAX_WAITING_INCIDENTS, MAX_WAITING_REGIONS
from nearcast.streams.state import record_format
from nearcast.streams.state.checkpoint_format import CHECKPOINT, LAST_RECORD
from nearcast.streams.state.marks import Mark, mark_of, stored_offset
from nearcast.streams.state.outputs import Output
from nearcast.streams.state.records import (
    Arrival,
    Batch,
    Delivered,
    Erase,
    ListSetup,
    Overlay,
    Record,
    Release,
    Retire,
    Tick,
)
from nearcast.streams.state.region import Fetch, Region

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Refusal:
    """A notice that the batch at this offset of the log was not applied, because it was past a limit."""

    offset: int
    reason: str


class Shard:
    """The state of all the regions in one partition of the log. A checkpoint stores one shard."""

    def __init__(self, policy: Policy, fetch: Fetch) -> None:
        self._policy = policy
        self._fetch = fetch
        self.position = 0
        """The offset of the next record to apply."""
        self.log_id: str | None = None
        """Kafka's id of the log that the state follows."""
        self.last: Mark | None = None
        """The last record applied. With `log_id`, it proves that a log is still the one that the state follows."""
        self.skipped = 0
        """How many records were damaged, or had expired."""
        self.erased_to = 0
        """The offset after the last `Erase` record."""
        self.regions: dict[str, Region] = {}

    def apply(self, offset: int, value: bytes | None) -> Iterator[Output | Refusal]:
        """Apply the log's next record, and give what it publishes."""
        try:
            record = record_format.decode(value)
        except DamagedError as error:
            log.error("Skipping the region log's record at offset %d: %s", offset, error)
            self.skipped += 1
        else:
            if not (isinstance(record, Batch) and (reason := self._past_limit(record))):
                for output in self.take(record):
                    yield replace(output, as_released=record_format.earlier_release_of(value))
            elif record.arrival is not Arrival.COPY:
                yield Refusal(offset, reason)
            if isinstance(record, Erase):
                self.erased_to = offset + 1
        self.last = mark_of(offset, value)
        self.position = offset + 1

    def take(self, record: Record) -> Iterator[Output]:
        """Apply a record without moving the position, as for one that the log has lost."""
        match record:
            case Batch():
                yield from self._region(record.region).add(record)
            case Release():
                yield from self._region(record.region).release(record)
            case Overlay():
                self._region(record.region).overlay(record)
            case ListSetup():
                yield from self._region(record.region).set_up_lists(record)
            case Erase():
                self._region(record.region).erase(record)
            case Tick():
                if record.region in self.regions:
                    yield from self.regions[record.region].tick(record)
            case Delivered():
                if record.region in self.regions:
                    self.regions[record.region].note_delivery(record)
            case Retire():
                if record.target is None:
                    self.regions.pop(record.region, None)
                elif record.region in self.regions:
                    self.regions[record.region].retire(record.target)
            case _:
                assert_never(record)

    @property
    def releases(self) -> list[Release]:
        """The releases whose models the state needs."""
        return [release for region in self.regions.values() for release in region.releases]

    def to_bytes(self) -> bytes:
        """Return the state and its position as a checkpoint."""
        tree = {
            "position": self.position,
            "log_id": self.log_id,
            "last": LAST_RECORD.write(self.last),
            "skipped": self.skipped,
            "erased_to": self.erased_to,
            "regions": [region.snapshot() for region in self.regions.values()],
        }
        return CHECKPOINT.pack(tree)

    @classmethod
    def from_bytes(cls, data: bytes, policy: Policy, fetch: Fetch, only: str | None = None) -> Self:
        """Open a checkpoint. With `only`, every region but that one is left out."""
        tree = CHECKPOINT.unpack(data)
        shard = cls(policy, fetch)
        with archive.expecting("a checkpoint"):
            shard.position = stored_offset(tree["position"])
            shard.log_id = None if tree["log_id"] is None else str(tree["log_id"])
            shard.last = LAST_RECORD.read(tree["last"])
            shard.skipped = int(tree["skipped"])
            shard.erased_to = stored_offset(tree["erased_to"])
            for snapshot in tree["regions"]:
                if only in (None, str(snapshot["name"])):
                    shard._region(str(snapshot["name"])).restore(snapshot)
        return shard

    def _region(self, name: str) -> Region:
        """Return the region of this name, which is made if it is new."""
        if name not in self.regions:
            self.regions[name] = Region(name, self._policy, self._fetch)
        return self.regions[name]

    def _past_limit(self, batch: Batch) -> str | None:
        """Return the reason to refuse a batch, or None if there is room for it.

        A region without a model never forgets an incident, so what waits for a model has to be bounded.
        """
        known = self.regions.get(batch.region)
        if known is not None and known.has_model:
            return None
        waiting = [region for region in self.regions.values() if not region.has_model]
        if known is None and len(waiting) >= MAX_WAITING_REGIONS:
            limit = f"{MAX_WAITING_REGIONS} regions"
        elif sum(len(region.ledger) for region in waiting) + len(batch) > MAX_WAITING_INCIDENTS:
            limit = f"{MAX_WAITING_INCIDENTS:,} incidents"
        else:
            return None
        return (
            f"region: {batch.region!r} has no model, and the limit of {limit} waiting for one is reached; "
            f"{len(batch)} incident(s) were not applied. Publish a model, then send them again"
        )
