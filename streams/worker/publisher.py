"""Sends what a shard publishes to the public topics."""

import asyncio
import logging
from collections.abc import Iterator

from nearcast.streams.broker.background import Background
from nearcast.streams.broker.sender import Letter, Sender
from nearcast.streams.messages import Calibration, Forecast, Hourly, Outlook, Rejected
from nearcast.streams.state.shard import Refusal

log = logging.getLogger(__name__)


class Publisher:
    """Computes a shard's outputs on the background thread, and sends each to its topic."""

    def __init__(self, background: Background, sender: Sender) -> None:
        self._background = background
        self._sender = sender
        self._topics = background.cluster.connection
        self._topic_of = {
            Forecast: self._topics.forecasts,
            Outlook: self._topics.outlooks,
            Calibration: self._topics.calibration,
            Rejected: self._topics.rejected,
        }
        self.forecasts_published = 0

    async def publish(self, partition: int, outputs: Iterator[Hourly | Refusal]) -> bool:
        """Work through `outputs`, sending each hour while the next is computed. Says whether there was any."""
        sending: asyncio.Task[list[int]] | None = None
        finished = False
        try:
            while not finished:
                letters, finished = await self._background.run(self._next_letters, partition, outputs)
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

    def _next_letters(self, partition: int, outputs: Iterator[Hourly | Refusal]) -> tuple[list[Letter], bool]:
        """Return the letters up to the next calibration message, and whether the outputs have ended.

        An hour's forecast never waits for its outlooks.
        """
        letters = []
        for output in outputs:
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
