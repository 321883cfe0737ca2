"""One small table in every format and way of saving."""

import csv
import gzip
import io
import json
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import polars as pl
import pyogrio.raw
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer

from nearcast.service.reading.formats import text
from nearcast.service.reading.formats.delimited import TOO_WIDE
from nearcast.service.reading.shapes.boundary_file import read_areas, read_boundary, read_residents, read_zones
from tests.service.reading.wording import refused
from tests.support.files import ZONE, dropped, read, rows_of

HEADER = ["id", "time", "lon", "lat", "type"]
ROWS = [
    ("101", "2016-01-31 03:15:00", -87.625, 41.875, "café theft"),
    ("102", "2016-07-14 22:00:07", -87.5, 41.75, 'a "b", c'),
]
TO_FEET = Transformer.from_crs(4326, 3435, always_xy=True).transform


def delimited(separator=",", rows=ROWS, header=HEADER, **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator="\n", **options).writerows([header, *rows])
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    buffer = io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def features(project=lambda *place: place, **more):
    some = [
        {
            "type": "Feature",
            "id": 0,
            "geometry": {"type": "Point", "coordinates": project(lon, lat)},
            "properties": {"id": i, "time": at, "type": kind},
        }
        for i, at, lon, lat, kind in ROWS
    ]
    return {"type": "FeatureCollection", **more, "features": some}


def layer(path, shapes, fields, crs="EPSG:3435", **options):
    shapes = shapely.transform(shapes, TO_FEET, interleaved=False)
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), columns, list(fields), crs=crs, geometry_type=shapes[0].geom_type, **options
    )
    return path


