"""Opens a table by what the file holds, whatever its name says."""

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
from nearcast.service.reading.formats.text import Text, opening
from nearcast.service.reading.formats.typed_tables import Parquet, PointLayer
from nearcast.service.reading.formats.workbook import Workbook
from nearcast.service.reading.sources import InMemory, Source


def _is_workbook(path: Path, magic: bytes) -> bool:
    if not magic.startswith(b"PK\x03\x04"):
        return magic.startswith(b"\xd0\xcf\x11\xe0")
    with opening(path), zipfile.ZipFile(path) as archive:
        return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def open_table(source: Source, familiar: Familiarity, choices: Choices, timezone: str = "UTC") -> Table:
    if isinstance(source, InMemory):
        return frame_table(source.value)
    path, layer = split_layer(source)
    if (magic := magic_of(path)).startswith(b"PAR1"):
        return Parquet(path)
    if _is_workbook(path, magic):
        return Workbook(path, choices.sheet or layer, familiar)
    if is_gis(path):
        return PointLayer(path, layer)
    text = Text(path, choices.encoding, timezone)
    head = text.head().lstrip(b"\x1e \t\n")
    if head[:9].lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise NearcastError(f"{path} is a web page or XML, not a table. Download the data again, as CSV.")
    if re.match(rb'\[\s*[{\]]|\{|((#|//|```).*\n\s*){1,5}\[?\s*\{\s*"', head):
        return JsonRows(text, head)
    return Delimited(text, familiar)
