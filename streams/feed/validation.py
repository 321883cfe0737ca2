"""Turns raw messages into incidents by region, or into the reason why not."""

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from operator import itemgetter
from typing import cast

import numpy as np
from pydantic import TypeAdapter, ValidationError

from nearcast.model.arrays import Ints, Rows
from nearcast.model.incidents import ROW, Incidents, keys_of
from nearcast.model.times import EARLIEST, rfc3339
from nearcast.streams.limits import MAX_MESSAGE_BYTES, QUOTED_CHARACTERS
from nearcast.streams.messages import Incident
from nearcast.streams.state.records import Batch

_BOM = b"\xef\xbb\xbf"
_REMEDIES = {
    "time": "give RFC 3339 with an offset, such as 2016-01-01T03:15:00-06:00",
    "time_end": "give RFC 3339 with an offset, or leave it out",
    "region": "give 1 to 64 characters without a slash",
    "lon": "give WGS 84 degrees as a JSON number",
    "lat": "give WGS 84 degrees as a JSON number",
}
_parse = TypeAdapter(Incident).validator.validate_json
_PLAIN_FIELDS = len(Incident.__required_keys__)


def validate(values: Sequence[bytes | None], received: Ints, latest: Ints) -> tuple[list[Batch], list[tuple[int, str]]]:
    """The incidents of each region in arrival order, and the position and reason of each refusal.

    Each message has its time of arrival, and the time from which its incident is refused as too far ahead.
    The work goes column by column over the batch.
    """
    refused: dict[int, str] = {}
    messages, positions = _parsed(values, refused)
    times = np.array(list(map(datetime.timestamp, map(itemgetter("time"), messages))))
    more: dict[str, Rows] = {
        name: np.zeros(len(messages), ROW[name]) for name in ("revision", "retracted", "discovered")
    }
    for i in np.flatnonzero(np.array(list(map(len, messages))) > _PLAIN_FIELDS).tolist():
        m = messages[i]
        more["revision"][i], more["retracted"][i] = m.get("revision") or 0, bool(m.get("retracted"))
        more["discovered"][i] = m.get("source") == "discovered"
        if (end := m.get("time_end")) is not None:
            if end.timestamp() < times[i]:
                refused[positions[i]] = "time_end: it is before time; swap them, or leave it out"
            times[i] = (times[i] + end.timestamp()) / 2
    for i in np.flatnonzero((times < EARLIEST) | (times >= latest[positions])).tolist():
        refused[positions[i]] = (
            f"time: it is not between 1971 and {rfc3339(latest[positions[i]])}; check the sender's clock"
        )

    ids, regions, lon, lat, types = (list(map(itemgetter(f), messages)) for f in ("id", "region", "lon", "lat", "type"))
    incidents = Incidents.of(np.floor(times), lon, lat, types, key=keys_of(map(str, ids)), **more)
    numbers = {region: number for number, region in enumerate(dict.fromkeys(regions))}
    region_of = np.array(list(map(numbers.__getitem__, regions)), np.int64)
    region_of[np.isin(positions, list(refused))] = -1
    rows, received = {region: region_of == number for region, number in numbers.items()}, received[positions]
    batches = [Batch(region, incidents[own].trimmed(), received[own]) for region, own in rows.items() if own.any()]
    return batches, sorted(refused.items())


def _parsed(values: Sequence[bytes | None], refused: dict[int, str]) -> tuple[list[Incident], list[int]]:
    if all(values) and max(map(len, cast(Sequence[bytes], values)), default=0) <= MAX_MESSAGE_BYTES:
        with suppress(ValidationError):
            return list(map(_parse, cast(Sequence[bytes], values))), list(range(len(values)))
    parsed = {}
    for position, value in enumerate(values):
        if not value:
            refused[position] = "the message is empty; send one JSON object for each incident"
        elif len(value) > MAX_MESSAGE_BYTES:
            refused[position] = f"the message has {len(value):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
        else:
            try:
                parsed[position] = _parse(value.removeprefix(_BOM))
            except ValidationError as error:
                refused[position] = _reason(error)
    return list(parsed.values()), list(parsed)


def _reason(error: ValidationError) -> str:
    problems: dict[str, str] = {}
    for problem in error.errors(include_url=False, include_input=False):
        field = str(problem["loc"][0]) if problem["loc"] else "message"
        remedy = _REMEDIES.get(field, "send one UTF-8 JSON object" if field == "message" else "")
        problems.setdefault(field, f"{field}: {problem['msg']}" + (f" ({remedy})" if remedy else ""))
    return "; ".join(problems.values())


def quote(value: bytes | None) -> str:
    """The start of a refused message. Unknown fields may name people, so they are left out where they parse."""
    text = (value or b"")[:MAX_MESSAGE_BYTES].decode("utf-8-sig", errors="replace")
    try:
        parsed = json.loads(text)
        if isinstance(parsed, dict):
            text = json.dumps({name: v for name, v in parsed.items() if name in Incident.__annotations__})
    except (ValueError, RecursionError):
        pass
    return text if len(text) <= QUOTED_CHARACTERS else text[: QUOTED_CHARACTERS - 1] + "…"
