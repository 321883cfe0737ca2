"""The standing report of each recent incident of a region, by id."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from nearcast.model.compiled.archive import stored_time
from nearcast.model.compiled.schema import INCIDENTS
from nearcast.model.data.arrays import Rows
from nearcast.model.data.incidents import ROW, Incidents, precedence
from nearcast.model.data.times import LATEST


@dataclass(frozen=True, eq=False)
class Change:
    """What a batch did: `after` now stands, in place of `before`. No row past `last_position` changed anything."""

    before: Incidents
    after: Incidents
    duplicates: int
    expired: int
    last_position: int


class Ledger:
    """Holds incidents from `floor` on. An older one cannot be told from a duplicate, and is not counted.

    Other threads may use `copy` alone.
    """

    def __init__(self) -> None:
        self._changing = threading.Lock()
        self.floor = 0
        self._rows: Rows = np.zeros(0, ROW)
        self._kind_of: dict[str, int] = {}
        self._row_of: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._row_of)

    @property
    def reports(self) -> Incidents:
        """In order of first arrival, retractions included."""
        return Incidents(self._rows[: len(self)], tuple(self._kind_of))

    def copy(self, start: int = 0, end: int = LATEST) -> Incidents:
        with self._changing:
            return self.reports.between(start, end)

    def apply(self, batch: Incidents) -> Change:
        with self._changing:
            return self._apply(batch)

    def _apply(self, batch: Incidents) -> Change:
        final = batch.final_rows()
        rows = batch.rows[final]
        kinds = [self._kind_of.setdefault(name, len(self._kind_of)) for name in batch.types]
        rows["kind"] = np.array(kinds, np.int32)[rows["kind"]]
        find = self._row_of.get
        at = np.array([find(key, -1) for key in rows["key"].tolist()], np.int64)
        seen = at >= 0
        old = rows["time"] < self.floor

        revised = seen.copy()
        revised[seen] = precedence(rows[seen]) > precedence(self._rows[at[seen]])
        before = self._rows[at[revised]]
        self._rows[at[revised]] = rows[revised]

        fresh = rows[~seen & ~old]
        size = len(self)
        if size + len(fresh) > len(self._rows):
            self._rows = np.concatenate([self._rows[:size], np.zeros(size // 2 + len(fresh), ROW)])
        self._rows[size : size + len(fresh)] = fresh
        self._row_of.update(zip(fresh["key"].tolist(), range(size, size + len(fresh)), strict=True))

        types = tuple(self._kind_of)
        stands = revised | ~seen & ~old
        expired = int((~seen & old).sum())
        duplicates = len(batch) - int(stands.sum()) - expired
        last = int(final[stands].max(initial=-1))
        return Change(Incidents(before, types), Incidents(rows[stands], types), duplicates, expired, last)

    def forget_before(self, floor: int) -> None:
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
        self._kind_of = {name: kind for kind, name in enumerate(reports.types)}
        self._row_of = dict(zip(reports.rows["key"].tolist(), range(len(reports)), strict=True))
