"""What each kind of export does to the incidents that are held."""

import os

import polars as pl
import pytest

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import DAY, rfc3339
from nearcast.service.watch import folder as folders
from nearcast.service.watch.decisions import waiting_rows
from tests.support import town
from tests.support.watching import Watch, check_drawn_history, days, edited, ids


@pytest.fixture
def watch(tmp_path):
    with Watch(tmp_path) as watch:
        assert watch.put("first.csv", days(0, 20)).new == len(days(0, 20))
        yield watch


def counts(entry):
    return entry.state, entry.new, entry.corrected, entry.withdrawn, entry.waiting


def without(table, *rows):
    return table.filter(~pl.int_range(pl.len()).is_in(rows))


@pytest.mark.parametrize("seed", [*range(4), 277, 322, 379])  # The last three have rare turns, from the benchmark.
def test_no_incident_that_exists_is_withdrawn_and_an_undo_leaves_no_trace(tmp_path, seed):
    check_drawn_history(tmp_path, seed)


@pytest.mark.parametrize("name", ["second.csv", "first.csv"])
def test_a_rolling_export_adds_and_corrects_and_withdraws_nothing_that_aged_out(watch, name):
    export = days(10, 25).with_columns(unfounded=pl.lit("N"))
    export = edited(edited(edited(export, 3, lon=str(town.CITY.lon)), 4, type="arson"), 5, unfounded="Y")
    assert counts(watch.put(name, export)) == ("applied", len(days(20, 25)), 2, 1, 0)
    assert watch.standing() == ids(days(0, 25)) - ids(export[5])
    assert f"{len(days(20, 25))} new, 2 corrected and 1 withdrawn" in watch.said()
    assert (watch.rows()[export[3, "id"]][1], watch.rows()[export[4, "id"]][3]) == (town.CITY.lon, "arson")


@pytest.mark.parametrize("export", [days(0, 20), days(0, 21), days(5, 21)], ids=["same", "longer", "rolling"])
def test_a_few_rows_that_went_from_a_whole_export_are_withdrawn_at_once(watch, export):
    # A row at the region's very edge would wait, because a filter by area might have left it out.
    is_inland = (export["lon"].cast(float) - town.CITY.lon).abs() + (
        export["lat"].cast(float) - town.CITY.lat
    ).abs() < 0.007
    gone = is_inland.arg_true()[[50, 100, 150]].to_list()
    entry = watch.put("second.csv", without(export, *gone))
    assert (entry.state, entry.withdrawn) == ("applied", 3)
    assert watch.standing() == (ids(days(0, 20)) | ids(export)) - ids(export[gone])


def lacking_a_hole(table):
    """The two rows nearest to a spot inside the town, each of which is alone at its point."""
    alone = table.filter(pl.len().over("lon", "lat") == 1).with_columns(pl.col("lon", "lat").cast(pl.Float64))
    points = table.select(pl.col("lon", "lat").cast(pl.Float64)).to_numpy()
    for row in alone.sort((pl.col("lon") - town.CITY.lon).abs() + (pl.col("lat") - town.CITY.lat).abs()).iter_rows(
        named=True
    ):
        nearest = table[((points - (row["lon"], row["lat"])) ** 2).sum(1).argsort()[:2]]
        if ids(nearest) <= ids(alone):
            return table.join(nearest, on="id", how="anti")
    raise AssertionError("the town has no such pair")


PARTIAL = {
    "a third from the middle": (lambda table: pl.concat([table[:200], table[-200:]]), "too many to withdraw"),
    "no target": (lambda table: table.filter(pl.col("type") != "burglary"), "may be filtered: burglary"),
    "no rare type": (lambda table: without(table, 50), "may be filtered: arson (1)"),
    "no edge": (lambda table: without(table, table["lat"].cast(float).arg_max()), "part of the region"),
    "a hole": (lacking_a_hole, "part of the region"),
    "cut at a line's end": (lambda table: table.sort("id")[:-2], "may be cut short"),
    "cut in a line": (lambda table: table.sort("id").write_csv()[:-1000], "middle of a row"),
    "a malformed line": (lambda table: without(table, 70).write_csv() + "a,b,c,d,e,f,g,h\n", "no readable id"),
}


