"""A region's own lists, on a log in memory."""

from pathlib import Path

import numpy as np
import pytest
import shapely

from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.service.reading.shapes.boundary_file import read_areas
from nearcast.service.workflows.geography import streets_of, unit_choice
from nearcast.service.workflows.list_settings import list_settings
from nearcast.streams.config import Clock
from nearcast.streams.jobs.overlays import encoded
from nearcast.streams.state.products import lists as product
from nearcast.streams.state.record_format import encode
from nearcast.streams.state.records import Erase, Retire, Role
from tests.support import town, units
from tests.support.log import Log


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units.write_files()


def settings_of(name, hours=(8,), **changes):
    choices = units.CHOICES[name] | changes
    places = unit_choice(choices.get("unit", "cell"), *map(choices.get, ("radius", "sites", "length", "resolution")))
    counts = choices.get("top"), choices.get("per_beat")
    return list_settings(name, units.targets_of(choices), choices.get("weights"), hours, *counts, places)


def with_areas(log):
    log.append(encoded("town", Role.BEATS, read_areas(Path("beats.geojson"))))
    log.append(encoded("town", Role.EXCLUSIONS, read_areas(Path("park.geojson"))))
    return log.append(encoded("town", Role.STREETS, streets_of("streets.geojson", None)))


def test_every_list_equals_the_librarys_and_a_restart_changes_no_byte():
    feed = town.feed(7)
    settings = [settings_of(name, (1, 8)) for name in units.CHOICES]
    logs = []
    for restarts in (False, True):
        log = with_areas(Log(horizons=(8,))).set_up(*settings).release(town.model()).release(town.model("theft"))
        for part in np.array_split(np.arange(len(feed)), 3):
            log = (log.restart() if restarts else log).send(feed[part])
        logs.append(log)
    steady, restarted = logs
    assert steady.lists == restarted.lists
    hours = town.hours_in(feed)
    assert len({(one["name"], one["start"], one["hours"]) for one in steady.lists}) == 2 * hours * len(settings)
    assert len(steady.lists) == 2 * hours * len(settings)
    events = town.write_csv(Path("events.csv"), feed)
    for listing in steady.lists[-2 * len(settings) :]:
        units.assert_equals_the_library(listing, events, units.CHOICES[listing["name"]])
    assert restarted.restart().region.lists.latest() == steady.region.lists.latest()

    without = with_areas(Log(horizons=(8,))).release(town.model()).release(town.model("theft")).send(feed)
    assert (without.forecasts, without.outlooks) == (steady.forecasts, steady.outlooks)


def test_new_settings_are_published_at_once_and_the_same_ones_change_nothing():
    log = with_areas(Log()).release(town.model()).send(town.feed(3))
    hour = log.forecasts[-1]["start"]
    log.set_up(settings_of("posts")).set_up(settings_of("posts")).restart().set_up(settings_of("posts"))
    log.set_up(settings_of("posts", top=2), settings_of("beats"))
    assert [(one["name"], one["start"], len(one["places"])) for one in log.lists] == [
        ("posts", hour, 3),
        ("posts", hour, 2),
        ("beats", hour, 2),
    ]
    assert log.set_up().send(town.feed(9)).region.lists.latest() == []
    assert len(log.lists) == 3


def test_a_list_of_two_targets_waits_for_both_and_ends_with_either():
    log = Log(Clock.WALL).set_up(settings_of("cells")).release(town.model("theft"), town.SPLIT + 60)
    assert log.tick(town.SPLIT + 100).lists == []
    log.release(town.model(), town.SPLIT + 200).tick(town.SPLIT + 300)
    assert [(one["target"], one["start"]) for one in log.lists] == [("burglary and theft", rfc3339(town.SPLIT))]
    log.tick(town.SPLIT + 2 * HOUR).append(encode(Retire("town", "theft"))).tick(town.SPLIT + 4 * HOUR)
    assert len(log.lists) == 3
    assert log.region.lists.latest() == []


def test_a_list_follows_a_new_model_and_an_erasure_only_delays_it():
    feed = town.feed(30)
    later = town.model(end=town.SPLIT + DAY)
    log = with_areas(Log()).release(town.model()).send(feed)
    log.append(encode(Erase("town", 12345, town.SPLIT))).set_up(settings_of("blocks"))
    assert log.lists == []
    feed = town.feed(36)
    log.release(later).send(feed)
    events = town.write_csv(Path("events.csv"), feed)
    units.assert_equals_the_library(log.lists[-1], events, units.CHOICES["blocks"], models=[later])


def test_a_list_that_cannot_be_drawn_up_says_why_until_it_is_mended():
    log = Log().set_up(settings_of("blocks")).release(town.model()).send(town.feed(2))
    assert "Give their named centre lines" in log.lists[-1]["problem"]
    assert log.lists[-1]["places"] == []
    with_areas(log).send(town.feed(6))
    assert (log.lists[-1]["problem"], len(log.lists[-1]["places"])) == (None, 8)
    town.assert_every_hour(log.forecasts, town.hours_in(town.feed(6)))


def test_shapes_are_simplified_to_fit_a_message(monkeypatch):
    def published(room_bytes):
        monkeypatch.setattr(product, "MAX_RECORD_BYTES", room_bytes)
        return with_areas(Log()).set_up(settings_of("zones")).release(town.model()).send(town.feed(1)).lists[0]

    whole, simple, none = map(published, (900_000, 7000, 1000))
    assert whole["simplified_m"] == 0 < simple["simplified_m"]
    for one, other in zip(whole["places"], simple["places"], strict=True):
        assert one | {"geometry": ""} == other | {"geometry": ""}
        shapes = town.grid().all_in_metres(shapely.from_wkt([one["geometry"], other["geometry"]]))
        assert shapely.hausdorff_distance(*shapes) <= 1.1 * simple["simplified_m"]
    assert "do not fit one message" in none["problem"]
