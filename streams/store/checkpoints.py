"""Checkpoints in a store. Partition p of the topic holds those of partition p of the log.

Compaction keeps the last value of each key, so checkpoints are written to a few *slots* in turn.
A small *summary* follows each checkpoint, so that commands can learn what it needs without opening it.
"""

import logging
import re
from collections.abc import Iterator

from pydantic import BaseModel, ValidationError

from nearcast.model.compiled import archive
from nearcast.model.data.errors import DamagedError
from nearcast.streams.broker.errors import RefusedError
from nearcast.streams.broker.log_store import Keyed, LogStore
from nearcast.streams.config import Policy
from nearcast.streams.state.checkpoint_format import CHECKPOINT
from nearcast.streams.state.marks import Mark, Offset
from nearcast.streams.state.region import Fetch
from nearcast.streams.state.shard import Shard
from nearcast.streams.store import chunks
from nearcast.streams.store.proof import BrokenLogError, fault_of_log

log = logging.getLogger(__name__)

_SUMMARY = "summary"
_SLOT_KEY = re.compile(rb"(\d)/\d+")


class Summary(BaseModel):
    """The summary of a partition's newest checkpoint.

    `models` has, for each slot, the digests of the models that its checkpoint needs.
    No stored checkpoint holds an incident that the log erased before the offset `purged_to`.
    """

    log_id: str | None = None
    log_partitions: int | None = None
    position: Offset = 0
    last: Mark | None = None
    models: dict[int, list[str]] = {}
    purged_to: Offset = 0

    @property
    def needed_models(self) -> set[str]:
        return {digest for digests in self.models.values() for digest in digests}


def summary_of(log_store: LogStore, partition: int) -> Summary:
    """Return the summary of a partition's newest checkpoint, or an empty one if there is none.

    Version 1 wrote no summary, and a crash may come before one. It is then made from the checkpoint.
    """
    for key, data in _newest_first(log_store, partition):
        try:
            return Summary.model_validate_json(data) if _is_summary(key) else _summary_in(data, _slot_of(key))
        except (DamagedError, ValidationError):
            continue
    return Summary()


def fault_of(log_store: LogStore, partition: int, summary: Summary) -> str | None:
    """What has happened to the log since the checkpoint, or None if the checkpoint follows from it."""
    return fault_of_log(log_store, partition, summary.log_id, summary.position, summary.last)


def require_proof(log_store: LogStore, partition: int) -> None:
    """Raise unless the partition's newest checkpoint follows from the log as it is now."""
    name = log_store.connection.log
    summary = summary_of(log_store, partition)
    if summary.log_partitions not in (None, log_store.log_partitions):
        raise RefusedError(
            f"{name} has {log_store.log_partitions} partitions and had {summary.log_partitions}, which would part "
            f"regions from their state. Make it again with {summary.log_partitions} and run `nearcast recover`, or "
            "use a new topic prefix."
        )
    if fault := fault_of(log_store, partition, summary):
        raise BrokenLogError(name, partition, fault)


