"""The region log, the models and the checkpoints in one local file, for a service of one process."""

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from nearcast.model.data.times import DAY
from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.log_store import Keyed, LogStore, Stored
from nearcast.streams.broker.metadata import Partition, Topic
from nearcast.streams.limits import MAX_RECORD_BYTES
from nearcast.streams.store.database import Database

_TABLES = {
    # `first` is the lowest offset that has not expired, and `next` is the one that the next record gets.
    "topics": "(name TEXT PRIMARY KEY, first INTEGER NOT NULL, next INTEGER NOT NULL)",
    "records": "(topic TEXT, position INTEGER, timestamp INTEGER, key BLOB, value BLOB, UNIQUE (topic, position))",
}
_PAGE_RECORDS = 16


class LocalStore(LogStore):
    """Each topic has one partition. A write is one transaction, and replaces its keys' earlier records at once.

    `keep_models` and `log_retention_days` are the settings of those names.
    """

    checkpoint_slots = 1

    def __init__(
        self,
        path: Path,
        keep_models: int = Connection.keep_models,
        log_retention_days: int = Connection.log_retention_days,
    ) -> None:
        self.connection = Connection("", "local", 1, log_retention_days=log_retention_days, keep_models=keep_models)
        self._compacted = self.connection.models, self.connection.releases, self.connection.checkpoints
        self._database = Database(path)
        self._database.ensure_tables(_TABLES)

    def close(self) -> None:
        self._database.close()

    @property
    def log_partitions(self) -> int:
        return 1

    def topic(self, name: str) -> Topic:
        return Topic(name, None, (Partition(0, online=True, epoch=0, replicas=1, in_sync=1),), False, None)

    def settings_problems(self, topics: list[str]) -> list[str]:
        """A file has no settings that anyone else could change."""
        return []

    def room(self, topic: str) -> int:
        # Kafka's limit holds here too, so that both stores are given the same records.
        return MAX_RECORD_BYTES

    def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        with self._database.reading() as file:
            first, end = file.execute("SELECT first, next FROM topics WHERE name = ?", (topic,)).fetchone() or (0, 0)
        return first, end

    def pages(self, topic: str, partition: int, start: int = 0, end: int | None = None) -> Iterator[list[Stored]]:
        last = self.bounds(topic, partition)[1]
        end = last if end is None else min(end, last)
        while start < end:
            with self._database.reading() as file:
                rows = file.execute(
                    "SELECT position, key, value, timestamp FROM records "
                    "WHERE topic = ? AND position >= ? AND position < ? ORDER BY position LIMIT ?",
                    (topic, start, end, _PAGE_RECORDS),
                ).fetchall()
            if not rows:
                return
            yield [Stored(*row) for row in rows]
            start = rows[-1][0] + 1

    def write_sized(self, topic: str, build: Callable[[int], list[Keyed]], partition: int | None = None) -> list[int]:
        records = build(self.room(topic))
        if not records:
            return []
        now_ms = int(time.time() * 1000)
        with self._database.writing() as file:
            file.execute("INSERT OR IGNORE INTO topics VALUES (?, 0, 0)", (topic,))
            (first,) = file.execute("SELECT next FROM topics WHERE name = ?", (topic,)).fetchone()
            for offset, (key, value) in enumerate(records, first):
                if topic in self._compacted:
                    file.execute("DELETE FROM records WHERE topic = ? AND key = ?", (topic, key))
                # A reader of the releases follows them record by record, so only it needs to see a tombstone.
                if value is not None or topic == self.connection.releases or topic not in self._compacted:
                    file.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?)", (topic, offset, now_ms, key, value))
            file.execute("UPDATE topics SET next = ? WHERE name = ?", (first + len(records), topic))
        return list(range(first, first + len(records)))

    def drop_before(self, topic: str, partition: int, offset: int) -> None:
        with self._database.writing() as file:
            file.execute("DELETE FROM records WHERE topic = ? AND position < ?", (topic, offset))
            file.execute("UPDATE topics SET first = max(first, min(?, next)) WHERE name = ?", (offset, topic))

    def thin_log(self, spent_offsets: Iterable[int], checkpointed_to: int) -> None:
        """Delete the log's records that are spent, and those before a checkpoint that are past the retention."""
        log = self.connection.log
        oldest_ms = (int(time.time()) - self.connection.log_retention_days * DAY) * 1000
        with self._database.writing() as file:
            file.executemany(
                "DELETE FROM records WHERE topic = ? AND position = ?", [(log, at) for at in spent_offsets]
            )
            (last_expired,) = file.execute(
                "SELECT max(position) FROM records WHERE topic = ? AND position < ? AND timestamp < ?",
                (log, checkpointed_to, max(oldest_ms, 0)),
            ).fetchone()
        if last_expired is not None:
            self.drop_before(log, 0, last_expired + 1)

    def adopt(self, topic: str, records: Iterable[Stored], first: int, end: int) -> None:
        """Fill an empty topic with another store's records, under the offsets and the timestamps that they had."""
        with self._database.writing() as file:
            file.execute("INSERT INTO topics VALUES (?, ?, ?)", (topic, first, end))
            for stored in records:
                if topic in self._compacted:
                    file.execute("DELETE FROM records WHERE topic = ? AND key = ?", (topic, stored.key))
                if stored.value is not None:
                    row = topic, stored.offset, stored.timestamp, stored.key, stored.value
                    file.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?)", row)
