"""Marks, which show whether a partition still holds the record that it held at an offset."""

from typing import Annotated

from pydantic import Field
from pydantic.dataclasses import dataclass
from xxhash import xxh3_64_hexdigest

Offset = Annotated[int, Field(ge=0, lt=2**63)]


@dataclass(frozen=True)
class Mark:
    """The offset of a record, and a hash of its value."""

    offset: Offset
    digest: str


def stored_offset(value: object) -> int:
    """Return a value that was read from storage as an offset, or raise `ValueError` if it cannot be one."""
    if not isinstance(value, int) or not 0 <= value < 2**62:
        raise ValueError(f"{value!r} is not an offset")
    return value


def mark_of(offset: int, value: bytes | None) -> Mark:
    return Mark(offset, xxh3_64_hexdigest(value or b""))
