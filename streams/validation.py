"""Turns raw messages into incidents by region, or into the reason why not."""

import json
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from pydantic import ValidationError

from nearcast.model.incidents import Incidents, keys_of
from nearcast.model.times import EARLIEST, LATEST, rfc3339
from nearcast.streams.messages import MAX_MESSAGE_BYTES, Incident

QUOTED_CHARACTERS = 1000
_BOM = b"\xef\xbb\xbf"
_REMEDIES = {
    "time": "give RFC 3339 with an offset, such as 2016-01-01T03:15:00-06:00",
    "time_end": "give RFC 3339 with an offset, or leave it out",
    "region": "give 1 to 64 characters without a slash",
    "lon": "give WGS 84 degrees as a JSON number",
    "lat": "give WGS 84 degrees as a JSON number",
}


def validate(
    values: Iterable[bytes | None], latest: int = LATEST
) -> tuple[dict[str, Incidents], list[tuple[int, str]]]:
    """The incidents of each region in arrival order, and the position and reason of each refusal.

    Times from `latest` on are refused.
    """
    accepted: dict[str, list[tuple[str, float, float, float, str, int, bool, bool]]] = defaultdict(list)
    refused = []
    parse = Incident.__pydantic_validator__.validate_json
    for position, value in enumerate(values):
        try:
            if not value:
                raise ValueError("the message is empty; send one JSON object for each incident")
            if len(value) > MAX_MESSAGE_BYTES:
                raise ValueError(f"the message has {len(value):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}")
            m = parse(value.removeprefix(_BOM))
            time = m.time.timestamp()
            if m.time_end is not None:
                if m.time_end < m.time:
                    raise ValueError("time_end: it is before time; swap them, or leave it out")
                time = (time + m.time_end.timestamp()) / 2
            if not EARLIEST <= time < latest:
                raise ValueError(f"time: it is not between 1971 and {rfc3339(latest)}; check the sender's clock")
        except ValidationError as error:
            refused.append((position, _reason(error)))
        except ValueError as error:
            refused.append((position, str(error)))
        else:
            accepted[m.region].append(
                (str(m.id), time, m.lon, m.lat, m.type, m.revision or 0, bool(m.retracted), m.source == "discovered")
            )
    batches = {}
    for region, rows in accepted.items():
        ids, times, lon, lat, types, revision, retracted, discovered = zip(*rows, strict=True)
        batches[region] = Incidents.of(
            np.floor(times),
            lon,
            lat,
            types,
            key=keys_of(ids),
            revision=revision,
            retracted=retracted,
            discovered=discovered,
        )
    return batches, refused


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
            text = json.dumps({name: v for name, v in parsed.items() if name in Incident.model_fields})
    except (ValueError, RecursionError):
        pass
    return text if len(text) <= QUOTED_CHARACTERS else text[: QUOTED_CHARACTERS - 1] + "…"
