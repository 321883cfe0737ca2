"""Input past each limit is refused with its cause. The limits on size are lowered, so that the files can be small."""

import gzip
import json
from functools import reduce

import polars as pl
import pytest

from nearcast.model import NearcastError
from nearcast.service.reading.formats import text
from nearcast.service.reading.limits import rules as limits
from nearcast.service.reading.limits.rules import MAX_COLUMNS, MAX_NESTING, MEGABYTE
from nearcast.service.reading.shapes.boundary_file import read_boundary
from nearcast.service.reading.shapes.streets_file import read_streets
from tests.support.saving import all_rows, csv_of, members_in, opened, parquet_of, saved, xlsx_of, zip_of

ROWS = [["id", "type"], ["1", "theft"]]
TOO_MANY = [f"c{number}" for number in range(MAX_COLUMNS + 1)]
PADDING = 3 * MEGABYTE
SHAPE = {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}


@pytest.fixture(autouse=True)
def lower_limits(monkeypatch):
    for module in (limits, text):
        monkeypatch.setattr(module, "MAX_LINE_BYTES", MEGABYTE)
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 2 * MEGABYTE)
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 2 * MEGABYTE)


def nested(depth):
    return '{"a":' * depth + "1" + "}" * depth


def nested_parquet():
    column = reduce(lambda inner, _: pl.struct(a=inner), range(MAX_NESTING + 1), pl.lit(1))
    return parquet_of(pl.select(column))


def far_cell_in_ods():
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    rows = [
        f"<table:table-row>{cell}</table:table-row>",
        '<table:table-row table:number-rows-repeated="999998"/>',
        f'<table:table-row><table:table-cell table:number-columns-repeated="89"/>{cell}</table:table-row>',
    ]
    return zip_of({"mimetype": "", "content.xml": f"<table:table>{''.join(rows)}</table:table>"})


PAST = {
    "an endless line": (lambda: "a" * PADDING, "line of over 1 MB"),
    "an endless line in a gzip": (lambda: gzip.compress(b"a" * PADDING), "line of over 1 MB"),
    "a long line of JSON": (lambda: '{"a": 1}\n{"a": "' + "a" * PADDING, "line of over 1 MB"),
    "a large document": (lambda: '[{"a": "' + "a" * PADDING, "document of over 2 MB"),
    "columns": (lambda: csv_of([TOO_MANY, TOO_MANY]), "over 2,000 columns"),
    "columns of numbers": (lambda: csv_of([range(MAX_COLUMNS + 1)]), "over 2,000 columns"),
    "keys": (lambda: json.dumps(dict.fromkeys(TOO_MANY)), "over 2,000 columns"),
    "other keys in each row": (lambda: json.dumps([{name: 1} for name in TOO_MANY]), "over 2,000 columns"),
    "workbook columns": (lambda: xlsx_of([TOO_MANY]), "over 2,000 columns"),
    "parquet columns": (lambda: parquet_of(pl.DataFrame(dict.fromkeys(TOO_MANY, 1))), "over 2,000 columns"),
    "nested objects": (lambda: nested(MAX_NESTING + 1), "nested over 64"),
    "very nested objects": (lambda: nested(5000), "nested over 64"),
    "nested arrays": (lambda: "[" * 5000, "nested over 64"),
    "nested parquet": (nested_parquet, "nested over 64"),
    "gzip": (lambda: gzip.compress(b"id,type\n" * PADDING), "over 250 times"),
    "zip": (lambda: zip_of({"a.csv": b"\n" * PADDING}), "over 250 times"),
    "shapefile": (lambda: zip_of({"a.shp": b"", "a.dbf": bytes(PADDING)}), "over 250 times"),
    "xlsx": (lambda: zip_of(members_in(xlsx_of(ROWS)) | {"xl/a.xml": bytes(2 * PADDING)}), "over 250 times"),
    "parquet rows": (lambda: parquet_of(pl.select(id=pl.repeat(1, 100_000))), "over 250 times"),
    "parquet text": (lambda: parquet_of(pl.DataFrame({"id": ["b", "a" * PADDING, "c"]})), "over 250 times"),
    "a far cell": (lambda: xlsx_of(ROWS, XFD1048576=1), "row 1,048,576 and column 16,384"),
    "a far cell in ods": (far_cell_in_ods, "row 1,000,000 and column 90 "),
}


@pytest.mark.parametrize("name", PAST)
def test_a_table_past_a_limit_is_refused(tmp_path, name):
    content, message = PAST[name]
    with pytest.raises(NearcastError, match=message):
        all_rows(opened(tmp_path, content()))


@pytest.mark.parametrize("reader", [read_boundary, read_streets])
@pytest.mark.parametrize(
    ("properties", "message"),
    [(dict.fromkeys(TOO_MANY), "over 2,000 columns"), (json.loads(nested(MAX_NESTING)), "nested over 64")],
    ids=["columns", "nesting"],
)
def test_features_past_a_limit_are_refused(tmp_path, reader, properties, message):
    with pytest.raises(NearcastError, match=message):
        reader(saved(tmp_path, json.dumps({"type": "Feature", "geometry": SHAPE, "properties": properties})))


def test_a_table_at_the_limits_is_read(tmp_path):
    assert opened(tmp_path, csv_of([TOO_MANY[1:]] * 2)).sample.shape == (1, MAX_COLUMNS)
    assert opened(tmp_path, nested(MAX_NESTING)).sample.shape == (1, 1)


def test_a_document_may_be_one_line_that_is_longer_than_the_limit(tmp_path):
    features = [{"properties": {"note": "a" * 1000}, "geometry": None}] * 1700
    assert len(all_rows(opened(tmp_path, json.dumps({"features": features})))) == 1700


def test_commas_in_a_field_and_a_stray_cell_are_not_columns(tmp_path):
    assert opened(tmp_path, csv_of([*ROWS, ["2", ",".join(TOO_MANY)]], "\t")).sample.columns == ["id", "type"]
    assert opened(tmp_path, xlsx_of(ROWS, XFD2=1)).sample.columns == ["id", "type", "column 16384"]
