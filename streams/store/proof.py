"""Whether a partition of the log is still the one that some state has followed."""

from nearcast.streams.broker.errors import RefusedError
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.state.marks import Mark, mark_of


class BrokenLogError(RefusedError):
    """State is ahead of the log, so going on would skip records."""

    def __init__(self, log: str, partition: int, fault: str) -> None:
        super().__init__(
            f"The state of partition {partition} does not follow from {log}: the log {fault}. Stop all workers and "
            "run `nearcast recover`, which keeps the state and has the input read again."
        )


def fault_of_log(
    log_store: LogStore, partition: int, log_id: str | None, position: int, last: Mark | None
) -> str | None:
    """What has happened to the log since it was read up to `position`, or None if nothing has."""
    name = log_store.connection.log
    log = log_store.topic(name)
    if position and (log.replaces(log_id) or partition >= len(log.partitions)):
        return "was deleted and made again"
    if not position:
        return None
    first, end = log_store.bounds(name, partition)
    if position > end:
        return f"ends at offset {end}, short of {position}, so it lost writes or was made again"
    if last is not None and last.offset >= first and contradicts(log_store, name, partition, last):
        return f"holds another record at offset {last.offset}, so it lost writes or was made again"
    return None


def contradicts(log_store: LogStore, topic: str, partition: int, mark: Mark) -> bool:
    """Whether the partition holds a different record at the mark's offset.

    A record that has expired, or that compaction took, contradicts nothing.
    """
    stored = log_store.record_at(topic, partition, mark.offset)
    return stored is not None and mark_of(stored.offset, stored.value) != mark