CSV = delimited()
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
TYPED = [(int(i), datetime.fromisoformat(at), *rest) for i, at, *rest in ROWS]
FRAME = pl.DataFrame(TYPED, HEADER, orient="row")
POINTS = shapely.points(FRAME["lon"], FRAME["lat"])
SAVED = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {s!r}": delimited(s) for s in ";\t|"},
    **{f"line end {end!r}": CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,,,\n")},
    "gzip": gzip.compress(delimited("\t").encode("utf-16")),
    "two encodings": CSV.encode().replace(b"type\n", b"type,\xe9\n"),
    "a NUL": CSV.replace("type\n", "type,\0\n"),
    "zip": zipped(a=CSV),
    "all quoted": delimited(quoting=csv.QUOTE_ALL),
    "decimal commas": delimited(";").replace(".", ","),
    "quoted decimal commas": delimited(quoting=csv.QUOTE_ALL).replace(".", ","),
    "titles": "sep=,\nIncidents by date and type,,,,\n\nExported 1 March 2016, 10:00\n" + CSV + "\n,,,,\n",
    "spaces": delimited(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "trailing separators": CSV.replace("0\n", "0,\n").replace("t\n", "t,\n").replace('"\n', '",\n'),
    "no last line end": CSV.rstrip() + "\x1a",
    "line breaks in fields": delimited(rows=[("a\nb,c", *row) for row in ROWS], header=["free\ntext", *HEADER]),
    "stray quotes": "note," + CSV.replace("\n1", '\n5" knife,1'),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json array": json.dumps(RECORDS, indent=1),
    "nested json": "\n".join(
        json.dumps({"id": i, "time": at, "type": kind, "location": {"latitude": str(y), "longitude": str(x)}})
        for i, at, x, y, kind in ROWS
    ),
    "geojson": json.dumps(features()),
    "indented geojson": gzip.compress(json.dumps(features(), indent=1).encode("utf-8-sig")),
    "a feature on each line": json.dumps(features()).replace('{"type": "Feature",', '\n{"type": "Feature",'),
    "geojson lines": "\n".join(map(json.dumps, features()["features"])),
    "projected geojson": json.dumps(
        features(TO_FEET, crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3435"}})
    ),
    "parquet": FRAME.write_parquet,
    "parquet with a zone": FRAME.with_columns(
        pl.col("time").dt.replace_time_zone(ZONE).dt.convert_time_zone("UTC")
    ).write_parquet,
    "parquet with wkb": FRAME.drop("lon", "lat")
    .with_columns(geometry=pl.Series(list(shapely.to_wkb(POINTS))))
    .write_parquet,
    "xlsx": workbook(
        notes=[["About this file"]], data=[["Incidents"], [], [None, *HEADER], *([None, *row] for row in TYPED)]
    ),
    "xlsx with a clock": workbook(
        data=[["date", *HEADER], *([at.date(), i, at.time(), *rest] for i, at, *rest in TYPED)]
    ),
    "geopackage": lambda path: layer(
        path.with_suffix(".gpkg"), POINTS, {n: [r[n] for r in RECORDS] for n in ("id", "time", "type")}
    ),
}


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("block_bytes", [70, text.BLOCK_BYTES])
def test_every_way_of_saving_gives_the_same_incidents(name, block_bytes, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    file = read(SAVED[name])
    assert rows_of(file) == ROWS
    assert all("empty" in reason for reason in dropped(file))


@given(st.lists(st.text('a,;"\n é', max_size=6), min_size=2, max_size=12), st.integers(65, 300))
def test_any_text_in_another_column_leaves_rows_and_line_numbers_right(notes, block_bytes):
    rows = [(note, str(number), *ROWS[0][1:]) for number, note in enumerate(notes)]
    content = delimited(rows=[*rows, ("", "bad", "never", *ROWS[0][2:])], header=["note", *HEADER])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        file = read(content)
    assert rows_of(file) == [row[1:] for row in rows]
    assert list(dropped(file).values()) == [[content.count("\n")]]


@pytest.mark.parametrize(
    ("word", "encoding", "zone"),
    [
        ("кража", "cp1251", "Europe/Moscow"),
        ("kradzież", "cp1250", "Europe/Warsaw"),
        ("café", "mac-roman", None),
        ("café", "cp850", None),
    ],
)
def test_a_code_page_that_garbles_the_types_needs_the_flag_or_its_country(word, encoding, zone):
    content = f"time,lon,lat,type\n2016-01-31,20.5,52.5,{word}".encode(encoding)
    with refused("--encoding"):
        read(content, "UTC")
    assert read(content, "UTC", encoding=encoding).incidents.type_counts() == {word: 1}
    assert zone is None or read(content, zone).incidents.type_counts() == {word: 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CSV.encode())[:-9], "cut short"),
        (zipped(a=CSV, b=CSV), "holds 2 files"),
        (workbook(a=[HEADER, *TYPED], b=[HEADER, *TYPED]), "--sheet one of: a, b"),
        (workbook(a=[HEADER, *TYPED])[:-30], "Cannot read"),
        (b"PAR1" + bytes(50), "as Parquet"),
        (json.dumps(features())[:-20], "not valid GeoJSON"),
        (bytes(200), "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_damaged_and_unclear_files_are_explained(content, message):
    with refused(message):
        read(content)


def test_a_broken_json_line_is_counted():
    assert dropped(read(SAVED["json lines"].replace("\n", '\n{"id": \n'))) == {"it is not a JSON object": [2]}


WEST = shapely.box(-87.7, 41.8, -87.6, 41.9)
EAST = shapely.box(-87.6, 41.8, -87.5, 41.9)
HOLED = WEST - shapely.box(-87.68, 41.82, -87.66, 41.84)


@pytest.mark.parametrize(
    ("document", "area"),
    [
        (shapely.geometry.mapping(HOLED), HOLED.area),
        ({"type": "Feature", "geometry": shapely.geometry.mapping(shapely.MultiPolygon([WEST, EAST]))}, 0.02),
        (shapely.geometry.mapping(shapely.GeometryCollection([shapely.Point(0, 0), shapely.force_3d(EAST)])), 0.01),
        (
            {
                "type": "FeatureCollection",
                "features": [{"type": "Feature", "geometry": g} for g in (None, shapely.geometry.mapping(WEST))],
            },
            0.01,
        ),
        ({"type": "Polygon", "coordinates": [[[0, 0], [0, 1], [1, 1], [1, 0]], [[0.5, 0.5], [0.5, 0.5]]]}, 1),
        ({"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]]}, 0.5),
    ],
    ids=["hole", "touching parts", "collection", "null feature", "open ring", "bow tie"],
)
def test_geojson_in_its_usual_shapes(tmp_path, document, area):
    (tmp_path / "a").write_text(json.dumps(document), "utf-16")
    assert read_boundary(tmp_path / "a").area == pytest.approx(area)


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.zip"])
def test_projected_polygons_with_names_and_numbers(tmp_path, name):
    fields = {"BEAT_NUM": ["0111", "Süd"], "pop": [10, 30], "income": [1.5, 2.5]}
    layer(tmp_path / name.replace("zip", "shp"), np.array([HOLED, EAST]), fields)
    if name == "a.zip":
        (tmp_path / name).write_bytes(
            zipped(**{f"folder/{path.name}": path.read_bytes() for path in tmp_path.iterdir()})
        )
    areas = read_areas(tmp_path / name)
    zones = read_zones(tmp_path / name)
    assert (areas.shapes[0] ^ HOLED).area < 1e-9
    assert read_residents(tmp_path / name, None, None) == {"0111": 10, "Süd": 30}
    assert (zones.names, zones.values.tolist()) == (("pop", "income"), [[10, 1.5], [30, 2.5]])


def test_polygon_files_that_need_a_word_from_the_user(tmp_path):
    for name, shape in {"west": WEST, "east": EAST}.items():
        layer(tmp_path / "a.gpkg", np.array([shape]), {"n": [1]}, layer=name)
    assert read_boundary(tmp_path / "a.gpkg#east").bounds == pytest.approx(EAST.bounds)
    for name, lost in (("b", ".prj"), ("c", ".shx")):
        layer(tmp_path / f"{name}.shp", np.array([WEST]), {"n": [1]}).with_suffix(lost).unlink()
    (tmp_path / "d").write_text(shapely.to_geojson(shapely.box(34, -118, 35, -117)))
    for name, message in {
        "a.gpkg": "a.gpkg#NAME. It has: west, east",
        "b.shp": r"not in degrees.*\.prj",
        "c.shp": r"needs its \.shx",
        "d": "latitude before longitude",
    }.items():
        with refused(message):
            read_boundary(tmp_path / name)


@pytest.mark.parametrize("surplus", [",x", ",,x", ",,,,x"])
@pytest.mark.parametrize("note", ["plain", '"two\nlines"'])
def test_a_row_that_overflows_the_header_is_dropped_though_its_first_surplus_is_empty(surplus, note):
    ends = ["a", "a" + surplus, "a,,", note]
    rows = [f"{n},2016-01-0{n + 1}T10:00,-87.6,41.8,theft,{end}\n" for n, end in enumerate(ends)]
    file = read("id,time,lon,lat,type,note\n" + "".join(rows))
    assert file.ids.to_list() == ["0", "2", "3"]
    assert dropped(file) == {TOO_WIDE: [3]}
