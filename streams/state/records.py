"""The records of the region log. State and output are a function of these alone.

A record is a line of JSON with its `version` and `kind`. In a batch, the packed rows follow, and then the
second at which each reached Kafka. In an overlay, its polygons follow as deflated WKB.

Version 1 had narrower rows, no `arrival`, `heard_at` or `incomplete`, and no `retire` or `erase`.
"""

import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from pydantic.dataclasses import dataclass as checked

from nearcast.model.archive import expecting, stored_time
from nearcast.model.areas import Areas
from nearcast.model.arrays import Bools, Ints
from nearcast.model.errors import NearcastError
from nearcast.model.incidents import MAX_REVISION, ROW, ROW_V1, Incidents
from nearcast.model.times import EARLIEST, LATEST
from nearcast.streams.state.marks import Offset

FORMAT_VERSION = 2
MAX_RECORD_BYTES = 900_000
NO_TYPE = ""
"""The type of a withdrawal that names its incident by id alone. Its time and place mean nothing."""

_MAX_OUTLINE_BYTES = 50_000_000
_RECEIVED = np.dtype("<i8")
_Time = Annotated[int, Field(ge=0, lt=LATEST)]


class Arrival(StrEnum):
    """What the order of a batch in the log says about the order in which its reports reached Kafka."""

    IN_ORDER = "in_order"
    """Every earlier report is before it in the log, so on the wall clock it shows that time has passed."""
    MIXED = "mixed"
    """Earlier reports may still follow, from other partitions. Only a tick shows that time has passed."""
    COPY = "copy"
    """It repeats history that the log has lost or is about to drop. It moves no clock."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Reports of one region. `received` is the second at which each reached Kafka.

    Where producers' timestamps may make `received` too early, `heard_at` is when intake read the reports.
    """

    region: str
    incidents: Incidents
    received: Ints
    arrival: Arrival = Arrival.IN_ORDER
    heard_at: int = 0

    def __len__(self) -> int:
        return len(self.received)

    def __getitem__(self, which: slice | Bools | Ints) -> "Batch":
        return replace(self, incidents=self.incidents[which], received=self.received[which])


def joined(batches: Sequence[Batch]) -> Batch:
    """One batch with the reports of all, which is otherwise like the first."""
    incidents = Incidents.joined([batch.incidents for batch in batches])
    return replace(batches[0], incidents=incidents, received=np.concatenate([batch.received for batch in batches]))


@checked(frozen=True)
class Tick:
    """The wall clock has reached `time`. A repeat changes nothing.

    It is `incomplete` if the worker gave up waiting for some of the messages from before that time.
    """

    region: str
    time: _Time
    incomplete: bool = False


@checked(frozen=True)
class Release:
    """Serve the model whose chunks lie from `first` up to `last` on the models topic."""

    region: str
    target: str
    model: str
    digest: str
    first: Offset
    last: Offset
    fitted_until: _Time
    published_at: _Time
    note: str


@checked(frozen=True)
class Retire:
    """Stop serving a target. Without one, forget the whole region."""

    region: str
    target: str | None


@checked(frozen=True)
class Erase:
    """Forget the incident whose id has the hash `key`, and take no later report of it."""

    region: str
    key: Annotated[int, Field(ge=0, lt=2**64)]
    time: Annotated[int, Field(ge=EARLIEST, lt=LATEST)]

    @property
    def withdrawal(self) -> Incidents:
        """A report that outranks every other of that id, and tells nothing about the incident."""
        return Incidents.of([self.time], [0], [0], [NO_TYPE], key=self.key, revision=MAX_REVISION, retracted=True)


class Role(StrEnum):
    BEATS = "beats"
    EXCLUSIONS = "exclusions"


@dataclass(frozen=True, eq=False)
class Overlay:
    """From here on these are the region's areas in this role, whichever model is in use."""

    region: str
    role: Role
    areas: Areas


_Plain = Tick | Release | Retire | Erase
Record = Batch | Overlay | _Plain
_PLAIN_KINDS: dict[str, type[_Plain]] = {"tick": Tick, "release": Release, "retire": Retire, "erase": Erase}


def partition_of(region: str, partitions: int) -> int:
    return zlib.crc32(region.encode()) % partitions


def encode(record: Record) -> bytes:
    fields: dict[str, Any]
    if isinstance(record, Batch):
        fields = {"types": record.incidents.types, "arrival": record.arrival, "heard_at": record.heard_at}
        body = record.incidents.rows.tobytes() + record.received.astype(_RECEIVED).tobytes()
    elif isinstance(record, Overlay):
        fields = {"role": record.role, "names": record.areas.names}
        body = zlib.compress(record.areas.stored()["outlines"])
    else:
        fields = asdict(record)
        body = b""
    header = {"version": FORMAT_VERSION, "kind": type(record).__name__.lower(), "region": record.region, **fields}
    return json.dumps(header).encode() + b"\n" + body


def encode_batch(batch: Batch, room_bytes: int = MAX_RECORD_BYTES) -> list[bytes]:
    """As many records as it takes for each to fit in `room_bytes`."""
    value = encode(batch)
    if len(value) <= room_bytes or len(batch) < 2:
        return [value]
    middle = len(batch) // 2
    halves = [replace(half, incidents=half.incidents.trimmed()) for half in (batch[:middle], batch[middle:])]
    return [value for half in halves for value in encode_batch(half, room_bytes)]


def decode(value: bytes | None) -> Record:
    with expecting("a nearcast log record"):
        line, _, body = (value or b"").partition(b"\n")
        fields = json.loads(line)
        version = int(fields.pop("version"))
        kind = fields.pop("kind")
        if version > FORMAT_VERSION:
            raise NearcastError(f"The region log holds a record of version {version}, from a newer nearcast. Upgrade.")
        if not isinstance(fields["region"], str):
            raise ValueError("bad region")
        if kind == "batch":
            return _batch(version, fields, body)
        if kind == "overlay":
            return _overlay(fields, body)
        return _PLAIN_KINDS[kind](**fields)


def _batch(version: int, fields: dict[str, Any], body: bytes) -> Batch:
    row = ROW_V1 if version == 1 else ROW
    count, rest = divmod(len(body), row.itemsize + _RECEIVED.itemsize)
    incidents = Incidents.checked(np.frombuffer(body, row, count), fields["types"])
    received = np.frombuffer(body, _RECEIVED, count, count * row.itemsize)
    if rest or not ((received >= 0) & (received < LATEST)).all():
        raise ValueError("bad batch")
    if version == 1:
        return Batch(fields["region"], incidents, received)
    return Batch(fields["region"], incidents, received, Arrival(fields["arrival"]), stored_time(fields["heard_at"]))


def _overlay(fields: dict[str, Any], body: bytes) -> Overlay:
    try:
        outlines = np.frombuffer(zlib.decompressobj().decompress(body, _MAX_OUTLINE_BYTES), np.uint8)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    return Overlay(fields["region"], Role(fields["role"]), Areas.from_stored(fields | {"outlines": outlines}))
