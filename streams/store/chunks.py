"""Large values as runs of Kafka records. Each chunk is a line, `SHA256 INDEX COUNT`, then its bytes."""

import hashlib

from nearcast.streams.broker.log_store import Keyed

_HEADER_BYTES = 100


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def split(data: bytes, room_bytes: int) -> list[bytes]:
    """Chunks of at most `room_bytes` each."""
    digest = digest_of(data)
    size = room_bytes - _HEADER_BYTES
    starts = range(0, len(data), size)
    return [f"{digest} {i} {len(starts)}\n".encode() + data[at : at + size] for i, at in enumerate(starts)]


def keyed(name: str, data: bytes, room_bytes: int) -> list[Keyed]:
    """The chunks under the keys `name/0`, `name/1` and so on."""
    return [(f"{name}/{i}".encode(), chunk) for i, chunk in enumerate(split(data, room_bytes))]


def belongs_to(chunk: bytes | None, digest: str) -> bool:
    return (chunk or b"").startswith(f"{digest} ".encode())


class Assembler:
    """Collects chunks in any order and from several writers. What is not a chunk is ignored."""

    def __init__(self) -> None:
        self._parts: dict[tuple[bytes, int], dict[int, bytes]] = {}

    def add(self, value: bytes | None) -> bytes | None:
        """The whole value, if this chunk completes it and its checksum holds."""
        header, _, body = (value or b"").partition(b"\n")
        try:
            digest, index, count = header.split(b" ")
            key = digest, int(count)
            parts = self._parts.setdefault(key, {})
            parts[int(index)] = body
        except ValueError:
            return None
        if len(parts) < key[1]:
            return None
        data = b"".join(part for _, part in sorted(self._parts.pop(key).items()))
        return data if digest_of(data).encode() == digest else None
