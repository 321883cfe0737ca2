"""The JSON that portals serve, and zips that hold more than a table."""

import bz2
import json
import zipfile

import polars as pl
import pytest
import shapely
from pyproj import Transformer

from nearcast.model import NearcastError
from nearcast.service.reading.shapes.boundary_file import read_boundary
from tests.support.files import read, rows_of
from tests.support.saving import all_rows, opened, parquet_of, saved, xlsx_of, zip_of

INCIDENT = ("A1", "2016-01-31 03:15:00", -87.625, 41.875, "theft")
EPOCH_MS = 1_454_231_700_000
TABLE = "id,time,lon,lat,type\nA1,2016-01-31 03:15:00,-87.625,41.875,theft\n"
ROWS = [line.split(",") for line in TABLE.splitlines()]


@pytest.mark.parametrize("indent", [None, 1])
def test_socrata_rows_lose_the_portals_columns_and_keep_a_locations_point_and_address(tmp_path, indent):
    kinds = {"id": "meta_data", "created_at": "meta_data", "ID": "text", "Date": "calendar_date", "Type": "text"}
    columns = [{"name": name, "dataTypeName": kind} for name, kind in (kinds | {"Location": "location"}).items()]
    location = [json.dumps({"address": "1 ELM ST", "city": "Chicago"}), "41.875", "-87.625", None, False]
    rows = [["row-1", 1_700_000_000, "A1", "2016-01-31T03:15:00", "THEFT", location], ["row-2"]]
    content = json.dumps({"meta": {"view": {"columns": columns}}, "data": rows}, indent=indent)
    table = opened(tmp_path, content)
    assert table.sample.columns == ["ID", "Date", "Type", "Location", "Location.address"]
    assert all_rows(table) == {1: ("A1", "2016-01-31T03:15:00", "THEFT", "POINT (-87.625 41.875)", "1 ELM ST")}
    assert list(table.faults.values()) == [[2]]
    assert rows_of(read(content)) == [INCIDENT]


def arcgis(reference, system, **more):
    x, y = Transformer.from_crs(4326, system, always_xy=True).transform(*INCIDENT[2:4])
    attributes = {"OBJECTID": 1, "id": "A1", "date": EPOCH_MS, "type": "theft"}
    return {
        "spatialReference": reference,
        "fields": [{"name": "date", "type": "esriFieldTypeDate"}],
        "features": [{"attributes": attributes, "geometry": {"x": x, "y": y}}],
        **more,
    }


@pytest.mark.parametrize(
    ("reference", "system"),
    [
        ({"wkid": 4326}, "EPSG:4326"),
        ({"wkid": 102100}, "EPSG:3857"),
        ({"wkid": 102671, "latestWkid": 3435}, "EPSG:3435"),
        ({"wkid": 102003, "latestWkid": 102003}, "ESRI:102003"),
    ],
)
def test_arcgis_points_are_in_the_system_that_the_response_names(reference, system):
    (row,) = rows_of(read(json.dumps(arcgis(reference, system))))
    assert row == pytest.approx(INCIDENT)


