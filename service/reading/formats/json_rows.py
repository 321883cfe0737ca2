"""JSON Lines, arrays of objects, and GeoJSON points. Nested fields get names such as `location.latitude`."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import polars as pl
from pydantic_core import from_json

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.portals import DocumentRows, declared_crs, document_rows, portal_rows
from nearcast.service.reading.formats.sampling import FIRST_ROWS, RUN_ROWS, SAMPLE_ROWS, positions, stretch_bytes
from nearcast.service.reading.formats.table import TextTable, frames, is_usable_name, sample_of
from nearcast.service.reading.formats.text import HEAD_BLOCK_BYTES, Text
from nearcast.service.reading.limits.rules import (
    MAX_NESTING,
    LongLineError,
    check_columns,
    check_nesting,
    out_of_memory,
    too_deep,
)

_NOT_AN_OBJECT = "it is not a JSON object"
# Fields that few rows have are easily missed in a sample, and these change what a row means.
_RARE_FIELDS = ("time_end", "revision", "retracted", "source")
_NOT_A_ROW = "it does not have a value for each column"
# An escaped backslash, a pair of surrogates, or (in the group) half of a pair, as ends a text that was cut short.
_SURROGATES = re.compile(rb"\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w|(\\ud[89a-f]\w\w)", re.I)

Record = dict[str, Any]


def read_document(text: Text) -> Any:
    """Returns the whole file, parsed as one JSON value."""
    try:
        content = text.whole()
        if b"\\ud" in content or b"\\uD" in content:
            content = _SURROGATES.sub(lambda found: b"?" if found[1] else found[0], content)
        return json.loads(content, strict=False)
    except NearcastError:
        raise
    except RecursionError:
        raise too_deep(text.path) from None
    except MemoryError:
        raise out_of_memory(text.path) from None
    except ValueError as error:
        raise NearcastError(f"{text.path} is not valid GeoJSON or JSON ({error}). Export it again.") from None


def fields_of(text: Text, rows: list[Record]) -> dict[str, list[Any]]:
    """Returns the values of each property of some features, with None where a feature lacks it."""
    names = dict.fromkeys(name for row in rows for name in row)
    check_columns(text.path, len(names))
    check_nesting(text.path, rows)
    text.check_legible(value for row in rows for value in row.values() if isinstance(value, str))
    return {name: [row.get(name) for row in rows] for name in names}


def _flat(source: object, record: Record, prefix: str = "", depth: int = 1) -> Record:
    """Returns a record with its nested fields under dotted names, and with its points as WKT.

    A feature of GeoJSON or ArcGIS gives its properties and its geometry. Any shape but a single point gives only the
    name of its type.
    """
    if depth > MAX_NESTING:
        raise too_deep(source)
    if not prefix and "geometry" in record and record.keys() & {"properties", "attributes"}:
        own = record.get("properties") or record.get("attributes")
        properties = own if isinstance(own, dict) else {}
        record = properties | {"geometry": record.get("geometry")} | _feature_id(record, own)
    flat: Record = {}
    for name, value in record.items():
        match value:
            case {"coordinates": [int() | float() | str() as x, y, *_]} | {"coordinates": [[x, y, *_]]} if (
                not isinstance(x, list | dict) and not isinstance(y, list | dict)
            ):
                flat[prefix + name] = f"POINT ({x} {y})"
            case {"coordinates": _, "type": str(shape_type)} | {"geometries": _, "type": str(shape_type)}:
                flat[prefix + name] = shape_type
            case dict():
                flat |= _flat(source, value, f"{prefix}{name}.", depth + 1)
            case list():
                check_nesting(source, value, depth)
                flat[prefix + name] = value
            case _:
                flat[prefix + name] = value
    return flat


def _feature_id(feature: dict[str, Any], properties: Any) -> dict[str, Any]:
    """Returns a feature's own id as a field, if it is text and no property is called `id`.

    GIS tools number features afresh at each export, so a number does not identify an incident.
    """
    taken = isinstance(properties, dict) and "id" in properties
    return {"id": feature["id"]} if isinstance(feature.get("id"), str) and not taken else {}


class JsonRows(TextTable):
    """A table of JSON objects. JSON Lines are read block by block, and a single document is held whole."""

    def __init__(self, text: Text) -> None:
        super().__init__(text)
        self._document_rows: DocumentRows | None = None
        if self._is_one_document():
            document = read_document(text)
            self.crs = declared_crs(document)
            self._document_rows = document_rows(text.path, document)
            self.unit = self._document_rows.unit
            self.notes += self._document_rows.notes
        first = [record for _, record in islice(self._records(HEAD_BLOCK_BYTES), SAMPLE_ROWS + 1)]
        records = first if len(first) <= SAMPLE_ROWS else self._spread_records()
        names = list(filter(is_usable_name, {name: None for record in (*first, *records) for name in record}))
        check_columns(text.path, len(names))
        if not names:
            raise NearcastError(f"{text.path} has no rows that are JSON objects with fields. Export it again, as CSV.")
        names += [name for name in _RARE_FIELDS if name not in names and "time" in names]
        self.sample = sample_of((list(map(record.get, names)) for record in records), names)
        # `batches` reads the sample's lines again, and would record their faults twice.
        self.faults = {}

    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        for frame in frames(((line, list(map(record.get, columns))) for line, record in self._records()), columns):
            yield frame, self._text.share_read

    def _is_one_document(self) -> bool:
        """Whether the file is a single JSON value, and not JSON Lines, to judge by its first line of JSON."""
        lines = self._lines(HEAD_BLOCK_BYTES)
        try:
            first = next((line for line in lines if line.lstrip(b"\x1e \t")[:1] in (b"{", b"[")), b"")
        except LongLineError:
            return True
        if first.lstrip().startswith(b"[") or b'"features"' in first:
            return True
        if (parsed := self._parsed(first)) is not None:
            return portal_rows(self._text.path, parsed) is not None
        # In a document that is spread over lines, the first opens a bracket and does not close it.
        return first.count(b"{") + first.count(b"[") > first.count(b"}") + first.count(b"]")

    def _lines(self, block_bytes: int | None) -> Iterator[bytes]:
        return (line for block in self._text.blocks(block_bytes) for line in block.splitlines())

    def _parsed(self, line: bytes) -> Record | None:
        """Returns the object on a line, an empty one for a blank line, or None for anything else.

        A record separator (0x1e), a byte order mark and commas around the object are ignored.
        """
        try:
            value = from_json(line.strip(b"\x1e \t,").removeprefix(b"\xef\xbb\xbf") or b"{}")
        except ValueError as error:
            if "recursion limit" in str(error):
                raise too_deep(self._text.path) from None
            return None
        return value if isinstance(value, dict) else None

    def _records(self, block_bytes: int | None = None) -> Iterator[tuple[int, Record]]:
        """Yields each object, flattened, with its number. Anything else goes to `faults`."""
        if self._document_rows is None:
            values: Iterable[Any] = map(self._parsed, self._lines(block_bytes))
        else:
            values = map(self._document_rows.record_of, self._document_rows.items)
        reason = _NOT_A_ROW if self.unit in ("row", "record") else _NOT_AN_OBJECT
        for number, value in enumerate(values, 1):
            if isinstance(value, dict):
                yield number, self._flattened(value)
            else:
                self.faults.setdefault(reason, []).append(number)

    def _flattened(self, value: Record) -> Record:
        record = _flat(self._text.path, value)
        check_columns(self._text.path, len(record))
        return record

    def _spread_records(self) -> list[Record]:
        """Returns the sample of a file that has too many objects for all to be in it."""
        if self._document_rows is not None:
            items = self._document_rows.items
            values = [self._document_rows.record_of(items[position]) for position in positions(len(items))]
        else:
            lines = list(islice(self._lines(HEAD_BLOCK_BYTES), FIRST_ROWS))
            size = stretch_bytes(sum(map(len, lines)) / len(lines))
            for stretch in self._text.stretches(FIRST_ROWS, size):
                lines += stretch.splitlines()[-RUN_ROWS:]
            values = list(map(self._parsed, lines))
        return [self._flattened(value) for value in values if isinstance(value, dict)]
