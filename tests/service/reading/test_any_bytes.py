"""Whatever bytes a reader is given, it returns a result or raises an error that the user can act on."""

import gzip
import json
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl
import pyogrio.raw
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from nearcast.model import NearcastError
from nearcast.service.lattice.files import read_counts, read_covariates, read_neighbours, read_offsets
from nearcast.service.reading.incident_file import read_incidents
from nearcast.service.reading.shapes.boundary_file import read_areas, read_boundary, read_residents, read_zones
from nearcast.service.reading.shapes.streets_file import read_streets
from nearcast.service.reading.type_map import read_type_map
from nearcast.service.settings import load_settings
from tests.support.saving import csv_of, members_in, parquet_of, saved, xlsx_of, zip_of

HEADER = ["id", "time", "lon", "lat", "type"]
ROWS = [[f"A{day}", f"2016-01-{day} 03:15:00", -87.625, 41.875, "theft"] for day in (13, 14, 15)]
TABLE = csv_of([HEADER, *ROWS]).encode()
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
POINT = shapely.Point(-87.625, 41.875)
SQUARE = shapely.box(-87.7, 41.8, -87.6, 41.9)
LINE = shapely.LineString(SQUARE.exterior.coords[:3])
PLACE = {"name": "Elm", "pop": 10}
COUNTS = b"area,period,count\na,2016-01,1\nb,2016-01,0\na,2016-02,2\nb,2016-02,3\n"
SETTINGS = b"""top_n = 50
horizons = ["8h"]
checkpoint_seconds = 2.5
[[inputs]]
topic = "calls"
region = "north"
time_format = "%m/%d/%Y %H:%M"
timezone = "America/Chicago"
type_map = {"a*" = "b"}
fields = {id = ["call.id"], point = "where"}
"""


def collection(shape, properties):
    feature = {"type": "Feature", "geometry": json.loads(shapely.to_geojson(shape)), "properties": properties}
    return {"type": "FeatureCollection", "crs": {"properties": {"name": "EPSG:4326"}}, "features": [feature]}


def layer(folder, suffix, shape, properties):
    """Returns the members of a zipped shapefile, or the bytes of a GeoPackage."""
    columns = [np.array([value], object if isinstance(value, str) else None) for value in properties.values()]
    path = folder / f"{shape.geom_type}{suffix}"
    pyogrio.raw.write(
        path, shapely.to_wkb([shape]), columns, list(properties), crs="EPSG:4326", geometry_type=shape.geom_type
    )
    if suffix == ".gpkg":
        return Bytes(path.read_bytes())
    parts = [path.with_suffix(ending) for ending in (".shp", ".shx", ".dbf", ".prj")]
    return Members({part.name: part.read_bytes() for part in parts})


TOKENS = st.sampled_from(
    [b"", b"\0", b"\xff", b'"', b",", b"\n", b"\r", b"[", b"{", b"-", b"*", b"nan", b"1e999", b"9" * 30, b"\\ud800"]
)
ODD_VALUES = st.sampled_from(
    [None, True, -1, 10**400, 1e308, float("nan"), "", "\0", "\ud800", "*", [], {}, [[]], [None], [[1, 2]], {"x": {}}]
)


class Bytes:
    """A valid file, which is damaged by replacing a few short spans of its bytes."""

    def __init__(self, content):
        self.content = content

    def damaged(self, draw):
        content = self.content
        for _ in range(draw(st.integers(1, 3))):
            at = draw(st.integers(0, len(content)))
            new = draw(TOKENS | st.binary(min_size=1, max_size=4))
            removed = draw(st.sampled_from([len(new), len(new), 0, 7]))
            content = content[:at] + new + content[at + removed :]
        return content


class Members:
    """A valid zip, of which one member is damaged before it is packed, so that its checksum holds."""

    def __init__(self, members):
        self.members = members
        self.content = zip_of(members)

    def damaged(self, draw):
        name = draw(st.sampled_from([name for name in self.members if not name.startswith(("docProps", "xl/theme"))]))
        return zip_of(self.members | {name: Bytes(self.members[name]).damaged(draw)})


class Document:
    """Valid JSON, which is damaged by replacing one of its values, so that it still parses."""

    def __init__(self, value):
        self.content = json.dumps(value).encode()

    def damaged(self, draw):
        document = json.loads(self.content)
        owner, key = draw(st.sampled_from(list(self._slots(document))))
        owner[key] = draw(ODD_VALUES)
        return json.dumps(document).encode()

    def _slots(self, owner):
        for key, value in owner.items() if isinstance(owner, dict) else enumerate(owner):
            yield owner, key
            if isinstance(value, dict | list):
                yield from self._slots(value)


def socrata():
    columns = [{"name": name, "dataTypeName": "text"} for name in ("id", "time", "type")]
    columns.append({"name": "location", "dataTypeName": "location"})
    rows = [[name, time, kind, ['{"address": "1 ELM ST"}', str(lat), str(lon)]] for name, time, lon, lat, kind in ROWS]
    return {"meta": {"view": {"columns": columns}}, "data": rows}


