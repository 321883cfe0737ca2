"""How far intake has read each partition of its input.

A consumer group's offsets expire, and say nothing about the topic that they were read from. So intake keeps its own
*positions*, in partition 0 of the checkpoints topic. It still commits to the group, to show its progress.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from pydantic import BaseModel, ConfigDict, ValidationError

from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.broker.metadata import Topic
from nearcast.streams.state.marks import Mark, Offset
from nearcast.streams.store.proof import contradicts, fault_of_log

log = logging.getLogger(__name__)

POSITIONS_PARTITION = 0
COMMIT_NOTE = "nearcast position"
"""Marks intake's own commits. One without it comes from an operator, or from nearcast 0.1, and is obeyed."""

_PROBE_OFFSETS = 200


class Loss(BaseModel):
    """A range of offsets that expired unread. Unless it is `certain`, some or all of them may have held no message."""

    model_config = ConfigDict(frozen=True)

    topic: str
    partition: int
    first: Offset
    end: Offset
    certain: bool

    @property
    def count(self) -> int:
        return self.end - self.first

    def __str__(self) -> str:
        place = f"{self.topic} partition {self.partition}"
        offsets = f"offsets {self.first} to {self.end - 1}"
        if self.certain:
            return f"DATA LOST: {self.count} message(s) expired from {place} unread, at {offsets}. Send them again."
        return (
            f"Up to {self.count} message(s) expired from {place} unread. It has transactions or is compacted, so "
            f"{offsets} may have held only markers, aborted records or old values. Ask the producer's owner."
        )


class Position(BaseModel):
    """How far intake has read one partition of its input.

    `offset` is the next one to read, and `last` is the last message read.

    `caught_up_at` is the latest second at which nothing was left to read.
    `has_gaps` says that some offsets held no message.
    `written` has the last record that intake had written to each partition of the log.
    `reread` says that the log no longer holds all that was read.
    """

    model_config = ConfigDict(frozen=True)

    topic: str
    partition: int
    topic_id: str | None = None
    offset: Offset = 0
    last: Mark | None = None
    caught_up_at: int = 0
    has_gaps: bool = False
    log_id: str | None = None
    written: dict[int, Mark] = {}
    reread: bool = False
    last_loss: Loss | None = None

    @property
    def key(self) -> bytes:
        return _key(self.topic, self.partition)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


@dataclass(frozen=True)
class ResumePoint:
    """Where intake goes on reading a partition.

    `rewound` says why the partition is read again from its beginning, if it is.
    """

    position: Position
    loss: Loss | None = None
    rewound: str | None = None


def stored_positions(cluster: Cluster, topic: str, partitions: Iterable[int]) -> dict[int, Position]:
    wanted = {_key(topic, partition): partition for partition in partitions}
    found = {}
    for stored in cluster.read_backwards(cluster.connection.checkpoints, POSITIONS_PARTITION):
        if stored.key in wanted:
            try:
                found[wanted[stored.key]] = Position.model_validate_json(stored.value or b"")
            except ValidationError:
                log.error("Passing over a damaged position, at offset %d of the checkpoints.", stored.offset)
                continue
            del wanted[stored.key]
        if not wanted:
            break
    return found


def starts_of(cluster: Cluster, topic: Topic, partitions: list[int]) -> list[ResumePoint]:
    """Return where to go on in each partition, after checking its stored position against its topic and the log.

    Nothing is written.
    """
    stored = stored_positions(cluster, topic.name, partitions)
    committed = cluster.committed(cluster.connection.intake_group, topic.name, partitions)
    judge = _Judge(cluster, topic)
    return [judge.start(partition, stored.get(partition), committed.get(partition)) for partition in partitions]


class _Judge:
    """Decides whether the stored positions of one input topic can still be trusted."""

    def __init__(self, cluster: Cluster, topic: Topic) -> None:
        self._cluster = cluster
        self._topic = topic
        self._log_id = cluster.topic(cluster.connection.log).id
        self._log_faults: dict[tuple[int, str | None, Mark], str | None] = {}

    def start(self, partition: int, stored: Position | None, commit: tuple[int, str] | None) -> ResumePoint:
        """Choose a partition's start from its stored position, and from the group's commit: an offset and a note."""
        first = self._cluster.beginnings(self._topic.name, [partition])[partition]
        fresh = Position(
            topic=self._topic.name, partition=partition, topic_id=self._topic.id, offset=first, log_id=self._log_id
        )
        if stored is None and commit is None:
            return ResumePoint(fresh)
        known = stored or fresh
        if commit is not None and (stored is None or (commit[1] != COMMIT_NOTE and commit[0] != stored.offset)):
            known = known.model_copy(update={"offset": commit[0], "last": None})
        if self._topic.replaces(known.topic_id):
            loss = self._loss(known.model_copy(update={"offset": 0}), first)
            return ResumePoint(fresh, loss, "it was deleted and made again, and anything unread in the old one is gone")
        loss = self._loss(known, first)
        history = {"has_gaps": known.has_gaps, "last_loss": loss or known.last_loss}
        rewound = self._fault_of_input(known) or self._fault_of_log(known)
        if stored is None and commit is not None and commit[1] == COMMIT_NOTE:
            rewound = "the checkpoints no longer say how far it was read"
        if rewound:
            return ResumePoint(fresh.model_copy(update=history), loss, rewound)
        here = {"offset": max(known.offset, first), "topic_id": self._topic.id, "log_id": self._log_id}
        return ResumePoint(known.model_copy(update=history | here), loss)

    def _fault_of_input(self, known: Position) -> str | None:
        end = self._cluster.high_watermarks(known.topic, [known.partition])[known.partition]
        if known.offset > end or (known.last and contradicts(self._cluster, known.topic, known.partition, known.last)):
            return "it no longer holds what was read from it, so its offsets have been used again"
        return None

    def _fault_of_log(self, known: Position) -> str | None:
        if known.reread:
            return "`nearcast recover` asked for that"
        for partition, mark in known.written.items():
            proof = partition, known.log_id, mark
            if proof not in self._log_faults:
                self._log_faults[proof] = fault_of_log(self._cluster, partition, known.log_id, mark.offset + 1, mark)
            if fault := self._log_faults[proof]:
                return f"partition {partition} of the log {fault}"
        return None

    def _loss(self, known: Position, first: int) -> Loss | None:
        if known.offset >= first:
            return None
        certain = not known.has_gaps and not self._may_have_gaps(known.partition, first)
        return Loss(topic=known.topic, partition=known.partition, first=known.offset, end=first, certain=certain)

    def _may_have_gaps(self, partition: int, first: int) -> bool:
        """Whether some offsets of a partition may hold no message.

        A transaction's marker takes an offset, as does each aborted or compacted record.
        """
        cluster = self._cluster
        name = self._topic.name
        if cluster.has_transactions(name, partition):
            return True
        if "compact" in cluster.settings([name])[name].get("cleanup.policy", ""):
            return True
        end = min(cluster.high_watermarks(name, [partition])[partition], first + _PROBE_OFFSETS)
        return sum(1 for _ in cluster.read(name, partition, first, end)) < end - first


def _key(topic: str, partition: int) -> bytes:
    return f"intake/{topic}/{partition}".encode()
