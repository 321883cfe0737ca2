"""One SQLite file, which several threads and processes may use, each through an object of its own."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nearcast.model.data.errors import NearcastError

# A writer waits this long for a reader, such as a backup, and a reader for a writer.
_WAIT_S = 120
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
# SQLite's extended codes keep the primary code in their lowest byte.
_PRIMARY_CODE = 0xFF


class StoreError(NearcastError):
    """The file cannot be read or written just now, as on a full disk. What was committed before is safe."""


class Database:
    """A connection to the file at `path`, which only its owner may read.

    It keeps SQLite's rollback journal, and not its write-ahead log. So between transactions everything is in the one
    file, and nothing that was deleted lingers in a second. Deleted content is overwritten with zeros.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explaining():
            # Closing a second descriptor of an open database would drop SQLite's locks, so only a new file is opened.
            if not path.exists():
                os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            self._connection = sqlite3.connect(path, _WAIT_S, isolation_level=None, check_same_thread=False)
            for setting in ("synchronous = EXTRA", "secure_delete = ON", "temp_store = MEMORY"):
                self._connection.execute(f"PRAGMA {setting}")
            if not self._connection.execute("PRAGMA page_count").fetchone()[0]:
                self._connection.execute("PRAGMA auto_vacuum = FULL")

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A transaction that sees one state of the file."""
        with self._transaction("BEGIN") as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """A transaction that is on disk when the block ends, or else has changed nothing."""
        with self._transaction("BEGIN IMMEDIATE") as connection:
            yield connection

    def ensure_tables(self, definitions: dict[str, str]) -> None:
        """Create those that are missing. If none is, nothing is written, so this works on a full disk too."""
        with self.reading() as connection:
            present = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
        if not definitions.keys() <= present:
            with self.writing() as connection:
                for name, definition in definitions.items():
                    connection.execute(f"CREATE TABLE IF NOT EXISTS {name} {definition}")

    def rewrite(self) -> None:
        """Build every page anew, so that no spare byte of the file holds a trace of what was deleted."""
        with self._explaining():
            self._connection.execute("VACUUM")

    def copy_to(self, path: Path) -> None:
        """Write one consistent state of the file to another, while others go on using it."""
        copy = Database(path)
        try:
            with copy._explaining():
                self._connection.backup(copy._connection)
        finally:
            copy.close()

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sqlite3.Connection]:
        with self._explaining():
            self._connection.execute(begin)
            try:
                yield self._connection
                self._connection.commit()
            finally:
                self._connection.rollback()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", 0) & _PRIMARY_CODE in _DAMAGED:
                raise NearcastError(
                    f"{self.path} is damaged ({error}). Do not delete it, because it may hold the only copy of some "
                    "incidents. Move it aside, and put the latest backup in its place."
                ) from None
            if not isinstance(error, sqlite3.OperationalError):
                raise
            raise self._unusable(str(error)) from None
        except OSError as error:
            raise self._unusable(error.strerror or "") from None

    def _unusable(self, cause: str) -> StoreError:
        return StoreError(
            f"Cannot use {self.path}: {cause}. Check that its disk has room, and that you may write there."
        )
