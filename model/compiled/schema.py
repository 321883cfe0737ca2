"""The names under which things are stored, apart from the names that the code gives them.

A *tree* is made of dicts, lists, plain values and arrays. A `Schema` turns a dataclass into a tree and back. A `Format`
turns a tree into bytes and back, and brings a tree of an earlier version up to date.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from nearcast.model.compiled import archive
from nearcast.model.data.arrays import Rows
from nearcast.model.data.incidents import ROW, Incidents

_T = TypeVar("_T")

Migration = Callable[[Any], None]
"""Changes a tree of one version, in place, into a tree of the next."""


@dataclass(frozen=True)
class Format:
    """One kind of stored data, such as a model, with the migrations between its versions.

    The first of the `migrations` leads from version 1 to version 2. Adding one raises the version.
    """

    kind: str
    migrations: tuple[Migration, ...]

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def pack(self, tree: Any) -> bytes:
        return archive.pack(self.kind, self.version, tree)

    def unpack(self, data: bytes) -> Any:
        """The tree in today's shape, whichever version was stored."""
        tree = archive.unpack(self.kind, self.version, data)
        with archive.expecting(f"a {self.kind}"):
            for migrate in self.migrations[archive.version_of(data) - 1 :]:
                migrate(tree)
        return tree


class Codec(Protocol):
    """Turns one kind of value into a tree, and back."""

    def write(self, value: Any, /) -> Any: ...

    def read(self, tree: Any, /) -> Any: ...


class Schema(Generic[_T]):
    """The stored form of a dataclass.

    `names` are the stored names in their order. `parts` has the codec of each field that is not a plain value.
    `renamed` gives the field for each stored name that differs from it. A dataclass whose fields do not match is an
    error at import, so a change in the code cannot change a format unnoticed.
    """

    def __init__(
        self,
        value_class: type[_T],
        names: Sequence[str],
        parts: Mapping[str, Codec] | None = None,
        renamed: Mapping[str, str] | None = None,
    ) -> None:
        self._class = value_class
        self._parts = parts or {}
        self._field_of = {name: (renamed or {}).get(name, name) for name in names}
        declared = {field.name for field in fields(value_class)}  # type: ignore[arg-type]
        if unmatched := declared.symmetric_difference(self._field_of.values()):
            raise TypeError(
                f"{value_class.__name__} and its schema differ in {sorted(unmatched)}. List a renamed field in "
                "`renamed`. Any other change needs a migration: see CONTRIBUTING.md."
            )

    def write(self, value: _T, /) -> dict[str, Any]:
        tree = {name: getattr(value, field) for name, field in self._field_of.items()}
        return tree | {name: codec.write(tree[name]) for name, codec in self._parts.items()}

    def read(self, tree: Any, /) -> _T:
        if tree.keys() != self._field_of.keys():
            raise ValueError(f"bad {self._class.__name__}")
        values = tree | {name: codec.read(tree[name]) for name, codec in self._parts.items()}
        return self._class(**{field: values[name] for name, field in self._field_of.items()})


@dataclass(frozen=True)
class Many:
    """The codec of a tuple, which is stored as a list. Without `each`, its entries are plain values or arrays."""

    each: Codec | None = None

    def write(self, values: Sequence[Any], /) -> list[Any]:
        return list(values if self.each is None else map(self.each.write, values))

    def read(self, tree: Any, /) -> tuple[Any, ...]:
        return tuple(tree if self.each is None else map(self.each.read, tree))


@dataclass(frozen=True)
class OrNone:
    """The codec of a value that may be None."""

    codec: Codec

    def write(self, value: Any, /) -> Any:
        return None if value is None else self.codec.write(value)

    def read(self, tree: Any, /) -> Any:
        return None if tree is None else self.codec.read(tree)


_FIRST_COLUMNS = [("key", "<u8"), ("time", "<i8"), ("lon", "<f8"), ("lat", "<f8"), ("kind", "<i4")]
_MARKS = [("retracted", "?"), ("discovered", "?")]

STORED_ROW = np.dtype([*_FIRST_COLUMNS, ("revision", "<i8"), *_MARKS, ("reported", "<i8"), ("half_window_s", "<i4")])
"""An incident, as all three formats store it."""
STORED_ROW_V1 = np.dtype([*_FIRST_COLUMNS, ("revision", "<i4"), *_MARKS])
"""Version 1 had no time of report and no window. Its revision of 32 bits cannot hold the time of a change."""


def widened_rows(rows: Rows) -> Rows:
    """Rows of version 1 in the layout of version 2."""
    if rows.dtype != STORED_ROW_V1:
        raise ValueError("bad incidents")
    wide = np.zeros(rows.shape, STORED_ROW)
    for name in STORED_ROW_V1.names or ():
        wide[name] = rows[name]
    return wide


def _relabelled(rows: Rows, layout: np.dtype[np.void]) -> Rows:
    """The rows under the column names of `layout`. They are copied only if a column's size or place differs."""
    same_bytes = list((rows.dtype.fields or {}).values()) == list((layout.fields or {}).values())
    return rows.view(layout) if same_bytes else rows.astype(layout)


class _IncidentsCodec:
    """The codec of a table of incidents.

    Stored rows are matched with `ROW` by position, so the columns of `ROW` may be renamed.
    """

    def write(self, incidents: Incidents, /) -> dict[str, Any]:
        return {"rows": _relabelled(incidents.rows, STORED_ROW), "types": list(incidents.types)}

    def read(self, tree: Any, /) -> Incidents:
        if tree["rows"].dtype != STORED_ROW:
            raise ValueError("bad incidents")
        return Incidents.checked(_relabelled(tree["rows"], ROW), tree["types"])


INCIDENTS = _IncidentsCodec()
