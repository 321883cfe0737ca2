"""The most that the readers take, and the refusal for each limit. docs/reference/files.md states them for users."""

from typing import Any

from nearcast.model.data.errors import NearcastError

MEGABYTE = 1 << 20
MAX_LINE_BYTES = 16 * MEGABYTE
# A JSON document is held whole, and may be a single line.
MAX_DOCUMENT_BYTES = 2048 * MEGABYTE
MAX_COLUMNS = 2000
MAX_NESTING = 64
# Tables pack to between a third and a fiftieth of their size. One repeated byte packs to a thousandth.
MAX_UNPACKING_RATIO = 250
# Anything that unpacks to less than this is cheap to read, however well it was packed.
FREELY_UNPACKED_BYTES = 64 * MEGABYTE


class LongLineError(NearcastError):
    """A line is longer than `MAX_LINE_BYTES`."""


def check_line(source: object, length: int) -> None:
    if length > MAX_LINE_BYTES:
        raise LongLineError(
            f"{source} has a line of over {MAX_LINE_BYTES // MEGABYTE} MB, which is the limit. It is not a table, or "
            "has lost its line ends. Export it again, with one row on each line."
        )


def check_document(source: object, size: int) -> None:
    if size > MAX_DOCUMENT_BYTES:
        raise NearcastError(
            f"{source} is one JSON document of over {MAX_DOCUMENT_BYTES // MEGABYTE:,} MB, which is the limit. "
            "Export it as CSV, JSON Lines or Parquet, or export polygons and lines as a GeoPackage."
        )


def check_columns(source: object, count: int) -> None:
    if count > MAX_COLUMNS:
        raise NearcastError(
            f"{source} has over {MAX_COLUMNS:,} columns, which is the limit. Export only the columns that are needed, "
            "with a row for each record."
        )


def too_deep(source: object) -> NearcastError:
    return NearcastError(
        f"{source} has values nested over {MAX_NESTING} levels deep, which is the limit. Write it with flat fields."
    )


def check_nesting(source: object, value: Any, depth: int = 0) -> None:
    """Raises if a value of lists and dictionaries, which itself lies at `depth`, is nested too deeply."""
    if not isinstance(value, list | dict):
        return
    if depth >= MAX_NESTING:
        raise too_deep(source)
    for inner in value.values() if isinstance(value, dict) else value:
        if isinstance(inner, list | dict):
            check_nesting(source, inner, depth + 1)


def check_unpacking(source: object, unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > max(FREELY_UNPACKED_BYTES, MAX_UNPACKING_RATIO * packed_bytes):
        raise NearcastError(
            f"{source} unpacks to over {MAX_UNPACKING_RATIO} times its size, which is the limit. It is likely to be "
            "damaged or padded. Export it again, or if it is sound, save it as a plain CSV or a GeoPackage."
        )


def out_of_memory(source: object) -> NearcastError:
    return NearcastError(
        f"There is not enough memory to hold {source}. Export it as CSV, which is read in parts, or export less of it."
    )
