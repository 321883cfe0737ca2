"""Blocking access to Kafka through kafka-python, for commands, refits and recovery."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, Self

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaError, TopicAlreadyExistsError, for_code

from nearcast.model.errors import NearcastError
from nearcast.model.times import DAY, HOUR
from nearcast.streams.config import Connection
from nearcast.streams.records import partition_of

_CONNECT_TIMEOUT_S = 15
_TIMEOUT_S = 60
_EMBEDDED_CLUSTER_ID = "MkU3OEVBNTctOEUyRi00"


class BrokerError(NearcastError):
    """Kafka did not answer, or refused."""


class Stored(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None


class Cluster:
    """Creates any missing topics when it connects. One thread may use it at a time."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._options: dict[str, Any] = {
            "bootstrap_servers": connection.servers,
            "bootstrap_timeout_ms": _CONNECT_TIMEOUT_S * 1000,
            "client_id": "nearcast",
        }
        with self._explained("connect"):
            admin = KafkaAdminClient(**self._options)
            try:
                log = self._create_topics(admin)
                cluster_id = admin._manager.cluster.cluster_id  # describe_cluster fails on the embedded broker
            finally:
                admin.close()
        self.log_partitions = len(log["partitions"])
        self.embedded = cluster_id == _EMBEDDED_CLUSTER_ID and log["topic_id"] is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in ("_consumer", "_producer"):
            if name in self.__dict__:
                self.__dict__.pop(name).close()

    def partition_of(self, region: str) -> int:
        return partition_of(region, self.log_partitions)

    def partitions(self, topic: str) -> list[int]:
        with self._explained(f"describe {topic}"):
            return sorted(self._consumer.partitions_for_topic(topic))

    def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset still held, and the next to be written."""
        where = TopicPartition(topic, partition)
        with self._explained(f"look up {topic}"):
            first = self._consumer.beginning_offsets([where], _TIMEOUT_S * 1000)[where]
        return first, self.ends(topic, [partition])[partition]

    def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        with self._explained(f"look up {topic}"):
            found = self._consumer.end_offsets([TopicPartition(topic, p) for p in partitions], _TIMEOUT_S * 1000)
        return {where.partition: offset for where, offset in found.items()}

    def pages(self, topic: str, partition: int, start: int = 0, end: int | None = None) -> Iterator[list[Stored]]:
        """What is still held from `start` up to `end`, a fetch at a time. Other calls may come between."""
        first, last = self.bounds(topic, partition)
        position, end = max(start, first), last if end is None else min(end, last)
        where, consumer = TopicPartition(topic, partition), self._consumer
        deadline = time.monotonic() + _TIMEOUT_S
        while position < end:
            with self._explained(f"read {topic}"):
                if consumer.assignment() != {where}:
                    consumer.assign([where])
                    consumer.seek(where, position)
                elif consumer.position(where) != position:
                    consumer.seek(where, position)
                fetched = consumer.poll(500, max_records=5000).get(where, [])
                reached = consumer.position(where)
                if reached <= position and time.monotonic() > deadline:
                    raise KafkaError(f"no answer for {_TIMEOUT_S} s")
            if reached > position:
                yield [Stored(r.offset, r.key, r.value) for r in fetched if position <= r.offset < end]
                position, deadline = reached, time.monotonic() + _TIMEOUT_S

    def read(self, topic: str, partition: int, start: int = 0, end: int | None = None) -> Iterator[Stored]:
        for page in self.pages(topic, partition, start, end):
            yield from page

    def write(
        self, topic: str, records: Iterable[tuple[bytes | None, bytes | None]], partition: int | None = None
    ) -> list[int]:
        """Send keys and values in order, and return their offsets once all are acknowledged."""
        with self._explained(f"write to {topic}"):
            sent = [self._producer.send(topic, value, key, partition=partition) for key, value in records]
            self._producer.flush(_TIMEOUT_S)
            return [future.get(_TIMEOUT_S).offset for future in sent]

    @cached_property
    def _consumer(self) -> Any:
        return KafkaConsumer(
            **self._options, enable_auto_commit=False, auto_offset_reset="earliest", fetch_max_wait_ms=20
        )

    @cached_property
    def _producer(self) -> Any:
        return KafkaProducer(**self._options, acks="all", linger_ms=5, batch_size=262_144)

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except (KafkaError, OSError) as error:
            raise BrokerError(
                f"Kafka at {self.connection.broker}: cannot {action} ({error}). Check that the broker runs "
                "and that --broker names it; `nearcast broker` starts one for trials."
            ) from error

    def _create_topics(self, admin: Any) -> dict[str, Any]:
        """Returns the description of the log, whose partitions the checkpoints must mirror."""
        c = self.connection
        compacted = {"cleanup.policy": "compact"}
        # Order across partitions is undefined, so the public topics have one unless users make more.
        self._create(admin, dict.fromkeys([c.incidents, c.forecasts, c.outlooks, c.calibration, c.rejected], (1, {})))
        self._create(
            admin,
            {
                c.models: (1, compacted),
                c.releases: (1, compacted),
                c.log: (c.partitions, {"retention.ms": str(c.log_retention_days * DAY * 1000)}),
            },
        )
        log: dict[str, Any] = admin.describe_topics([c.log])[0]
        short_segments = {"segment.ms": str(6 * HOUR * 1000), "segment.bytes": str(128 << 20)}
        self._create(admin, {c.checkpoints: (len(log["partitions"]), compacted | short_segments)})
        if len(admin.describe_topics([c.checkpoints])[0]["partitions"]) != len(log["partitions"]):
            raise NearcastError(
                f"{c.log} and {c.checkpoints} differ in their number of partitions. A region's history stays "
                "in the partition that it began in, so the number cannot change: use a new topic prefix."
            )
        return log

    def _create(self, admin: Any, topics: dict[str, tuple[int, dict[str, str]]]) -> None:
        existing = set(admin.list_topics())
        missing = {
            name: {"num_partitions": count, "replication_factor": self.connection.replication, "configs": configs}
            for name, (count, configs) in topics.items()
            if name not in existing
        }
        if missing:
            for result in admin.create_topics(missing, raise_errors=False)["topics"]:
                if result["error_code"] not in (0, TopicAlreadyExistsError.errno):
                    raise for_code(result["error_code"])(f"{result['name']}: {result['error_message']}")
        admin.wait_for_topics(list(topics), _TIMEOUT_S * 1000)
