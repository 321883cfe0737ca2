"""A region's facts, read from the log for a refit."""

import logging

from nearcast.model.definition import Model
from nearcast.model.errors import DamagedError
from nearcast.model.incidents import Incidents
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.state import records
from nearcast.streams.state.event_clock import EventClock
from nearcast.streams.state.overlap import Overlap

log = logging.getLogger(__name__)

_JOIN_EVERY = 2000


def read_history(cluster: Cluster, region: str, live: Model) -> tuple[Incidents, int]:
    """The live model's incidents as the log extends and corrects them, and the time that the feed reached."""
    parts: list[Incidents] = []
    for stored in cluster.read(cluster.connection.log, cluster.partition_of(region)):
        if stored.key != region.encode():
            continue
        try:
            record = records.decode(stored.value)
        except DamagedError as error:
            log.error("Skipping the region log's record at offset %d: %s", stored.offset, error)
            continue
        if isinstance(record, records.Batch):
            parts.append(record.incidents)
            if len(parts) >= _JOIN_EVERY:
                parts = [Incidents.joined(parts)]
    reports = Incidents.joined(parts)
    clock = EventClock(live.end - 1)
    for time in reports.time.tolist():
        clock.see(time)
    return Overlap(live).merged(reports[reports.final_rows()]), clock.now
