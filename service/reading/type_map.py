"""Reads a type map: a table that puts incident types into groups."""

from collections.abc import Iterable
from pathlib import Path

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import normal_type
from nearcast.service.reading.small_tables import read_columns
from nearcast.streams.limits import MAX_TYPE_LENGTH

# The names that each of the two columns may have.
_NAMES = {"type": "type|from|pattern", "group": "group|to"}


def read_type_map(path: Path, timezone: str) -> list[list[str]]:
    """Returns the file's rows as pairs of a pattern and its group."""
    rows = read_columns(path, _NAMES, timezone=timezone).iter_rows()
    return groups_of((f"Line {line} of {path}", pattern, group) for line, pattern, group in rows)


def groups_of(entries: Iterable[tuple[str, str | None, str | None]]) -> list[list[str]]:
    """Returns the entries as checked, normalised pairs of a pattern and its group.

    Each entry is the place to name in an error (such as a line of a file), a pattern and a group.
    """
    groups: dict[str, str] = {}
    for place, *texts in entries:
        pattern, group = (normal_type(str(text or "")) for text in texts)
        if not pattern or not 0 < len(group) <= MAX_TYPE_LENGTH:
            raise NearcastError(f"{place} needs a type, and a group of up to {MAX_TYPE_LENGTH} characters.")
        if groups.setdefault(pattern, group) != group:
            raise NearcastError(f"{place} gives {pattern!r} a second group. Keep one.")
    return [list(pair) for pair in groups.items()]
