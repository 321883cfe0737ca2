"""Reads and writes the region log, for commands."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from nearcast.model.data.errors import DamagedError
from nearcast.model.data.incidents import Incidents
from nearcast.streams.broker.log_store import Keyed, LogStore, Stored
from nearcast.streams.state import record_format
from nearcast.streams.state.records import Arrival, Batch, Erase, Record, Retire, Setup

log = logging.getLogger(__name__)

_JOIN_EVERY = 2000


def append(log_store: LogStore, given: Sequence[Record]) -> list[int]:
    """Write records of regions that share a partition, and return their offsets. A batch may take several."""

    def build(room_bytes: int) -> list[Keyed]:
        return [(record.region.encode(), value) for record in given for value in _values_of(record, room_bytes)]

    return (
        log_store.write_sized(log_store.connection.log, build, log_store.partition_of(given[0].region)) if given else []
    )


def _values_of(record: Record, room_bytes: int) -> list[bytes]:
    return (
        record_format.encode_batch(record, room_bytes) if isinstance(record, Batch) else [record_format.encode(record)]
    )


def copy_of(region: str, reports: Incidents) -> list[Record]:
    """What to append so that the log holds these reports, with no effect on any clock."""
    return [Batch(region, reports.trimmed(), np.zeros(len(reports), np.int64), Arrival.COPY)] if len(reports) else []


def read_log(
    log_store: LogStore, partition: int, only: str | None = None, start: int = 0
) -> Iterator[tuple[Stored, Record]]:
    """Yield each record of a partition, as stored and as decoded. Damaged ones are logged and skipped.

    With `only`, it yields the records of that region alone.
    """
    for stored in log_store.read(log_store.connection.log, partition, start):
        if only is None or stored.key == only.encode():
            try:
                yield stored, record_format.decode(stored.value)
            except DamagedError as error:
                log.error("Skipping the region log's record at offset %d: %s", stored.offset, error)


@dataclass
class Logged:
    """What the log holds of one region, since it was last retired."""

    erasures: list[Erase] = field(default_factory=list)
    setups: dict[str, Setup] = field(default_factory=dict)
    _copies: list[Incidents] = field(default_factory=list)
    _originals: list[Incidents] = field(default_factory=list)

    @property
    def reports(self) -> Incidents:
        """Every report in the log.

        Copies come first, because they stand for records that were before all the others.
        """
        return Incidents.joined(self._copies + self._originals)

    @property
    def standing(self) -> Incidents:
        """One report for each id: the one that stands, which may be a retraction."""
        reports = Incidents.joined([*(erase.withdrawal for erase in self.erasures), self.reports])
        return reports[reports.final_rows()]

    def take(self, record: Record) -> None:
        if isinstance(record, Batch):
            parts = self._copies if record.arrival is Arrival.COPY else self._originals
            parts.append(record.incidents)
            if len(parts) >= _JOIN_EVERY:
                parts[:] = [Incidents.joined(parts)]
        elif isinstance(record, Erase) and record not in self.erasures:
            self.erasures.append(record)
        elif isinstance(record, Setup):
            self.setups[record.role] = record


def logged_regions(log_store: LogStore, partition: int, only: str | None = None) -> dict[str, Logged]:
    regions: dict[str, Logged] = {}
    for _, record in read_log(log_store, partition, only):
        if isinstance(record, Retire) and record.target is None:
            regions.pop(record.region, None)
        elif isinstance(record, Batch | Erase | Setup):
            regions.setdefault(record.region, Logged()).take(record)
    return regions