@pytest.mark.parametrize("kind", PARTIAL)
def test_an_export_that_is_not_evidently_whole_withdraws_nothing_and_says_why(tmp_path, kind):
    spoil, reason = PARTIAL[kind]
    whole = edited(days(0, 20), 50, type="arson").with_columns(id=pl.col("id").str.reverse())
    whole = edited(whole, whole["lat"].cast(float).arg_max(), lat=str(town.CITY.lat + 0.02))
    with Watch(tmp_path) as watch:
        watch.put("first.csv", whole.sort("id"))
        rows = watch.rows()
        entry = watch.put("second.csv", spoil(whole))
        assert (entry.state, watch.rows()) == ("waiting", rows)
        assert reason in entry.detail
        assert reason in watch.follower.notices()[0].text
        # The next whole export settles the question.
        watch.put("third.csv", whole.sort("type", "id"))
        assert [entry.state for entry in watch.entries()] == ["applied"] * 3
        assert not any(notice.problem for notice in watch.follower.notices())


def test_the_half_row_of_a_cut_export_corrects_nothing(watch):
    rows = watch.rows()
    entry = watch.put("second.csv", days(0, 20)[:-30].write_csv()[:-3])
    assert (entry.state, watch.rows()) == ("waiting", rows)


def test_a_program_that_never_ends_its_last_line_is_not_taken_to_cut_its_files(tmp_path):
    with Watch(tmp_path) as watch:
        watch.put("first.csv", days(0, 20).write_csv().rstrip())
        assert counts(watch.put("second.csv", without(days(0, 21), 99).write_csv().rstrip()))[::3] == ("applied", 1)
        assert watch.standing() == ids(without(days(0, 21), 99))


def test_a_row_that_cannot_be_used_neither_counts_as_new_nor_withdraws_its_incident(watch):
    export = edited(edited(days(0, 21), 100, lon=""), -1, lat="north")
    assert counts(watch.put("second.csv", export)) == ("applied", len(days(20, 21)) - 1, 0, 0, 0)
    assert export[100, "id"] in watch.standing()
    assert "2 row(s) could not be used" in watch.said()


def test_one_late_report_does_not_stretch_an_exports_period(watch):
    assert watch.put("second.csv", pl.concat([days(0, 20)[0], days(1, 21)])).state == "applied"
    assert watch.put("third.csv", pl.concat([days(0, 20)[3], days(12, 22)])).state == "applied"
    assert watch.standing() == ids(days(0, 22))


def test_a_file_for_each_type_asks_nothing_about_the_other_types(tmp_path):
    with Watch(tmp_path) as watch:
        for last in (20, 21):
            for (name,), own in days(0, last).group_by("type", maintain_order=True):
                watch.put(f"{name}.csv", own)
        assert {entry.state for entry in watch.entries()} == {"applied"}
        assert watch.standing() == ids(days(0, 21))


def test_what_waits_can_be_accepted_and_that_can_be_undone(watch):
    export = days(0, 21).filter(pl.col("type") != "burglary")
    entry = watch.put("second.csv", export)
    lacked = len(ids(days(0, 20)) - ids(export))
    assert entry.new == len(ids(export) - ids(days(0, 20)))
    assert 0.9 * lacked < entry.waiting <= lacked
    assert counts(watch.decide("accept", "second.csv")) == ("applied", entry.new, 0, entry.waiting, 0)
    watch.restart()
    assert len(watch.standing()) == len(days(0, 20)) + entry.new - entry.waiting
    assert counts(watch.decide("undo", "2")) == ("undone", 0, 0, 0, 0)
    assert watch.standing() == ids(days(0, 20))
    assert counts(watch.decide("accept", "2")) == counts(entry)


