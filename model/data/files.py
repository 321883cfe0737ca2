"""Writing files safely."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from nearcast.model.data.errors import NearcastError


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that readers see the old one or the new one, never a part. Missing folders are made.

    A file that is replaced keeps its mode, so one that its owner has closed to others stays closed.
    """
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                with suppress(FileNotFoundError):
                    partial.chmod(stat.S_IMODE(path.stat().st_mode))
                file.write(data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise NearcastError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def keep_new_files_private() -> None:
    """From now on, only their owner may use the files and folders that this process and its children make."""
    os.umask(stat.S_IRWXG | stat.S_IRWXO)
