"""Holds the records that Faust has delivered until the processor takes them.

Faust's own buffer counts records, and Faust stops fetching for a second when it is full. Small records would leave the
processor idle for most of that second. This buffer counts bytes, so that it holds more than a second of work.
"""

import asyncio

from faust.types import Message

ROOM_BYTES = 32 << 20
_BYTES_BESIDE_A_VALUE = 1000

Records = list[tuple[int, bytes | None]]
"""The offset and value of some records of one partition, in order."""


class Inbox:
    """A queue of records for each partition. One task puts records in, and one takes them out."""

    def __init__(self) -> None:
        self._waiting: dict[int, Records] = {}
        self._bytes: dict[int, int] = {}
        self._has_records = asyncio.Event()
        self._was_taken_from = asyncio.Event()

    async def put(self, message: Message) -> None:
        """Add a record, as soon as there is room."""
        while sum(self._bytes.values()) >= ROOM_BYTES:
            self._was_taken_from.clear()
            await self._was_taken_from.wait()
        partition = message.partition
        self._waiting.setdefault(partition, []).append((message.offset, message.value))
        self._bytes[partition] = self._bytes.get(partition, 0) + len(message.value or b"") + _BYTES_BESIDE_A_VALUE
        self._has_records.set()

    async def take(self) -> tuple[int, Records]:
        """Remove and return all the records of the partition that has waited longest."""
        await self._has_records.wait()
        partition = next(iter(self._waiting))
        records = self._waiting.pop(partition)
        del self._bytes[partition]
        if not self._waiting:
            self._has_records.clear()
        self._was_taken_from.set()
        return partition, records
