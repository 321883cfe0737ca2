"""A table of incidents: the one form in which files, messages and models hold them."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from xxhash import xxh3_64_intdigest

from nearcast.model.data.arrays import Bools, Floats, Ints, Keys, Rows
from nearcast.model.data.times import EARLIEST, LATEST

ROW = np.dtype(
    [
        ("key", "<u8"),
        ("time", "<i8"),
        ("lon", "<f8"),
        ("lat", "<f8"),
        ("kind", "<i4"),
        ("revision", "<i8"),
        ("retracted", "?"),
        ("discovered", "?"),
    ]
)
# `precedence` doubles a revision, and the result must fit 64 bits.
MAX_REVISION = 2**62 - 1


def normal_type(name: str) -> str:
    """Types match regardless of case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def keys_of(ids: Iterable[str]) -> Keys:
    """Ids are kept as 64-bit hashes, so no case number is stored."""
    return np.array(list(map(xxh3_64_intdigest, map(str.encode, ids))), np.uint64)


def precedence(rows: Rows) -> Ints:
    """Which of two reports of one incident stands: the higher revision, then a retraction."""
    return np.asarray(2 * rows["revision"] + rows["retracted"])


@dataclass(frozen=True, eq=False)
class Incidents:
    """Rows of `ROW`, whose `kind` is a position in `types`."""

    rows: Rows
    types: tuple[str, ...]

    @classmethod
    def of(cls, time: ArrayLike, lon: ArrayLike, lat: ArrayLike, types: Sequence[str], **more: Any) -> Self:
        """Build from columns. `more` may give the other fields of `ROW`; keys default to row numbers."""
        names: dict[str, int] = {}
        code = {raw: names.setdefault(normal_type(raw), len(names)) for raw in dict.fromkeys(types)}
        rows = np.zeros(len(types), ROW)
        columns = {"key": np.arange(len(types)), "time": time, "lon": lon, "lat": lat, **more}
        for name, column in columns.items():
            rows[name] = column
        rows["kind"] = list(map(code.__getitem__, types))
        return cls(rows, tuple(names))

    @classmethod
    def checked(cls, rows: Rows, types: Sequence[str]) -> Self:
        """From stored data, which may not be what it claims."""
        named = isinstance(types, list) and all(isinstance(name, str) for name in types)
        if not named or len(set(types)) < len(types) or rows.dtype != ROW or rows.ndim != 1:
            raise ValueError("bad incidents")
        kinds = rows["kind"]
        times = rows["time"]
        if not ((kinds >= 0) & (kinds < len(types)) & (times >= EARLIEST) & (times < LATEST)).all():
            raise ValueError("an incident's type or time is out of range")
        return cls(rows, tuple(types))

    @classmethod
    def joined(cls, parts: Sequence["Incidents"]) -> Self:
        types = tuple(dict.fromkeys(name for part in parts for name in part.types))
        rows = [part.with_types(types).rows for part in parts]
        return cls(np.concatenate(rows) if rows else np.zeros(0, ROW), types)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Bools | Ints) -> "Incidents":
        return Incidents(self.rows[which], self.types)

    @property
    def time(self) -> Ints:
        return self.rows["time"]

    @property
    def lon(self) -> Floats:
        return self.rows["lon"]

    @property
    def lat(self) -> Floats:
        return self.rows["lat"]

    def kinds_in(self, types: Sequence[str]) -> Ints:
        """Each row's position in another list of types, or -1."""
        position = {name: i for i, name in enumerate(types)}
        lookup = np.array([position.get(name, -1) for name in self.types], np.int64)
        return np.asarray(lookup[self.rows["kind"]])

    def with_types(self, types: Sequence[str]) -> "Incidents":
        """Only the rows of these types, numbered in this order."""
        kinds = self.kinds_in(types)
        rows = self.rows[kinds >= 0]
        rows["kind"] = kinds[kinds >= 0]
        return Incidents(rows, tuple(types))

    def trimmed(self) -> "Incidents":
        """Without the names of types that no row has."""
        return self.with_types([self.types[kind] for kind in np.flatnonzero(np.bincount(self.rows["kind"]))])

    def between(self, start: int, end: int) -> "Incidents":
        return self[(self.time >= start) & (self.time < end)]

    def by_time(self) -> "Incidents":
        return self[np.argsort(self.time, kind="stable")]

    def final_rows(self) -> Ints:
        """For each id, the row that stands: the first with the highest precedence. In their order here."""
        order = np.lexsort((-precedence(self.rows), self.rows["key"]))
        keys = self.rows["key"][order]
        return np.sort(order[np.concatenate([[True], keys[1:] != keys[:-1]])[: len(order)]])

    def standing(self) -> "Incidents":
        """Without the retracted rows."""
        return self[~self.rows["retracted"]]

    def type_counts(self) -> dict[str, int]:
        """The types that occur, commonest first."""
        counts = np.bincount(self.rows["kind"], minlength=len(self.types)).tolist()
        return {name: n for name, n in sorted(zip(self.types, counts, strict=True), key=_commonest) if n}


def _commonest(item: tuple[str, int]) -> tuple[int, str]:
    return -item[1], item[0]
