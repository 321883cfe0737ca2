import gzip

import pytest

from nearcast.model import NearcastError
from nearcast.model.times import rfc3339
from nearcast.service.incident_file import read_incidents

HEADER = "id,time,lon,lat,type\n"
ROW = "1,2016-01-01T03:15:00,-87.6,41.8,café theft\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "events").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_incidents(tmp_path / "events", "America/Chicago")

    return read


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2016-01-01T03:15:00", "2016-01-01T09:15:00Z"),
        ("2016-01-01 03:15", "2016-01-01T09:15:00Z"),
        ("2016-07-01", "2016-07-01T05:00:00Z"),
        ("2016-01-01T03:15:07.900Z", "2016-01-01T03:15:07Z"),
        ("2016-01-01T03:15:00+05:30", "2015-12-31T21:45:00Z"),
        ("2016-01-01 03:15:00-06", "2016-01-01T09:15:00Z"),
        ("2016-11-06T01:30:00", "2016-11-06T06:30:00Z"),
        ("2016-03-13T02:30:00", "2016-03-13T08:30:00Z"),
    ],
)
def test_times(read, text, utc):
    assert rfc3339(read(f"{HEADER}1,{text},-87.6,41.8,theft\n").incidents.time[0]) == utc


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress((HEADER + ROW).encode()),
        (HEADER + ROW).encode("utf-8-sig"),
        (HEADER + ROW).encode("utf-16"),
        (HEADER + ROW).replace("\n", "\r\n\r\n"),
        (HEADER + ROW).replace(",", " ; ").upper(),
    ],
)
def test_other_ways_of_saving_give_the_same_incident(read, content):
    found, plain = read(content), read(HEADER + ROW)
    assert (found.incidents.rows == plain.incidents.rows).all()
    assert found.incidents.types == ("café theft",)


def test_every_dropped_row_is_counted_with_its_line(read):
    good = "".join(f"g{i}{ROW}" for i in range(5))
    file = read(f"{HEADER}{ROW}2,2016-02-30,0,0,a\n\n3,2016-01-01,,0,a\n4,2016-01-01,0,0,\n{ROW}{good}")
    assert len(file.incidents) == 6
    assert [lines.tolist() for lines in file.dropped.values()] == [[3], [5], [6], [7]]


def test_rows_without_ids_get_stable_ones(read):
    text = "time,lon,lat,type\n" + ROW[2:] * 2
    assert read(text).ids.n_unique() == 2
    assert read(text + ROW[2:]).ids[:2].to_list() == read(text).ids.to_list()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not a CSV table"),
        (HEADER, "no rows"),
        ("id,when,lon,lat,type\n" + ROW, "no column named time"),
        (HEADER + "1,01/02/2016,-87.6,41.8,a\n", r"ISO 8601.*01/02/2016"),
        (HEADER + "1,2016-01-01,1176352,1900927,a\n", "not WGS 84 degrees"),
        ((HEADER + ROW).encode("latin-1"), r"not UTF-8 text \(line 2\)"),
        (gzip.compress((HEADER + ROW).encode())[:-9], "Cannot read"),
    ],
)
def test_unusable_files_are_explained(read, content, message):
    with pytest.raises(NearcastError, match=message):
        read(content)
