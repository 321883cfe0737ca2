"""The first stage: validates incidents in batches and appends them to the region log."""

import asyncio
import logging
import time
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.errors import CommitFailedError, IllegalStateError

from nearcast.model.times import DAY, LATEST
from nearcast.streams.config import Clock, Connection
from nearcast.streams.messages import Rejected
from nearcast.streams.records import encode_batch, partition_of
from nearcast.streams.validation import quote, validate

log = logging.getLogger(__name__)

SESSION_TIMEOUT_S = 10
_BATCH = 5000


class Intake:
    def __init__(
        self, connection: Connection, clock: Clock, partitions: int, producer: AIOKafkaProducer, member: str | None
    ) -> None:
        self._topics, self._clock, self._partitions, self._producer = connection, clock, partitions, producer
        self._member = member
        self.accepted = self.rejected = 0
        self.started = False

    async def run(self) -> None:
        consumer = AIOKafkaConsumer(
            self._topics.incidents,
            bootstrap_servers=self._topics.servers,
            client_id="nearcast-intake",
            group_id=f"{self._topics.prefix}.intake",
            group_instance_id=self._member,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=SESSION_TIMEOUT_S * 1000,
            heartbeat_interval_ms=1000,
        )
        try:
            await consumer.start()
            self.started = True
            while True:
                fetched = await consumer.getmany(timeout_ms=1000, max_records=_BATCH)
                if not fetched:
                    continue
                await self._forward([message for messages in fetched.values() for message in messages])
                # Only now that the log holds them. A crash before this repeats the batch, and ids remove it.
                try:
                    await consumer.commit({where: messages[-1].offset + 1 for where, messages in fetched.items()})
                except (CommitFailedError, IllegalStateError):
                    log.info("Intake moved to another worker, which will repeat the last batch")
        finally:
            await consumer.stop()

    async def _forward(self, messages: list[Any]) -> None:
        latest = int(time.time()) + DAY if self._clock is Clock.WALL else LATEST
        batches, refused = validate([message.value for message in messages], latest)
        sent = []
        for region, incidents in batches.items():
            partition = partition_of(region, self._partitions)
            for value in encode_batch(region, incidents):
                sent.append(await self._producer.send(self._topics.log, value, region.encode(), partition))
        for position, reason in refused:
            m = messages[position]
            notice = Rejected(
                reason=reason, topic=m.topic, partition=m.partition, offset=m.offset, message=quote(m.value)
            )
            key = f"{m.partition}/{m.offset}".encode()
            sent.append(await self._producer.send(self._topics.rejected, notice.encode(), key))
        await asyncio.gather(*sent)
        self.accepted += len(messages) - len(refused)
        self.rejected += len(refused)
        if refused:
            log.warning("Sent %d message(s) to %s. The first: %s", len(refused), self._topics.rejected, refused[0][1])
