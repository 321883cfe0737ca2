"""The records of the region log. State and output are a function of these alone."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from pydantic.dataclasses import dataclass as checked

from nearcast.model.data.areas import Areas
from nearcast.model.data.arrays import Bools, Ints
from nearcast.model.data.incidents import MAX_REVISION, Incidents
from nearcast.model.data.times import EARLIEST, LATEST
from nearcast.streams.state.list_settings import ListSettings
from nearcast.streams.state.marks import Offset

NO_TYPE = ""
"""The type of a withdrawal that names its incident by id alone. Its time and place mean nothing."""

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
    """Return one batch with the reports of all. Its other fields are those of the first."""
    incidents = Incidents.joined([batch.incidents for batch in batches])
    return replace(batches[0], incidents=incidents, received=np.concatenate([batch.received for batch in batches]))


@checked(frozen=True)
class Tick:
    """A record that says that the wall clock has reached `time`. A repeat changes nothing.

    It is `incomplete` if the worker gave up waiting for some of the messages from before that time.
    """

    region: str
    time: _Time
    incomplete: bool = False


@checked(frozen=True)
class Release:
    """A record that puts a model into service for a target type.

    `model` is the model's id, and `digest` is the hash of its bytes. Its chunks lie on the models topic, from the
    offset `first` up to `last`.
    """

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
    """A record that takes a target out of service. Without a target, the whole region is forgotten."""

    region: str
    target: str | None


@checked(frozen=True)
class Erase:
    """A record that erases the incident whose id has the hash `key`. No later report of it is taken."""

    region: str
    key: Annotated[int, Field(ge=0, lt=2**64)]
    time: Annotated[int, Field(ge=EARLIEST, lt=LATEST)]

    @property
    def withdrawal(self) -> Incidents:
        """A report that outranks every other of that id, and tells nothing about the incident."""
        return Incidents.of([self.time], [0], [0], [NO_TYPE], key=self.key, revision=MAX_REVISION, retracted=True)


@checked(frozen=True)
class Delivered:
    """A record that says that the webhook took an alert, so that no worker sends it again."""

    region: str
    alert: str
    time: _Time


class Role(StrEnum):
    """What a set of areas is for: each beat lists its own top cells, and no cell in an exclusion area is listed."""

    BEATS = "beats"
    EXCLUSIONS = "exclusions"
    STREETS = "streets"


@dataclass(frozen=True, eq=False)
class Overlay:
    """A record that sets a region's areas in one role. They hold from here on, whichever model is in use."""

    region: str
    role: Role
    areas: Areas


@dataclass(frozen=True)
class ListSetup:
    """A record that sets all of a region's own lists. They hold from here on, whichever models are in use."""

    region: str
    lists: tuple[ListSettings, ...]
    role: ClassVar[str] = "lists"


Setup = Overlay | ListSetup
"""A record that stands until the region's next with the same `role`. The release index keeps a copy of it."""
SETUP_ROLES = (*Role, ListSetup.role)

Record = Batch | Overlay | ListSetup | Tick | Release | Retire | Erase | Delivered


def partition_of(region: str, partitions: int) -> int:
    """Return the partition of the log that holds a region's records."""
    return zlib.crc32(region.encode()) % partitions
