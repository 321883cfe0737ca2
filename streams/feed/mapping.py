"""Finds the parts of an incident in an opened message, as an input's settings say."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, Protocol

from nearcast.model.data.incidents import normal_type
from nearcast.model.data.screen import grouped_name
from nearcast.model.data.times import EARLIEST, LATEST, zone_named
from nearcast.streams.feed import values
from nearcast.streams.feed.envelopes import Opened, open_message
from nearcast.streams.feed.inputs import Fields, Input, Paths
from nearcast.streams.feed.validation import UnreadableError, checked
from nearcast.streams.messages import Incident
from nearcast.streams.state.records import NO_TYPE

KEY = "$key"
ENVELOPE = "$envelope"
ORDER = "$order"

_OFFSET_BITS = 20
_LATEST_CHANGE_MS = 2**42 - 1
_YES = ("true", "t", "yes", "y", "1")
_NO = ("false", "f", "no", "n", "0")
_NAMES_SHOWN = 25


class Message(Protocol):
    """A record of an input topic. Its `timestamp` is in milliseconds."""

    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def offset(self) -> int: ...
    @property
    def timestamp(self) -> int: ...


def value_at(tree: Any, path: str) -> Any:
    """Return the value at a dotted path in parsed JSON, or None if there is nothing there.

    A name may itself hold dots, and the longest name that matches wins. A number is a place in a list.
    """
    if isinstance(tree, list):
        tree = {str(place): entry for place, entry in enumerate(tree)}
    if not isinstance(tree, dict):
        return None
    name = path
    while name not in tree and "." in name:
        name = name.rpartition(".")[0]
    return tree.get(name) if name == path else value_at(tree.get(name), path[len(name) + 1 :])


class _Row:
    """One row of a message, in which paths are looked up."""

    def __init__(self, record: Any, opened: Opened, message: Message) -> None:
        self.record = record
        self.opened = opened
        self.message = message

    def get(self, paths: Paths) -> Any:
        if isinstance(paths, str):
            return self._one(paths)
        found = [self._one(path) for path in paths]
        return " ".join(map(str, found)) if found and all(isinstance(v, str | int) for v in found) else None

    def _one(self, path: str) -> Any:
        root, _, rest = path.partition(".")
        if root == KEY:
            value = value_at(self.key(), rest) if rest else self.key()
        elif root == ENVELOPE:
            value = value_at(self.opened.envelope, rest)
        else:
            value = value_at(self.record, path) if path else None
        return None if isinstance(value, str) and not value.strip() else value

    def key(self) -> Any:
        key = self.message.key or b""
        with suppress(UnreadableError):
            if not isinstance(parsed := open_message(key).record, float):
                return parsed
        with suppress(UnicodeDecodeError):
            return key.decode()
        return None


class Mapping:
    """Turns the opened messages of one input into reports, by that input's paths and formats."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self._paths = source.fields
        self._zone = zone_named(source.timezone) if source.timezone else None

    def reports(self, opened: Opened, message: Message, received: int) -> list[Incident]:
        """Return the reports that a message makes.

        A row that moves to another region or id is also withdrawn under its old one.
        """
        row = _Row(opened.record, opened, message)
        if opened.deleted:
            return [self._deletion(row, received)]
        if not isinstance(opened.record, dict):
            raise UnreadableError("message: it holds no JSON object (send one for each incident)")
        report = self._report(row)
        if isinstance(opened.before, dict):
            with suppress(UnreadableError):
                earlier = self._withdrawal(_Row(opened.before, opened, message), received)
                if (earlier["region"], earlier["id"]) != (report["region"], report["id"]):
                    return [earlier, report]
        return [report]

    def found_in(self, opened: Opened, message: Message) -> dict[str, Any]:
        """The values that the mapping reads, and no others, because those may name people."""
        row = _Row(opened.record, opened, message)
        found = {name: row.get(getattr(self._paths, name)) for name in Fields.model_fields}
        # A path that stops too early finds a whole object, which may hold anything.
        return {
            name: "(an object)" if isinstance(value, dict | list) and not _is_geometry(value) else value
            for name, value in found.items()
            if value is not None
        }

    def _report(self, row: _Row) -> Incident:
        parts = _Parts(row, self._paths)
        self._identify(parts)
        parts.need("time", self._moment)
        parts.need("type", self._type)
        if self._paths.point:
            parts.need("point", values.point)
            parts.found["lon"], parts.found["lat"] = parts.found.pop("point", (0.0, 0.0))
        else:
            parts.need("lon", values.number)
            parts.need("lat", values.number)
        parts.take("time_end", self._moment)
        parts.take("reported", self._moment if "reported" in self._paths.model_fields_set else self._moment_or_none)
        parts.take("retracted", self._retracted)
        parts.take("source", self._source_of)
        if row.opened.is_change or self._paths.revision == ORDER:
            parts.found["revision"] = _order_of(row)
        else:
            parts.take("revision", self._revision)
        return parts.incident()

    def _deletion(self, row: _Row, received: int) -> Incident:
        """Return the withdrawal for a deleted row, which is named by the old row or else by the message's key."""
        try:
            return self._withdrawal(row, received)
        except UnreadableError as error:
            # Without the old row, the key still holds the primary key's columns.
            with suppress(UnreadableError):
                return self._withdrawal(_Row(row.key(), row.opened, row.message), received)
            raise UnreadableError(
                f"{error}. A deletion must tell the id and the region; in PostgreSQL, set REPLICA IDENTITY FULL"
            ) from None

    def _withdrawal(self, row: _Row, received: int) -> Incident:
        """Return a report that withdraws a row's incident by its id alone.

        A database may fill the other columns of a deleted row with zeros, so only its id and region are read.
        """
        parts = _Parts(row, self._paths)
        self._identify(parts)
        time = datetime.fromtimestamp(min(max(received, EARLIEST), LATEST - 1), UTC)
        parts.found |= {"time": time, "lon": 0.0, "lat": 0.0, "type": "?"}
        parts.found |= {"revision": _order_of(row), "retracted": True}
        report = parts.incident()
        report["type"] = NO_TYPE
        return report

    def _identify(self, parts: "_Parts") -> None:
        parts.need("id", _text)
        if self._source.region:
            parts.found["region"] = self._source.region
        else:
            parts.need("region", _text)

    def _moment(self, value: Any) -> datetime:
        return values.moment(value, self._source.time_format, self._zone)

    def _moment_or_none(self, value: Any) -> datetime | None:
        """A field that is merely called `reported` may be a flag or a name, and must not cost the incident."""
        try:
            return self._moment(value)
        except (ValueError, OverflowError):
            return None

    def _type(self, value: Any) -> str:
        return grouped_name(normal_type(_text(value)), self._source.type_map)

    def _retracted(self, value: Any) -> bool:
        word = normal_type(str(value))
        if self._source.retracted_values:
            return word in self._source.retracted_values
        if word not in _YES + _NO:
            raise ValueError("it is not true or false; list the values that withdraw an incident in retracted_values")
        return word in _YES

    def _source_of(self, value: Any) -> str:
        word = normal_type(str(value))
        if self._source.discovered_values:
            return "discovered" if word in self._source.discovered_values else "reported"
        if word not in ("reported", "discovered"):
            raise ValueError(
                "it is not reported or discovered; list the values that mean discovered in discovered_values, "
                'or set fields.source to ""'
            )
        return word

    def _revision(self, value: Any) -> int:
        """Read a revision, which is a count or else the time of the last change, as microseconds."""
        if isinstance(value, int | str) and str(value).isdecimal():
            return int(value)
        if isinstance(value, str):
            for time_format in (self._source.time_format, "iso"):
                with suppress(ValueError, OverflowError):
                    return round(values.moment(value, time_format, self._zone or zone_named("UTC")).timestamp() * 1e6)
        raise ValueError("it is neither a whole number nor a time")


