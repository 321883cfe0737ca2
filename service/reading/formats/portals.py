"""Finds the rows in a JSON document, in the layouts of Socrata, ArcGIS and CKAN and in plainer ones."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from nearcast.model.data.errors import NearcastError
from nearcast.service.reading.formats.table import column_names
from nearcast.service.reading.limits.rules import check_columns

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# As milliseconds, numbers in this range fall early in 1970. They come from a tool that wrote seconds instead.
_LEAST_EPOCH_SECONDS = 1e8
_MOST_EPOCH_SECONDS = 1e10
# ESRI's numbers for the Mercator of web maps. Its other numbers from `_FIRST_ESRI_CODE` on are unknown to EPSG.
_WEB_MERCATOR_CODES = (102100, 102113, 900913)
_FIRST_ESRI_CODE = 32768
_ARCGIS_SHAPES = {"points": "MultiPoint", "paths": "LineString", "rings": "Polygon"}
_SOCRATA_LOCATION_PARTS = ["human_address", "latitude", "longitude"]
# CKAN numbers the rows afresh at each upload, so `_id` does not identify an incident.
_CKAN_OWN_FIELDS = ("_id", "_full_text")


def _as_it_is(item: Any) -> Any:
    return item


@dataclass(frozen=True)
class DocumentRows:
    """The rows of a document. `record_of` turns one of the `items` into an object, or into None if it is malformed."""

    items: list[Any]
    unit: str = "item"
    record_of: Callable[[Any], Any] = _as_it_is
    notes: list[str] = field(default_factory=list)


def document_rows(source: object, document: Any) -> DocumentRows:
    """Returns a portal's rows, or else the features, or else the longest list, or else the document itself."""
    if isinstance(document, list):
        return DocumentRows(document)
    if not isinstance(document, dict):
        raise NearcastError(f"{source} holds no list of rows. Export it again.")
    if (found := portal_rows(source, document)) is not None:
        return found
    if "features" in document:
        return _features(source, document)
    lists = [value for value in document.values() if isinstance(value, list)]
    return DocumentRows(max(lists, key=len, default=[document]))


def portal_rows(source: object, document: Any) -> DocumentRows | None:
    """Returns the rows of a response from Socrata or CKAN, or None. Raises for a portal's report of an error."""
    match document:
        case {"meta": {"view": {"columns": list(columns)}}, "data": list(rows)}:
            return _socrata(source, columns, rows)
        case {"result": {"records": list()} as result}:
            return _ckan(source, result)
        case {"fields": list(), "records": [list(), *_]}:
            return _ckan(source, document)
        case {"error": {"message": str(message)}} if document.keys() <= {"error", "help", "success"}:
            raise NearcastError(f"{source} holds a portal's error, {message[:200]!r}, and no rows. Download it again.")
    return None


def declared_crs(document: Any) -> str | None:
    """Returns the coordinate system named by GeoJSON from before RFC 7946 or by an ArcGIS response, if any."""
    match document:
        case {"crs": {"properties": {"name": str(name)}}}:
            return name
        case {"crs": {"properties": {"code": code}}}:
            return f"EPSG:{code}"
        case {"spatialReference": {"latestWkid": int() | str() as code} | {"wkid": int() | str() as code}}:
            return _system_numbered(code)
        case {"spatialReference": {"wkt": str(definition)}}:
            return definition
        case {"features": list(features)}:
            shapes = (feature.get("geometry") for feature in features if isinstance(feature, dict))
            first = next((shape for shape in shapes if isinstance(shape, dict)), {})
            return declared_crs({"spatialReference": first.get("spatialReference")})
    return None


def _system_numbered(code: int | str) -> str:
    if str(code) in map(str, _WEB_MERCATOR_CODES):
        return "EPSG:3857"
    is_esri = str(code).isdecimal() and float(str(code)) >= _FIRST_ESRI_CODE
    return f"{'ESRI' if is_esri else 'EPSG'}:{code}"


def _one_page(source: object, count: int, evidence: str, remedy: str) -> str:
    return f"WARNING: {source} is only one page of the data, with {count:,} rows ({evidence}). {remedy}"


