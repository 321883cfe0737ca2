"""The standing report of each recent incident of a region, by id."""

import threading
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import stored_time
from nearcast.model.compiled.schema import INCIDENTS
from nearcast.model.data.arrays import Rows, joined_rows, rows_at
from nearcast.model.data.incidents import ROW, Incidents, precedence
from nearcast.model.data.times import LATEST

_NOT_HELD = -1


@dataclass(frozen=True, eq=False)
class Change:
    """What a batch did to the ledger: the reports in `after` now stand, and those in `before` no longer do.

    `expired` counts the unknown ids from before the ledger's floor, and `duplicates` the other reports that changed
    nothing. No row of the batch past `last_position` changed anything.
    """

    before: Incidents
    after: Incidents
    duplicates: int
    expired: int
    last_position: int


class Ledger:
    """The report that stands for each incident from the time `floor` on.

    Of several reports with one id, the one with the highest `precedence` stands. An unknown incident from before the
    floor cannot be told from a duplicate, and is not counted.

    `copy` and `latest` are the only methods that other threads may use.
    """

    def __init__(self) -> None:
        self._changing = threading.Lock()
        self.floor = 0
        self._rows: Rows = np.zeros(0, ROW)
        self._index_of: dict[str, int] = {}
        self._row_of: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._row_of)

    @property
    def reports(self) -> Incidents:
        """The standing reports in order of first arrival, retractions included."""
        return Incidents(self._rows[: len(self)], tuple(self._index_of))

    def copy(self, start: int = 0, end: int = LATEST) -> Incidents:
        """Return a copy of the standing reports whose times lie from `start` up to `end`."""
        with self._changing:
            return self.reports.between(start, end)

    def latest(self, count: int) -> Incidents:
        """Return a copy of the standing reports of the ids that came last."""
        with self._changing:
            reports = self.reports
            return Incidents(reports.rows[-count:].copy(), reports.types)

    def apply(self, batch: Incidents) -> Change:
        """Take in a batch of reports, and return what they changed."""
        with self._changing:
            return self._apply(batch)

    def _apply(self, batch: Incidents) -> Change:
        final_positions = batch.final_rows()
        rows = rows_at(batch.rows, final_positions)
        # A row's type index is a position in the batch's list of types, and must become one in the ledger's.
        type_indices = [self._index_of.setdefault(name, len(self._index_of)) for name in batch.types]
        rows["type_index"] = np.array(type_indices, np.int32)[rows["type_index"]]
        held_at = np.fromiter(map(self._row_of.get, rows["key"].tolist(), repeat(_NOT_HELD)), np.int64, len(rows))
        seen = held_at >= 0
        before_floor = rows["time"] < self.floor

        revised = seen.copy()
        before = rows[:0]
        if seen.any():
            revised[seen] = precedence(rows_at(rows, seen)) > precedence(rows_at(self._rows, held_at[seen]))
            before = rows_at(self._rows, held_at[revised])
            self._rows[held_at[revised]] = rows_at(rows, revised)

        fresh = ~seen & ~before_floor
        self._append(rows_at(rows, fresh))

        types = tuple(self._index_of)
        stands = revised | fresh
        expired = int((~seen & before_floor).sum())
        return Change(
            before=Incidents(before, types),
            after=Incidents(rows_at(rows, stands), types),
            duplicates=len(batch) - int(stands.sum()) - expired,
            expired=expired,
            last_position=int(final_positions[stands].max(initial=-1)),
        )

    def _append(self, rows: Rows) -> None:
        """Add the rows of ids that are not held yet. The array grows by half at a time, so it is seldom copied."""
        size = len(self)
        new_size = size + len(rows)
        if new_size > len(self._rows):
            self._rows = joined_rows([self._rows[:size], np.zeros(size // 2 + len(rows), ROW)], ROW)
        self._rows[size:new_size] = rows
        self._row_of.update(zip(rows["key"].tolist(), range(size, new_size), strict=True))

    def forget_before(self, floor: int) -> None:
        """Move the floor, and drop the reports from before it."""
        self.floor = floor
        recent = self.reports.time >= floor
        if not recent.all():
            with self._changing:
                self._reset(self.reports[recent].trimmed())

    def snapshot(self) -> dict[str, Any]:
        return {"floor": self.floor, "reports": INCIDENTS.write(self.reports)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.floor = stored_time(snapshot["floor"])
        self._reset(INCIDENTS.read(snapshot["reports"]))

    def _reset(self, reports: Incidents) -> None:
        self._rows = reports.rows
        self._index_of = {name: type_index for type_index, name in enumerate(reports.types)}
        self._row_of = dict(zip(reports.rows["key"].tolist(), range(len(reports)), strict=True))