def test_an_arcgis_date_that_was_written_in_seconds_is_not_put_in_1970():
    content = json.dumps(arcgis({"wkid": 4326}, 4326)).replace(str(EPOCH_MS), str(EPOCH_MS // 1000))
    assert rows_of(read(content)) == [INCIDENT]


def test_arcgis_dates_become_times_and_one_page_is_announced(tmp_path):
    document = arcgis({"wkid": 4326}, 4326, exceededTransferLimit=True)
    document["features"].append({"attributes": {"date": 0}})
    table = opened(tmp_path, json.dumps(document))
    assert table.sample["date"].to_list() == ["2016-01-31T09:15:00+00:00", "1970-01-01T00:00:00+00:00"]
    assert table.notes[0].startswith("WARNING")
    assert "only one page" in table.notes[0]


@pytest.mark.parametrize(
    ("geometry", "name"),
    [
        ({"type": "MultiPoint", "coordinates": [[1, 2], [3, 4]]}, "MultiPoint"),
        ({"type": "LineString", "coordinates": [[1, 2], [3, 4]]}, "LineString"),
        ({"type": "Polygon", "coordinates": [[[1, 2], [3, 4], [5, 2]]]}, "Polygon"),
        ({"type": "GeometryCollection", "geometries": []}, "GeometryCollection"),
        ({"points": [[1, 2], [3, 4]]}, "MultiPoint"),
        ({"rings": [[[1, 2], [3, 4], [5, 2]]]}, "Polygon"),
    ],
)
def test_a_shape_that_is_not_one_point_gives_its_types_name(tmp_path, geometry, name):
    feature = {"properties" if "type" in geometry else "attributes": {"id": "a"}, "geometry": geometry}
    assert opened(tmp_path, json.dumps({"features": [feature]})).sample["geometry"].to_list() == [name]


@pytest.mark.parametrize("as_lists", [False, True])
@pytest.mark.parametrize("total", [1, 500])
def test_ckan_records_lose_their_row_numbers(tmp_path, as_lists, total):
    record = {"_id": 1, **dict(zip(*ROWS, strict=True))}
    fields = [{"id": name} for name in record]
    result = {"fields": fields, "records": [list(record.values()) if as_lists else record], "total": total}
    table = opened(tmp_path, json.dumps({"success": True, "result": result}))
    assert "_id" not in table.sample.columns
    assert table.sample[ROWS[0]].rows() == [tuple(ROWS[1])]
    assert any("only one page" in note for note in table.notes) == (total > 1)


EXTRAS = {
    "README.txt": "Incidents, by day, from 2016-01-01.\nAsk us for more.\nAll rights reserved.\n",
    "LICENSE": "Free to use.",
    "guide.pdf": "%PDF-1.4",
    "Data Dictionary.csv": "field,meaning,kind\ntime,When it happened,text\n",
    "data/.DS_Store": bytes(9),
    "data/._calls": bytes(9),
    "__MACOSX/data/._calls": bytes(9),
}


@pytest.mark.parametrize("table", [TABLE, xlsx_of(ROWS), parquet_of(pl.read_csv(TABLE.encode()))], ids=type)
def test_a_zips_one_table_is_found_among_its_extras_and_named(table):
    file = read(zip_of(EXTRAS | {"data/calls": table}))
    assert rows_of(file) == [INCIDENT]
    assert any("data/calls was read" in note for note in file.account.notes)


@pytest.mark.parametrize("other", ["b/2017.csv", "b/2017.txt", "b/calls_with_metadata.csv"])
def test_a_zip_with_several_tables_needs_a_members_name(tmp_path, other):
    content = zip_of(EXTRAS | {"a/2016.csv": TABLE, other: TABLE.replace("A1", "B2")})
    with pytest.raises(NearcastError, match=rf"a/2016.csv, {other}\. Choose one, as in events#a/2016.csv"):
        opened(tmp_path, content)
    assert opened(tmp_path, content, f"#{other}").sample["id"].to_list() == ["B2"]
    assert opened(tmp_path, content, "#2016.csv").sample["id"].to_list() == ["A1"]
    with pytest.raises(NearcastError, match=r"no members named 'c\.csv'"):
        opened(tmp_path, content, "#c.csv")


def test_a_member_may_be_chosen_for_polygons_too(tmp_path):
    squares = {f"{side}.json": shapely.to_geojson(shapely.box(0, 0, side, side)) for side in (1, 2)}
    assert read_boundary(saved(tmp_path, zip_of(squares)).with_name("events#2.json")).area == 4


def with_index_byte(offset, value):
    """Returns a zip of the table, with one byte of its index changed."""
    content = bytearray(zip_of({"a.csv": TABLE}, zipfile.ZIP_STORED))
    content[content.index(b"PK\x01\x02") + offset] = value
    return bytes(content)


REFUSED = {
    "is encrypted. Unpack it with its password": with_index_byte(8, 1),
    r"cannot undo \(Deflate64\)": with_index_byte(10, 9),
    r"cannot undo \(method 77\)": with_index_byte(10, 77),
    "packed with bzip2": bz2.compress(TABLE.encode()),
    "holds no table": zip_of({"a.pdf": "", "b.pdf": ""}),
    "holds another zip": zip_of({"a.zip": zip_of({"a.csv": TABLE})}),
    "portal's error, 'Token Required'": '{"error": {"code": 499, "message": "Token Required"}}',
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_unpacked_is_explained(tmp_path, message):
    with pytest.raises(NearcastError, match=message):
        opened(tmp_path, REFUSED[message])