def test_what_was_refused_is_neither_asked_again_nor_withdrawn_as_a_window_moves_past_it(watch):
    purged = ids(days(2, 12)[::6])
    assert watch.put("second.csv", days(0, 20).filter(~pl.col("id").is_in(purged))).waiting == len(purged)
    assert watch.decide("refuse", "second.csv").state == "refused"
    assert watch.put("third.csv", days(1, 21).filter(~pl.col("id").is_in(purged))).state == "applied"
    assert watch.standing() == ids(days(0, 21))


def test_a_large_absence_that_nobody_decides_on_never_shrinks_into_a_small_one(watch):
    lacked = ids(days(2, 12)[::12])
    for first in range(12):
        watch.put("rolling.csv", days(first, 21).filter(~pl.col("id").is_in(lacked)))
    assert watch.standing() == ids(days(0, 21))


@pytest.mark.parametrize("rows", [slice(30, 32), slice(30, 60)], ids=["two", "thirty"])
def test_a_file_of_corrections_alone_says_how_to_apply_it(watch, rows):
    corrections = days(0, 20)[rows].with_columns(type=pl.lit("arson"))
    assert counts(watch.put("mended.csv", corrections)) == ("waiting", 0, 0, 0, len(corrections))
    assert "nearcast exports show 2" in watch.said()
    shown = waiting_rows(watch.archive, watch.archive.holdings.exports[1])
    assert set(shown["id", "type", "held_type"].rows()) == {
        (name, "arson", held) for name, held in days(0, 20)[rows]["id", "type"].rows()
    }
    assert counts(watch.decide("accept", "mended.csv")) == ("applied", 0, len(corrections), 0, 0)
    assert {name for name, row in watch.rows().items() if row[3] == "arson"} == ids(corrections)


def test_an_id_that_is_used_again_for_another_incident_replaces_nothing(watch):
    rows = watch.rows()
    reused = edited(days(20, 21), 2, id=days(0, 20)[0, "id"], lon=str(town.CITY.lon + 0.05))
    assert counts(watch.put("second.csv", reused)) == ("waiting", len(reused) - 1, 0, 0, 1)
    assert rows.items() <= watch.rows().items()


def test_the_same_export_again_changes_nothing_even_after_a_restart(watch):
    assert watch.put("second.csv", edited(days(0, 20), 3, type="arson")).corrected == 1
    rows = watch.rows()
    assert counts(watch.put("copy of the first.csv", days(0, 20))) == ("repeated", 0, 0, 0, 0)
    watch.restart()
    assert (watch.rows(), len(watch.entries())) == (rows, 3)


def test_the_last_good_export_mends_a_bad_one_whose_file_was_deleted(watch):
    rows = watch.rows()
    assert counts(watch.put("bad.csv", without(edited(days(0, 20), 3, type="arson"), 100)))[2:4] == (1, 1)
    (watch.exports / "bad.csv").unlink()
    assert counts(watch.put("first.csv", days(0, 20))) == ("applied", 1, 1, 0, 0)
    assert watch.rows() == rows


def test_a_correction_that_is_taken_back_gets_a_higher_revision(watch):
    revisions = []
    for export in (edited(days(0, 20), 3, type="arson"), days(0, 20)):
        assert watch.put("first.csv", export).corrected == 1
        reports = watch.archive.outbox.reports(watch.archive.catalog, only_unsent=True)
        revisions.append(reports.incidents.rows["revision"][reports.ids.index_of(export[3, "id"])])
    assert 0 < revisions[0] < revisions[1]


def test_an_old_export_that_is_copied_in_late_undoes_nothing(watch):
    watch.put("second.csv", without(edited(days(0, 21), 3, type="arson"), 100))
    rows = watch.rows()
    assert counts(watch.put("old.csv", days(0, 10))) == ("applied", 0, 0, 0, 0)
    assert watch.rows() == rows
    assert "2 incident(s) keep their newer version" in watch.said()


