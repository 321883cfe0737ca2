"""Sends what a shard publishes to the public topics."""

import asyncio
import logging
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from nearcast.streams.broker.background import Background
from nearcast.streams.broker.sender import Letter, Sender
from nearcast.streams.messages import Calibration, Forecast, Rejected
from nearcast.streams.state.outputs import Output, PendingOutlooks
from nearcast.streams.state.shard import Refusal

log = logging.getLogger(__name__)


class Publisher:
    """Computes a shard's outputs on the background thread, and sends each to its topic.

    Outlooks have a thread, a queue and a sender of their own, so that no forecast waits for one.
    """

    def __init__(self, background: Background, sender: Sender, outlook_sender: Sender) -> None:
        self._background = background
        self._sender = sender
        self._outlook_sender = outlook_sender
        self._topics = background.cluster.connection
        self._topic_of = {
            Forecast: self._topics.forecasts,
            Calibration: self._topics.calibration,
            Rejected: self._topics.rejected,
        }
        self.forecasts_published = 0
        self._outlook_thread = ThreadPoolExecutor(1, "nearcast-outlooks")
        self._outlooks: deque[PendingOutlooks] = deque()
        self._sending_outlooks: asyncio.Task[None] | None = None

    @property
    def owes_outlooks(self) -> bool:
        """Whether some are not acknowledged yet. It raises the error of any that failed."""
        if self._sending_outlooks is not None and self._sending_outlooks.done():
            self._sending_outlooks.result()
            self._sending_outlooks = None
        return self._sending_outlooks is not None

    async def finish_outlooks(self) -> None:
        if self._sending_outlooks is not None:
            await asyncio.shield(self._sending_outlooks)

    async def close(self) -> None:
        if self._sending_outlooks is not None:
            self._sending_outlooks.cancel()
        self._outlook_thread.shutdown(wait=False, cancel_futures=True)
        await self._outlook_sender.close()

    async def publish(self, partition: int, outputs: Iterator[Output | Refusal]) -> bool:
        """Work through `outputs`, sending each hour while the next is computed. Says whether there was any."""
        sending: asyncio.Task[list[int]] | None = None
        finished = False
        try:
            while not finished:
                letters, finished = await self._background.run(self._next_letters, partition, outputs)
                if self._outlooks and not self.owes_outlooks:
                    self._sending_outlooks = asyncio.create_task(self._send_outlooks())
                if letters:
                    if sending is not None:
                        await sending
                    sending = asyncio.create_task(self._sender.deliver(letters))
                    self.forecasts_published += sum(letter.topic == self._topics.forecasts for letter in letters)
            if sending is not None:
                await sending
        finally:
            if sending is not None:
                sending.cancel()
        return sending is not None

    async def _send_outlooks(self) -> None:
        while self._outlooks:
            outlooks = await asyncio.wrap_future(self._outlook_thread.submit(self._outlooks.popleft().result))
            letters = [Letter(self._topics.outlooks, outlook.key, outlook.encode()) for outlook in outlooks]
            await self._outlook_sender.deliver(letters)

    def _next_letters(self, partition: int, outputs: Iterator[Output | Refusal]) -> tuple[list[Letter], bool]:
        """Return the letters up to the next calibration message, and whether the outputs have ended."""
        letters = []
        for output in outputs:
            if isinstance(output, PendingOutlooks):
                self._outlooks.append(output)
                continue
            message = self._rejected(partition, output) if isinstance(output, Refusal) else output
            letters.append(Letter(self._topic_of[type(message)], message.key, message.encode()))
            if isinstance(message, Calibration):
                return letters, False
        return letters, True

    def _rejected(self, partition: int, refusal: Refusal) -> Rejected:
        log.error("Refused a batch. %s", refusal.reason)
        return Rejected(
            reason=refusal.reason, topic=self._topics.log, partition=partition, offset=refusal.offset, message=""
        )
