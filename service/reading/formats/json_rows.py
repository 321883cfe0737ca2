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
    try:
        return json.loads(b"".join(text.blocks()), strict=False)
    except (ValueError, RecursionError) as error:
        raise NearcastError(f"{text.path} is not valid GeoJSON or JSON ({error}). Export it again.") from None


def declared_crs(document: Any) -> str | None:
    """Of GeoJSON from before RFC 7946, or of an ArcGIS response."""
    match document:
        case {"crs": {"properties": {"name": str(name)}}}:
            return name
        case {"crs": {"properties": {"code": code}}} | {"spatialReference": {"latestWkid": code}}:
            return f"EPSG:{code}"
    return None


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    if not prefix and "geometry" in record and record.keys() & {"properties", "attributes"}:
        own = record.get("properties") or record.get("attributes")
        record = (
            (own if isinstance(own, dict) else {}) | {"geometry": record.get("geometry")} | _feature_id(record, own)
        )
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
    """GIS tools number features afresh at each export, so a number is no incident's id."""
    taken = isinstance(properties, dict) and "id" in properties
    return {"id": feature["id"]} if isinstance(feature.get("id"), str) and not taken else {}


class JsonRows(TextTable):
    def __init__(self, text: Text, head: bytes) -> None:
        super().__init__(text)
        self._items = None
        # In a document with an item on each line, the first line opens a bracket and does not close it.
        first = next((line for line in head.splitlines() if line.lstrip(b"\x1e \t")[:1] in (b"{", b"[")), b"")
        if (
            (
                first.count(b"{") + first.count(b"[") > first.count(b"}") + first.count(b"]")
                and self._parsed(first) is None
            )
            or first.lstrip().startswith(b"[")
            or b'"features"' in first
        ):
            document = read_document(text)
            self.crs = declared_crs(document)
            lists = [v for v in document.values() if isinstance(v, list)] if isinstance(document, dict) else [document]
            self._items = document["features"] if "features" in document else max(lists, key=len, default=[document])
            self.unit = "feature" if "features" in document else "item"
            if not isinstance(self._items, list):
                raise NearcastError(f"{text.path} holds no list of features. Export it again.")
        records = list(islice(self._records(), SAMPLE_ROWS))
        names = list({name: None for _, record in records for name in record})
        names += [name for name in _RARE_FIELDS if name not in names and "time" in names]
        self.sample = sample_of(((line, list(map(record.get, names))) for line, record in records), names)
        self.faults = {}

    def batches(self, columns: list[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        for frame in frames(((line, list(map(record.get, columns))) for line, record in self._records()), columns):
            yield frame, self._text.share_read

    @staticmethod
    def _parsed(line: bytes) -> dict[str, Any] | None:
        try:
            value = from_json(line.strip(b"\x1e \t,").removeprefix(b"\xef\xbb\xbf") or b"{}")
        except ValueError:
            return None
        return value if isinstance(value, dict) else None

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        lines = (self._parsed(line) for block in self._text.blocks() for line in block.splitlines())
        for number, value in enumerate(lines if self._items is None else self._items, 1):
            if isinstance(value, dict):
                yield number, _flat(value)
            else:
                self.faults.setdefault(_NOT_AN_OBJECT, []).append(number)
