"""Puts a region's beats, exclusion areas and streets on its log, and lists them."""

import logging

import shapely

from nearcast.model.data.areas import Areas
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.limits import MAX_BEAT_NAME_BYTES, MAX_BEATS, MAX_RECORD_BYTES
from nearcast.streams.state import record_format
from nearcast.streams.state.records import Overlay, Role
from nearcast.streams.store.release_index import ReleaseIndex, areas_key

log = logging.getLogger(__name__)

_TOLERANCES_DEGREES = (0, 5e-6)  # none, and then half a metre
_STREET_TOLERANCES_DEGREES = (0, 5e-5, 2e-4)


def encoded(region: str, role: Role, areas: Areas, room_bytes: int = MAX_RECORD_BYTES) -> bytes:
    """Return the log record that sets a region's areas in one role, or raise if they are past a limit."""
    if role is Role.BEATS and len(areas) > MAX_BEATS:
        raise NearcastError(f"There are {len(areas):,} beats, and the limit is {MAX_BEATS:,}. Give larger ones.")
    if role is Role.BEATS and (long := [name for name in areas.names if len(name.encode()) > MAX_BEAT_NAME_BYTES]):
        raise NearcastError(
            f"The name {long[0][:100]!r} is over {MAX_BEAT_NAME_BYTES} bytes. Shorten it, or use ",
            Parameter("name_field"),
            ".",
        )
    for tolerance in _STREET_TOLERANCES_DEGREES if role is Role.STREETS else _TOLERANCES_DEGREES:
        # Areas that are small enough go as they are, so that the stream lists and names cells as the library does.
        shapes = shapely.simplify(areas.shapes, tolerance) if tolerance else areas.shapes
        value = record_format.encode(Overlay(region, role, Areas(areas.names, shapes)))
        if len(value) <= room_bytes:
            break
    if len(value) > room_bytes:
        lowered = room_bytes < MAX_RECORD_BYTES
        other_remedy = ", or raise max.message.bytes on the log and the releases topic" if lowered else ""
        raise NearcastError(
            f"The {role} take {len(value):,} bytes, and the limit is {room_bytes:,}. "
            f"Simplify their outlines to a few metres{other_remedy}."
        )
    if tolerance:
        log.warning(
            "The %s were simplified to fit one message, so a cell at an edge may be listed or named differently than "
            "by `nearcast forecast`.",
            role,
        )
    return value


def publish_overlays(log_store: LogStore, region: str, given: dict[Role, Areas], only_changed: bool = False) -> None:
    """Write a region's areas to the log and to the release index. Nothing is sent unless all can be."""
    topics = log_store.connection
    room_bytes = min(log_store.room(topics.log), log_store.room(topics.releases))
    values = {role: encoded(region, role, areas, room_bytes) for role, areas in given.items()}
    if only_changed:
        listed = set(map(record_format.encode, ReleaseIndex(log_store).setups(region)))
        values = {role: value for role, value in values.items() if value not in listed}
    log_store.write(topics.log, [(region.encode(), value) for value in values.values()], log_store.partition_of(region))
    log_store.write(topics.releases, [(areas_key(region, role), value) for role, value in values.items()], 0)
