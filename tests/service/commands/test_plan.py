"""`nearcast.plan` and its command: what every plan keeps to, and what crews are given."""

import json
import re
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import shapely
import vobject
from playwright.sync_api import expect
from pyproj import Geod

import nearcast as library
from nearcast.model import NearcastError
from tests.support import town, units
from tests.support.browser import HOSTILE, PHONE, assert_unharmed, overflows

START = "2016-03-12 06:00"  # the clocks go forward in the next night
ASKED = {"start": START, "quiet": True}
WGS84 = Geod(ellps="WGS84")


@pytest.fixture
def model(nearcast):
    units.write_files(HOSTILE, HOSTILE)
    town.model(cell_m=150).save("town.model")
    return town.model(cell_m=150)


def visits_in(table):
    return [
        row | {"at": datetime.fromisoformat(text)}
        for row in table.to_dicts()
        for text in (row["times"].split("; ") if row["times"] else ())
    ]


@pytest.mark.parametrize("seed", range(14))
def test_every_plan_can_be_driven_and_keeps_to_its_shifts_exclusions_and_caps(model, seed):
    rng = np.random.default_rng(seed)
    choices = dict(list(units.CHOICES.values())[seed % 7])
    choices.pop("weights", None)
    few = "sites" in choices or choices.get("unit") == "beat"
    hours, speed, length = int(rng.choice([4, 8, 12])), int(rng.integers(3, 40)), int(rng.integers(10, 17))
    minutes, cap, trial = int(rng.integers(120, 60 * hours - 60)), 60 if few else 6, seed >= 7 and not few
    asked = {"hours": hours, "speed": speed, "visit_minutes": length, "minutes": minutes, "weekly_cap": cap}
    asked |= {"visits": 2, "trial": trial, "seed": seed, "quiet": True, **choices, **units.AREAS}
    first = library.plan(model, start=START, shifts=5, **asked)
    second = library.plan(model, start=first["end"].max(), shifts=2, earlier=first, **asked)
    table = pl.concat([first, second])
    visits = sorted(visits_in(table), key=lambda visit: (visit["crew"], visit["at"]))
    assert len(visits) == table["visits"].sum() > 0
    stay = timedelta(minutes=length)
    spent = {}
    for visit, following in pairwise([*visits, None]):
        assert visit["start"] <= visit["at"] <= visit["at"] + stay <= visit["end"]
        assert not units.PARK.intersects(shapely.from_wkt(visit["geometry"]))
        assert not units.PARK.contains(shapely.Point(visit["lon"], visit["lat"]))
        shift = visit["crew"], visit["start"]
        spent[shift] = spent.get(shift, 0) + length
        if following and following["crew"] == visit["crew"]:
            assert following["at"] >= visit["at"] + stay
            if following["start"] == visit["start"]:
                metres = WGS84.inv(visit["lon"], visit["lat"], following["lon"], following["lat"])[2]
                drive = 0.999 * 1.3 * metres / (speed * 1000 / 60)
                assert following["at"] >= visit["at"] + stay + timedelta(minutes=drive)
                spent[shift] += drive
    assert max(spent.values()) <= minutes
    assert table.group_by("lon", "lat").agg(pl.sum("visits"))["visits"].max() <= cap
    if trial:
        for _, shift in table.group_by("start"):
            assert set(shift.group_by("pair").agg(pl.col("arm").sort().str.join(" "))["arm"]) == {"control visit"}
            shapes = model.grid.all_in_metres(shapely.from_wkt(shift["geometry"].to_numpy()))
            assert (shapely.distance(shapes[:, None], shapes) + 1e3 * np.eye(len(shapes))).min() >= 299
        assert ((table["arm"] == "control") == (table["visits"] == 0)).all()


def test_without_rotation_a_plan_has_the_forecasts_list(model):
    asked = {"hours": 8, "top": 4, "unit": "zone", **ASKED}
    listed = library.forecast(model, "events.csv", **asked)
    planned = library.plan(model, "events.csv", rotation=1, **asked)
    assert planned[listed.columns].equals(listed)
    assert {"target", "start", "end", "visits"} <= set(planned.columns)


def test_a_seed_repeats_a_plan_and_each_shift_is_still_drawn_afresh(model):
    asked = {"top": 6, "trial": True, "shifts": 9, **ASKED}
    drawn = library.plan(model, **asked)
    assert library.plan(model, seed=drawn["seed"][0], **asked).equals(drawn)
    assert library.plan(model, **asked)["seed"][0] != drawn["seed"][0]
    fixed = library.plan(model, seed=1, **asked)
    assert fixed.group_by("start").agg(pl.col("arm").str.join())["arm"].n_unique() > 3
    assert fixed["start"].dt.hour().unique().sort().to_list() == [6, 14, 22]


