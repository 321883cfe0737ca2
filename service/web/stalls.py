"""Closes HTTP connections that have stalled, so that they cannot use up the process's files."""

import asyncio
import time
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler

STALLED_AFTER_S = 30.0
_LOOKS_IN_THAT_TIME = 10


@dataclass
class _Activity:
    """When a connection last got anywhere, how many bytes waited to be sent then, and whether it is being answered."""

    at: float
    unsent_bytes: int = 0
    is_answered: bool = False


class StallGuard:
    """A connection has stalled if it has neither finished a request nor taken any of a response for a while.

    aiohttp has no deadline for a request's headers, and none for a client that stops reading.
    """

    def __init__(self) -> None:
        self._activity: dict[object, _Activity] = {}

    @web.middleware
    async def note_requests(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        activity = self._activity.setdefault(request.protocol, _Activity(time.monotonic()))
        activity.is_answered = True
        try:
            return await handler(request)
        finally:
            activity.is_answered = False
            activity.at = time.monotonic()

    async def run(self, server: web.Server) -> None:
        while True:
            await asyncio.sleep(STALLED_AFTER_S / _LOOKS_IN_THAT_TIME)
            now = time.monotonic()
            self._activity = {one: self._activity.get(one) or _Activity(now) for one in server.connections}
            for connection in server.connections:
                activity = self._activity[connection]
                if (transport := connection.transport) is None:
                    continue
                unsent_bytes = transport.get_write_buffer_size()
                if activity.is_answered or unsent_bytes != activity.unsent_bytes:
                    activity.at = now
                    activity.unsent_bytes = unsent_bytes
                elif now - activity.at > STALLED_AFTER_S:
                    transport.abort()