class _Parts:
    """Gathers an incident's parts, and every problem with them, so that one rejection names all."""

    def __init__(self, row: _Row, paths: Fields) -> None:
        self._row = row
        self._paths = paths
        self._problems: list[str] = []
        self._missing = False
        self.found: dict[str, Any] = {}

    def take(self, name: str, read: Callable[[Any], Any]) -> bool:
        """Read an optional part into `found`, or note its problem. Returns whether the message has a value for it."""
        value = self._row.get(getattr(self._paths, name))
        if value is None:
            return False
        try:
            self.found[name] = read(value)
        except ValueError as error:
            self._problems.append(f"{name}: {error}")
        return True

    def need(self, name: str, read: Callable[[Any], Any]) -> None:
        """Like `take`, for a part whose absence is a problem."""
        if not self.take(name, read):
            self._problems.append(f"{name}: there is nothing at {getattr(self._paths, name)!r}")
            self._missing = True

    def incident(self) -> Incident:
        if not self._problems:
            return checked(self.found)
        reason = "; ".join(self._problems)
        if self._missing and isinstance(self._row.record, dict):
            names = ", ".join(name[:30] for name in list(self._row.record)[:_NAMES_SHOWN])
            reason += f" (the message has {names or 'no field'}; check the input's fields)"
        raise UnreadableError(reason)


def _text(value: Any) -> str:
    """Return text or a whole number as text. A database's 7, 7.0 and "7" are the same id."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("it is neither text nor a whole number; give the path of one")
    return str(value)


def _is_geometry(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() <= {"type", "coordinates", "crs", "wkb", "srid", "x", "y"}


def _order_of(row: _Row) -> int:
    """A revision that rises with each change of a row.

    The time of the change comes first, because adding partitions sends a row's later changes to another one.
    The offset parts the changes of one millisecond.
    """
    changed_ms = min(max(row.opened.changed_ms or row.message.timestamp, 0), _LATEST_CHANGE_MS)
    return changed_ms << _OFFSET_BITS | row.message.offset % (1 << _OFFSET_BITS)
