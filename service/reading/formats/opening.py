"""Opens a table in the format that its content shows, whatever the file's name says."""

import re
import zipfile
from pathlib import Path

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.choices import Choices
from nearcast.service.reading.formats.delimited import Delimited
from nearcast.service.reading.formats.frames import frame_table
from nearcast.service.reading.formats.gis import is_gis, magic_of, split_layer
from nearcast.service.reading.formats.json_rows import JsonRows
from nearcast.service.reading.formats.table import Familiarity, Table
from nearcast.service.reading.formats.text import ZIP_MAGIC, Text, opening
from nearcast.service.reading.formats.typed_tables import Parquet, PointLayer
from nearcast.service.reading.formats.workbook import Workbook
from nearcast.service.reading.sources import InMemory, Source

_PARQUET_MAGIC = b"PAR1"
# The container of .xls files, and of workbooks with a password.
_OLE_MAGIC = b"\xd0\xcf\x11\xe0"
# A zip with one of these members is an Office Open XML or an OpenDocument file.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
# An array of objects, an empty array or an object. Up to five lines of comments or code fences may precede an object.
_JSON_START = rb'\[\s*[{\]]|\{|((#|//|```).*\n\s*){1,5}\[?\s*\{\s*"'


def _is_workbook(path: Path, magic: bytes) -> bool:
    if not magic.startswith(ZIP_MAGIC):
        return magic.startswith(_OLE_MAGIC)
    with opening(path), zipfile.ZipFile(path) as archive:
        return bool(_WORKBOOK_MEMBERS & set(archive.namelist()))


def open_table(source: Source, familiar: Familiarity, choices: Choices, timezone: str = "UTC") -> Table:
    """Returns the source as a `Table`.

    `familiar` helps to find the header, and `timezone` to guess the encoding of text that is not UTF-8.
    """
    if isinstance(source, InMemory):
        return frame_table(source.value)
    path, layer = split_layer(source)
    if (magic := magic_of(path)).startswith(_PARQUET_MAGIC):
        return Parquet(path)
    if _is_workbook(path, magic):
        return Workbook(path, choices.sheet or layer, familiar)
    if is_gis(path):
        return PointLayer(path, layer)
    text = Text(path, choices.encoding, timezone)
    # In a JSON text sequence, each record begins with the byte 0x1e.
    head = text.head().lstrip(b"\x1e \t\n")
    if head[:9].lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise NearcastError(f"{path} is a web page or XML, not a table. Download the data again, as CSV.")
    if re.match(_JSON_START, head):
        return JsonRows(text, head)
    return Delimited(text, familiar)
