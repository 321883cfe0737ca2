"""Large values as runs of Kafka records. Each chunk is a line, `SHA256 INDEX COUNT`, then its bytes."""

import hashlib

CHUNK_BYTES = 800_000


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def split(data: bytes) -> list[bytes]:
    digest, starts = digest_of(data), range(0, len(data), CHUNK_BYTES)
    return [f"{digest} {i} {len(starts)}\n".encode() + data[at : at + CHUNK_BYTES] for i, at in enumerate(starts)]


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
