"""Blocking access to Kafka from the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from nearcast.streams.broker.cluster import Cluster
from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.contact import Contact

_P = ParamSpec("_P")
_T = TypeVar("_T")


class Background:
    """A thread for blocking work, and a `Cluster` that only that thread uses.

    Each stage of a worker has its own, so none waits for another.
    """

    def __init__(self, name: str, connection: Connection, contact: Contact | None = None) -> None:
        self.cluster = Cluster(connection, contact)
        self._thread = ThreadPoolExecutor(1, f"nearcast-{name}")

    async def run(self, work: Callable[_P, _T], *args: _P.args, **keywords: _P.kwargs) -> _T:
        return await asyncio.wrap_future(self._thread.submit(work, *args, **keywords))

    def close(self) -> None:
        self._thread.submit(self.cluster.clients.close)
