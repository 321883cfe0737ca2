"""Models in Kafka: publishing them, listing what was published, and fetching them."""

import logging
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from nearcast.model.definition import Model
from nearcast.model.errors import DamagedError, NearcastError
from nearcast.model.model_file import model_from_bytes, model_to_bytes, write_whole
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.limits import MAX_REGIONS, MAX_TARGETS
from nearcast.streams.state import records
from nearcast.streams.state.records import Release
from nearcast.streams.store import chunks

log = logging.getLogger(__name__)

RESTORED = "restored"


class ModelStore:
    """With `cache`, a worker keeps the models it has fetched in that folder."""

    def __init__(self, cluster: Cluster, cache: Path | None = None) -> None:
        self._cluster, self._cache = cluster, cache
        self._topics = cluster.connection

    def publish(self, model: Model, region: str, note: str = "published") -> Release:
        if model.fit.fault:
            raise NearcastError(
                f"The fit of model {model.id} {model.fit.fault}, so it is not published. Fit it on a longer period, "
                "or with a richer background."
            )
        live = {(release.region, release.target) for release in self.live()} | {(region, model.target)}
        if len({name for name, _ in live}) > MAX_REGIONS or sum(name == region for name, _ in live) > MAX_TARGETS:
            raise NearcastError(
                f"One topic prefix serves {MAX_REGIONS:,} regions with {MAX_TARGETS} targets each. Use another prefix."
            )
        data = model_to_bytes(model)
        # Keys are unique, so compaction never takes chunks from the range that an earlier release names.
        upload = uuid.uuid4().hex
        keyed = [(f"{upload}/{i}".encode(), chunk) for i, chunk in enumerate(chunks.split(data))]
        offsets = self._cluster.write(self._topics.models, keyed, 0)
        digest = chunks.digest_of(data)
        return self._announce(
            Release(region, model.target, model.id, digest, offsets[0], offsets[-1] + 1, model.end, 0, note)
        )

    def releases(self, region: str | None = None, target: str | None = None) -> list[Release]:
        """Oldest first."""
        return [r for _, r in self.releases_from(0) if region in (None, r.region) and target in (None, r.target)]

    def releases_from(self, offset: int) -> Iterator[tuple[int, Release]]:
        for stored in self._cluster.read(self._topics.releases, 0, offset):
            try:
                record = records.decode(stored.value)
            except DamagedError as error:
                log.error("Skipping offset %d of %s: %s", stored.offset, self._topics.releases, error)
                continue
            if isinstance(record, Release):
                yield stored.offset, record

    def live(self, region: str | None = None, target: str | None = None) -> list[Release]:
        """The latest release of each region and target."""
        return list({(r.region, r.target): r for r in self.releases(region, target)}.values())

    def restore(self, region: str, target: str | None = None, model: str | None = None) -> Release:
        """Serve an earlier model again: the named one, or else one step further back."""
        history = self.releases(region, target)
        ids = ", ".join(dict.fromkeys(r.model for r in history)) or "none"
        if model is not None:
            earlier = [r for r in history if r.model == model]
        elif len(targets := sorted({r.target for r in history})) > 1:
            raise NearcastError(f"{region} has several targets: {', '.join(targets)}. Choose one with --target.")
        else:
            earlier = _lineage(history)[:-1]
        if not earlier:
            wanted = f"model {model}" if model else "earlier model"
            raise NearcastError(f"There is no {wanted} for {region}. Published there: {ids}.")
        self.fetch(earlier[-1])
        return self._announce(replace(earlier[-1], note=RESTORED))

    def fetch(self, release: Release) -> Model:
        name = f"{chunks.digest_of(release.digest.encode())[:32]}.model"
        cached = self._cache and self._cache / name
        if cached and cached.is_file() and chunks.digest_of(data := cached.read_bytes()) == release.digest:
            return model_from_bytes(data)
        assembler = chunks.Assembler()
        for stored in self._cluster.read(self._topics.models, 0, release.first, release.last):
            whole = assembler.add(stored.value)
            if whole is not None and chunks.digest_of(whole) == release.digest:
                try:
                    if cached:
                        write_whole(cached, whole)
                except NearcastError as error:
                    log.warning("Going on without the cache. %s", error)
                return model_from_bytes(whole)
        raise DamagedError(f"model {release.model} is missing or damaged on {self._topics.models}; publish it again")

    def _announce(self, release: Release) -> Release:
        """The log tells the workers. The releases topic lists it for commands, and outlives the log."""
        release = replace(release, published_at=int(time.time()))
        value, partition = records.encode(release), self._cluster.partition_of(release.region)
        self._cluster.write(self._topics.log, [(release.region.encode(), value)], partition)
        self._cluster.write(self._topics.releases, [(uuid.uuid4().hex.encode(), value)], 0)
        return release


def _lineage(history: list[Release]) -> list[Release]:
    """The live model and those it succeeded. Going back to a model drops what came after it."""
    line: list[Release] = []
    for release in history:
        ids = [r.model for r in line]
        if release.model in ids and (release.note == RESTORED or release.model == ids[-1]):
            del line[len(ids) - 1 - ids[::-1].index(release.model) :]
        line.append(release)
    return line
