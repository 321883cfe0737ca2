"""Blocking access to Kafka through kafka-python, for commands, refits and recovery."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import AuthorizationError, KafkaError, KafkaTimeoutError

from nearcast.model.errors import NearcastError
from nearcast.streams.broker.topics import create_missing, ensure_topics
from nearcast.streams.config import Connection
from nearcast.streams.state.records import partition_of

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_TIMEOUT_S = 15
_WRITE_TIMEOUT_S = 60
_EMBEDDED_CLUSTER_ID = "MkU3OEVBNTctOEUyRi00"


class BrokerError(NearcastError):
    """Kafka did not answer, or refused."""


class Stored(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None


class Cluster:
    """Creates any missing topics when it connects. One thread may use it at a time.

    While `patient` is set, an outage is waited out rather than raised, and `reachable` is false meanwhile.
    """

    def __init__(self, connection: Connection) -> None:
        self.connection, self.patient, self.reachable = connection, threading.Event(), True
        self._options = connection.client_options("nearcast") | {"bootstrap_timeout_ms": _TIMEOUT_S * 1000}
        self._options |= {"request_timeout_ms": _TIMEOUT_S * 1000, "reconnect_backoff_max_ms": 1000}
        described = self._attempt("connect", lambda: ensure_topics(self._admin, connection))
        cluster_id = self._admin._manager.cluster.cluster_id  # describe_cluster fails on the embedded broker
        self.log_partitions = len(described["partitions"])
        self.embedded = cluster_id == _EMBEDDED_CLUSTER_ID and described["topic_id"] is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._disconnect()

    def ensure(self, topic: str) -> None:
        self._attempt(
            f"create {topic}", lambda: create_missing(self._admin, {topic: (1, {})}, self.connection.replication)
        )

    def partition_of(self, region: str) -> int:
        return partition_of(region, self.log_partitions)

    def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset still held, and the next to be written."""
        return self.beginnings(topic, [partition])[partition], self.ends(topic, [partition])[partition]

    def beginnings(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets("beginning_offsets", topic, partitions)

    def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets("end_offsets", topic, partitions)

    def intake_progress(self) -> dict[int, tuple[int, int]]:
        """For each partition of the incidents, how far intake has passed them on, and where they end."""
        topic, group = self.connection.incidents, self.connection.intake_group
        described = self._attempt(f"describe {topic}", lambda: self._admin.describe_topics([topic])[0])
        partitions = [partition["partition_index"] for partition in described["partitions"]]
        firsts, ends = self.beginnings(topic, partitions), self.ends(topic, partitions)
        asked = {group: [TopicPartition(topic, partition) for partition in partitions]}
        found = self._attempt(f"look up {group}", lambda: self._admin.list_group_offsets(asked)[group])
        done = {where.partition: committed.offset for where, committed in found.items()}
        return {p: (max(done.get(p, 0), firsts[p]), ends[p]) for p in partitions}

    def pages(self, topic: str, partition: int, start: int = 0, end: int | None = None) -> Iterator[list[Stored]]:
        """What is still held from `start` up to `end`, a fetch at a time. Other calls may come between."""
        first, last = self.bounds(topic, partition)
        position, end = max(start, first), last if end is None else min(end, last)
        while position < end:
            page, position = self._attempt(
                f"read {topic}", partial(self._fetch, TopicPartition(topic, partition), position)
            )
            yield [stored for stored in page if stored.offset < end]

    def read(self, topic: str, partition: int, start: int = 0, end: int | None = None) -> Iterator[Stored]:
        for page in self.pages(topic, partition, start, end):
            yield from page

    def write(
        self, topic: str, records: Iterable[tuple[bytes | None, bytes | None]], partition: int | None = None
    ) -> list[int]:
        """Send keys and values in order, and return their offsets once all are acknowledged."""
        listed = list(records)

        def send() -> list[int]:
            sent = [self._producer.send(topic, value, key, partition=partition) for key, value in listed]
            self._producer.flush(_WRITE_TIMEOUT_S)
            return [future.get(_WRITE_TIMEOUT_S).offset for future in sent]

        return self._attempt(f"write to {topic}", send)

    @cached_property
    def _admin(self) -> Any:
        return KafkaAdminClient(**self._options)

    @cached_property
    def _consumer(self) -> Any:
        return KafkaConsumer(
            **self._options,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=20,
        )

    @cached_property
    def _producer(self) -> Any:
        return KafkaProducer(
            **self._options, acks="all", linger_ms=5, batch_size=262_144, max_block_ms=_TIMEOUT_S * 1000
        )

    def _offsets(self, method: str, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        asked = [TopicPartition(topic, partition) for partition in partitions]
        found = self._attempt(f"look up {topic}", lambda: getattr(self._consumer, method)(asked, _TIMEOUT_S * 1000))
        return {where.partition: offset for where, offset in found.items()}

    def _fetch(self, where: Any, position: int) -> tuple[list[Stored], int]:
        consumer, deadline = self._consumer, time.monotonic() + _TIMEOUT_S
        if consumer.assignment() != {where}:
            consumer.assign([where])
            consumer.seek(where, position)
        elif consumer.position(where, _TIMEOUT_S * 1000) != position:
            consumer.seek(where, position)
        while time.monotonic() < deadline:
            fetched = consumer.poll(500, max_records=5000).get(where, [])
            if (reached := consumer.position(where, _TIMEOUT_S * 1000) or 0) > position:
                return [Stored(r.offset, r.key, r.value) for r in fetched if r.offset >= position], reached
        raise KafkaTimeoutError(f"no answer for {_TIMEOUT_S} s")

    def _attempt(self, action: str, work: Callable[[], _T]) -> _T:
        while True:
            try:
                result = work()
            except (KafkaError, OSError) as error:
                self._disconnect()
                problem = f"Kafka at {self.connection.broker}: cannot {action} ({error})."
                if isinstance(error, AuthorizationError):
                    raise BrokerError(f"{problem} Grant this user the ACLs in docs/security.md.") from error
                if not self.patient.is_set():
                    raise BrokerError(
                        f"{problem} Check that the broker runs, that --broker names it, and the TLS and SASL "
                        "settings. `nearcast broker` starts one for trials."
                    ) from error
                self.reachable = False
                log.warning("%s Waiting for it.", problem)
                time.sleep(1)
            else:
                self.reachable = True
                return result

    def _disconnect(self) -> None:
        for name, options in {"_admin": {}, "_consumer": {}, "_producer": {"timeout": 1}}.items():
            if name in self.__dict__:
                with suppress(KafkaError):
                    self.__dict__.pop(name).close(**options)
