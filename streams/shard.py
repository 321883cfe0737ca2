"""The regions of one log partition, and the position in it that their state reflects."""

import logging
from collections.abc import Callable, Iterator
from typing import Self

from nearcast.model import archive
from nearcast.model.definition import Model
from nearcast.model.errors import DamagedError
from nearcast.streams import records
from nearcast.streams.config import Policy
from nearcast.streams.messages import Hourly
from nearcast.streams.records import Batch, Release, Tick
from nearcast.streams.region import Region

log = logging.getLogger(__name__)

CHECKPOINT_VERSION = 1


class Shard:
    """`position` is the offset of the next record to apply. `skipped` counts records that could not be."""

    def __init__(self, policy: Policy, fetch: Callable[[Release], Model]) -> None:
        self._policy, self._fetch = policy, fetch
        self.position = 0
        self.skipped = 0
        self.regions: dict[str, Region] = {}

    def apply(self, offset: int, value: bytes | None) -> Iterator[Hourly]:
        try:
            record = records.decode(value)
            model = self._fetch(record) if isinstance(record, Release) else None
        except DamagedError as error:
            log.error("Skipping the region log's record at offset %d: %s", offset, error)
            self.skipped += 1
        else:
            if record.region not in self.regions:
                self.regions[record.region] = Region(record.region, self._policy)
            region = self.regions[record.region]
            if isinstance(record, Batch):
                yield from region.add(record.incidents)
            elif isinstance(record, Tick):
                yield from region.tick(record.time)
            elif model is not None:
                yield from region.activate(record, model)
        self.position = offset + 1

    def to_bytes(self) -> bytes:
        regions = [region.snapshot() for region in self.regions.values()]
        tree = {"position": self.position, "skipped": self.skipped, "regions": regions}
        return archive.pack("checkpoint", CHECKPOINT_VERSION, tree)

    @classmethod
    def from_bytes(cls, data: bytes, policy: Policy, fetch: Callable[[Release], Model]) -> Self:
        tree = archive.unpack("checkpoint", CHECKPOINT_VERSION, data)
        shard = cls(policy, fetch)
        shard.position, shard.skipped = tree["position"], tree["skipped"]
        for snapshot in tree["regions"]:
            region = shard.regions[snapshot["name"]] = Region(snapshot["name"], policy)
            region.restore(snapshot, fetch)
        return shard
