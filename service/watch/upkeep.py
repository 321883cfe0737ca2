"""What commands do to a watch's folder, whether or not the watch is running."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

from filelock import Timeout

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.files import keep_new_files_private
from nearcast.service.watch.storage.archive import Archive
from nearcast.service.watch.storage.data_folder import DEFAULT_REGION, DataFolder
from nearcast.service.watch.storage.version_1 import upgrade
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.config import Pace
from nearcast.streams.jobs.erasure import Erased, Erasure
from nearcast.streams.store.local import LocalStore
from nearcast.streams.worker.local_worker import LocalWorker

log = logging.getLogger(__name__)

_SAY_WAITING_AFTER_S = 2


def find_folder(data: Path, region: str | None, prefix: str) -> DataFolder:
    """The folder of a region's watch, upgraded if need be. Without a region, `data` must hold only one."""
    found = DataFolder.all_in(data)
    if not found:
        raise NearcastError(
            f"No watch keeps its data in {data}. Give --data the folder that `nearcast watch` was given."
        )
    folder = found[0] if region is None and len(found) == 1 else DataFolder.of(data, region or DEFAULT_REGION)
    is_old = folder.version_1_file.exists()
    if folder not in found or (region is None and len(found) > 1):
        which = "several regions" if region is None else f"no watch of the region {region!r}"
        raise NearcastError(f"{data} holds {which}. Give --region the name that the watch was given.")
    keep_new_files_private()
    if is_old:
        if folder != DataFolder.of(data, region or DEFAULT_REGION):
            raise NearcastError(f"Give --region the name that the watch in {data} was given.")
        with folder.alone():
            folder.close_to_others()
            upgrade(folder, region or DEFAULT_REGION, prefix)
    return folder


@contextmanager
def locked_archive(folder: DataFolder) -> Iterator[Archive]:
    """The archive, up to date. A running watch takes in nothing until the block ends, and then follows any change."""
    with closing(Archive(folder.store)) as archive:
        try:
            held = archive.lock.acquire(timeout=_SAY_WAITING_AFTER_S)
        except Timeout:
            log.info("Waiting for the watch to finish an export or a fit.")
            held = archive.lock.acquire()
        with held:
            archive.refresh()
            yield archive


def erase(folder: DataFolder, incident_id: str, kafka: LogStore | None, wait_s: float) -> Erased:
    """Erase an incident from every file of the folder, and from Kafka if the watch uses that.

    The archive goes first, so that the incident cannot be sent again. An erasure that was cut short can be run again.
    """
    incident_id = incident_id.strip()
    if folder.version_1_broker.exists():
        raise NearcastError(
            f"{folder.version_1_broker} may hold the incident, and is still needed by another region that nearcast 0.2 "
            "watched here. Start that region's watch once, which upgrades it, and then run this again."
        )
    with locked_archive(folder) as archive, LocalStore(folder.store) as local:
        region = archive.manifest.region
        is_known = archive.knows(incident_id)
        if is_known:
            archive.erase(incident_id)
        elif kafka is None:
            raise NearcastError(
                f"No export of {region} had the id {incident_id!r}. Give the id as the exports have it."
            )
        erased = Erased(0, 0, 0, 0)
        if is_known and local.bounds(local.connection.log, 0)[1]:
            with _local_worker_running(folder, archive):
                erased = Erasure(local, region, incident_id).run(wait_s, must_be_held=False)
        if kafka is not None:
            erased = Erasure(kafka, region, incident_id).run(wait_s, must_be_held=not is_known)
            archive.erase(incident_id)
        folder.drop_cached_models()
        archive.database.rewrite()
    return erased


def back_up(folder: DataFolder, out: Path) -> Path:
    """Copy the store into another data folder, and return its path. An earlier copy stays until this is whole."""
    copy = out / folder.own.name / folder.store.name
    if (out / "watch.lock").exists() or out.resolve() == folder.data.resolve():
        raise NearcastError(
            f"A watch has run in {out}, so a backup would overwrite its data. Give --out another folder."
        )
    copy.parent.mkdir(parents=True, exist_ok=True)
    partial = copy.with_suffix(".partial")
    for leftover in copy.parent.glob(f"{partial.name}*"):
        leftover.unlink()
    try:
        with closing(Archive(folder.store)) as archive:
            archive.database.copy_to(partial)
        partial.replace(copy)
    finally:
        partial.unlink(missing_ok=True)
    return copy


@contextmanager
def _local_worker_running(folder: DataFolder, archive: Archive) -> Iterator[None]:
    """Within the block something applies the local log: the running watch, or else a thread of this process."""
    try:
        held = folder.worker_lock.acquire(timeout=0)
    except Timeout:
        yield
        return
    halt = threading.Event()
    with held, LocalStore(folder.store) as store, ThreadPoolExecutor(1) as thread:
        running = thread.submit(LocalWorker(store, archive.manifest.policy, Pace()).run, halt)
        try:
            yield
        finally:
            halt.set()
            running.result()
