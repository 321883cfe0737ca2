"""Where a table's sample comes from: its first rows, and runs of consecutive rows from there to the end."""

import io
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import IO

from nearcast.service.reading.limits.rules import MEGABYTE

SAMPLE_ROWS = 2000
FIRST_ROWS = 500
RUNS = 30
RUN_ROWS = (SAMPLE_ROWS - FIRST_ROWS) // RUNS
# A stretch of text is this many times the length that its run should need, as later rows may be longer.
_ROOM_FOR_LONGER_ROWS = 3
_MOST_STRETCH_BYTES = 2 * MEGABYTE


def spread(count: int) -> list[range]:
    """Returns the runs that are sampled from `count` rows. They are in order, and never overlap."""
    if count <= SAMPLE_ROWS:
        return [range(count)]
    ends = _divisions(FIRST_ROWS, count)[1:]
    return [range(FIRST_ROWS), *(range(end - RUN_ROWS, end) for end in ends)]


def positions(count: int) -> list[int]:
    """Returns the position of each row that is sampled from `count` rows."""
    return [position for run in spread(count) for position in run]


def stretch_bytes(row_bytes: float) -> int:
    """Returns how much text is read for one run, if this is the usual length of a row."""
    return min(round(_ROOM_FOR_LONGER_ROWS * RUN_ROWS * max(row_bytes, 1)), _MOST_STRETCH_BYTES)


def stretches_of_file(file: IO[bytes], start: int, size: int) -> Iterator[bytes]:
    """Yields up to `size` bytes from the end of each of `RUNS` equal parts of the file after `start`."""
    for first, end in pairwise(_divisions(start, file.seek(0, io.SEEK_END))):
        begin = max(first, end - size)
        file.seek(begin)
        yield file.read(end - begin)


def stretches_of_stream(blocks: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Yields stretches like `stretches_of_file`, from text whose length is not known until it has all gone by.

    Of the pieces of `size` bytes, every one is kept at first. Whenever too many are held, every other one is let go.
    """
    kept: list[bytes] = []
    stride = 1
    previous = b""
    last = b""
    for count, piece in enumerate(_pieces(blocks, size), 1):
        previous = last
        last = piece
        if count % stride == 0:
            kept.append(piece)
        if len(kept) == 4 * RUNS:
            kept = kept[1::2]
            stride *= 2
    if stride == 1:
        yield from stretches_of_file(io.BytesIO(b"".join(kept)), 0, size)
        return
    # The last of the kept pieces gives way to the very end, which may overlap it.
    yield from (kept[end - 1] for end in _divisions(0, len(kept))[1:-1])
    yield (previous + last)[-size:]


def _pieces(blocks: Iterable[bytes], size: int) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        data = rest + block
        whole = len(data) - len(data) % size
        yield from (data[start : start + size] for start in range(0, whole, size))
        rest = data[whole:]
    if rest:
        yield rest


def _divisions(start: int, end: int) -> list[int]:
    """Returns the edges of `RUNS` equal parts."""
    return [start + (end - start) * number // RUNS for number in range(RUNS + 1)]
