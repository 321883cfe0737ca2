"""Writing files safely."""

import os
from pathlib import Path

from nearcast.model.data.errors import NearcastError


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that readers see the old one or the new one, never a part. Missing folders are made."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise NearcastError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
