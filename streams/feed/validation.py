"""The rules that every incident must meet, however its message was written."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from operator import attrgetter
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.incidents import MAX_HALF_WINDOW_S, Incidents, keys_of
from nearcast.model.data.times import DAY, EARLIEST, LATEST, rfc3339
from nearcast.streams.feed.plain import Report
from nearcast.streams.messages import Incident
from nearcast.streams.state.records import Batch

BOM = b"\xef\xbb\xbf"
_REMEDIES = {
    "message": "send one UTF-8 JSON object",
    "time": "give RFC 3339 with an offset, such as 2016-01-01T03:15:00-06:00",
    "time_end": "give RFC 3339 with an offset, or leave it out",
    "region": "give 1 to 64 characters without a slash",
    "lon": "give WGS 84 degrees as a JSON number",
    "lat": "give WGS 84 degrees as a JSON number",
}
# A message that comes this long after its incident is history being sent again, and tells nothing about delays.
_LONGEST_LIVE_DELAY_S = 30 * DAY
_NEVER = datetime.fromtimestamp(0, UTC)
_validator = TypeAdapter(Incident).validator

parse_json = _validator.validate_json
"""An incident from a message in nearcast's own form. It raises pydantic's `ValidationError`."""


class UnreadableError(Exception):
    """A message gives no incident. The text is the reason, for the rejected topic."""


def checked(parts: dict[str, Any]) -> Incident:
    """Return the parts as a valid incident, or raise `UnreadableError`."""
    try:
        incident: Incident = _validator.validate_python(parts)
    except ValidationError as error:
        raise UnreadableError(reason_of(error)) from None
    return incident


def reason_of(error: ValidationError) -> str:
    """Word a validation error for the rejected topic: the first problem of each field, with any remedy."""
    problems: dict[str, str] = {}
    for problem in error.errors(include_url=False, include_input=False):
        field = str(problem["loc"][0]) if problem["loc"] else "message"
        remedy = f" ({_REMEDIES[field]})" if field in _REMEDIES else ""
        problems.setdefault(field, f"{field}: {problem['msg']}{remedy}")
    return "; ".join(problems.values())


def incidents_of(reports: Sequence[Report], latest: Ints) -> tuple[Incidents, dict[int, str]]:
    """A row for each report, and the position and reason of each that is refused.

    `latest` has the time from which each is refused as too far ahead. The work goes column by column.
    """
    refused: dict[int, str] = {}
    times = _seconds(_column(reports, "time"))
    optional = _optional_columns(reports, times, refused)
    for i in np.flatnonzero((times < EARLIEST) | (times >= latest)).tolist():
        refused[i] = f"time: it is not between 1971 and {rfc3339(latest[i])}; check the sender's clock"
    keys = keys_of(map(str, _column(reports, "id")))
    lon, lat, types = (_column(reports, name) for name in ("lon", "lat", "type"))
    return Incidents.of(np.floor(times), lon, lat, types, key=keys, **optional), refused


def _column(reports: Sequence[Report], name: str) -> list[Any]:
    return list(map(attrgetter(name), reports))


def _seconds(moments: Sequence[datetime]) -> Floats:
    return np.fromiter(map(datetime.timestamp, moments), np.float64, len(moments))


def reported_by_receipt(batch: Batch) -> Batch:
    """Return a live batch in which each report was made when Kafka received it, unless it gives an earlier time."""
    rows = batch.incidents.rows.copy()
    is_live = batch.received - rows["time"] <= _LONGEST_LIVE_DELAY_S
    rows["reported"] = np.where(
        rows["reported"] > 0, np.minimum(rows["reported"], batch.received), batch.received * is_live
    )
    return replace(batch, incidents=Incidents(rows, batch.incidents.types))


def _optional_columns(reports: Sequence[Report], times: Floats, refused: dict[int, str]) -> dict[str, Rows]:
    """Return the reports' optional columns, where any has one.

    It also changes its arguments. For a report with a `time_end`, the entry of `times` moves to the window's midpoint,
    and a window that ends before it begins is added to `refused`.
    """
    columns: dict[str, Rows] = {}
    if any(revisions := _column(reports, "revision")):
        columns["revision"] = np.array([revision or 0 for revision in revisions], np.int64)
    if any(retracted := _column(reports, "retracted")):
        columns["retracted"] = np.array(list(map(bool, retracted)))
    if "discovered" in (sources := _column(reports, "source")):
        columns["discovered"] = np.array([source == "discovered" for source in sources])
    if any(reported := _column(reports, "reported")):
        seconds = _seconds([moment or _NEVER for moment in reported])
        columns["reported"] = np.floor(seconds) * ((seconds >= EARLIEST) & (seconds < LATEST))
    if any(ends := _column(reports, "time_end")):
        lengths = _seconds([end or report.time for end, report in zip(ends, reports, strict=True)]) - times
        reason = "time_end: it is before time; swap them, or leave it out"
        refused |= dict.fromkeys(np.flatnonzero(lengths < 0).tolist(), reason)
        columns["half_window_s"] = np.clip(lengths // 2, 0, MAX_HALF_WINDOW_S)
        times += lengths / 2
    return columns
