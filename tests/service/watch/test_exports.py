"""What each kind of export does to the incidents that are held, with no broker."""

import itertools
import os

import polars as pl
import pytest

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY
from nearcast.service.watch import folder as folders
from nearcast.service.watch.exports import Exports
from nearcast.service.watch.holdings import Holdings
from nearcast.service.watch.notices import NoticeBoard
from nearcast.service.workflows.reader import IncidentReader
from nearcast.service.workflows.user_log import UserLog
from tests.support import town


class Watch:
    def __init__(self, root):
        self.folder = root / "exports"
        self.folder.mkdir()
        self.store = root / "held.parquet"
        self.all = pl.read_csv(town.write_csv(root / "all.csv", town.feed(30 * 24)), infer_schema=False)
        self._seconds = itertools.count(1_700_000_000)
        self.restart()

    def restart(self):
        self.holdings = Holdings(self.store, "a test")
        self.notices = NoticeBoard()
        reader = IncidentReader.of({}, UserLog(quiet=True))
        self.exports = Exports(
            folders.Folder(self.folder, []), self.holdings, reader, town.CITY.timezone, "burglary", self.notices
        )

    def days(self, first, last):
        seconds = pl.col("time").str.to_datetime(time_zone="UTC").dt.epoch("s") - town.SPLIT
        return self.all.filter(seconds.is_between(first * DAY, last * DAY, closed="left"))

    def put(self, name, content):
        """The ids that the stream would be told about."""
        path = self.folder / name
        path.write_text(content if isinstance(content, str) else content.write_csv())
        os.utime(path, (next(self._seconds),) * 2)
        return self.take()

    def take(self):
        return {name for changes in self.exports.take_new() for name in changes["id"]}

    def standing(self):
        return set(self.holdings.table.filter(~pl.col("retracted"))["id"])

    def said(self):
        return " ".join(notice.text for notice in self.notices.current())


@pytest.fixture
def watch(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "SETTLE_S", 0)
    watch = Watch(tmp_path)
    assert watch.put("first.csv", watch.days(0, 20)) == ids(watch.days(0, 20))
    return watch


def ids(table):
    return set(table["id"])


def edited(table, row, **values):
    table = table.clone()
    for name, value in values.items():
        table[row, name] = value
    return table


@pytest.mark.parametrize("name", ["second.csv", "first.csv"])
def test_a_rolling_export_adds_and_corrects_and_withdraws_nothing_that_aged_out(watch, name):
    export = watch.days(10, 25).with_columns(unfounded=pl.lit("N"))
    export = edited(edited(edited(export, 3, lon=str(town.CITY.lon)), 4, type="arson"), 5, unfounded="Y")
    assert watch.put(name, export) == ids(watch.days(20, 25)) | ids(export[3:6])
    assert watch.standing() == ids(watch.days(0, 25)) - ids(export[5])
    assert f"{len(watch.days(20, 25))} new, 2 corrected and 1 withdrawn" in watch.said()
    held = export[3:5].select("id").join(watch.holdings.table, on="id", maintain_order="left")
    assert (held[0, "lon"], held[1, "type"], held["revision"].min() > 0) == (town.CITY.lon, "arson", True)


def test_the_same_export_again_changes_nothing_even_after_a_restart(watch):
    assert watch.put("second.csv", edited(watch.days(0, 20), 3, type="arson")) == ids(watch.all[3])
    held = watch.holdings.table
    assert not watch.put("copy of the first.csv", watch.days(0, 20))
    watch.restart()
    assert not watch.take()
    assert watch.holdings.table.equals(held)


def test_a_correction_that_is_taken_back_gets_a_higher_revision(watch):
    revisions = []
    for export in (edited(watch.days(0, 20), 3, type="arson"), watch.days(0, 20)):
        assert watch.put("first.csv", export) == ids(watch.all[3])
        revisions.append(watch.holdings.table.filter(id=watch.all[3, "id"])["revision"].item())
    assert 0 < revisions[0] < revisions[1]


def test_an_old_export_that_is_copied_in_late_undoes_nothing(watch):
    assert not watch.put("old.csv", edited(watch.days(0, 10), 3, type="arson"))
    assert "older than another export" in watch.said()


def test_a_row_that_left_the_middle_is_withdrawn_but_a_partial_export_withdraws_none(watch):
    export = watch.days(5, 20)
    assert not watch.put("partial.csv", pl.concat([export[:20], export[-20:]]))
    assert "So many are not withdrawn" in watch.said()
    assert watch.put("second.csv", pl.concat([export[:30], export[31:]])) == ids(export[30])
    assert watch.standing() == ids(watch.days(0, 20)) - ids(export[30])


def test_one_late_report_does_not_stretch_an_exports_period(watch):
    watch.put("second.csv", pl.concat([watch.days(0, 20)[0], watch.days(1, 21)]))
    assert watch.standing() == ids(watch.days(0, 21))


def test_a_half_written_file_waits(watch):
    text = watch.days(20, 25).write_csv()
    assert not watch.put("second.csv", text[: text.index("\n", len(text) // 2) + 20])
    assert "second.csv is still being written" in watch.said()
    assert watch.put("second.csv", text) == ids(watch.days(20, 25))
    assert "being written" not in watch.said()


def test_a_changed_header_is_used_if_it_agrees(watch):
    export = watch.days(10, 25).rename({"time": "Occurred", "type": "Offense"})
    assert watch.put("second.csv", export) == ids(watch.days(20, 25))
    assert "columns have changed" in watch.said()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda table: "<html>Sign in</html>\n", "was not used"),
        (lambda table: table.with_columns(id="new-" + pl.col("id")), "would count twice"),
        (lambda table: table.with_columns(pl.col("id").reverse()), "It disagrees on"),
        (lambda table: table.drop("type"), "columns have changed"),
    ],
)
def test_an_export_that_would_spoil_the_rest_is_left_out_until_it_is_mended(watch, spoil, words):
    assert not watch.put("second.csv", spoil(watch.days(0, 21)))
    assert words in watch.said()
    assert watch.notices.current()[0].problem
    assert watch.put("second.csv", watch.days(0, 21)) == ids(watch.days(20, 21))
    assert not any(notice.problem for notice in watch.notices.current())


def test_holdings_that_are_damaged_or_anothers_are_refused(watch):
    with pytest.raises(NearcastError, match="was set up for a test"):
        Holdings(watch.store, "another")
    watch.store.write_bytes(watch.store.read_bytes()[:-9])
    with pytest.raises(NearcastError, match="Delete it"):
        watch.restart()


def test_a_days_export_is_read_as_the_last_one_with_its_header_was(watch):
    def day_first(table):
        times = pl.col("time").str.to_datetime(time_zone="UTC").dt.to_string("%d/%m/%Y %H:%M:%SZ")
        return table.with_columns(times).rename({"time": "when"})

    assert not watch.put("second.csv", day_first(watch.days(0, 20)))
    watch.restart()
    assert watch.put("third.csv", day_first(watch.days(23, 24))) == ids(watch.days(23, 24))
    assert watch.holdings.table["time"].min() >= town.SPLIT
