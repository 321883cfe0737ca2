"""The records of the region log. State and output are a function of these alone.

A record is a line of JSON with its `version` and `kind`. In a batch, the packed rows follow.
"""

import json
import zlib
from dataclasses import asdict, dataclass

import numpy as np

from nearcast.model.errors import DamagedError, NearcastError
from nearcast.model.incidents import ROW, Incidents

FORMAT_VERSION = 1
MAX_RECORD_BYTES = 900_000


@dataclass(frozen=True, eq=False)
class Batch:
    region: str
    incidents: Incidents


@dataclass(frozen=True)
class Tick:
    """The wall clock has reached `time`. A repeat changes nothing."""

    region: str
    time: int


@dataclass(frozen=True)
class Release:
    """Serve the model whose chunks lie from `first` up to `last` on the models topic."""

    region: str
    target: str
    model: str
    digest: str
    first: int
    last: int
    fitted_until: int
    published_at: int
    note: str


Record = Batch | Tick | Release


def partition_of(region: str, partitions: int) -> int:
    return zlib.crc32(region.encode()) % partitions


def encode(record: Record) -> bytes:
    if isinstance(record, Batch):
        fields, body = ({"region": record.region, "types": record.incidents.types}, record.incidents.rows.tobytes())
    else:
        fields, body = asdict(record), b""
    header = {"version": FORMAT_VERSION, "kind": type(record).__name__.lower(), **fields}
    return json.dumps(header).encode() + b"\n" + body


def encode_batch(region: str, incidents: Incidents) -> list[bytes]:
    """As many records as it takes to stay under Kafka's size limit."""
    value = encode(Batch(region, incidents))
    if len(value) <= MAX_RECORD_BYTES:
        return [value]
    halves = incidents[: len(incidents) // 2], incidents[len(incidents) // 2 :]
    return [value for half in halves for value in encode_batch(region, half.trimmed())]


def decode(value: bytes | None) -> Record:
    try:
        line, _, body = (value or b"").partition(b"\n")
        fields = json.loads(line)
        version, kind = fields.pop("version"), fields.pop("kind")
        if version <= FORMAT_VERSION:
            if kind != "batch":
                other: Tick | Release = {"tick": Tick, "release": Release}[kind](**fields)
                return other
            incidents = Incidents(np.frombuffer(body, ROW), tuple(fields["types"]))
            kinds = incidents.rows["kind"]
            if kinds.min(initial=0) < 0 or kinds.max(initial=-1) >= len(incidents.types):
                raise ValueError("a type is out of range")
            return Batch(fields["region"], incidents)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DamagedError(f"it is not a nearcast log record ({error!r})") from error
    raise NearcastError(f"The region log holds a record of version {version}, from a newer nearcast. Upgrade.")
