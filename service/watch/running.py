"""Runs a watch: the embedded broker if there is no other, a worker with its page, and the follower beside them."""

import asyncio
import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import HOUR
from nearcast.service.embedded_broker import tethered_broker
from nearcast.service.jobs.serve import serve
from nearcast.service.settings import Settings
from nearcast.service.watch.exports import Exports
from nearcast.service.watch.folder import Folder
from nearcast.service.watch.follower import Follower, WatchConfig
from nearcast.service.watch.holdings import Holdings
from nearcast.service.watch.notices import NoticeBoard
from nearcast.service.workflows.reader import IncidentReader
from nearcast.streams.broker.topics.creation import open_cluster
from nearcast.streams.jobs.recovery import recover
from nearcast.streams.store.chunks import digest_of

log = logging.getLogger(__name__)

SHIFT_AND_DAY_HOURS = (8, 24)
# A nightly export may be missed once before the feed is called silent.
_LEAST_SILENCE_HOURS = 50
_INTERVALS_OF_SILENCE = 2.1
# An hour is scored only once the export that covers it has surely come.
_SETTLE_HOURS = 48
_LOCK_WITHIN_S = 2


def run_watch(
    watch_config: WatchConfig, settings: Settings, folder: Folder, reader: IncidentReader, embedded: bool
) -> int:
    """Returns the exit status."""
    # A region's name may hold characters that a folder's may not.
    own = settings.data / f"watch-{digest_of(watch_config.region.encode())[:8]}"
    own.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(_alone_in(settings.data))
        about = (
            f"{watch_config.fit_choices.target} in {watch_config.fit_choices.timezone}, on the {settings.clock} clock"
        )
        holdings = Holdings(own / "incidents.parquet", about)
        changes: dict[str, object] = {
            "horizons": settings.horizons or SHIFT_AND_DAY_HOURS,
            "stale_after_hours": settings.stale_after_hours or _silence_hours(holdings.manifest.taken_at),
        }
        if "settle_hours" not in settings.model_fields_set:
            changes["settle_hours"] = _SETTLE_HOURS
        if embedded:
            changes |= {"broker": stack.enter_context(tethered_broker(settings.data / "watch-broker")), "partitions": 1}
        settings = settings.model_copy(update=changes)
        cluster = stack.enter_context(open_cluster(settings.connection))
        # That broker loses its last writes in a kill, and has no other worker that would have to be stopped first.
        if embedded and recover(cluster, settings.policy):
            log.warning("The embedded broker had lost its last writes. They have been made good.")

        notices = NoticeBoard()
        exports = Exports(
            folder, holdings, reader, watch_config.fit_choices.timezone, watch_config.fit_choices.target, notices
        )
        follower = Follower(watch_config, settings, own, holdings, exports, notices)
        return asyncio.run(serve(cluster, settings, lambda: _in_a_thread(follower), notices.current))


@contextmanager
def _alone_in(data: Path) -> Iterator[None]:
    try:
        held = FileLock(data / "watch.lock").acquire(timeout=_LOCK_WITHIN_S)
    except Timeout:
        raise NearcastError(
            f"Another `nearcast watch` is using {data}. Stop it, or give this one another --data."
        ) from None
    with held:
        yield


def _silence_hours(taken_at: list[int]) -> int:
    """Longer than the least if the exports so far have come less often than daily."""
    intervals_s = [interval for interval in np.diff(sorted(taken_at)).tolist() if interval > HOUR]
    usual_hours = float(np.median(intervals_s)) / HOUR if len(intervals_s) >= 2 else 0
    return max(_LEAST_SILENCE_HOURS, round(_INTERVALS_OF_SILENCE * usual_hours))


async def _in_a_thread(follower: Follower) -> None:
    stop = threading.Event()
    try:
        await asyncio.to_thread(follower.run, stop)
    finally:
        stop.set()
