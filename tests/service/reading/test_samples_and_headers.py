"""A table's sample comes from all through it, and its header is told from its data."""

import csv
import gzip
import json
import random
from datetime import datetime

import numpy as np
import polars as pl
import pyogrio.raw
import pytest
import shapely

from nearcast.service.reading.choices import Choices
from nearcast.service.reading.formats.frames import frame_table
from nearcast.service.reading.formats.opening import open_table
from nearcast.service.reading.formats.sampling import FIRST_ROWS, RUN_ROWS, RUNS, SAMPLE_ROWS
from nearcast.service.reading.small_tables import read_columns
from tests.support.saving import all_rows, csv_of, opened, parquet_of, saved, xlsx_of, zip_of

NAMES = ["id", "type"]


def numbered(count):
    return [(f"{number:06}", "café") for number in range(count)]


def as_csv(rows):
    return csv_of([NAMES, *rows])


def as_objects(rows):
    return [dict(zip(NAMES, row, strict=True)) for row in rows]


WRITERS = {
    "csv": as_csv,
    "windows csv": lambda rows: as_csv(rows).replace("\n", "\r\n").encode("cp1252"),
    "old mac csv": lambda rows: as_csv(rows).replace("\n", "\r").rstrip(),
    "utf-16": lambda rows: as_csv(rows).encode("utf-16"),
    "gzip": lambda rows: gzip.compress(as_csv(rows).encode(), 1),
    "zip": lambda rows: zip_of({"a.csv": as_csv(rows)}),
    "json lines": lambda rows: "\n".join(map(json.dumps, as_objects(rows))),
    "json array": lambda rows: json.dumps(as_objects(rows)),
    "parquet": lambda rows: parquet_of(pl.DataFrame(rows, NAMES, orient="row")),
}


