"""Upgrades the folder that nearcast 0.2's `watch` left.

That had the incidents in a Parquet file, the live model in a file beside it, and the log, the models and the
checkpoints in the embedded broker's dump. They are deleted only once the new store stands whole beside them.
"""

import io
import logging
import mmap
import shutil
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError

from nearcast.model.compiled.model_file import load_model
from nearcast.model.data.errors import DamagedError, NearcastError
from nearcast.service.watch.evidence.export import Content, Effect, Export, packed
from nearcast.service.watch.storage.archive import Archive
from nearcast.service.watch.storage.catalog import COLUMNS
from nearcast.service.watch.storage.data_folder import DataFolder
from nearcast.service.watch.storage.manifest import Manifest
from nearcast.streams.config import Clock, Policy
from nearcast.streams.jobs.retirement import retire
from nearcast.streams.store.checkpoints import Checkpoints, fault_of, summary_of
from nearcast.streams.store.chunks import digest_of
from nearcast.streams.store.local import LocalStore
from nearcast.streams.store.model_store import ModelStore

log = logging.getLogger(__name__)

HELD_BEFORE = "the incidents that nearcast 0.2 held"
_UNNAMED = "an export that nearcast 0.2 read"
_TOPICS = ("log", "models", "releases", "checkpoints")


class OldManifest(BaseModel):
    """`digests` has the hash of every export that was taken, and `latest` that of the last one under each name."""

    about: str = ""
    digests: list[str] = []
    latest: dict[str, str] = {}
    columns: str = ""
    taken_at: list[int] = []
    precedent: str = ""
    flags: str = ""


@dataclass(frozen=True, eq=False)
class OldHoldings:
    """`table` has the catalog's `COLUMNS`, and `as_of`, the latest time in the export that last gave each row."""

    table: pl.DataFrame
    manifest: OldManifest


def read_old_holdings(path: Path) -> OldHoldings:
    try:
        data = path.read_bytes()
        manifest = OldManifest.model_validate_json(pl.read_parquet_metadata(io.BytesIO(data))["nearcast"])
        return OldHoldings(pl.read_parquet(io.BytesIO(data)).select(*COLUMNS, "as_of").cast(COLUMNS), manifest)
    except (pl.exceptions.PolarsError, ValidationError, KeyError, OSError) as error:
        raise NearcastError(
            f"{path} is damaged ({str(error)[:100]}). Put a backup in its place. If there is none, move the file "
            "elsewhere, and the exports that remain will be read again."
        ) from None


def upgrade(folder: DataFolder, region: str, prefix: str) -> None:
    """Do whatever is left to do of the upgrade, if anything. The caller must be `alone` in the folder."""
    if not folder.version_1_file.exists():
        return
    digest = digest_of(folder.version_1_file.read_bytes())
    if not folder.store.exists():
        log.info("Upgrading %s, which nearcast 0.2 wrote", folder.data)
        partial = folder.store.with_suffix(".partial")
        for leftover in folder.own.glob(f"{partial.name}*"):
            leftover.unlink()
        _build(partial, folder, region, prefix, digest)
        partial.rename(folder.store)
    with closing(Archive(folder.store)) as archive:
        if archive.manifest.upgraded_from != digest:
            raise NearcastError(
                f"{folder.own} has both {folder.store.name} and a {folder.version_1_file.name} that it was not made "
                "from, so two releases have run here in turn. Move the one that you do not want elsewhere."
            )
    folder.drop_cached_models()
    if not any(other.version_1_file.exists() for other in DataFolder.all_in(folder.data) if other != folder):
        shutil.rmtree(folder.version_1_broker, ignore_errors=True)
    for path in (
        *folder.own.glob(".*.partial"),
        folder.own / "live.model",
        folder.own / "refitted",
        folder.version_1_file,
    ):
        path.unlink(missing_ok=True)


