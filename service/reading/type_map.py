"""Reads a file that groups types."""

import csv
from pathlib import Path

from nearcast.model.errors import NearcastError
from nearcast.model.incidents import normal_type
from nearcast.service.reading.text import Text
from nearcast.streams.limits import MAX_TYPE_LENGTH

_HEADS = {"type", "from", "pattern", "source", "old", "raw"}


def read_type_map(path: Path, timezone: str) -> list[list[str]]:
    """Pairs of a pattern and its group. The header is optional."""
    text = Text(path, None, timezone)
    lines = b"".join(text.blocks()).decode().splitlines()
    groups: list[list[str]] = []

    def split(separator: str) -> list[list[str]]:
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        return [[normal_type(cell) for cell in row if cell.strip()] for row in rows]

    try:
        rows = max(map(split, "\t;,|"), key=lambda rows: sum(len(row) == 2 for row in rows))
    except csv.Error as error:
        raise NearcastError(f"{path} is not CSV ({error}). Give two columns: a type, and its group.") from None
    for line, row in enumerate(rows, 1):
        if not row or (not groups and (row[0] in _HEADS or row[0].startswith(("sep=", "#")))):
            continue
        if len(row) != 2 or len(row[1]) > MAX_TYPE_LENGTH:
            raise NearcastError(
                f"Line {line} of {path} is not a type and its group. Give two cells, and quote any comma."
            )
        if any(row[0] == pattern and row[1] != group for pattern, group in groups):
            raise NearcastError(f"Line {line} of {path} gives {row[0]!r} a second group. Keep one.")
        groups.append(row)
    if not groups:
        raise NearcastError(f"{path} groups nothing. Give lines such as `burglary*,burglary`.")
    text.check_legible(cell for row in groups for cell in row)
    return groups
