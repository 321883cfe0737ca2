"""The first stage: validates incidents in batches and appends them to the region log."""

import asyncio
import logging
import time
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import (
    AuthenticationFailedError,
    GroupAuthorizationFailedError,
    InvalidSessionTimeoutError,
    KafkaError,
    TopicAuthorizationFailedError,
)

from nearcast.model.errors import NearcastError
from nearcast.model.times import DAY, LATEST
from nearcast.streams.config import Clock, Connection
from nearcast.streams.feed.validation import quote, validate
from nearcast.streams.messages import Rejected
from nearcast.streams.state.records import encode_batch, partition_of

log = logging.getLogger(__name__)

_BATCH = 10_000
_LOG_APPEND_TIME = 1
_REFUSALS = AuthenticationFailedError, GroupAuthorizationFailedError, TopicAuthorizationFailedError


class Intake:
    def __init__(
        self, connection: Connection, clock: Clock, partitions: int, producer: AIOKafkaProducer, member: str | None
    ) -> None:
        self._topics, self._clock, self._partitions, self._producer = connection, clock, partitions, producer
        self._member = member
        self.accepted = self.rejected = self.expired = 0
        self._next: dict[TopicPartition, int] = {}
        self.started = False

    async def run(self) -> None:
        consumer = AIOKafkaConsumer(
            self._topics.incidents,
            **self._topics.client_options("nearcast-intake"),
            group_id=self._topics.intake_group,
            isolation_level="read_committed",
            group_instance_id=self._member,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=self._topics.session_s * 1000,
            heartbeat_interval_ms=1000,
        )
        try:
            await consumer.start()
            self.started = True
            while True:
                fetched = await consumer.getmany(timeout_ms=1000, max_records=_BATCH)
                for where, messages in fetched.items():
                    await self._notice_expiry(consumer, where, messages)
                if fetched:
                    messages = [message for messages in fetched.values() for message in messages]
                    await self._forward(
                        messages if len(fetched) == 1 else sorted(messages, key=attrgetter("timestamp"))
                    )
                # Only now that the log holds them. A crash before this repeats the batch, and ids remove it.
                # With nothing fetched, this steps over the markers of a transactional producer.
                try:
                    await consumer.commit()
                except _REFUSALS:
                    raise
                except KafkaError:
                    log.debug("Intake could not commit, so its next owner repeats the last batch")
        except InvalidSessionTimeoutError:
            raise NearcastError(
                f"Kafka refuses a session of {self._topics.session_s} s. Raise session_seconds; most brokers need 6."
            ) from None
        finally:
            await consumer.stop()

    async def _notice_expiry(self, consumer: AIOKafkaConsumer, where: TopicPartition, messages: list[Any]) -> None:
        if messages[0].offset != self._next.get(where):
            with suppress(KafkaError):
                done, first = await consumer.committed(where), (await consumer.beginning_offsets([where]))[where]
                if done is not None and done < first and self._next.get(where, 0) < first:
                    self.expired += first - done
                    log.error(
                        "DATA LOST: %d message(s) expired from %s unread. Send them again.", first - done, where.topic
                    )
        self._next[where] = messages[-1].offset + 1

    async def _forward(self, messages: list[Any]) -> None:
        now = int(time.time())
        received = np.clip(np.array(list(map(attrgetter("timestamp"), messages))) // 1000, 0, now)
        stamped_by_broker = messages[0].timestamp_type == _LOG_APPEND_TIME
        latest = (received if stamped_by_broker else np.full(len(messages), now)) + DAY
        latest = latest if self._clock is Clock.WALL else np.full(len(messages), LATEST)
        batches, refused = validate(list(map(attrgetter("value"), messages)), received, latest)
        sent = []
        for batch in batches:
            partition = partition_of(batch.region, self._partitions)
            for value in encode_batch(batch):
                sent.append(await self._producer.send(self._topics.log, value, batch.region.encode(), partition))
        for position, reason in refused:
            m = messages[position]
            notice = Rejected(
                reason=reason, topic=m.topic, partition=m.partition, offset=m.offset, message=quote(m.value)
            )
            sent.append(await self._producer.send(self._topics.rejected, notice.encode(), notice.key))
        await asyncio.gather(*sent)
        self.accepted += len(messages) - len(refused)
        self.rejected += len(refused)
        if refused:
            log.warning("Sent %d message(s) to %s. The first: %s", len(refused), self._topics.rejected, refused[0][1])
