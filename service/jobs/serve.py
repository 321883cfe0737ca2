"""Runs a worker beside its HTTP server, until a signal stops it."""

import asyncio
import gc
import logging
import os
import signal
import threading
from collections.abc import Callable, Coroutine
from typing import Any

from aiohttp import web

from nearcast.model.data.errors import NearcastError
from nearcast.service.settings import Settings, split_address
from nearcast.service.web.app import build_app
from nearcast.service.web.bodies import Notice
from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.worker.worker import Worker

log = logging.getLogger(__name__)

_EXIT_WITHIN_S = 5
_COLLECT_AFTER_ALLOCATIONS = 50_000


async def serve(
    cluster: Cluster,
    settings: Settings,
    beside: Callable[[], Coroutine[Any, Any, None]] | None = None,
    notices: Callable[[], list[Notice]] = list,
) -> int:
    """Run a worker and its HTTP server until SIGINT, SIGTERM or a failure, and return the exit status.

    `beside` runs for as long as the worker does, and its failure is the worker's. `notices` are shown on the page.
    """
    loop = asyncio.get_running_loop()
    stop = asyncio.Event()
    status = 1
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    settings.data.mkdir(parents=True, exist_ok=True)
    worker = Worker(cluster, settings.policy, settings.pace, settings.data.resolve())
    runner = web.AppRunner(build_app(worker, settings, notices), access_log=None, shutdown_timeout=1)
    await runner.setup()
    # Each batch makes thousands of short-lived objects, which would have the garbage collector scan every module.
    gc.freeze()
    gc.set_threshold(_COLLECT_AFTER_ALLOCATIONS)
    try:
        try:
            await web.TCPSite(runner, *split_address(settings.http)).start()
        except OSError as error:
            raise NearcastError(
                f"Cannot listen on {settings.http}: {error.strerror}. Choose another with --http."
            ) from None
        log.info("Listening on http://%s, on the %s clock", settings.http, settings.clock)
        await worker.run(stop, None if beside is None else beside())
        log.info("Stopped")
        status = 0
    except NearcastError:
        raise
    except Exception:
        log.exception("The worker failed. Its state is safe in Kafka: start it again.")
    finally:
        # A Kafka client that is cut off from its broker can hold a thread for minutes.
        deadline = threading.Timer(_EXIT_WITHIN_S, os._exit, [status])
        deadline.daemon = True
        deadline.start()
        await runner.cleanup()
    return status
