"""Measures a workbook before it is opened.

The library that reads a sheet sets memory aside for every cell up to the farthest one, filled or not. It ends the
process if there is too little, so the check cannot wait until afterwards.
"""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.limits.rules import MEGABYTE, check_line

# Sheets that span more cells than this must have a value in one of every `MAX_CELLS_PER_VALUE`.
FREELY_SPANNED_CELLS = 25_000_000
MAX_CELLS_PER_VALUE = 20
_LETTERS = 26
# The opening tag of a cell that has content, with the column and the row of its address if it gives one.
_FILLED_CELL = re.compile(
    rb"""<(?:\w{1,20}:)?c(?=[\s>])(?:[^<>]*?\sr\s*=\s*["']([A-Za-z]{1,9})0*(\d{1,12})["'])?+[^<>]*+(?<!/)>(?!</)"""
)
_NUMBERED_ROW = re.compile(rb"""<(?:\w{1,20}:)?row\b[^<>]*?\sr\s*=\s*["']0*(\d{1,12})["']""")
_OPEN_DOCUMENT_CONTENT = "content.xml"
# The opening tag of a sheet, a row or a cell in OpenDocument, and its attributes.
_OPEN_DOCUMENT_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)(?=[\s/>])([^<>]*)")
_REPEATS = re.compile(rb"""-repeated\s*=\s*["']\+?0*(\d{1,18})""")


@dataclass
class Extent:
    """How far a sheet reaches from its first cell, and how many of its cells have content."""

    rows: int = 0
    columns: int = 0
    values: int = 0


def check_extents(source: object, extents: list[Extent]) -> None:
    """Raises if the sheets are both huge and nearly empty."""
    spanned = sum(extent.rows * extent.columns for extent in extents)
    values = sum(extent.values for extent in extents)
    if spanned > max(FREELY_SPANNED_CELLS, MAX_CELLS_PER_VALUE * values):
        widest = max(extents, key=lambda extent: extent.rows * extent.columns)
        raise NearcastError(
            f"{source} has a sheet that reaches row {widest.rows:,} and column {widest.columns:,} but is nearly empty. "
            f"The limit for such sheets is {FREELY_SPANNED_CELLS:,} cells. Delete the stray cells beyond the table, or "
            "save the table as CSV."
        )


def extents_in(source: object, archive: zipfile.ZipFile) -> list[Extent]:
    """Returns the extents of the sheets of an xlsx or ods file, among empty ones for its other members.

    Reading every member to its end also proves that the sizes which the archive declares are true.
    """
    extents = []
    for member in archive.infolist():
        with archive.open(member) as stream:
            if member.filename == _OPEN_DOCUMENT_CONTENT:
                extents += _ods_extents(_whole_tags(source, stream))
            elif member.filename.lower().endswith(".xml"):
                extents.append(_xlsx_extent(_whole_tags(source, stream)))
            else:
                while stream.read(MEGABYTE):
                    pass
    return extents


def _xlsx_extent(parts: Iterator[bytes]) -> Extent:
    extent = Extent()
    for part in parts:
        cells = _FILLED_CELL.findall(part)
        columns = {column for column, _ in cells}
        rows = {row for _, row in cells if row}
        # A cell without an address lies in the row that encloses it.
        if b"" in columns:
            rows.update(_NUMBERED_ROW.findall(part))
        extent.values += len(cells)
        extent.columns = max([extent.columns, *map(_column_number, columns)])
        extent.rows = max([extent.rows, *map(int, rows)])
    return extent


def _ods_extents(parts: Iterator[bytes]) -> list[Extent]:
    """In OpenDocument, cells have no addresses. Each row and cell says how many times it is repeated."""
    extents = [Extent()]
    row = 0
    column = 0
    for part in parts:
        for kind, attributes in _OPEN_DOCUMENT_TAG.findall(part):
            repeats = _REPEATS.search(attributes)
            count = int(repeats[1]) if repeats else 1
            if not kind:
                extents.append(Extent())
                row = 0
            elif kind == b"-row":
                row += count
                column = 0
            else:
                column += count
                if b"value" in attributes or b"formula" in attributes:
                    extents[-1].rows = row
                    extents[-1].columns = max(extents[-1].columns, column)
                    extents[-1].values += 1
    return extents


def _whole_tags(source: object, stream: IO[bytes]) -> Iterator[bytes]:
    """Yields XML in parts, none of which ends inside a tag."""
    rest = b""
    while data := stream.read(MEGABYTE):
        whole, mark, unfinished = (rest + data).rpartition(b"<")
        rest = mark + unfinished
        check_line(source, len(rest))
        yield whole
    yield rest


def _column_number(letters: bytes) -> int:
    """Returns 1 for column A, and 27 for AA."""
    number = 0
    for letter in letters.upper():
        number = number * _LETTERS + letter - ord("A") + 1
    return max(number, 1)
