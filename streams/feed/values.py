"""Reads single values of other people's messages: numbers, times and points.

Each function raises `ValueError` with the remedy. No error quotes the value, because the rejected record does.
"""

import base64
import re
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import shapely

from nearcast.model.data.times import EARLIEST, LATEST
from nearcast.streams.feed.inputs import ISO, LOCAL, TICKS_PER_SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_ISO_WITH_A_CLOCK = re.compile(r"\d{4}-?\d\d-?\d\d[Tt ]\d", re.ASCII)
_SRID_PREFIX = re.compile(r"SRID=(\d{1,9});", re.IGNORECASE | re.ASCII)
# WGS 84, NAD83 and ETRS89 differ by a metre or two. Databases write 0 where the system is not stated.
_DEGREE_SYSTEMS = (0, 4326, 4269, 4258)
_DEGREE_NAMES = ("CRS84", "4326", "4269", "4258")
_MAX_DECIMAL_SCALE = 100
_MAX_POINT_LENGTH = 200


def number(value: Any) -> float:
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        return _variable_scale_decimal(value)
    if isinstance(value, int | float | str) and _NUMBER.fullmatch(text := str(value).strip()):
        return float(text)
    raise ValueError("it is not a number; for a DECIMAL column, set Debezium's decimal.handling.mode to double")


def _variable_scale_decimal(value: dict[str, Any]) -> float:
    try:
        if abs(value["scale"]) <= _MAX_DECIMAL_SCALE:
            return float(int.from_bytes(base64.b64decode(value["value"]), signed=True) / 10 ** value["scale"])
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("it is not a decimal as Debezium writes one")


def moment(value: Any, time_format: str, zone: ZoneInfo | None) -> datetime:
    """Read a time in the input's format. One without an offset is local to `zone`.

    A local time that the clocks show twice is taken as the first, as it is in files.
    """
    if time_format.removeprefix(LOCAL) in TICKS_PER_SECOND:
        read = _epoch_moment(value, time_format)
    elif time_format == ISO:
        read = _iso_moment(value)
    else:
        try:
            read = datetime.strptime(str(value).strip(), time_format)  # noqa: DTZ007
        except ValueError:
            raise ValueError(f"it does not match time_format {time_format!r}") from None
    if read.tzinfo is not None:
        return read
    if zone is None:
        raise ValueError("it has no offset; set the input's timezone")
    return read.replace(tzinfo=zone)


def _iso_moment(value: Any) -> datetime:
    text = str(value).strip()
    if _NUMBER.fullmatch(text):
        raise ValueError(f"it is a number; set time_format to {_likely_unit(float(text))}, or to that after {LOCAL}")
    try:
        if _ISO_WITH_A_CLOCK.match(text):
            return datetime.fromisoformat(text.upper())
    except ValueError:
        pass
    raise ValueError("it is not an ISO 8601 date and time; set time_format to its pattern, such as %m/%d/%Y %H:%M")


def _epoch_moment(value: Any, time_format: str) -> datetime:
    if not _NUMBER.fullmatch(text := str(value).strip()):
        raise ValueError(f"it is not a number, as time_format {time_format} needs")
    per_second = TICKS_PER_SECOND[time_format.removeprefix(LOCAL)]
    # Nanoseconds have more digits than a float.
    whole = text.isdecimal() and len(text) < 30
    seconds = int(text) * 1000 // per_second / 1000 if whole else float(text) / per_second
    if not EARLIEST <= seconds < LATEST:
        raise ValueError(f"as {time_format} it is not between 1971 and 2199; it may be {_likely_unit(float(text))}")
    read = _EPOCH + timedelta(seconds=seconds)
    return read.replace(tzinfo=None) if time_format.startswith(LOCAL) else read


def _likely_unit(ticks: float) -> str:
    """Name the epoch format in which this number would be a plausible time."""
    fitting = (name for name, per_second in TICKS_PER_SECOND.items() if EARLIEST <= ticks / per_second < LATEST)
    return next(fitting, "an epoch of another unit")


def point(value: Any) -> tuple[float, float]:
    """Longitude and latitude, from GeoJSON, WKT, EWKT or a geometry as Debezium writes it."""
    if isinstance(value, dict) and isinstance(value.get("wkb"), str):
        _require_degrees(value.get("srid") or 0)
        return _point_of(base64.b64decode(value["wkb"]))
    if isinstance(value, dict):
        return _geojson_point(value)
    if isinstance(value, str):
        text = value.strip()
        if prefix := _SRID_PREFIX.match(text):
            _require_degrees(int(prefix[1]))
            text = text[prefix.end() :]
        if text[:5].upper() == "POINT":
            return _point_of(text)
    raise ValueError("it is not a GeoJSON or WKT point; if it holds two numbers, give each one's path as lon and lat")


def _geojson_point(value: dict[str, Any]) -> tuple[float, float]:
    geometry = value["geometry"] if isinstance(value.get("geometry"), dict) else value
    for crs in filter(None, (value.get("crs"), geometry.get("crs"))):
        if not any(name in str(crs) for name in _DEGREE_NAMES):
            raise ValueError("its crs is not WGS 84 degrees; convert it first")
    coordinates = geometry.get("coordinates")
    if str(geometry.get("type")).lower() != "point" or not isinstance(coordinates, list) or len(coordinates) < 2:
        raise ValueError("it is not a GeoJSON Point; if it holds two numbers, give each one's path as lon and lat")
    return number(coordinates[0]), number(coordinates[1])


def _point_of(written: str | bytes) -> tuple[float, float]:
    geometry = None
    # A point is short. The limit keeps deeply nested collections from the geometry library.
    if len(written) < _MAX_POINT_LENGTH and isinstance(written, str):
        geometry = shapely.from_wkt(written, on_invalid="ignore")
    elif len(written) < _MAX_POINT_LENGTH:
        geometry = shapely.from_wkb(written, on_invalid="ignore")
    if not isinstance(geometry, shapely.Point) or geometry.is_empty:
        raise ValueError("it is not one point")
    _require_degrees(int(shapely.get_srid(geometry)))
    return geometry.x, geometry.y


def _require_degrees(srid: Any) -> None:
    if srid not in _DEGREE_SYSTEMS:
        raise ValueError(f"its SRID is {str(srid)[:10]}, and nearcast needs degrees; convert it to 4326 first")
