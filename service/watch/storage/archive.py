"""Every export that a watch has seen, with its rows and its effect, so that any of them can be undone."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl
from filelock import FileLock

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import keys_of
from nearcast.service.watch.evidence.export import NONE, Effect, Export
from nearcast.service.watch.evidence.holdings import Holdings
from nearcast.service.watch.evidence.judging import judged
from nearcast.service.watch.storage import catalog, export_format, manifest, outbox
from nearcast.service.watch.storage.catalog import Catalog
from nearcast.service.watch.storage.manifest import Manifest, read_manifest, write_manifest
from nearcast.service.watch.storage.outbox import Outbox
from nearcast.streams.config import Clock
from nearcast.streams.store.database import Database

_TABLES = {"exports": "(number INTEGER PRIMARY KEY, json TEXT)", **catalog.TABLES, **outbox.TABLE, **manifest.TABLE}
_FORGOTTEN_REFUSAL = "It could not be read. The reason was dropped when an incident was erased, as it may quote a row."


class Archive:
    """The exports in a watch's store. The watch and the commands each open one, and take turns by `lock`.

    Hold the lock and call `refresh` before you read `holdings`, `catalog` or `outbox`, or change anything. A change is
    one transaction. If it fails, the next `refresh` puts the memory back as the file has it.
    """

    holdings: Holdings
    catalog: Catalog
    outbox: Outbox

    def __init__(self, path: Path, first_manifest: Manifest | None = None) -> None:
        """`first_manifest` is used if the store is new."""
        self.lock = FileLock(path.with_name("exports.lock"), mode=0o600)
        self.database = Database(path)
        self.database.ensure_tables(_TABLES)
        with self.database.reading() as file:
            found = read_manifest(file)
        if found is None:
            if first_manifest is None:
                raise NearcastError(f"No watch has been started in {path.parent.parent} yet. Start one first.")
            with self.database.writing() as file:
                write_manifest(file, found := first_manifest)
        self.manifest = found
        self._loaded_generation: int | None = None

    def close(self) -> None:
        self.database.close()

    def refresh(self) -> bool:
        """Read the store again if it has been changed through another object, and say whether it had been."""
        with self.database.reading() as file:
            self.manifest = read_manifest(file) or self.manifest
            if self.manifest.generation == self._loaded_generation:
                return False
            self.catalog = Catalog(file)
            self.outbox = Outbox(file)
            texts = file.execute("SELECT json FROM exports ORDER BY number").fetchall()
        self.holdings = self._holdings_after([export_format.decode(text) for (text,) in texts])
        self._loaded_generation = self.manifest.generation
        return True

    def note(self, **changes: Any) -> None:
        """Change some fields of the manifest."""
        with self.database.writing() as file:
            changed = (read_manifest(file) or self.manifest).model_copy(update=changes)
            write_manifest(file, changed)
        self.manifest = changed

    def add(self, describe: Callable[[sqlite3.Connection], Export], **changes: Any) -> Export:
        """Add the next export and apply what is safe of it, together with some changes to the manifest.

        `describe` enters its rows in the catalog, within the transaction, and returns the export.
        """
        with self.changing(**changes) as file:
            export = describe(file)
            self.holdings.grow(self.catalog.versions, self.catalog.types, len(self.catalog.ids))
            export = judged(self.holdings, export, self._on_event_clock)
            if export.repeats != NONE and not len(export.effect.changed):
                export = replace(export, insists=False, effect=Effect())
            self.append(file, export)
        return export

    def revise(self, *exports: Export) -> None:
        """Put exports in the place of those with their numbers, and judge them and all later ones again."""
        revised = {export.number: export for export in exports}
        first = min(revised)
        again = [revised.get(export.number, export) for export in self.holdings.exports[first:]]
        with self.changing() as file:
            self.holdings = self._holdings_after(self.holdings.exports[:first])
            for export in again:
                self.append(file, judged(self.holdings, export, self._on_event_clock))

    def knows(self, incident_id: str) -> bool:
        """Whether any export had an incident with this id, even one that has been erased since."""
        is_held = self.catalog.numbers_of(pl.Series([incident_id]))[0] != NONE
        return bool(is_held) or self.catalog.is_erased(int(keys_of([incident_id])[0]))

    def erase(self, incident_id: str) -> None:
        """Remove an incident from every export. Only the hash of its id stays, to keep it out of later ones."""
        incident = int(self.catalog.numbers_of(pl.Series([incident_id]))[0])
        with self.changing() as file:
            self.catalog.erase(file, incident, int(keys_of([incident_id])[0]))
            for export in self.holdings.exports:
                if export.refusal:
                    _store(file, replace(export, refusal=_FORGOTTEN_REFUSAL))
            if incident != NONE:
                self.holdings.current[incident] = NONE
                self.outbox.forget(file, incident)
        self._loaded_generation = None
        self.refresh()

    def mark_sent(self, **changes: Any) -> None:
        """Note that the stream has every report of the outbox, together with some changes to the manifest."""
        with self.changing(**changes) as file:
            self.outbox.mark_sent(file)

    def append(self, file: sqlite3.Connection, export: Export) -> None:
        """Within `changing`, apply and store an export with the effect that it carries."""
        self.holdings.apply(export)
        _store(file, export)

    @contextmanager
    def changing(self, **changes: Any) -> Iterator[sqlite3.Connection]:
        """A transaction, at whose end the outbox follows the holdings, and the manifest takes these changes."""
        self._loaded_generation = None
        with self.database.writing() as file:
            yield file
            self.outbox.follow(file, self.holdings, int(time.time()))
            stored = read_manifest(file) or self.manifest
            changed = stored.model_copy(update=changes | {"generation": stored.generation + 1})
            write_manifest(file, changed)
        self.manifest = changed
        self._loaded_generation = changed.generation

    @property
    def _on_event_clock(self) -> bool:
        return self.manifest.policy.clock is Clock.EVENT

    def _holdings_after(self, exports: list[Export]) -> Holdings:
        holdings = Holdings(self.catalog.versions, self.catalog.types, len(self.catalog.ids))
        for export in exports:
            holdings.apply(export)
        return holdings


def _store(file: sqlite3.Connection, export: Export) -> None:
    file.execute("INSERT OR REPLACE INTO exports VALUES (?, ?)", (export.number, export_format.encode(export)))
