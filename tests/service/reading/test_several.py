"""Several files, or a folder of them, are read as one."""

from pathlib import Path

import polars as pl
import pytest

import nearcast as library
from nearcast.model import NearcastError
from tests.support.files import ZONE

HEADER = "id,date,lon,lat,type,unfounded\n"


def rows(ids, month=1, kind="theft", unfounded="N"):
    return "".join(
        f"{name},{month}/{13 + n}/2016,-87.6{n}{month},41.8{month},{kind},{unfounded}\n" for n, name in enumerate(ids)
    )


def folder_of(tmp_path, **files):
    (folder := tmp_path / "years").mkdir()
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def test_a_folder_is_joined_and_the_last_file_corrects_the_others(nearcast, tmp_path):
    folder = folder_of(
        tmp_path,
        a=HEADER + rows("abcd") + "z,never,-87.6,41.8,theft,N\n",
        b=HEADER + rows("a", kind="arson") + rows("b", unfounded="Y"),
        c="Offense;Case Number;Occurred;Reported;Address;X;Y\n"
        "Theft;e;2016-02-01 10:00;2016-02-02 08:00;12 Oak St;-87,6;41,8\n",
        d=HEADER + "f,3/4/2016,-87.6,41.8,theft,N\n",
        e=HEADER,
    )
    for other in ("README.txt", ".DS_Store", "notes.pdf"):
        (folder / other).write_text("Not a table")
    nearcast(f"ingest years --timezone {ZONE} --out out.csv --dropped dropped.csv")
    table = pl.read_csv("out.csv").sort("id")
    assert table.columns == ["id", "time", "lon", "lat", "type", "reported", "place"]
    assert table.select("id", "type").rows() == [("a", "arson"), *((name, "theft") for name in "cdef")]
    assert table.row(3)[-2:] == ("2016-02-02T08:00:00-06:00", "12 Oak St")
    assert table[4, "time"].startswith("2016-03-04")
    assert pl.read_csv("dropped.csv").select("file", "line").rows() == [("a.csv", 6), ("b.csv", 3)]
    assert "e.csv has no rows" in nearcast.said

    paths = sorted(folder.glob("*.csv"))
    nearcast(f"ingest {' '.join(map(str, paths))} --timezone {ZONE} --out listed.csv")
    nearcast(f"ingest out.csv --timezone {ZONE} --out again.csv")
    assert Path("listed.csv").read_text() == Path("out.csv").read_text() == Path("again.csv").read_text()
    assert sorted(library.read_incidents(paths, ZONE)["id"]) == table["id"].to_list()
    assert "would overwrite" in nearcast(f"ingest years --timezone {ZONE} --out years/a.csv", status=1)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (HEADER + rows("123456", month=2), "numbers its rows afresh"),
        (HEADER + rows("abcdef"), "under other ids"),
        (HEADER.replace("type", "offense") + rows("abc", month=2, kind="459"), "no type in common"),
        ("<html>Sign in", r"b\.csv is a web page"),
        ("date,lon,lat\n2016-02-01,441000,4630000\n", r"b\.csv: .*not degrees"),
    ],
)
def test_files_that_do_not_go_together_are_refused(tmp_path, second, words):
    with pytest.raises(NearcastError, match=words):
        library.read_incidents(folder_of(tmp_path, a=HEADER + rows("123456"), b=second), ZONE)


def test_overlapping_files_without_ids_count_nothing_twice(tmp_path):
    folder = folder_of(tmp_path, a=HEADER + rows("123456"), b=HEADER + rows("12345678"))
    assert len(library.read_incidents(folder, ZONE, id_column="none")) == 8
