"""Erases one incident from the models, the checkpoints, the log and the rejected topic.

Each step looks for what is left to do, so an erasure that was cut short can be run again.
"""

import json
import re
import time
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from pydantic import ValidationError

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.model_file import model_from_bytes
from nearcast.model.data.arrays import Bools
from nearcast.model.data.errors import DamagedError, NearcastError
from nearcast.model.data.incidents import Incidents, keys_of
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.messages import Rejected
from nearcast.streams.state import record_format
from nearcast.streams.state.records import Batch, Erase, Record, Release
from nearcast.streams.store import chunks
from nearcast.streams.store.checkpoints import summary_of
from nearcast.streams.store.model_store import ModelStore
from nearcast.streams.store.region_log import append, copy_of, logged_regions, read_log
from nearcast.streams.store.release_index import areas_key
from nearcast.streams.store.retention import Upload, upload_of

_SAME_PLACE_DEGREES = 1e-6
_POLL_S = 0.5


@dataclass(frozen=True)
class Erased:
    """What one run did. `awaiting_compaction` counts the discarded models whose bytes Kafka has not yet removed."""

    log_records: int
    models: int
    rejected_records: int
    awaiting_compaction: int


class Erasure:
    """The erasure of one incident of one region."""

    def __init__(self, log_store: LogStore, region: str, incident_id: str) -> None:
        self._log_store = log_store
        self._topics = log_store.connection
        self._store = ModelStore(log_store)
        self._region = region
        self._id = incident_id.strip()
        self._key = int(keys_of([self._id])[0])
        self._partition = log_store.partition_of(region)
        self._reports = Incidents.joined([])
        self._offsets: list[int] = []
        self._erased_before = False

    def run(self, wait_s: float, must_be_held: bool = True) -> Erased:
        """Erase the incident everywhere, waiting up to `wait_s` for a worker to rewrite the checkpoints."""
        self._find_in_log()
        models = self._rewrite_listed_models()
        rejected = self._drop_rejected()
        if must_be_held and not (self._offsets or models or rejected or self._erased_before):
            raise NearcastError(
                f"Nothing in {self._region} holds an incident with the id {self._id!r}. Check the region, and give "
                "the id as the feed or the fitted file gave it."
            )
        if self._offsets:
            self._copy_the_rest()
        offset = append(self._log_store, [Erase(self._region, self._key, int(time.time()))])[0]
        self._await_purge(offset, wait_s)
        awaiting = self._discard_unlisted_models()
        if self._offsets:
            self._log_store.drop_before(self._topics.log, self._partition, self._offsets[-1] + 1)
        return Erased(len(self._offsets), models, rejected, awaiting)

    def _find_in_log(self) -> None:
        found = []
        for stored, record in read_log(self._log_store, self._partition, self._region):
            if isinstance(record, Batch) and (own := record.incidents.rows["key"] == self._key).any():
                found.append(record.incidents[own])
                self._offsets.append(stored.offset)
            elif isinstance(record, Erase) and record.key == self._key:
                self._erased_before = True
        self._reports = Incidents.joined(found)

    def _rows_in(self, model: Model) -> Bools:
        """Return which rows of a model's history are the incident.

        A model that was fitted on a file with other ids knows the incident by its second, place and type.
        """
        history = model.history
        own = np.asarray(history.rows["key"] == self._key)
        reports = model.screen.grouped(self._reports).with_types(history.types)
        for report in reports.rows if not own.any() else ():
            near = np.hypot(history.lon - report["lon"], history.lat - report["lat"]) < _SAME_PLACE_DEGREES
            twins = np.flatnonzero(
                near & (history.time == report["time"]) & (history.rows["type_index"] == report["type_index"])
            )
            own[twins[:1]] = True
        return own

    def _rewrite_listed_models(self) -> int:
        """Replace each kept model that carries the incident by one without it, and return how many there were.

        They are replaced and not discarded, so that rollbacks still work.
        """
        count = 0
        for live in self._store.live(self._region):
            entries = self._store.release_index.entries(self._region, live.target)
            clean: dict[Upload, Release] = {}
            for release in {upload_of(release): release for release in entries.values()}.values():
                model = self._store.fetch(release)
                if (own := self._rows_in(model)).any():
                    without = replace(model, history=model.history[~own])
                    clean[upload_of(release)] = self._store.upload(without, self._region, "")
            for key, release in entries.items():
                if (other := clean.get(upload_of(release))) is not None:
                    entries[key] = replace(other, published_at=release.published_at, note=release.note)
            if upload_of(live) in clean:
                last_key = list(entries)[-1]
                entries[last_key] = replace(entries[last_key], published_at=int(time.time()))
                append(self._log_store, [entries[last_key]])
            if clean:
                self._store.release_index.rewrite(entries)
            count += len(clean)
        return count

    def _copy_the_rest(self) -> None:
        """Write again all else that the partition holds up to the incident's last record.

        Kafka can delete only the start of a partition, so all of that goes with the incident.
        """
        doomed: dict[str, list[np.ndarray]] = defaultdict(list)
        for stored, record in read_log(self._log_store, self._partition):
            if stored.offset > self._offsets[-1]:
                break
            if isinstance(record, Batch):
                doomed[record.region].append(record.incidents.rows["key"])
        for name, logged in logged_regions(self._log_store, self._partition).items():
            reports = logged.standing
            kept = np.isin(reports.rows["key"], np.concatenate([np.zeros(0, np.uint64), *doomed[name]]))
            erased = [erase.key for erase in logged.erasures] + [self._key] * (name == self._region)
            kept &= ~np.isin(reports.rows["key"], np.array(erased, np.uint64))
            again: list[Record] = [*copy_of(name, reports[kept]), *logged.erasures]
            append(self._log_store, again)
            # Areas that nearcast 0.1 published are in the log alone.
            listed = {setup.role for setup in self._store.release_index.setups(name)}
            unlisted = [setup for setup in logged.setups.values() if setup.role not in listed]
            self._log_store.write(
                self._topics.releases, [(areas_key(name, o.role), record_format.encode(o)) for o in unlisted], 0
            )

    def _await_purge(self, offset: int, wait_s: float) -> None:
        """Wait until the worker that owns the region has applied the erasure and rewritten all of its checkpoints."""
        deadline = time.monotonic() + wait_s
        while summary_of(self._log_store, self._partition).purged_to <= offset:
            if time.monotonic() > deadline:
                raise NearcastError(
                    f"No worker has rewritten the checkpoints within {wait_s:.0f} s, so the erasure is not finished. "
                    "Start a worker, wait until it is ready, and run this again."
                )
            time.sleep(_POLL_S)

    def _discard_unlisted_models(self) -> int:
        """Write tombstones for the unlisted models that carry the incident, and return how many are on the topic."""
        listed = self._store.releases()
        keys: dict[bytes, list[bytes]] = defaultdict(list)
        assemblers: dict[bytes, chunks.Assembler] = defaultdict(chunks.Assembler)
        live_keys: set[bytes] = set()
        carriers: list[bytes] = []
        for stored in self._log_store.read(self._topics.models, 0):
            key = stored.key or b""
            if stored.value is None:
                live_keys.discard(key)
                continue
            upload = key.partition(b"/")[0]
            live_keys.add(key)
            keys[upload].append(key)
            if (data := assemblers[upload].add(stored.value)) is not None and self._is_carrier(
                data, stored.offset, listed
            ):
                carriers.append(upload)
        tombstones = [(key, None) for upload in carriers for key in keys[upload] if key in live_keys]
        self._log_store.write(self._topics.models, tombstones, 0)
        return len(carriers)

    def _is_carrier(self, data: bytes, offset: int, listed: list[Release]) -> bool:
        """Whether these bytes are a model to discard because it carries the incident.

        Other regions may use the same id for another incident, so only unlisted models of this place count.
        """
        digest = chunks.digest_of(data)
        if any(release.digest == digest and release.first <= offset < release.last for release in listed):
            return False
        try:
            model = model_from_bytes(data)
        except DamagedError:
            return False
        if not (own := self._rows_in(model)).any():
            return False
        grids = [self._store.fetch(release).grid for release in self._store.live(self._region)]
        rows = model.history[own]
        return not grids or any((grid.cell_of(rows.lon, rows.lat) >= 0).any() for grid in grids)

    def _drop_rejected(self) -> int:
        """Delete the rejections that quote the id, and return how many there were.

        All up to the last of them are deleted, so the others among those are first sent again.
        """
        topic = self._topics.rejected
        count = 0
        for partition in self._log_store.topic(topic).partitions:
            quoting = {s.offset for s in self._log_store.read(topic, partition.number) if self._is_quoted_in(s.value)}
            if quoting:
                before = self._log_store.read(topic, partition.number, 0, max(quoting))
                others = [(stored.key, stored.value) for stored in before if stored.offset not in quoting]
                self._log_store.write(topic, others, partition.number)
                self._log_store.drop_before(topic, partition.number, max(quoting) + 1)
                count += len(quoting)
        return count

    def _is_quoted_in(self, value: bytes | None) -> bool:
        try:
            quoted = Rejected.model_validate_json(value or b"").message
        except ValidationError:
            return False
        try:
            fields = json.loads(quoted)
            return str(fields["id"]).strip() == self._id and fields.get("region") in (None, self._region)
        except (ValueError, LookupError, TypeError, RecursionError):
            # What could not be parsed is quoted as it came, so the id may be anywhere in it.
            forms = "|".join(map(re.escape, (self._id, json.dumps(self._id)[1:-1])))
            return re.search(rf"(?<![\w.:-])({forms})(?![\w.:-])", quoted) is not None
