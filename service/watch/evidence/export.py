"""What is kept of each export: what it held, what a person said about it, and the effect that it had.

An export names its rows by number. An *incident* is the number of an id, and a *version* is the number of one thing
that some export said about an incident: a time, a place and a type, or that it is withdrawn.
"""

import zlib
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from nearcast.model.data.arrays import Ints

NONE = -1
"""In place of the number of a version or of an export, where there is none."""
ABSENT = -2
"""In place of the version of an incident that is withdrawn because an export lacked it."""


def no_numbers() -> Ints:
    return np.zeros(0, np.int64)


def packed(numbers: Ints) -> bytes:
    """The steps from each number to the next, deflated. A run of consecutive numbers takes next to no room."""
    return zlib.compress(np.diff(numbers, prepend=0).astype("<i4").tobytes()) if len(numbers) else b""


def unpacked(data: bytes) -> Ints:
    return np.cumsum(np.frombuffer(zlib.decompress(data), "<i4"), dtype=np.int64) if data else no_numbers()


class State(StrEnum):
    APPLIED = "applied"
    REPEATED = "repeated"
    WAITING = "waiting"
    REFUSED = "refused"
    UNDONE = "undone"


class Decision(StrEnum):
    ACCEPT = "accept"
    REFUSE = "refuse"
    UNDO = "undo"


@dataclass(frozen=True, eq=False)
class Content:
    """What an export held, and what its file showed about how whole it is.

    `as_of` is its latest time of report. `tail` has the incidents of its last rows, in the order of the file.
    `unusable` has the incidents whose rows could not be used. `faulty_rows` counts all such rows, and `nameless_rows`
    those among them without an id. `last_row` is the version in the last line, if the file stops in the middle of it.
    """

    packed_versions: bytes = b""
    as_of: int = 0
    tail: Ints = field(default_factory=no_numbers)
    unusable: Ints = field(default_factory=no_numbers)
    faulty_rows: int = 0
    nameless_rows: int = 0
    stops_mid_line: bool = False
    last_row: int = NONE
    columns: str = ""

    @property
    def versions(self) -> Ints:
        """Those of its rows, in rising order. They stay packed, or a year of full exports would fill the memory."""
        return unpacked(self.packed_versions)


@dataclass(frozen=True, eq=False)
class Effect:
    """What an export did to the incidents that were held before it.

    Each of the `changed` incidents took its entry of `changed_to`. Each of the `asked` would take its entry of
    `asked_for` if a person accepted, and each of the `declined` did not take its entry of `declined_for` because a
    person refused. `aside` has all the versions that now wait because they are dated too far ahead.

    An export that is `believed` shows that its incidents still existed. One that is `cut` stopped short of its end.
    `reasons` say why something waits, and `notes` say what else there is to know.
    """

    believed: bool = False
    changed: Ints = field(default_factory=no_numbers)
    changed_to: Ints = field(default_factory=no_numbers)
    asked: Ints = field(default_factory=no_numbers)
    asked_for: Ints = field(default_factory=no_numbers)
    declined: Ints = field(default_factory=no_numbers)
    declined_for: Ints = field(default_factory=no_numbers)
    aside: Ints = field(default_factory=no_numbers)
    cut: bool = False
    new: int = 0
    corrected: int = 0
    withdrawn: int = 0
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Export:
    """One file, as it was when it was read. `number` is its position among all that have been seen.

    `repeats` is the number of an earlier export with the same bytes. An export `insists` if it was put there to replace
    what is held, as a file that is rewritten in place is. `refusal` says why the file could not be read at all.
    A `decision` applies to the incidents in `decided` alone, which are those that the person was asked about.
    An export that is `fixed` was taken in by nearcast 0.2, which kept no record of its effect.
    """

    number: int
    name: str
    digest: str = ""
    size: int = 0
    modified_ns: int = 0
    read_at: int = 0
    content: Content = field(default_factory=Content)
    repeats: int = NONE
    insists: bool = False
    refusal: str = ""
    decision: Decision | None = None
    decided: Ints = field(default_factory=no_numbers)
    fixed: bool = False
    effect: Effect = field(default_factory=Effect)

    @property
    def takes_part(self) -> bool:
        """Whether its rows are weighed at all."""
        is_idle_repeat = self.repeats != NONE and not self.insists
        return not (self.refusal or is_idle_repeat or self.decision is Decision.UNDO)
