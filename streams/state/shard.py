"""The regions of one log partition, and the position in it that their state reflects."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

from nearcast.model import archive
from nearcast.model.definition import Model
from nearcast.model.errors import DamagedError
from nearcast.streams.config import Policy
from nearcast.streams.limits import MAX_WAITING_INCIDENTS, MAX_WAITING_REGIONS
from nearcast.streams.messages import Hourly
from nearcast.streams.state import records
from nearcast.streams.state.records import Batch, Overlay, Release, Tick
from nearcast.streams.state.region import Region

log = logging.getLogger(__name__)

CHECKPOINT_VERSION = 1


@dataclass(frozen=True)
class Refusal:
    """The batch at this offset of the log was past a limit."""

    offset: int
    reason: str


class Shard:
    """`position` is the offset of the next record to apply. `skipped` counts records that could not be."""

    def __init__(self, policy: Policy, fetch: Callable[[Release], Model]) -> None:
        self._policy, self._fetch = policy, fetch
        self.position = 0
        self.skipped = 0
        self.regions: dict[str, Region] = {}

    def apply(self, offset: int, value: bytes | None) -> Iterator[Hourly | Refusal]:
        try:
            record = records.decode(value)
        except DamagedError as error:
            log.error("Skipping the region log's record at offset %d: %s", offset, error)
            self.skipped += 1
        else:
            if isinstance(record, Batch) and (reason := self._past_limit(record)):
                yield Refusal(offset, reason)
            elif isinstance(record, Batch):
                yield from self._region(record.region).add(record)
            elif isinstance(record, Tick):
                yield from self._region(record.region).tick(record.time)
            elif isinstance(record, Overlay):
                self._region(record.region).overlay(record)
            else:
                yield from self._region(record.region).release(record)
        self.position = offset + 1

    def to_bytes(self) -> bytes:
        regions = [region.snapshot() for region in self.regions.values()]
        tree = {"position": self.position, "skipped": self.skipped, "regions": regions}
        return archive.pack("checkpoint", CHECKPOINT_VERSION, tree)

    @classmethod
    def from_bytes(
        cls, data: bytes, policy: Policy, fetch: Callable[[Release], Model], only: str | None = None
    ) -> Self:
        """With `only`, the other regions are left out."""
        tree = archive.unpack("checkpoint", CHECKPOINT_VERSION, data)
        shard = cls(policy, fetch)
        with archive.expecting("a checkpoint"):
            shard.position, shard.skipped = int(tree["position"]), int(tree["skipped"])
            for snapshot in tree["regions"]:
                if only in (None, str(snapshot["name"])):
                    shard._region(str(snapshot["name"])).restore(snapshot)
        return shard

    def _region(self, name: str) -> Region:
        if name not in self.regions:
            self.regions[name] = Region(name, self._policy, self._fetch)
        return self.regions[name]

    def _past_limit(self, batch: Batch) -> str | None:
        """Without a model nothing is ever forgotten, so what waits for one is bounded."""
        known = self.regions.get(batch.region)
        if known is not None and known.has_model:
            return None
        waiting = [region for region in self.regions.values() if not region.has_model]
        if known is None and len(waiting) >= MAX_WAITING_REGIONS:
            limit = f"{MAX_WAITING_REGIONS} regions"
        elif sum(len(region.ledger) for region in waiting) + len(batch.incidents) > MAX_WAITING_INCIDENTS:
            limit = f"{MAX_WAITING_INCIDENTS:,} incidents"
        else:
            return None
        return (
            f"region: {batch.region!r} has no model, and the limit of {limit} waiting for one is reached; "
            f"{len(batch.incidents)} incident(s) were not applied. Publish a model, then send them again"
        )