def _build(path: Path, folder: DataFolder, region: str, prefix: str, digest: str) -> None:
    old = read_old_holdings(folder.version_1_file)
    mark = folder.own / "refitted"
    policy = Policy(Clock.EVENT if old.manifest.about.endswith(f"on the {Clock.EVENT} clock") else Clock.WALL)
    manifest = Manifest(
        **old.manifest.model_dump(include={"about", "precedent", "flags", "taken_at"}),
        region=region,
        policy=policy,
        refitted_at=mark.stat().st_mtime if mark.exists() else 0,
        upgraded_from=digest,
    )
    with closing(Archive(path, manifest)) as archive:
        archive.refresh()
        _take_incidents(archive, old)
    with LocalStore(path) as store:
        _take_topics(store, folder.version_1_broker / "kafka.json", region, prefix)
        _take_state(store, region, policy)
        _take_live_model(store, folder.own / "live.model", region)


def _take_incidents(archive: Archive, old: OldHoldings) -> None:
    """The incidents become one export. Each file that was read gets an entry, so that a copy counts as a repeat."""
    written_at = max(old.manifest.taken_at, default=0)
    with archive.changing() as file:
        versions = archive.catalog.enter(file, old.table.drop("as_of"))
        archive.holdings.grow(archive.catalog.versions, archive.catalog.types, len(archive.catalog.ids))
        rows = archive.catalog.versions[versions]
        as_of = int(old.table["as_of"].to_numpy().max(initial=0))
        content = Content(packed(np.sort(versions)), as_of, columns=old.manifest.columns)
        effect = Effect(True, rows["incident"], versions, new=int(np.count_nonzero(~rows["retracted"])))
        archive.append(file, Export(0, HELD_BEFORE, read_at=written_at, content=content, fixed=True, effect=effect))
        archive.outbox.put(file, rows["incident"], versions, rows["retracted"], rows["revision"])
        named = set(old.manifest.latest.values())
        files = [(_UNNAMED, digest) for digest in old.manifest.digests if digest not in named]
        for number, (name, digest) in enumerate([*files, *old.manifest.latest.items()], 1):
            archive.append(file, Export(number, name, digest, read_at=written_at, fixed=True, effect=Effect(True)))


def _take_topics(store: LocalStore, path: Path, region: str, prefix: str) -> None:
    """There is no dump if the watch used the agency's Kafka, or was killed before the broker had saved anything."""
    # Imported here, so that other starts do not wait for the Kafka client.
    from kafka.errors import KafkaError

    from nearcast.service.watch.storage.broker_dump import topics_in

    if not path.exists():
        return
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as dump:
            topics = topics_in(dump)
            prefixes = [name.removesuffix(".checkpoints") for name in topics if name.endswith(".checkpoints")]
            used = prefixes[0] if len(prefixes) == 1 else prefix
            for name in _TOPICS:
                if (topic := topics.get(f"{used}.{name}")) is not None:
                    own = (one for one in topic.records() if name != "log" or one.key == region.encode())
                    store.adopt(getattr(store.connection, name), own, *topic.bounds)
    except (ValueError, KafkaError) as error:
        if isinstance(error, NearcastError):
            raise
        raise NearcastError(
            f"{path} cannot be read ({error}). Put a backup in its place. If there is none, move it elsewhere: the "
            "incidents and the live model are kept without it, but not the record of past forecasts."
        ) from None


def _take_state(store: LocalStore, region: str, policy: Policy) -> None:
    """Leave one checkpoint, of this region alone. If none follows from the log, the log is applied from its start."""
    models = ModelStore(store)
    checkpoints = Checkpoints(store, policy, models.fetch)
    if fault_of(store, 0, summary_of(store, 0)) is None:
        checkpoints.replace_all(0, checkpoints.load(0, region))
    else:
        store.drop_before(store.connection.checkpoints, 0, store.bounds(store.connection.checkpoints, 0)[1])
    for other in {release.region for release in models.releases()} - {region}:
        retire(store, other, None)


def _take_live_model(store: LocalStore, path: Path, region: str) -> None:
    """The broker may have lost its last writes, or never have had the model."""
    models = ModelStore(store)
    try:
        model = load_model(path) if path.exists() else None
    except DamagedError as error:
        log.warning("Passing over %s: %s", path, error)
        return
    if model is not None and all(release.model != model.id for release in models.releases(region)):
        models.publish(model, region)
