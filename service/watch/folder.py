"""Finds the exports in a folder, and tells those that are finished from those still being written."""

import hashlib
import os
import stat
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nearcast.service.output.escapes import printable
from nearcast.service.reading.sources import may_be_a_table

SETTLE_S = 4
# A text file that stops in the middle of a line is given longer, though some programs never write the last newline.
_SETTLE_MID_LINE_S = 30
_TEXT = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")


@dataclass(frozen=True)
class FileState:
    """One state of a file, as far as the file system tells."""

    path: Path
    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, path: Path) -> "FileState":
        found = path.stat()
        return cls(path, found.st_size, found.st_mtime_ns, found.st_ctime_ns)

    @property
    def name(self) -> str:
        """The file's name as text that is safe to show. Bytes that are not UTF-8, and controls, are spelt out."""
        return printable(os.fsencode(self.path.name).decode(errors="backslashreplace"))

    def is_current(self) -> bool:
        try:
            return FileState.of(self.path) == self
        except OSError:
            return False

    def digest(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def stops_mid_line(self) -> bool:
        """Whether it is empty, or is text whose last line has no end."""
        if not self.size:
            return True
        if self.path.suffix.lower() not in _TEXT:
            return False
        try:
            with self.path.open("rb") as file:
                # In UTF-16, a line's end is followed by a zero byte.
                file.seek(-min(2, self.size), os.SEEK_END)
                return not file.read().rstrip(b"\0").endswith((b"\r", b"\n"))
        except OSError:
            return False  # reading it will fail too, and say why


class Folder:
    """`watched` is one file, or a folder whose own files are the exports. `others` are files in it that are none."""

    def __init__(self, watched: Path, others: list[Path]) -> None:
        self._watched = watched
        self._others = {path.resolve() for path in others}
        self._first_seen: dict[FileState, float] = {}
        self._there_at = float("-inf")

    def __str__(self) -> str:
        return printable(str(self._watched))

    def exists(self) -> bool:
        return self._watched.exists()

    def look(self) -> tuple[list[FileState], list[FileState]]:
        """The finished files, oldest first, and those that may still be being written.

        It raises `OSError` if what is watched has been gone for longer than it takes to replace a file.
        """
        try:
            is_folder = stat.S_ISDIR(self._watched.stat().st_mode)
        except FileNotFoundError:
            if time.monotonic() - self._there_at > SETTLE_S:
                raise
            return [], list(self._first_seen)
        self._there_at = time.monotonic()
        paths = list(self._watched.iterdir()) if is_folder else [self._watched]
        files = []
        for path in paths:
            with suppress(OSError):
                if path.is_file() and (path == self._watched or self._may_be_an_export(path)):
                    files.append(FileState.of(path))
        now = time.monotonic()
        self._first_seen = {file: self._first_seen.get(file, now) for file in files}
        files.sort(key=lambda file: (file.modified_ns, file.path.name))
        finished = [file for file in files if self._is_finished(file, now)]
        is_finished = set(finished)
        return finished, [file for file in files if file not in is_finished]

    def _may_be_an_export(self, path: Path) -> bool:
        return may_be_a_table(path) and path.resolve() not in self._others

    def _is_finished(self, file: FileState, now: float) -> bool:
        """A file server's clock may be wrong, so the time for which we have seen no change counts too."""
        still_s = max(now - self._first_seen[file], time.time() - file.changed_ns / 1e9 - _SETTLE_MID_LINE_S)
        if still_s < SETTLE_S:
            return False
        return still_s >= _SETTLE_MID_LINE_S or not file.stops_mid_line()
