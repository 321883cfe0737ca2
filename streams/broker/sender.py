"""The worker's producer, which delivers through outages and names what it cannot deliver."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from nearcast.streams.broker.cluster import MIN_ROOM_BYTES
from nearcast.streams.broker.connection import Connection
from nearcast.streams.broker.contact import Contact
from nearcast.streams.broker.errors import RefusedError, TooLargeError, is_too_large, refusal_in

log = logging.getLogger(__name__)

_SLOW_S = 10
_RETRY_AFTER_S = 1
_CLOSE_WITHIN_S = 2
_REFRESH_METADATA_S = 30
# A new producer mends a broken sequence of batches. An error that outlasts this many producers has another cause.
_FRESH_PRODUCERS = 10


@dataclass(frozen=True, slots=True)
class Letter:
    """A record to send. Without a partition, its key chooses one."""

    topic: str
    key: bytes
    value: bytes
    partition: int | None = None


class _FailedError(Exception):
    def __init__(self, letter: Letter, cause: Exception) -> None:
        self.letter = letter
        self.cause = cause


class Sender:
    """An asynchronous producer that keeps trying until Kafka acknowledges or refuses a write.

    One task may use it at a time. After a failure it sends everything again, so a record may arrive twice.
    """

    def __init__(self, connection: Connection, contact: Contact, batch_bytes: int) -> None:
        self._connection = connection
        self._contact = contact
        self._batch_bytes = batch_bytes
        self._producer: AIOKafkaProducer | None = None

    async def deliver(self, letters: list[Letter]) -> list[int]:
        """Send the letters in order, and return their offsets once Kafka has acknowledged all."""
        if not letters:
            return []
        topics = ", ".join(sorted({letter.topic for letter in letters}))
        slow = f"Kafka has not acknowledged a write to {topics} for {_SLOW_S} s."
        alarm = asyncio.get_running_loop().call_later(_SLOW_S, self._report, slow)
        unexplained = 0
        try:
            while True:
                try:
                    return await self._send(letters)
                except _FailedError as failed:
                    await self.close()
                    unexplained = 0 if getattr(failed.cause, "retriable", True) else unexplained + 1
                    self._judge(failed, letters, unexplained)
                    await asyncio.sleep(_RETRY_AFTER_S)
        finally:
            alarm.cancel()
            self._contact.working(self)

    async def close(self) -> None:
        producer = self._producer
        self._producer = None
        if producer is None:
            return
        with suppress(KafkaError, TimeoutError):
            await asyncio.wait_for(producer.stop(), _CLOSE_WITHIN_S)
            return
        # aiokafka has no way to abandon unsent batches. Without connections or brokers they go nowhere.
        with suppress(KafkaError):
            await producer.client.close()
        for task in filter(None, [producer._sender.sender_task]):
            task.cancel()

    def _report(self, problem: str) -> None:
        log.warning("%s Waiting for it.", problem)
        self._contact.failing(self, problem)

    def _judge(self, failed: _FailedError, letters: list[Letter], unexplained: int) -> None:
        """Raise the failure, unless another try may succeed."""
        topic = failed.letter.topic
        if is_too_large(failed.cause):
            largest = max(len(letter.value) for letter in letters if letter.topic == topic)
            if largest >= self._batch_bytes or self._batch_bytes <= MIN_ROOM_BYTES:
                raise TooLargeError(topic, largest)
            # The limit applies to a whole batch, so these records may fit one by one.
            self._batch_bytes = max(min(self._batch_bytes // 2, 2 * largest), MIN_ROOM_BYTES)
        elif refusal := refusal_in(failed.cause, f"take a write to {topic}"):
            raise refusal
        elif unexplained >= _FRESH_PRODUCERS:
            raise RefusedError(f"Kafka keeps refusing a write to {topic} ({failed.cause}). See the broker's log.")
        else:
            log.warning("Cannot write to %s (%s). Sending again.", topic, str(failed.cause) or "no answer")

    async def _send(self, letters: list[Letter]) -> list[int]:
        current = letters[0]
        sent = []
        try:
            if self._producer is None:
                self._producer = AIOKafkaProducer(
                    **self._connection.async_client_options("nearcast"),
                    enable_idempotence=True,
                    max_batch_size=self._batch_bytes,
                    metadata_max_age_ms=_REFRESH_METADATA_S * 1000,
                )
                await self._producer.start()
            for current in letters:
                sent.append(await self._producer.send(current.topic, current.value, current.key, current.partition))
            offsets = []
            for current, acknowledged in zip(letters, sent, strict=True):  # noqa: B007
                offsets.append((await acknowledged).offset)
            return offsets
        except (KafkaError, OSError, TimeoutError) as error:
            raise _FailedError(current, error) from error
        finally:
            for acknowledged in sent:
                if not acknowledged.cancel() and not acknowledged.cancelled():
                    acknowledged.exception()  # or asyncio would log each failure that nobody read
