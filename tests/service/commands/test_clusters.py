"""`nearcast.clusters`, and the command with its weekly brief."""

import re
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from playwright.sync_api import expect

import nearcast as library
from nearcast.model import NearcastError
from nearcast.model.data.times import DAY
from tests.support import series, town
from tests.support.browser import HOSTILE, PHONE, assert_unharmed, overflows

AT = "2016-03-16 06:00"
RUN = series.series([0, 0, 1, 2, 2, 3, 4, 4, 5, 5])
ASKED = f"--using town.model --at '{AT}' --recurrence 365d"
SAMPLES = Path(__file__).parents[2] / "formats"


@pytest.fixture
def model(nearcast):
    series.model().save("town.model")
    town.write_csv(Path("run.csv"), series.with_the_towns(RUN, start=town.SPLIT - 20 * DAY, end=town.SPLIT + 20 * DAY))
    return series.model()


def test_the_table_has_the_same_columns_with_and_without_a_cluster(model):
    table = library.clusters(model, "run.csv", at=AT, recurrence="365d", quiet=True)
    assert ",".join(table.columns) == "rank,place,lon,lat,radius_m,since,observed,expected,recurrence_days,ids"
    (row,) = table.to_dicts()
    assert set(map(str, RUN.rows["key"])) <= set(row["ids"])
    assert row["observed"] == len(row["ids"])
    empty = library.clusters(model, "events.csv", at=AT, recurrence="365d", quiet=True)
    assert (len(empty), empty.schema) == (0, table.schema)


def test_the_command_writes_the_librarys_rows(nearcast, model):
    printed = nearcast(f"clusters run.csv {ASKED} --out week.csv")
    assert "1 cluster, which is new this week." in printed
    table = library.clusters(model, "run.csv", at=AT, recurrence="365d", quiet=True)
    written = pl.read_csv("week.csv")
    assert written["ids"].to_list() == table["ids"].list.join("; ").to_list()
    assert written["expected"].to_list() == pytest.approx(table["expected"].to_list(), rel=1e-5)
    assert written["stage"].item() == "growing"


def test_a_week_is_called_quiet_only_if_its_records_are_there(nearcast, model):
    assert "It was a quiet week." in nearcast(f"clusters events.csv {ASKED} --out quiet.html")
    assert "It was a quiet week." in Path("quiet.html").read_text()
    printed = nearcast("clusters events.csv --using town.model --at 2016-03-26 --recurrence 365d")
    assert "the records lack much of the week" in printed
    assert "The records end at 2016-03-" in nearcast.said


def test_the_brief_is_one_page_on_which_names_stay_text(nearcast, model, tabs):
    rows = pl.read_csv("run.csv").with_columns(address=pl.lit(HOSTILE))
    rows.write_csv("run.csv")
    town.write_beats(Path("beats.geojson"), HOSTILE)
    town.write_streets(Path("streets.geojson"), HOSTILE)
    nearcast(f"clusters run.csv {ASKED} --beats beats.geojson --streets streets.geojson --out week.html")
    page = tabs.open(Path("week.html").resolve().as_uri(), viewport=PHONE)
    (observed,) = library.clusters(model, "run.csv", at=AT, recurrence="365d", quiet=True)["observed"]
    expect(page.locator(".incidents li")).to_have_count(observed)
    expect(page.locator("svg .incident")).to_have_count(observed)
    expect(page.locator(".incidents li", has_text="9000000")).to_contain_text(f"Thu 10 Mar, 07:00 9000000 {HOSTILE}")
    expect(page.locator(".beat-tables tbody th")).to_have_text([HOSTILE, "East"])
    assert_unharmed(page)
    assert not overflows(page)
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) == 1


def test_the_user_is_told_what_the_rarity_rests_on(nearcast, model):
    nearcast("clusters events.csv --using town.model --at 2016-03-16 --recurrence 14d")
    assert "Warning" not in nearcast.said
    nearcast(f"clusters events.csv {ASKED}")
    assert "once in 365 days is extrapolated" in nearcast.said
    replace(model, rarity=None).save("town.model")
    assert "1 cluster" in nearcast(f"clusters run.csv {ASKED}")
    assert "A model from an earlier release does not know how rare clusters are." in nearcast.said
    nearcast(f"clusters run.csv --timezone {town.CITY.timezone} --target burglary --cell-size 300")
    assert "The history is too short" in nearcast.said


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_model_can_be_scanned(version, capsys):
    for path in sorted((SAMPLES / version).glob("*.model")):
        assert library.clusters(path).columns[-1] == "ids"
        assert "used instead" in (said := capsys.readouterr().err) or "learned just now" in said


@pytest.mark.parametrize("recurrence", ["0d", "soon", "3h", -1, "1000000d", float("nan")])
def test_a_recurrence_that_means_nothing_is_refused(model, recurrence):
    with pytest.raises(NearcastError, match=r"30d|is not a duration"):
        library.clusters(model, recurrence=recurrence, quiet=True)


def test_a_time_inside_the_fit_and_an_unknown_form_are_refused(nearcast, model):
    assert "End it in .csv or .html" in nearcast(f"clusters run.csv {ASKED} --out week.pdf", 1)
    assert "The model was fitted" in nearcast("clusters run.csv --using town.model --at 2016-03-01", 1)
