"""What the stream has been told about each incident, and what it has still to be told."""

import sqlite3
from dataclasses import dataclass

import numpy as np
import polars as pl

from nearcast.model.data.arrays import Bools, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.service.watch.evidence.export import NONE
from nearcast.service.watch.evidence.holdings import Holdings
from nearcast.service.watch.storage.catalog import Catalog

TABLE = {"told": "(incident INTEGER PRIMARY KEY, version INTEGER, withdrawn INTEGER, revision INTEGER, unsent INTEGER)"}
_TOLD = np.dtype([("version", "<i8"), ("withdrawn", "?"), ("revision", "<i8"), ("unsent", "?")])


@dataclass(frozen=True, eq=False)
class Reports:
    """Reports for the stream, in order of time, with the id and the version of each."""

    incidents: Incidents
    ids: pl.Series
    versions: Ints


class Outbox:
    """The last report of each incident. A report is saved as `unsent` with its export, and sent afterwards.

    A repeat of a report changes nothing in the stream. So a kill at any moment loses nothing and doubles nothing.
    """

    def __init__(self, file: sqlite3.Connection) -> None:
        rows = np.array(file.execute("SELECT * FROM told").fetchall(), np.int64).reshape(-1, len(_TOLD.names or ()) + 1)
        self._told = np.zeros(0, _TOLD)
        self._make_room(int(rows[:, 0].max(initial=-1)) + 1)
        for name, column in zip(_TOLD.names or (), rows.T[1:], strict=True):
            self._told[name][rows[:, 0]] = column

    @property
    def unsent_count(self) -> int:
        return int(np.count_nonzero(self._told["unsent"]))

    def follow(self, file: sqlite3.Connection, holdings: Holdings, now: int) -> None:
        """Make a report for each incident that stands otherwise than the stream was last told.

        A later report of an incident has a revision of at least `now`, so it also outranks those that were sent after
        a backup from which this store was restored.
        """
        self._make_room(len(holdings.current))
        told = self._told
        stands = holdings.stands(holdings.current)
        was_told = told["version"] != NONE
        differs = np.where(
            stands, told["withdrawn"] | (told["version"] != holdings.current), was_told & ~told["withdrawn"]
        )
        changed = np.flatnonzero(differs)
        versions = np.where(stands, holdings.current, told["version"])[changed]
        raised = np.maximum(told["revision"][changed] + 1, now)
        revisions = np.where(was_told[changed], raised, holdings.versions["revision"][versions])
        self.put(file, changed, versions, ~stands[changed], revisions)

    def put(self, file: sqlite3.Connection, incidents: Ints, versions: Ints, withdrawn: Bools, revisions: Ints) -> None:
        """Store a report of each of these incidents, as unsent."""
        self._make_room(int(incidents.max(initial=-1)) + 1)
        for name, column in zip(_TOLD.names or (), (versions, withdrawn, revisions, True), strict=True):
            self._told[name][incidents] = column
        rows = (
            (incident, *told) for incident, told in zip(incidents.tolist(), self._told[incidents].tolist(), strict=True)
        )
        file.executemany("INSERT OR REPLACE INTO told VALUES (?, ?, ?, ?, ?)", rows)

    def reports(self, catalog: Catalog, only_unsent: bool) -> Reports:
        told = self._told[self._told["unsent"] if only_unsent else self._told["version"] != NONE]
        told = told[np.argsort(catalog.versions["time"][told["version"]], kind="stable")]
        incidents = catalog.incidents_of(told["version"])
        incidents.rows["retracted"] = told["withdrawn"]
        incidents.rows["revision"] = told["revision"]
        return Reports(incidents, catalog.ids.gather(catalog.versions["incident"][told["version"]]), told["version"])

    def mark_sent(self, file: sqlite3.Connection) -> None:
        sent = np.flatnonzero(self._told["unsent"]).tolist()
        file.executemany("UPDATE told SET unsent = 0 WHERE incident = ?", ((incident,) for incident in sent))
        self._told["unsent"] = False

    def forget(self, file: sqlite3.Connection, incident: int) -> None:
        file.execute("DELETE FROM told WHERE incident = ?", (incident,))
        self._make_room(incident + 1)
        self._told[incident] = (NONE, False, 0, False)

    def _make_room(self, incident_count: int) -> None:
        more = np.zeros(max(incident_count - len(self._told), 0), _TOLD)
        more["version"] = NONE
        self._told = np.concatenate([self._told, more])
