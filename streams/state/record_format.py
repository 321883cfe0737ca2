"""The stored form of the region log's records, and its migrations.

A record is a header and a body. The header is a line of JSON with the record's `version`, `kind` and `region`.
The body of a batch is its packed rows, and then the second at which each reached Kafka.
The body of an overlay is its polygons, as deflated WKB. The other kinds have no body.
"""

import json
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import expecting, stored_time
from nearcast.model.compiled.schema import INCIDENTS, STORED_ROW, STORED_ROW_V1, Schema, widened_rows
from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Ints, Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.releases import Version
from nearcast.model.data.times import LATEST
from nearcast.streams.limits import MAX_LISTS, MAX_RECORD_BYTES
from nearcast.streams.state.list_settings import ListSettings
from nearcast.streams.state.records import (
    Arrival,
    Batch,
    Delivered,
    Erase,
    ListSetup,
    Overlay,
    Record,
    Release,
    Retire,
    Role,
    Tick,
)

_MAX_OUTLINE_BYTES = 50_000_000
_RECEIVED = np.dtype("<i8")

_TICK_HEADER = re.compile(rb'\{"version": \d+, "kind": "tick",')

Header = dict[str, Any]

RELEASE = Schema(
    Release, ("region", "target", "model", "digest", "first", "last", "fitted_until", "published_at", "note")
)
_KIND_OF = {Tick: "tick", Release: "release", Retire: "retire", Erase: "erase", Delivered: "delivered"}
_SCHEMA_OF: dict[str, Schema[Any]] = {
    "tick": Schema(Tick, ("region", "time", "incomplete")),
    "release": RELEASE,
    "retire": Schema(Retire, ("region", "target")),
    "erase": Schema(Erase, ("region", "key", "time")),
    "delivered": Schema(Delivered, ("region", "alert", "time")),
}


def _to_version_2(header: Header, body: bytes) -> tuple[Header, bytes]:
    """Version 1 had narrower rows, wrote every batch in order, and never gave up on a tick's messages."""
    if header["kind"] == "tick":
        return header | {"incomplete": False}, body
    if header["kind"] == "batch":
        rows, received = _split_body(body, STORED_ROW_V1)
        return header | {"arrival": Arrival.IN_ORDER, "heard_at": 0}, widened_rows(rows).tobytes() + received.tobytes()
    return header, body


def _to_version_3(header: Header, body: bytes) -> tuple[Header, bytes]:
    """Version 3 adds the kinds `lists` and `delivered`, and changes no other."""
    return header, body


_MIGRATIONS: tuple[Callable[[Header, bytes], tuple[Header, bytes]], ...] = (_to_version_2, _to_version_3)
FORMAT_VERSION = len(_MIGRATIONS) + 1
# The release that wrote each earlier version. A release that adds a field to a message needs a new version, and a row.
_WRITTEN_BY: dict[int, Version] = {1: (0, 1), 2: (0, 2)}


def encode(record: Record) -> bytes:
    """Return a record's bytes, in the newest version of the format."""
    body = b""
    if isinstance(record, Batch):
        stored = INCIDENTS.write(record.incidents)
        header = {"kind": "batch", "region": record.region, "types": stored["types"]}
        header |= {"arrival": record.arrival, "heard_at": record.heard_at}
        body = stored["rows"].tobytes() + record.received.astype(_RECEIVED).tobytes()
    elif isinstance(record, Overlay):
        header = {"kind": "overlay", "region": record.region, "role": record.role, "names": record.areas.names}
        body = zlib.compress(record.areas.stored()["outlines"])
    elif isinstance(record, ListSetup):
        header = {"kind": "lists", "region": record.region, "lists": [one.model_dump() for one in record.lists]}
    else:
        kind = _KIND_OF[type(record)]
        header = {"kind": kind, **_SCHEMA_OF[kind].write(record)}
    return json.dumps({"version": FORMAT_VERSION, **header}).encode() + b"\n" + body


def encode_batch(batch: Batch, room_bytes: int = MAX_RECORD_BYTES) -> list[bytes]:
    """Encode a batch as one record, or halve it until each record fits in `room_bytes` or holds one report."""
    value = encode(batch)
    if len(value) <= room_bytes or len(batch) < 2:
        return [value]
    middle = len(batch) // 2
    halves = [replace(half, incidents=half.incidents.trimmed()) for half in (batch[:middle], batch[middle:])]
    return [value for half in halves for value in encode_batch(half, room_bytes)]


def decode(value: bytes | None) -> Record:
    """Read a record of this version or an earlier one. Raises `DamagedError` if the bytes are not a record."""
    with expecting("a nearcast log record"):
        line, _, body = (value or b"").partition(b"\n")
        header = json.loads(line)
        version = int(header.pop("version"))
        if version > FORMAT_VERSION:
            raise NearcastError(f"The region log holds a record of version {version}, from a newer nearcast. Upgrade.")
        if version < 1 or not isinstance(header["region"], str):
            raise ValueError("bad header")
        for migrate in _MIGRATIONS[version - 1 :]:
            header, body = migrate(header, body)
        kind = header.pop("kind")
        if kind == "batch":
            return _batch(header, body)
        if kind == "overlay":
            return _overlay(header, body)
        if kind == "lists":
            return _list_setup(header)
        record: Record = _SCHEMA_OF[kind].read(header)
        return record


def _split_body(body: bytes, row: np.dtype[np.void]) -> tuple[Rows, Ints]:
    """Return the two parts of a batch's body: its rows, and the second at which each reached Kafka."""
    count, rest = divmod(len(body), row.itemsize + _RECEIVED.itemsize)
    if rest:
        raise ValueError("bad batch")
    return np.frombuffer(body, row, count), np.frombuffer(body, _RECEIVED, count, count * row.itemsize)


def _batch(header: Header, body: bytes) -> Batch:
    rows, received = _split_body(body, STORED_ROW)
    if not ((received >= 0) & (received < LATEST)).all():
        raise ValueError("bad batch")
    incidents = INCIDENTS.read({"rows": rows, "types": header["types"]})
    return Batch(header["region"], incidents, received, Arrival(header["arrival"]), stored_time(header["heard_at"]))


def _overlay(header: Header, body: bytes) -> Overlay:
    try:
        outlines = np.frombuffer(zlib.decompressobj().decompress(body, _MAX_OUTLINE_BYTES), np.uint8)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    role = Role(header["role"])
    return Overlay(header["region"], role, Areas.from_stored(header | {"outlines": outlines}, role is Role.STREETS))


def _list_setup(header: Header) -> ListSetup:
    lists = tuple(map(ListSettings.model_validate, header["lists"]))
    if len({settings.name for settings in lists}) < len(lists) or len(lists) > MAX_LISTS:
        raise ValueError("bad lists")
    return ListSetup(header["region"], lists)


def earlier_release_of(value: bytes | None) -> Version | None:
    """Return the release that wrote a record, if the record has an earlier version of the format than today's."""
    for format_version, release in _WRITTEN_BY.items():
        if (value or b"").startswith(b'{"version": %d,' % format_version):
            return release
    return None


def is_tick(value: bytes | None) -> bool:
    """Whether a record is a tick, without decoding it."""
    return _TICK_HEADER.match(value or b"") is not None
