"""Measures a Parquet file by its footer, before polars opens it.

polars does not tell a file's unpacked size, and ends the process if a schema is nested too deeply for its stack. The
footer is a `FileMetaData` struct in Thrift's compact protocol, in which fields are known by their numbers.
"""

import io
from collections.abc import Iterator
from typing import IO, Any

from nearcast.service.reading.limits.rules import MAX_COLUMNS, MAX_NESTING, check_columns, check_unpacking, too_deep

PARQUET_MAGIC = b"PAR1"
_LENGTH_BYTES = 4
# The numbers of fields: in the footer, in an element of its schema, and in a row group.
_SCHEMA, _ROWS, _ROW_GROUPS = 2, 3, 4
_CHILDREN = 5
_GROUP_BYTES, _GROUP_ROWS = 2, 3
# Thrift's codes for types.
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_DOUBLE_BYTES = 8
_LONG_LIST = 15
_MOST_VARINT_BITS = 70
# A column of a real schema takes a few elements at most: a list takes three.
_MOST_ELEMENTS = 10 * MAX_COLUMNS
# Parquet stores a run of one value in no space at all, so each row counts as at least this much.
_LEAST_ROW_BYTES = 64


def check_parquet(source: object, file: IO[bytes]) -> None:
    """Raises a `NearcastError` for a file that is past a limit, and a `ValueError` for a damaged footer."""
    size = file.seek(0, io.SEEK_END)
    try:
        footer = _Footer(source, _footer_bytes(file, size)).struct()
        _check_schema(source, footer[_SCHEMA])
        groups = footer[_ROW_GROUPS]
        rows = max(footer[_ROWS], sum(abs(group[_GROUP_ROWS]) for group in groups))
        unpacked = sum(abs(group[_GROUP_BYTES]) for group in groups)
    except (LookupError, TypeError, AttributeError, RecursionError):
        raise ValueError("its footer is damaged") from None
    check_unpacking(source, max(unpacked, rows * _LEAST_ROW_BYTES), size)


def _footer_bytes(file: IO[bytes], size: int) -> bytes:
    end = size - _LENGTH_BYTES - len(PARQUET_MAGIC)
    file.seek(max(end, 0))
    length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
    if file.read() != PARQUET_MAGIC or length > end:
        raise ValueError("it is cut short or encrypted")
    file.seek(end - length)
    return file.read(length)


def _check_schema(source: object, elements: list[dict[int, Any]]) -> None:
    """The schema is a tree, listed depth first. Its leaves are the columns."""
    check_columns(source, sum(not element.get(_CHILDREN) for element in elements))
    children_left: list[int] = []
    for element in elements:
        while children_left and children_left[-1] <= 0:
            children_left.pop()
        if children_left:
            children_left[-1] -= 1
        if children := element.get(_CHILDREN):
            if not 0 < children < len(elements):
                raise ValueError("its schema is damaged")
            children_left.append(children)
        if len(children_left) > MAX_NESTING:
            raise too_deep(source)


class _Footer:
    """A decoder of the footer. A struct becomes a dictionary from the numbers of its fields to their values."""

    def __init__(self, source: object, data: bytes) -> None:
        self._source = source
        self._data = data
        self._at = 0

    def struct(self, outermost: bool = True) -> dict[int, Any]:
        fields: dict[int, Any] = {}
        number = 0
        while header := self._byte():
            step, field_type = divmod(header, 16)
            number = number + step if step else self._integer()
            if field_type in (_TRUE, _FALSE):
                fields[number] = field_type == _TRUE
            elif outermost and number == _SCHEMA and field_type == _LIST:
                fields[number] = self._schema()
            else:
                fields[number] = self._value(field_type)
        return fields

    def _schema(self) -> list[dict[int, Any]]:
        """Checks the schema as soon as it is read, because the rest of a very wide file's footer is slow to decode."""
        elements = []
        for element in self._items():
            elements.append(element)
            if len(elements) > _MOST_ELEMENTS:
                check_columns(self._source, sum(not element.get(_CHILDREN) for element in elements))
                raise too_deep(self._source)
        return elements

    def _value(self, field_type: int) -> Any:
        if field_type in (_I16, _I32, _I64):
            return self._integer()
        if field_type == _STRUCT:
            return self.struct(outermost=False)
        if field_type in (_LIST, _SET):
            return list(self._items())
        if field_type in (_TRUE, _FALSE, _BYTE):
            return self._byte()
        if field_type not in (_BINARY, _DOUBLE):
            raise TypeError(field_type)
        length = self._varint() if field_type == _BINARY else _DOUBLE_BYTES
        self._at += length
        return None

    def _items(self) -> Iterator[Any]:
        count, field_type = divmod(self._byte(), 16)
        for _ in range(self._varint() if count == _LONG_LIST else count):
            if self._at >= len(self._data):
                raise IndexError
            yield self._value(field_type)

    def _integer(self) -> int:
        """Signed numbers are stored with their sign in the lowest bit."""
        coded = self._varint()
        return (coded >> 1) ^ -(coded & 1)

    def _varint(self) -> int:
        """Each byte gives seven bits, and its eighth says whether another follows."""
        value = 0
        for shift in range(0, _MOST_VARINT_BITS, 7):
            byte = self._byte()
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise IndexError

    def _byte(self) -> int:
        self._at += 1
        return self._data[self._at - 1]