class Checkpoints:
    """Loads shards from the checkpoints topic, and saves them to it."""

    def __init__(self, log_store: LogStore, policy: Policy, fetch: Fetch) -> None:
        self._log_store = log_store
        self._policy = policy
        self._fetch = fetch
        self._topic = log_store.connection.checkpoints
        self._slots: dict[int, int] = {}
        self._summaries: dict[int, Summary] = {}

    def load(self, partition: int, only: str | None = None) -> Shard:
        """Return the newest checkpoint that opens, or an empty shard. The log supplies the rest either way.

        Raises `BrokenLogError` if the checkpoint does not follow from the log.
        """
        shard = self.load_unproven(partition, only)
        if fault := fault_of_log(self._log_store, partition, shard.log_id, shard.position, shard.last):
            raise BrokenLogError(self._log_store.connection.log, partition, fault)
        shard.log_id = self._log_store.topic(self._log_store.connection.log).id
        return shard

    def load_unproven(self, partition: int, only: str | None = None) -> Shard:
        """Like `load`, without the check that the checkpoint follows from the log."""
        self._summaries.pop(partition, None)
        for key, data in _newest_first(self._log_store, partition):
            try:
                if _is_summary(key):
                    self._summaries.setdefault(partition, Summary.model_validate_json(data))
                    continue
                shard = Shard.from_bytes(data, self._policy, self._fetch, only)
            except (DamagedError, ValidationError) as error:
                log.error("Passing over a checkpoint of partition %d: %s", partition, error)
                continue
            self._slots[partition] = _slot_of(key)
            return shard
        return Shard(self._policy, self._fetch)

    def owes_purge(self, partition: int, shard: Shard) -> bool:
        """Whether a purge is due: a rewrite of every checkpoint, so that none holds an erased incident.

        A purge waits for queued models, because the ones in service may still carry the erased incident.
        """
        if shard.erased_to <= self._summaries.get(partition, Summary()).purged_to:
            return False
        return not any(region.queued for region in shard.regions.values())

    def save(self, partition: int, shard: Shard) -> None:
        if self.owes_purge(partition, shard):
            self.replace_all(partition, shard)
        else:
            self._save_slot(partition, shard, shard.to_bytes())
            self._save_summary(partition)

    def replace_all(self, partition: int, shard: Shard) -> None:
        """Write the shard to every slot, and leave nothing of the earlier checkpoints for compaction to keep."""
        earlier = {stored.key for stored in self._log_store.read(self._topic, partition) if stored.value is not None}
        data = shard.to_bytes()
        self._summaries.setdefault(partition, Summary()).models = {}
        for _ in range(self._log_store.checkpoint_slots):
            earlier -= self._save_slot(partition, shard, data)
        surplus: list[Keyed] = [(key, None) for key in earlier if _SLOT_KEY.fullmatch(key or b"")]
        self._log_store.write(self._topic, surplus, partition)
        self._summaries[partition].purged_to = shard.erased_to
        self._save_summary(partition)

    def _save_slot(self, partition: int, shard: Shard, data: bytes) -> set[bytes | None]:
        """Write a checkpoint to the next slot, and return the keys that it wrote."""
        slot = (self._slots.get(partition, 0) + 1) % self._log_store.checkpoint_slots
        written = self._log_store.write_sized(self._topic, lambda room: chunks.keyed(str(slot), data, room), partition)
        self._slots[partition] = slot
        earlier = self._summaries.get(partition, Summary())
        self._summaries[partition] = Summary(
            log_id=shard.log_id,
            log_partitions=self._log_store.log_partitions,
            position=shard.position,
            last=shard.last,
            models=earlier.models | {slot: [release.digest for release in shard.releases]},
            purged_to=earlier.purged_to,
        )
        return {f"{slot}/{i}".encode() for i in range(len(written))}

    def _save_summary(self, partition: int) -> None:
        data = self._summaries[partition].model_dump_json().encode()
        self._log_store.write_sized(self._topic, lambda room: chunks.keyed(_SUMMARY, data, room), partition)


def _newest_first(log_store: LogStore, partition: int) -> Iterator[tuple[bytes, bytes]]:
    """Whole checkpoints and summaries, each with the key of one of its chunks."""
    assembler = chunks.Assembler()
    for stored in log_store.read_backwards(log_store.connection.checkpoints, partition):
        if (data := assembler.add(stored.value)) is not None:
            yield stored.key or b"", data


def _is_summary(key: bytes) -> bool:
    return key.startswith(_SUMMARY.encode())


def _slot_of(key: bytes) -> int:
    match = _SLOT_KEY.fullmatch(key)
    return int(match[1]) if match else 0


def _summary_in(checkpoint: bytes, slot: int) -> Summary:
    tree = CHECKPOINT.unpack(checkpoint)
    with archive.expecting("a checkpoint"):
        releases = [target["release"] for region in tree["regions"] for target in region["targets"]]
        releases += [release for region in tree["regions"] for release in region["queued"]]
        models = {slot: [release["digest"] for release in releases]}
        return Summary(log_id=tree["log_id"], position=tree["position"], last=tree["last"], models=models)