def assert_spread(sample, count):
    numbers = sample["id"].cast(pl.Int64).to_numpy()
    steps = np.diff(numbers)
    assert set(sample["type"]) == {"café"}
    if count <= SAMPLE_ROWS:
        assert numbers.tolist() == list(range(count))
        return
    assert numbers[:FIRST_ROWS].tolist() == list(range(FIRST_ROWS))
    assert numbers[-RUN_ROWS // 2 :].tolist() == list(range(count - RUN_ROWS // 2, count))
    assert 0.95 * SAMPLE_ROWS <= len(numbers) <= SAMPLE_ROWS
    assert 1 <= steps.min() <= steps.max() <= 2 * count / RUNS
    assert (steps > 1).sum() <= RUNS


@pytest.mark.parametrize("count", [SAMPLE_ROWS, SAMPLE_ROWS + 1, 20_011])
@pytest.mark.parametrize("name", WRITERS)
def test_the_sample_is_a_small_table_whole_or_runs_from_all_through_a_large_one(tmp_path, name, count):
    assert_spread(opened(tmp_path, WRITERS[name](numbered(count))).sample, count)


def test_workbooks_layers_and_frames_are_sampled_to_their_ends(tmp_path):
    rows = numbered(2600)
    columns = [np.array(column, object) for column in zip(*rows, strict=True)]
    points = shapely.to_wkb(shapely.points(np.ones((len(rows), 2))))
    pyogrio.raw.write(tmp_path / "a.shp", points, columns, NAMES, crs="EPSG:4326", geometry_type="Point")
    assert_spread(open_table(tmp_path / "a.shp", bool, Choices()).sample, len(rows))
    assert_spread(opened(tmp_path, xlsx_of([NAMES, *rows])).sample, len(rows))
    assert_spread(frame_table(pl.DataFrame(rows, NAMES, orient="row")).sample, len(rows))


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_run_that_starts_inside_quotes_adds_no_false_row(tmp_path, quoting):
    notes = ["plain", "a\n1,2,3\n4,5,6\nb", "1,2,3\n" * 9, '\n"7",8,9\n', 'said "no",\n,,', ""]
    choose = random.Random(0).choice
    rows = [(str(number), choose(notes), "theft") for number in range(8000)]
    sample = opened(tmp_path, csv_of([["id", "note", "type"], *rows], quoting=quoting)).sample
    assert set(sample.rows()) <= set(rows)
    assert len(sample) == sample["id"].n_unique() > 0.9 * SAMPLE_ROWS


def test_a_json_field_that_only_late_rows_have_is_a_column(tmp_path):
    records = [{"id": number} | ({"end": "x"} if number > 4000 else {}) for number in range(5000)]
    for content in (json.dumps(records), "\n".join(map(json.dumps, records))):
        assert opened(tmp_path, content).sample.columns == ["id", "end"]


DATA = [
    ["Mill Road", "Noise", "03/01/2021 10:00:00 PM", "52.2011", "0.1312"],
    ["Incident Location", "Crime Type", "03/02/2021 11:00:00 PM", "52.2022", "0.1323"],
    ["Case Number", "Offense Category", "", "", ""],
    ["Hills Road", "Noise", "03/04/2021 09:00:00 AM", "52.2044", "0.1345"],
    ["Mill Road", "Noise", "03/05/2021 09:00:00 AM", "52.2055", "0.1356"],
]
HEADERLESS = {
    "commas": csv_of(DATA),
    "decimal commas": csv_of(DATA, ";").replace(".", ","),
    "a title": "Calls in March\n\n" + csv_of(DATA, "\t"),
    "no place in the first row": csv_of([[*DATA[0][:3], "", "NULL"], *DATA[1:]]),
    "a line break in the first row": csv_of([["Mill\nRoad", *DATA[0][1:]], *DATA[1:]]),
    "workbook": xlsx_of([[*row[:2], datetime.fromisoformat("2021-03-01"), 52.2011, 0.1312] for row in DATA]),
}


@pytest.mark.parametrize("name", HEADERLESS)
def test_a_first_row_that_is_data_stays_data(tmp_path, name):
    table = opened(tmp_path, HEADERLESS[name])
    assert table.headerless
    assert table.sample.columns == [f"column {number}" for number in range(1, 6)]
    assert [row[1] for row in all_rows(table).values()] == [row[1] for row in DATA]


@pytest.mark.parametrize("header", ["c1 c2 c3 c4 c5", "A B C D E", "V1 V2 V3 V4 V5", "0 1 2 3 4"])
@pytest.mark.parametrize("write", [csv_of, lambda rows: csv_of(rows, ";").replace(".", ","), xlsx_of])
def test_meaningless_names_are_a_header_though_the_data_has_familiar_words(tmp_path, header, write):
    table = opened(tmp_path, write([header.split(), *DATA]))
    assert not table.headerless
    assert table.sample.columns == header.split()
    assert len(table.sample) == len(DATA)


def test_a_title_with_a_date_above_the_dates_is_not_taken_for_data(tmp_path):
    header = ["address", "type", "date", "latitude", "longitude"]
    table = opened(tmp_path, csv_of([["Calls", "exported", "04/01/2021", "", ""], header, *DATA]))
    assert table.sample.columns == header


def test_a_small_table_may_have_numbers_and_dates_for_names(tmp_path):
    path = saved(tmp_path, "area,homes,shops,2020-01-01\nnorth,7,2,1.50\nsouth,9,4,3.50\n")
    assert read_columns(path, {"area": "area"}, rest=True).columns[1:] == ["area", "homes", "shops", "2020-01-01"]


def test_names_that_repeat_or_look_like_patterns_are_made_usable(tmp_path):
    table = opened(tmp_path, "id,id #2,id,*,^.*$\n1,2,3,4,5\n")
    assert table.sample.columns == ["id", "id #2", "id #3", "(*)", "(^.*$)"]
    assert all_rows(table) == {2: ("1", "2", "3", "4", "5")}
