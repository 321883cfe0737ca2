"""What a user can tell the reader, and what the reader tells the user."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from nearcast.model.data.arrays import Bools, Ints

NONE = "none"
_LINES_SHOWN = 5


class DateOrder(StrEnum):
    DAY_FIRST = "dmy"
    MONTH_FIRST = "mdy"
    YEAR_FIRST = "ymd"


@dataclass(frozen=True)
class Choices:
    """Each has the name of its flag. What is left out is worked out from the file."""

    time_column: tuple[str, ...] = ()
    end_column: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    time_format: str | None = None
    lon_column: str | None = None
    lat_column: str | None = None
    point_column: str | None = None
    crs: str | None = None
    swap_axes: bool = False
    type_column: str | None = None
    id_column: str | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclass
class Account:
    """Where each row went. `lines` locate the rows in the file, in its `unit`, and `kept` marks those still in."""

    unit: str
    lines: Ints
    kept: Bools
    dropped: dict[str, Ints] = field(default_factory=dict)
    remedies: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def drop(self, rows: Bools, reason: str, remedy: str | None = None) -> None:
        """A reason with a `remedy` is a fault of the row."""
        if len(hit := np.flatnonzero(rows & self.kept)):
            self.dropped[reason] = np.sort(np.concatenate([self.dropped.get(reason, hit[:0]), self.lines[hit]]))
            self.kept[hit] = False
            if remedy is not None:
                self.remedies[reason] = remedy

    def note(self, rows: Bools, text: str) -> None:
        if len(hit := np.flatnonzero(rows & self.kept)):
            self.notes.append(f"{self.counted(self.lines[hit], text)}.")

    def counted(self, lines: Ints, text: str) -> str:
        listed = ", ".join(map(str, lines[:_LINES_SHOWN])) + ", …" * (len(lines) > _LINES_SHOWN)
        return f"{len(lines):,} row{'s' * (len(lines) > 1)} ({self.unit} {listed}): {text}"
