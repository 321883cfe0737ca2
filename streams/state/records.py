"""The records of the region log. State and output are a function of these alone.

A record is a line of JSON with its `version` and `kind`. In a batch, the packed rows follow, and then the
second at which each reached Kafka. In an overlay, its polygons follow as deflated WKB.
"""

import json
import zlib
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from pydantic.dataclasses import dataclass as checked

from nearcast.model.archive import expecting
from nearcast.model.areas import Areas
from nearcast.model.arrays import Ints
from nearcast.model.errors import NearcastError
from nearcast.model.incidents import ROW, Incidents
from nearcast.model.times import LATEST

FORMAT_VERSION = 1
MAX_RECORD_BYTES = 900_000
_MAX_OUTLINE_BYTES = 50_000_000
_Time = Annotated[int, Field(ge=0, lt=LATEST)]
_Offset = Annotated[int, Field(ge=0, lt=2**63)]


@dataclass(frozen=True, eq=False)
class Batch:
    region: str
    incidents: Incidents
    received: Ints


@checked(frozen=True)
class Tick:
    """The wall clock has reached `time`. A repeat changes nothing."""

    region: str
    time: _Time


@checked(frozen=True)
class Release:
    """Serve the model whose chunks lie from `first` up to `last` on the models topic."""

    region: str
    target: str
    model: str
    digest: str
    first: _Offset
    last: _Offset
    fitted_until: _Time
    published_at: _Time
    note: str


class Role(StrEnum):
    BEATS = "beats"
    EXCLUSIONS = "exclusions"


@dataclass(frozen=True, eq=False)
class Overlay:
    """From here on these are the region's areas in this role, whichever model is in use."""

    region: str
    role: Role
    areas: Areas


Record = Batch | Tick | Release | Overlay


def partition_of(region: str, partitions: int) -> int:
    return zlib.crc32(region.encode()) % partitions


def encode(record: Record) -> bytes:
    if isinstance(record, Batch):
        fields = {"region": record.region, "types": record.incidents.types}
        body = record.incidents.rows.tobytes() + record.received.astype("<i8").tobytes()
    elif isinstance(record, Overlay):
        fields = {"region": record.region, "role": record.role, "names": record.areas.names}
        body = zlib.compress(record.areas.stored()["outlines"])
    else:
        fields, body = asdict(record), b""
    header = {"version": FORMAT_VERSION, "kind": type(record).__name__.lower(), **fields}
    return json.dumps(header).encode() + b"\n" + body


def encode_batch(batch: Batch) -> list[bytes]:
    """As many records as it takes to stay under Kafka's size limit."""
    value, middle = encode(batch), len(batch.received) // 2
    if len(value) <= MAX_RECORD_BYTES:
        return [value]
    halves = [Batch(batch.region, batch.incidents[s].trimmed(), batch.received[s]) for s in np.s_[:middle, middle:]]
    return [value for half in halves for value in encode_batch(half)]


def decode(value: bytes | None) -> Record:
    with expecting("a nearcast log record"):
        line, _, body = (value or b"").partition(b"\n")
        fields = json.loads(line)
        version, kind = int(fields.pop("version")), fields.pop("kind")
        if version > FORMAT_VERSION:
            raise NearcastError(f"The region log holds a record of version {version}, from a newer nearcast. Upgrade.")
        if kind == "overlay":
            return _overlay(fields, body)
        if kind != "batch":
            other: Tick | Release = {"tick": Tick, "release": Release}[kind](**fields)
            return other
        count, rest = divmod(len(body), ROW.itemsize + 8)
        incidents = Incidents.checked(np.frombuffer(body, ROW, count), fields["types"])
        received = np.frombuffer(body, "<i8", count, count * ROW.itemsize)
        if rest or not isinstance(fields["region"], str) or not ((received >= 0) & (received < LATEST)).all():
            raise ValueError("bad batch")
        return Batch(fields["region"], incidents, received)


def _overlay(fields: dict[str, Any], body: bytes) -> Overlay:
    try:
        outlines = np.frombuffer(zlib.decompressobj().decompress(body, _MAX_OUTLINE_BYTES), np.uint8)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not isinstance(fields["region"], str):
        raise ValueError("bad overlay")
    return Overlay(fields["region"], Role(fields["role"]), Areas.from_stored(fields | {"outlines": outlines}))