def _features(source: object, document: dict[str, Any]) -> DocumentRows:
    """Returns the features of GeoJSON or of ArcGIS."""
    features = document["features"]
    if not isinstance(features, list):
        raise NearcastError(f"{source} holds no list of features. Export it again.")
    notes = []
    match document:
        case {"exceededTransferLimit": True} | {"properties": {"exceededTransferLimit": True}}:
            remedy = "Download the whole layer, or fetch the other pages with resultOffset."
            notes.append(_one_page(source, len(features), "it says exceededTransferLimit", remedy))
    described = document.get("fields")
    dates = [
        str(column.get("name"))
        for column in (described if isinstance(described, list) else ())
        if isinstance(column, dict) and column.get("type") == "esriFieldTypeDate"
    ]

    def record_of(feature: Any) -> Any:
        match feature:
            case {"attributes": dict(attributes)} if "geometry" in feature or feature.keys() == {"attributes"}:
                times = {name: _from_epoch_ms(attributes[name]) for name in dates if name in attributes}
                return feature | {"attributes": attributes | times, "geometry": _arcgis_shape(feature.get("geometry"))}
        return feature

    return DocumentRows(features, "feature", record_of, notes)


def _from_epoch_ms(value: Any) -> Any:
    """Returns a number of milliseconds as a time in UTC. Anything else is left as it is."""
    try:
        if _LEAST_EPOCH_SECONDS < value < _MOST_EPOCH_SECONDS:
            return value
        return _EPOCH + timedelta(seconds=value // 1000)
    except (TypeError, ValueError, OverflowError):
        return value


def _arcgis_shape(shape: Any) -> Any:
    """Returns a point as its x and y, and any other shape as the name that GeoJSON has for its type."""
    match shape:
        case {"x": x, "y": y} | {"points": [[x, y, *_]]}:
            return {"x": x, "y": y}
        case dict():
            return next((name for key, name in _ARCGIS_SHAPES.items() if shape.get(key)), shape)
    return shape


def _socrata(source: object, columns: list[Any], rows: list[Any]) -> DocumentRows:
    """Returns the rows of a `rows.json`, which are arrays that begin with the portal's own bookkeeping."""
    check_columns(source, len(columns))
    if not all(isinstance(column, dict) for column in columns):
        raise NearcastError(f"{source} does not describe its columns. Download it again, or as CSV.")
    positions = [position for position, column in enumerate(columns) if column.get("dataTypeName") != "meta_data"]
    names = column_names([str(columns[at].get("name") or columns[at].get("fieldName") or "") for at in positions])

    def record_of(row: Any) -> dict[str, Any] | None:
        if not isinstance(row, list) or len(row) != len(columns):
            return None
        record: dict[str, Any] = {}
        for name, position in zip(names, positions, strict=True):
            value = row[position]
            if isinstance(value, list):
                record |= _socrata_parts(name, columns[position], value)
            else:
                record[name] = value
        return record

    return DocumentRows(rows, "row", record_of)


def _socrata_parts(name: str, column: dict[str, Any], values: list[Any]) -> dict[str, Any]:
    """Returns a location as a point and an address. Of any other array, such as a link, the first part is the value."""
    if column.get("dataTypeName") != "location":
        return {name: values[0] if values else None}
    order = column.get("subColumnTypes")
    parts = dict(zip(map(str, order if isinstance(order, list) else _SOCRATA_LOCATION_PARTS), values, strict=False))
    lon = parts.get("longitude")
    lat = parts.get("latitude")
    is_point = isinstance(lon, str | int | float) and isinstance(lat, str | int | float)
    return {
        name: f"POINT ({lon} {lat})" if is_point else None,
        f"{name}.address": _street_address(parts.get("human_address")),
    }


def _street_address(packed: Any) -> str | None:
    """Socrata gives an address as JSON within a string, with the street apart from the city."""
    try:
        address = json.loads(packed)["address"]
    except (TypeError, ValueError, LookupError, RecursionError):
        return None
    return address.encode(errors="replace").decode() if isinstance(address, str) and address else None


def _ckan(source: object, result: dict[str, Any]) -> DocumentRows:
    """Returns the records of a datastore, which are objects, or arrays in the order of its `fields`."""
    records = result["records"]
    described = result.get("fields")
    columns = described if isinstance(described, list) else []
    names = [str(column.get("id")) for column in columns if isinstance(column, dict)]
    notes = []
    total = result.get("total")
    if isinstance(total, int) and total > len(records) and not result.get("total_was_estimated"):
        remedy = "Download the whole resource, or fetch the other pages with offset."
        notes.append(_one_page(source, len(records), f"of {total:,}", remedy))

    def record_of(item: Any) -> dict[str, Any] | None:
        if isinstance(item, list) and len(item) == len(names):
            item = dict(zip(names, item, strict=True))
        if not isinstance(item, dict):
            return None
        return {name: value for name, value in item.items() if name not in _CKAN_OWN_FIELDS}

    return DocumentRows(records, "record", record_of, notes)
