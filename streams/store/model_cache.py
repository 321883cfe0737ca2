"""The models that a worker has fetched, on its own disk."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.files import write_whole
from nearcast.streams.state.records import Release
from nearcast.streams.store.chunks import digest_of

log = logging.getLogger(__name__)


class ModelCache:
    """A folder of models' bytes, by release.

    Nothing depends on it: a file that is missing or damaged is fetched again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, release: Release) -> bytes | None:
        with suppress(OSError):
            if digest_of(data := self._path(release).read_bytes()) == release.digest:
                return data
        return None

    def put(self, release: Release, data: bytes) -> None:
        try:
            write_whole(self._path(release), data)
        except NearcastError as error:
            log.warning("Going on without the cache. %s", error)

    def keep_only(self, releases: Iterable[Release]) -> None:
        kept = set(map(self._path, releases))
        for path in self._folder.glob(f"{'[0-9a-f]' * 32}.model"):
            if path not in kept:
                with suppress(OSError):
                    path.unlink()

    def _path(self, release: Release) -> Path:
        # The digest comes from Kafka, so it is hashed again before it names a file.
        return self._folder / f"{digest_of(release.digest.encode())[:32]}.model"
