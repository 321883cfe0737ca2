"""Runs a worker beside its HTTP server, until a signal stops it."""

import asyncio
import gc
import logging
import signal

from aiohttp import web

from nearcast.model.errors import NearcastError
from nearcast.service.http_api import build_app
from nearcast.service.settings import Settings, split_address
from nearcast.streams.cluster import Cluster
from nearcast.streams.worker import Worker

log = logging.getLogger(__name__)


async def serve(cluster: Cluster, settings: Settings) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    settings.data.mkdir(parents=True, exist_ok=True)
    worker = Worker(cluster, settings.policy, settings.data.resolve())
    runner = web.AppRunner(build_app(worker), access_log=None, shutdown_timeout=1)
    await runner.setup()
    # Each batch makes thousands of short-lived objects. Without this, they set off scans of every module.
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        try:
            await web.TCPSite(runner, *split_address(settings.http)).start()
        except OSError as error:
            raise NearcastError(
                f"Cannot listen on {settings.http}: {error.strerror}. Choose another with --http."
            ) from None
        log.info("Listening on http://%s, on the %s clock", settings.http, settings.clock)
        await worker.run(stop)
    finally:
        await runner.cleanup()
    log.info("Stopped")
