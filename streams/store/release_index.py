"""The releases topic, which lists what was published. It is for commands, and it outlives the log."""

import logging
import time
import uuid
from collections.abc import Iterable

from nearcast.model.data.errors import DamagedError
from nearcast.streams.broker.log_store import LogStore, Stored
from nearcast.streams.state import record_format, records
from nearcast.streams.state.records import SETUP_ROLES, Release, Setup

log = logging.getLogger(__name__)

# Compaction drops a tombstone after a day, so a reader that paused for long would miss it.
_READ_AFRESH_AFTER_S = 3600


def areas_key(region: str, role: str) -> bytes:
    return f"areas/{region}/{role}".encode()


class ReleaseIndex:
    """The published releases, areas and lists, as the releases topic lists them.

    Each release has a key of its own, and each region's setups have one for each role. A tombstone removes either.
    """

    def __init__(self, log_store: LogStore) -> None:
        self._log_store = log_store
        self._topic = log_store.connection.releases
        self._releases: dict[bytes, Release] = {}
        self._area_offsets: dict[bytes, int] = {}
        self._position = 0
        self._read_at = time.monotonic()

    def entries(self, region: str | None = None, target: str | None = None) -> dict[bytes, Release]:
        """The releases by key, oldest first."""
        self._refresh()
        return {
            key: r for key, r in self._releases.items() if region in (None, r.region) and target in (None, r.target)
        }

    def setups(self, region: str) -> list[Setup]:
        """A region's areas, and then its lists."""
        self._refresh()
        offsets = [self._area_offsets.get(areas_key(region, role)) for role in SETUP_ROLES]
        stored = [self._log_store.record_at(self._topic, 0, offset) for offset in offsets if offset is not None]
        return [record for record in map(self._decoded, filter(None, stored)) if isinstance(record, Setup)]

    def add(self, release: Release) -> None:
        self.rewrite({uuid.uuid4().hex.encode(): release})

    def rewrite(self, entries: dict[bytes, Release]) -> None:
        """Write releases under these keys. They become the newest, in their order."""
        self._log_store.write(
            self._topic, [(key, record_format.encode(release)) for key, release in entries.items()], 0
        )

    def remove(self, keys: Iterable[bytes]) -> None:
        self._log_store.write(self._topic, [(key, None) for key in keys], 0)

    def _refresh(self) -> None:
        if time.monotonic() - self._read_at > _READ_AFRESH_AFTER_S:
            self._releases = {}
            self._area_offsets = {}
            self._position = 0
        for stored in self._log_store.read(self._topic, 0, self._position):
            self._take(stored)
            self._position = stored.offset + 1
        self._read_at = time.monotonic()

    def _take(self, stored: Stored) -> None:
        key = stored.key or str(stored.offset).encode()
        self._releases.pop(key, None)
        self._area_offsets.pop(key, None)
        if stored.value is None:
            return
        if key.startswith(b"areas/"):
            self._area_offsets[key] = stored.offset
        elif isinstance(record := self._decoded(stored), Release):
            self._releases[key] = record

    def _decoded(self, stored: Stored) -> records.Record | None:
        try:
            return record_format.decode(stored.value)
        except DamagedError as error:
            log.error("Skipping offset %d of %s: %s", stored.offset, self._topic, error)
            return None
