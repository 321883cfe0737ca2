"""Reads a file that groups types."""

from pathlib import Path

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import normal_type
from nearcast.service.reading.small_tables import read_columns
from nearcast.streams.limits import MAX_TYPE_LENGTH

_NAMES = {"type": "type|from|pattern", "group": "group|to"}


def read_type_map(path: Path, timezone: str) -> list[list[str]]:
    """Pairs of a pattern and its group."""
    groups: dict[str, str] = {}
    for line, *cells in read_columns(path, _NAMES, timezone=timezone).iter_rows():
        pattern, group = (normal_type(cell or "") for cell in cells)
        if not pattern or not 0 < len(group) <= MAX_TYPE_LENGTH:
            raise NearcastError(
                f"Line {line} of {path} needs a type, and a group of up to {MAX_TYPE_LENGTH} characters."
            )
        if groups.setdefault(pattern, group) != group:
            raise NearcastError(f"Line {line} of {path} gives {pattern!r} a second group. Keep one.")
    return [list(pair) for pair in groups.items()]
