"""Reads the topics that the embedded broker saved for nearcast 0.2's `watch`, without that broker.

The dump is one JSON document, in which each of Kafka's record batches is a list of its bytes. It may take gigabytes, so
it is searched where it lies, and not parsed as a whole.
"""

import mmap
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from kafka.record import MemoryRecords

from nearcast.streams.broker.log_store import Stored

_TOPIC = re.compile(rb'\["([^"]+)",\{"name":"\1","is_internal":\w+,"partitions":\[\[0,\{[^\[]*"record_batches":\[')
_BATCH = re.compile(rb",?\[(\d+),\[")
_END = re.compile(rb'\],"high_watermark":(\d+),')
_FIRST = re.compile(rb'"log_start_offset":(\d+)')


@dataclass(frozen=True)
class DumpedTopic:
    """The first partition of one topic. Its batches begin at the byte `at` of the dump."""

    dump: mmap.mmap
    at: int

    @property
    def bounds(self) -> tuple[int, int]:
        """The first offset that was held, and the one after the last."""
        end = _END.search(self.dump, self.at)
        first = _FIRST.search(self.dump, end.end()) if end else None
        if end is None or first is None:
            raise ValueError("a topic is cut short")
        return int(first[1]), int(end[1])

    def records(self) -> Iterator[Stored]:
        first, _ = self.bounds
        at = self.at
        while (start := _BATCH.match(self.dump, at)) is not None:
            end = self.dump.find(b"]]", start.end())
            batches = MemoryRecords(np.fromstring(self.dump[start.end() : end], np.uint8, sep=",").tobytes())
            while (batch := batches.next_batch()) is not None:
                if not batch.validate_crc():
                    raise ValueError("a batch fails its checksum")
                for record in batch:
                    offset = int(start[1]) + record.offset - batch.base_offset
                    if offset >= first:
                        yield Stored(offset, record.key, record.value, record.timestamp)
            at = end + len(b"]]")


def topics_in(dump: mmap.mmap) -> dict[str, DumpedTopic]:
    """Each topic by its name. A dump that is not whole raises `ValueError`."""
    if not (
        dump[:10] == b'{"topics":' and dump[-16:].rstrip().endswith(b"}") and dump.rfind(b'"committed_offsets"') > 0
    ):
        raise ValueError("it is cut short, or of another form")
    return {found[1].decode(): DumpedTopic(dump, found.end()) for found in _TOPIC.finditer(dump)}