@pytest.mark.parametrize(("clock", "ahead_days"), [("event", 12), ("event", 3650), ("wall", 36_500)])
def test_a_row_that_is_dated_ahead_is_held_aside_until_it_is_corrected(tmp_path, clock, ahead_days):
    ahead = rfc3339(town.SPLIT + (21 + ahead_days) * DAY)
    with Watch(tmp_path, clock=clock) as watch:
        first = watch.put("first.csv", edited(days(0, 20), 7, time=ahead))
        assert first.new == len(days(0, 20)) - 1
        assert "1 row(s) are dated in the future" in watch.follower.notices()[0].text
        second = watch.put("second.csv", edited(days(0, 21), 9, time=ahead))
        assert counts(second) == ("applied", len(days(20, 21)) + 1, 0, 0, 0)
        assert max(row[0] for row in watch.rows().values()) < town.SPLIT + 21 * DAY


def test_a_row_that_was_held_aside_counts_once_the_others_reach_its_date(watch):
    watch.put("second.csv", pl.concat([days(20, 21), days(30, 31)[0]]))
    assert watch.standing() == ids(days(0, 21))
    watch.put("third.csv", days(21, 31).filter(pl.col("id") != days(30, 31)[0, "id"]))
    assert watch.standing() == ids(days(0, 31))


def test_a_half_written_file_waits(watch, monkeypatch):
    monkeypatch.setattr(folders, "SETTLE_S", 0)
    text = days(20, 25).write_csv()
    (watch.exports / "second.csv").write_text(text[: text.index("\n", len(text) // 2) + 20])
    assert not watch.follower.step()
    assert "second.csv is still being written" in watch.said()
    assert (watch.put("second.csv", text).new, len(watch.entries())) == (len(days(20, 25)), 2)
    assert "being written" not in watch.said()


def test_a_changed_header_is_used_if_it_agrees(watch):
    export = days(10, 25).rename({"time": "Occurred", "type": "Offense"})
    assert watch.put("second.csv", export).new == len(days(20, 25))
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
    rows = watch.rows()
    watch.put("second.csv", spoil(days(0, 21)))
    watch.restart()
    assert (watch.rows(), len(watch.entries())) == (rows, 2)
    assert words in watch.said()
    assert watch.follower.notices()[0].problem
    assert watch.put("second.csv", days(0, 21)).new == len(days(20, 21))
    assert not any(notice.problem for notice in watch.follower.notices())


def test_new_ids_that_a_person_accepts_take_the_place_of_the_old(watch):
    renumbered = days(0, 21).with_columns(id="new-" + pl.col("id"))
    watch.put("second.csv", renumbered)
    watch.decide("accept", "second.csv")
    assert watch.standing() == ids(renumbered)


def test_a_days_export_is_read_as_the_last_one_with_its_header_was(watch):
    def day_first(table):
        times = pl.col("time").str.to_datetime(time_zone="UTC").dt.to_string("%d/%m/%Y %H:%M:%SZ")
        return table.with_columns(times).rename({"time": "when"})

    assert counts(watch.put("second.csv", day_first(days(0, 20)))) == ("applied", 0, 0, 0, 0)
    watch.restart()
    assert watch.put("third.csv", day_first(days(23, 24))).new == len(days(23, 24))
    assert min(row[0] for row in watch.rows().values()) >= town.SPLIT


def test_a_name_that_is_not_utf8_or_that_would_steer_a_terminal_is_spelt_out(watch):
    assert watch.put(os.fsdecode(b"caf\xe9 \x1b[2J.csv"), days(20, 21)).new == len(days(20, 21))
    watch.restart()
    assert [entry.name for entry in watch.entries()] == ["first.csv", r"caf\xe9 \x1b[2J.csv"]
    assert watch.follower.exports().model_dump_json()


@pytest.mark.parametrize(
    ("decision", "name", "words"),
    [("accept", "first.csv", "nothing to accept"), ("refuse", "1", "undo it"), ("undo", "2", "No export is called")],
)
def test_a_decision_that_means_nothing_is_refused(watch, decision, name, words):
    with pytest.raises(NearcastError, match=words):
        watch.decide(decision, name)
