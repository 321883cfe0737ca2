"""Finds the exports in a folder, and tells those that are finished from those still being written."""

import hashlib
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nearcast.service.reading.sources import may_be_a_table

SETTLE_S = 4
# A text file that stops in the middle of a line is given longer, though some programs never write the last newline.
_SETTLE_MID_LINE_S = 30
_TEXT = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")


@dataclass(frozen=True)
class Version:
    """One state of a file, as far as the file system tells."""

    path: Path
    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, path: Path) -> "Version":
        stat = path.stat()
        return cls(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)

    def is_current(self) -> bool:
        try:
            return Version.of(self.path) == self
        except OSError:
            return False

    def digest(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


class Folder:
    """`watched` is one file, or a folder whose own files are the exports. `others` are files in it that are none."""

    def __init__(self, watched: Path, others: list[Path]) -> None:
        self._watched = watched
        self._others = {path.resolve() for path in others}
        self._first_seen: dict[Version, float] = {}

    def look(self) -> tuple[list[Version], list[Version]]:
        """The finished files, oldest first, and those that may still be being written."""
        paths = list(self._watched.iterdir()) if self._watched.is_dir() else [self._watched]
        versions = []
        for path in paths:
            with suppress(FileNotFoundError):
                if path.is_file() and (path == self._watched or self._may_be_an_export(path)):
                    versions.append(Version.of(path))
        now = time.monotonic()
        self._first_seen = {version: self._first_seen.get(version, now) for version in versions}
        versions.sort(key=lambda version: (version.modified_ns, version.path.name))
        finished = [version for version in versions if self._is_finished(version, now)]
        return finished, [version for version in versions if version not in finished]

    def _may_be_an_export(self, path: Path) -> bool:
        return may_be_a_table(path) and path.resolve() not in self._others

    def _is_finished(self, version: Version, now: float) -> bool:
        """A file server's clock may be wrong, so the time for which we have seen no change counts too."""
        still_s = max(now - self._first_seen[version], time.time() - version.changed_ns / 1e9 - _SETTLE_MID_LINE_S)
        if still_s < SETTLE_S:
            return False
        return still_s >= _SETTLE_MID_LINE_S or not _stops_mid_line(version)


def _stops_mid_line(version: Version) -> bool:
    if not version.size:
        return True
    if version.path.suffix.lower() not in _TEXT:
        return False
    try:
        with version.path.open("rb") as file:
            file.seek(-min(2, version.size), os.SEEK_END)
            return not {*b"\r\n"} & {*file.read()}
    except OSError:
        return False  # reading it will fail too, and say why