def arcgis():
    feature = {"attributes": {"time": 1_454_231_700_000, "type": "theft"}, "geometry": {"x": POINT.x, "y": POINT.y}}
    fields = [{"name": "time", "type": "esriFieldTypeDate"}]
    return {"spatialReference": {"wkid": 4326}, "fields": fields, "features": [feature]}


def read_polygons(path):
    """Each reader goes on from the features in its own way, so one's refusal must not spare the others."""
    for reader in (read_areas, read_zones, partial(read_residents, name_field=None, field=None)):
        with suppress(NearcastError):
            reader(path)
    return read_boundary(path)


def cases_in(folder):
    """Returns a reader and a valid file for each case."""
    incidents = partial(read_incidents, timezone="America/Chicago")
    incident = {"time": ROWS[0][1], "type": "theft"}
    counts = read_counts(saved(folder, COUNTS), None)
    return {
        "csv": (incidents, Bytes(TABLE)),
        "utf-16": (incidents, Bytes(TABLE.decode().encode("utf-16"))),
        "gzip": (incidents, Bytes(gzip.compress(TABLE, mtime=0))),
        "zip": (incidents, Bytes(zip_of({"readme.txt": "Hello", "a.csv": TABLE}))),
        "json lines": (incidents, Bytes("\n".join(map(json.dumps, RECORDS)).encode())),
        "geojson": (incidents, Document(collection(POINT, incident))),
        "socrata": (incidents, Document(socrata())),
        "arcgis": (incidents, Document(arcgis())),
        "ckan": (incidents, Document({"result": {"fields": [{"id": "id"}], "records": RECORDS, "total": 3}})),
        "parquet": (incidents, Bytes(parquet_of(pl.DataFrame(RECORDS)))),
        "xlsx": (incidents, Members(members_in(xlsx_of([HEADER, *ROWS])))),
        "shapefile": (incidents, layer(folder, ".shp", POINT, incident)),
        "geopackage": (incidents, layer(folder, ".gpkg", POINT, incident)),
        "polygons": (read_polygons, Document(collection(SQUARE, PLACE))),
        "polygon shapefile": (read_boundary, layer(folder, ".shp", SQUARE, PLACE)),
        "streets": (read_streets, Document(collection(LINE, PLACE))),
        "street shapefile": (read_streets, layer(folder, ".shp", LINE, PLACE)),
        "type map": (partial(read_type_map, timezone="UTC"), Bytes(b"type,group\nburglary*,burglary\ncar,theft\n")),
        "counts": (partial(read_counts, absent=None), Bytes(COUNTS)),
        "neighbours": (partial(read_neighbours, counts=counts), Bytes(b"area,neighbour\na,b\nb,a\n")),
        "covariates": (partial(read_covariates, counts=counts), Bytes(b"area,pop,size\na,1.500,2\nb,2.25,3\n")),
        "offsets": (
            partial(read_offsets, counts=counts, next_needed=True),
            Bytes(b"period,log offset\n2016-01,0.5\n2016-02,-0.25\n"),
        ),
        "settings": (load_settings, Bytes(SETTINGS)),
    }


def check_outcome(reader, path):
    try:
        outcome = reader(path)
    except NearcastError as error:
        outcome = str(error) or None
    except BaseException as error:
        error.add_note(f"The file held {path.read_bytes()[:2000]!r}")
        raise
    assert outcome is not None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bytes")


@pytest.fixture(scope="module")
def cases(folder):
    return cases_in(folder)


def test_the_files_are_valid_until_they_are_damaged(folder, cases):
    for name, (reader, valid) in cases.items():
        assert reader(saved(folder, valid.content)) is not None, name


# An example reads every kind of file, which makes shrinking one too slow. The failure shows the bytes instead.
@settings(max_examples=8, phases=[Phase.generate])
@given(data=st.data())
def test_a_damaged_file_gives_a_result_or_a_message(folder, cases, data):
    for reader, valid in cases.values():
        check_outcome(reader, saved(folder, valid.damaged(data.draw)))


def test_control_characters_are_taken_out_of_a_streets_name(tmp_path):
    streets = collection(LINE, {"name": "\x1b[32mElm Street\x1b[0m\0"})
    assert read_streets(saved(tmp_path, json.dumps(streets))).names == ("Elm Street",)


def test_settings_may_be_saved_as_utf_16(tmp_path):
    assert load_settings(saved(tmp_path, SETTINGS.decode().encode("utf-16"))).top_n == 50


MAGICS = [b"", b"{", b"[{", b"PAR1", b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"\xff\xfe", b"\0\0\x27\x0a"]


@settings(max_examples=20)
@given(magic=st.sampled_from(MAGICS), rest=st.lists(TOKENS | st.binary(max_size=20)).map(b"".join))
def test_any_bytes_give_a_result_or_a_message(folder, cases, magic, rest):
    for name in ("csv", "polygons", "streets", "type map", "counts", "settings"):
        reader, _ = cases[name]
        check_outcome(reader, saved(folder, magic + rest))
