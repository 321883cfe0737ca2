"""Runs a watch: a worker with its page, on the local store or on Kafka, and the follower beside them."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.files import keep_new_files_private
from nearcast.model.data.times import HOUR
from nearcast.service.jobs.serve import serve, serve_on_kafka
from nearcast.service.settings import DEFAULT_RECURRENCE, Settings
from nearcast.service.watch.feeds import kafka_feed, local_feed
from nearcast.service.watch.folder import Folder
from nearcast.service.watch.follower import Follower
from nearcast.service.watch.storage.archive import Archive
from nearcast.service.watch.storage.data_folder import DataFolder
from nearcast.service.watch.storage.manifest import Manifest
from nearcast.service.watch.storage.version_1 import upgrade
from nearcast.service.watch.supplier import WatchConfig
from nearcast.service.workflows.reader import IncidentReader
from nearcast.streams.limits import MAX_HORIZONS_OF_A_LIST
from nearcast.streams.store.database import StoreError
from nearcast.streams.store.local import LocalStore
from nearcast.streams.worker.local_worker import LocalWorker

# Settings that suit a daily feed. An hour is scored only once the export that covers it has surely come. A correction
# counts however old its incident is, because the archive remembers every id.
_DEFAULTS = {
    "horizons": (8, 24),
    "settle_hours": 48,
    "id_horizon_days": 36_500,
    "demand_days": 7,
    "batched_feed": True,
    "cluster_recurrence": DEFAULT_RECURRENCE,
}
# A nightly export may be missed once before the feed is called silent.
_LEAST_SILENCE_HOURS = 50
_INTERVALS_OF_SILENCE = 2.1
_HEAD_START_S = 2


def run_watch(config: WatchConfig, settings: Settings, exports: Folder, reader: IncidentReader) -> int:
    """Returns the exit status. It uses Kafka only if the settings name a broker."""
    keep_new_files_private()
    folder = DataFolder.of(settings.data, config.region)
    if folder not in DataFolder.all_in(settings.data):
        if not exports.exists():
            raise NearcastError(f"There is no {exports}. Give the export, or the folder in which exports arrive.")
        config.read_streets()  # A new user should hear of a bad file now, and not after the first fit.
    folder.own.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(folder.alone())
        folder.close_to_others()
        upgrade(folder, config.region, settings.prefix)
        archive, settings = open_archive(folder, config, settings)
        stack.enter_context(closing(archive))
        if config.own_list is not None:
            hours = (1, *settings.horizons)[:MAX_HORIZONS_OF_A_LIST]
            config = replace(config, own_list=config.own_list.model_copy(update={"hours": hours}))
        follower_of = partial(Follower, config, settings, exports, reader, archive)
        if archive.manifest.broker is not None:
            from nearcast.streams.broker.topics.creation import open_cluster

            cluster = stack.enter_context(open_cluster(settings.connection))
            follower = follower_of(kafka_feed(cluster, config.region))
            return asyncio.run(serve_on_kafka(cluster, settings, follower, partial(_in_a_thread, follower.run)))

        stack.enter_context(folder.worker_lock)
        # Each thread has a connection of its own.
        for_worker, for_follower = (stack.enter_context(local_store(folder, settings)) for _ in range(2))
        worker = LocalWorker(for_worker, settings.policy, settings.pace)
        follower = follower_of(local_feed(for_follower, config.region, settings.clock))
        return asyncio.run(serve(worker, partial(_work_locally, worker, follower), settings, follower))


def local_store(folder: DataFolder, settings: Settings) -> LocalStore:
    return LocalStore(folder.store, settings.keep_models, settings.log_retention_days)


def open_archive(folder: DataFolder, config: WatchConfig, settings: Settings) -> tuple[Archive, Settings]:
    """The folder's archive, which is made if it is new, and the settings with a watch's own defaults."""
    about = f"{' and '.join(config.targets)} in {config.fit_choices.timezone}, on the {settings.clock} clock"
    archive = Archive(folder.store, Manifest(region=config.region, about=about, policy=settings.policy))
    if archive.manifest.about != about:
        archive.close()
        raise NearcastError(
            f"{folder.data} was set up for {archive.manifest.about}. Give those again to go on with it. To watch "
            "something else as well, start a second watch with a --data of its own."
        )
    on_kafka = "broker" in settings.model_fields_set
    defaults = _DEFAULTS | {"stale_after_hours": _silence_hours(archive.manifest.taken_at)}
    if not settings.horizons:
        settings = settings.model_copy(update={"horizons": defaults["horizons"]})
    settings = settings.model_copy(update={k: v for k, v in defaults.items() if k not in settings.model_fields_set})
    start = {"broker": settings.broker if on_kafka else None, "prefix": settings.prefix, "policy": settings.policy}
    if any(getattr(archive.manifest, name) != value for name, value in start.items()):
        try:
            archive.note(**start)
        except StoreError:
            # A full disk should not keep the page down. Only a change of store must be on record first.
            if archive.manifest.broker != start["broker"]:
                raise
    return archive, settings


def _silence_hours(taken_at: list[int]) -> int:
    """Longer than the least if the exports so far have come less often than daily."""
    intervals_s = [interval for interval in np.diff(sorted(taken_at)).tolist() if interval > HOUR]
    usual_hours = float(np.median(intervals_s)) / HOUR if len(intervals_s) >= 2 else 0
    return max(_LEAST_SILENCE_HOURS, round(_INTERVALS_OF_SILENCE * usual_hours))


async def _work_locally(worker: LocalWorker, follower: Follower, stop: asyncio.Event) -> None:
    """Run both until told to stop, or until either fails. The worker is awaited, for its last checkpoint."""
    halt = threading.Event()

    def follow() -> None:
        """The worker gets a start, because the page needs its state and the two would share the interpreter."""
        worker.recovered.wait(_HEAD_START_S)
        follower.run(halt)

    applying = asyncio.create_task(asyncio.to_thread(worker.run, halt))
    following = asyncio.create_task(asyncio.to_thread(follow))
    stopping = asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([applying, following, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        halt.set()
        stopping.cancel()
    await applying
    if following.done():
        following.result()


async def _in_a_thread(run: Callable[[threading.Event], None]) -> None:
    halt = threading.Event()
    try:
        await asyncio.to_thread(run, halt)
    finally:
        halt.set()