def test_visits_lean_to_the_hours_of_highest_risk(model):
    table = library.plan(model, start="2016-03-14", hours=24, shifts=7, top=20, visits=1, crews=20, seed=0, quiet=True)
    hourly = library.demand(model, start="2016-03-14", quiet=True)["expected"].to_numpy()
    at = [(visit["at"] - table["start"][0]) // timedelta(hours=1) for visit in visits_in(table)]
    assert hourly[at].mean() > (hourly**2).sum() / hourly.sum()
    assert len({visit["at"].minute for visit in visits_in(table)}) > 40


def test_what_a_refusal_says_would_fit_does_fit(model):
    asked = {"top": 12, "seed": 0, "shifts": 2, **ASKED}
    with pytest.raises(NearcastError, match="the busiest crew needs") as refusal:
        library.plan(model, crews=2, minutes=100, **asked)
    crews, minutes = (int(re.search(rf"{name}=(\d+)", str(refusal.value))[1]) for name in ("crews", "minutes"))
    assert library.plan(model, crews=crews, minutes=100, **asked)["crew"].n_unique() == crews
    assert library.plan(model, crews=2, minutes=minutes, **asked)["crew"].n_unique() == 2
    with pytest.raises(NearcastError, match=r"only 12 places to visit, for 13 crews\. Give crews=12"):
        library.plan(model, crews=13, **asked)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"minutes": 20}, "One place alone takes 30 minutes"),
        ({"hours": 48}, "from 1 to 24"),
        ({"shifts": 94}, "from 1 to 93"),
        ({"every": 4}, "from 8 to 168"),
        ({"speed": float("nan")}, "km/h"),
        ({"seed": -1}, "seed="),
        ({"trial": "no"}, "True or False"),
        ({"trial": True, "top": 1}, "two for each pair"),
        ({"trial": True, "unit": "beat", "beats": "beats.geojson"}, "far enough apart"),
        ({"unit": "beat", "beats": "beats.geojson", "shifts": 3, "weekly_cap": 2}, "no place left under the cap"),
        ({"population": "beats.geojson"}, "counts residents"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused_with_the_cause(model, asked, said):
    with pytest.raises(NearcastError, match=said):
        library.plan(model, **ASKED, **asked)


def test_a_trial_of_shifts_is_refused_where_records_have_only_dates(model):
    with pytest.raises(NearcastError, match="only dates"):
        library.plan(replace(model, calendar=replace(model.calendar, dates_only=True)), trial=True, **ASKED)


def test_the_account_gives_the_cost_of_rotation_and_the_spread(model, capsys):
    lon, lat = town.CITY.lon, town.CITY.lat
    areas = {"Town": shapely.Point(lon, lat).buffer(0.05), "Away": shapely.Point(lon + 1, lat).buffer(0.05)}
    people = town.write_areas(Path("people.geojson"), areas, population=[100, 300])
    people.write_text(people.read_text().replace('"name"', '"note"'))  # the areas need no names
    table = library.plan(model, start=START, top=8, seed=0, beats="beats.geojson", population="people.geojson")
    said = " ".join(capsys.readouterr().err.split())
    best = library.forecast(model, hours=8, top=8, **ASKED)
    assert f"Rotation costs {1 - table['expected'].sum() / best['expected'].sum():.0%} of that." in said
    assert f"{HOSTILE} ({(table['beat'] == HOSTILE).mean():.0%})" in said
    assert "100% of the visits go to areas with 25% of the residents. 75% of the residents live" in said


def test_crews_get_every_visit_as_text_and_nothing_of_the_controls(nearcast, model, tabs):
    line = f"plan events.csv --using town.model --start '{START}' --top 8 --crews 2 --trial --seed 3 "
    line += "--streets streets.geojson --beats beats.geojson"
    assert "cannot be measured without its table" in nearcast(f"{line} --out crews.html", 1)
    outs = " ".join(f"--out {name}" for name in ("c.html", "c.ics", "c.geojson", "plan.csv", "crew-{crew}.csv"))
    printed = nearcast(f"{line} {outs}")
    assert re.search(r"needs \S+ weeks for 10%, \S+ weeks for 20%, \S+ weeks for 30%", " ".join(printed.split()))
    assert "holds a trial's plan" in nearcast(f"{line} --out plan.csv", 1)
    table = pl.read_csv("plan.csv", schema_overrides={"crew": pl.String})
    visits = sorted(visits_in(table), key=lambda visit: (visit["crew"], visit["at"]))
    assert any(HOSTILE[:20] in visit["place"] for visit in visits)

    events = vobject.readOne(Path("c.ics").read_text()).vevent_list
    assert [(one.dtstart.value, one.location.value) for one in events] == [(v["at"], v["place"]) for v in visits]
    assert len({one.uid.value for one in events}) == len(visits)
    features = json.loads(Path("c.geojson").read_text())["features"]
    assert [feature["properties"]["lon"] for feature in features] == [visit["lon"] for visit in visits]
    assert sum(len(pl.read_csv(f"crew-{crew}.csv")) for crew in "12") == len(visits)
    for name in ("c.html", "c.ics", "c.geojson", "crew-1.csv"):
        text = Path(name).read_text()
        assert not re.search(r"\b(control|pair|arm|trial|rank|seed)s?\b", text)
    assert "control" not in nearcast(line).partition("Being there")[0]

    page = tabs.open(Path("c.html").resolve().as_uri(), viewport=PHONE)
    expect(page.locator(".card")).to_contain_text([visit["place"] for visit in visits])
    expect(page.locator(".card", has_text="no ground to stop anyone")).to_have_count(len(visits))
    expect(page.locator("svg .ground")).to_have_count(table["arm"].eq("visit").sum())
    assert_unharmed(page)
    assert not overflows(page)
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) == 2
