"""JSON Lines, arrays of objects, and GeoJSON points. Nested fields get names such as `location.latitude`."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

import polars as pl
from pydantic_core import from_json

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.table import SAMPLE_ROWS, TextTable, frames, sample_of
from nearcast.service.reading.formats.text import Text

_NOT_AN_OBJECT = "it is not a JSON object"
# Fields that few rows have are easily missed in a sample, and these change what a row means.
_RARE_FIELDS = ("time_end", "revision", "retracted", "source")


def read_document(text: Text) -> Any:
    """Returns the whole file, parsed as one JSON value."""
    try:
        return json.loads(b"".join(text.blocks()), strict=False)
    except (ValueError, RecursionError) as error:
        raise NearcastError(f"{text.path} is not valid GeoJSON or JSON ({error}). Export it again.") from None


def declared_crs(document: Any) -> str | None:
    """Returns the coordinate system named by GeoJSON from before RFC 7946 or by an ArcGIS response, if any."""
    match document:
        case {"crs": {"properties": {"name": str(name)}}}:
            return name
        case {"crs": {"properties": {"code": code}}} | {"spatialReference": {"latestWkid": code}}:
            return f"EPSG:{code}"
    return None


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns a record with its nested fields under dotted names, and with its points as WKT.

    A feature of GeoJSON or ArcGIS gives its properties and its geometry. A shape whose coordinates are nested deeper
    than a list of points gives only the name of its type.
    """
    if not prefix and "geometry" in record and record.keys() & {"properties", "attributes"}:
        own = record.get("properties") or record.get("attributes")
        properties = own if isinstance(own, dict) else {}
        record = properties | {"geometry": record.get("geometry")} | _feature_id(record, own)
    flat = {}
    for name, value in record.items():
        match value:
            case {"coordinates": [int() | float() | str() as x, y, *_]} | {"coordinates": [[x, y, *_]]} if (
                not isinstance(x, list)
            ):
                flat[prefix + name] = f"POINT ({x} {y})"
            case {"coordinates": _, "type": kind}:
                flat[prefix + name] = str(kind)
            case dict():
                flat |= _flat(value, f"{prefix}{name}.")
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

    def __init__(self, text: Text, head: bytes) -> None:
        super().__init__(text)
        self._items = None
        if self._is_one_document(head):
            document = read_document(text)
            self.crs = declared_crs(document)
            # The rows are the features, or else the longest list in the document, or else the document itself.
            values = document.values() if isinstance(document, dict) else None
            lists = [document] if values is None else [value for value in values if isinstance(value, list)]
            self._items = document["features"] if "features" in document else max(lists, key=len, default=[document])
            self.unit = "feature" if "features" in document else "item"
            if not isinstance(self._items, list):
                raise NearcastError(f"{text.path} holds no list of features. Export it again.")
        records = list(islice(self._records(), SAMPLE_ROWS))
        names = list({name: None for _, record in records for name in record})
        names += [name for name in _RARE_FIELDS if name not in names and "time" in names]
        self.sample = sample_of(((line, list(map(record.get, names))) for line, record in records), names)
        # `batches` reads the sample's lines again, and would record their faults twice.
        self.faults = {}

    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        for frame in frames(((line, list(map(record.get, columns))) for line, record in self._records()), columns):
            yield frame, self._text.share_read

    def _is_one_document(self, head: bytes) -> bool:
        """Whether the file is a single JSON value, and not JSON Lines, to judge by its first line of JSON."""
        first = next((line for line in head.splitlines() if line.lstrip(b"\x1e \t")[:1] in (b"{", b"[")), b"")
        # In a document that is spread over lines, the first opens a bracket and does not close it.
        opened = first.count(b"{") + first.count(b"[")
        closed = first.count(b"}") + first.count(b"]")
        left_open = opened > closed and self._parsed(first) is None
        return left_open or first.lstrip().startswith(b"[") or b'"features"' in first

    @staticmethod
    def _parsed(line: bytes) -> dict[str, Any] | None:
        """Returns the object on a line, an empty one for a blank line, or None for anything else.

        A record separator (0x1e), a byte order mark and commas around the object are ignored.
        """
        try:
            value = from_json(line.strip(b"\x1e \t,").removeprefix(b"\xef\xbb\xbf") or b"{}")
        except ValueError:
            return None
        return value if isinstance(value, dict) else None

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yields each object, flattened, with its number. Anything else goes to `faults`."""
        lines = (self._parsed(line) for block in self._text.blocks() for line in block.splitlines())
        for number, value in enumerate(lines if self._items is None else self._items, 1):
            if isinstance(value, dict):
                yield number, _flat(value)
            else:
                self.faults.setdefault(_NOT_AN_OBJECT, []).append(number)
