"""Takes each finished export into the holdings, once, and says what it did or why it could not."""

import time
from datetime import datetime

import polars as pl
from pydantic import TypeAdapter, ValidationError

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import zone_named
from nearcast.service.output.wording import as_flags
from nearcast.service.reading.columns.layout import Precedent
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.watch.folder import Folder, Version
from nearcast.service.watch.holdings import Holdings, table_of
from nearcast.service.watch.merging import Merge, merge, refuse_mismatch
from nearcast.service.watch.notices import NoticeBoard
from nearcast.service.workflows.reader import IncidentReader

_LATEST = "the latest export"
_TIMES_KEPT = 10
_PRECEDENT = TypeAdapter(Precedent)


class Exports:
    def __init__(
        self,
        folder: Folder,
        holdings: Holdings,
        reader: IncidentReader,
        timezone: str,
        target: str,
        notices: NoticeBoard,
    ) -> None:
        self._folder = folder
        self._holdings = holdings
        self._reader = reader
        self._timezone = timezone
        self._target = target
        self._notices = notices
        self._tried: set[Version] = set()
        self._troubled: set[str] = set()
        self.unfinished = False
        if holdings.manifest.summary:
            notices.post(_LATEST, holdings.manifest.summary)

    def take_new(self) -> list[pl.DataFrame]:
        """The rows that each new export added or changed. A file that fails is tried again when it changes."""
        finished, unfinished = self._folder.look()
        self.unfinished = bool(unfinished)
        self._tried &= set(finished)
        for name in self._troubled - {version.path.name for version in (*finished, *unfinished)}:
            self._settle(name)
        for version in unfinished:
            self._trouble(version.path.name, "is still being written. It will be read when it is finished.", False)
        changes = []
        for version in (version for version in finished if version not in self._tried):
            self._tried.add(version)
            try:
                changes += self._take(version)
            except (NearcastError, OSError) as error:
                self._trouble(
                    version.path.name, f"was not used, and forecasts go on without it. {as_flags(error)}", True
                )
        return changes

    def local(self, seconds: float) -> str:
        return f"{datetime.fromtimestamp(seconds, zone_named(self._timezone)):%Y-%m-%d %H:%M}"

    def _take(self, version: Version) -> list[pl.DataFrame]:
        name = version.path.name
        manifest = self._holdings.manifest
        digest = version.digest()
        in_place = name in manifest.latest
        if manifest.latest[name] == digest if in_place else digest in manifest.digests:
            self._settle(name)
            return []
        file = self._reader.read(version.path, self._timezone, target=self._target, precedents=self._precedents())
        if not version.is_current():
            return []  # it changed while it was read, and its next version will be read in turn
        export = table_of(file, int(time.time()))
        columns = file.layout.described()
        columns_changed = manifest.columns not in ("", columns)
        try:
            refuse_mismatch(self._holdings.table, export, columns_changed)
        except NearcastError as error:
            change = f"Its columns have changed, to {columns}. " if columns_changed else ""
            raise NearcastError(change, error.phrase) from None
        written_at = version.modified_ns // 10**9
        merged = merge(self._holdings.table, export, written_at, in_place)
        summary = self._summary(name, in_place, file, merged, columns if columns_changed else None)
        update = {
            "digests": [*manifest.digests, digest],
            "latest": manifest.latest | {name: digest},
            "columns": columns,
            "taken_at": [*manifest.taken_at, written_at][-_TIMES_KEPT:],
            "summary": summary,
            "precedent": _PRECEDENT.dump_json(file.parts[0].precedent).decode(),
            "flags": repr(self._reader.choices),
        }
        self._holdings.save(merged.held, manifest.model_copy(update=update))
        self._settle(name)
        self._notices.post(_LATEST, summary)
        return [merged.changes]

    def _precedents(self) -> tuple[Precedent, ...]:
        """One day's export may be too small to show its id column or the order of its dates."""
        manifest = self._holdings.manifest
        try:
            return (
                (_PRECEDENT.validate_json(manifest.precedent),) if manifest.flags == repr(self._reader.choices) else ()
            )
        except ValidationError:
            return ()

    def _summary(self, name: str, in_place: bool, file: IncidentFile, merged: Merge, new_columns: str | None) -> str:
        sentences = [
            f"Read {'the new version of ' * in_place}{name} at {self.local(time.time())}: {merged.new:,} new, "
            f"{merged.corrected:,} corrected and {merged.withdrawn:,} withdrawn."
        ]
        account = file.account
        if faulty := sum(len(lines) for reason, lines in account.dropped.items() if reason in account.remedies):
            sentences.append(f"{faulty:,} row(s) could not be used; `nearcast ingest --dropped` lists them.")
        if new_columns:
            sentences.append(f"Its columns have changed, and were read as {new_columns}.")
        if merged.outdated:
            sentences.append(
                f"It is older than another export, so {merged.outdated:,} incident(s) keep their newer version."
            )
        if merged.unexplained:
            sentences.append(f"It lacks {merged.unexplained:,} incidents of its own period. So many are not withdrawn.")
        return " ".join(sentences)

    def _trouble(self, name: str, text: str, problem: bool) -> None:
        self._troubled.add(name)
        self._notices.post(f"file {name}", f"{name} {text}", problem)

    def _settle(self, name: str) -> None:
        self._troubled.discard(name)
        self._notices.withdraw(f"file {name}")
