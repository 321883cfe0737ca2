"""Writes a sample of today's formats into a new folder: `python -m tests.formats.write_samples v2`.

A released sample is never rewritten. It stands for what that release stored.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from nearcast.model.compiled.calendar import DefaultTimes
from nearcast.model.compiled.delays import Delays
from nearcast.model.compiled.guards import Finding
from nearcast.model.compiled.old_counts import OldCounts
from nearcast.model.data.areas import Areas
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.places import Places
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import DAY, HOUR
from nearcast.streams.config import Clock
from nearcast.streams.state.list_settings import ListSettings
from nearcast.streams.state.record_format import encode
from nearcast.streams.state.records import (
    Arrival,
    Batch,
    Delivered,
    Erase,
    ListSetup,
    Overlay,
    Release,
    Retire,
    Role,
    Tick,
)
from tests.support import town
from tests.support.log import Log

POLICY = {"clock": Clock.WALL, "top_n": 3, "settle_s": HOUR}


# What v2/holdings.parquet has. A whole folder of each version is under watch/.
HELD = {
    "id": ["A1", "A2"],
    "time": [town.SPLIT, town.SPLIT + HOUR],
    "lon": [1.5, 1.25],
    "lat": [2.5, 2.25],
    "type": ["burglary", "theft"],
    "discovered": [False, True],
    "retracted": [True, False],
    "revision": [3, 0],
    "reported": [town.SPLIT + 60, town.SPLIT + DAY],
    "half_window_s": [0, 900],
    "place": ["Oak Ave", None],
    "as_of": [town.SPLIT + DAY] * 2,
}
MANIFEST = {"about": "burglary", "digests": ["ab"], "latest": {"night.csv": "ab"}, "taken_at": [town.SPLIT + DAY]}


def write(folder):
    model = town.model(start=town.SPLIT - 21 * DAY, cell_m=300)
    few = {name: dict(list(getattr(model.fit, name).items())[:3]) for name in ("parameters", "intervals")}
    screen = Screen(
        excluded_types=["stop"],
        groups=[["break-in*", model.target]],
        excluded_points=[[1.5, 2.5]],
        as_recorded=["strays"],
    )
    model = replace(model, fit=replace(model.fit, **few), screen=screen, places=Places(np.array([3]), ["Oak Ave"]))
    defaults = DefaultTimes(np.array([60]), np.array([0.1]), np.full(24, 1 / 24))
    model = replace(
        model, calendar=replace(model.calendar, default_times=defaults), findings=(Finding("strays", "Far."),)
    )
    one = np.ones(1, int)
    old = OldCounts.of(model.types, len(model.grid), one, 5 * one, one, np.array([2.5]), model.start - 30 * DAY)
    shares = np.broadcast_to(np.float32([0.5, 0.875, 1]), (len(model.types), 24, 3))
    model = replace(model, old_counts=old, delays=Delays(np.array([0, 1, 24]), shares, model.start))
    feed = town.feed(12)
    feed = town.changed(feed, reported=feed.time + 30, half_window_s=10)
    feed = Incidents.joined(
        [feed, town.changed(feed[:1], revision=2**50, discovered=True), town.changed(feed[1:2], retracted=True)]
    )
    received = feed.time + 60
    release = Release("town", model.target, model.id, "", 0, 0, model.end, town.SPLIT, "")
    halves = [Batch("town", feed[half], received[half], Arrival.MIXED) for half in (slice(None, 8), slice(8, None))]
    west, south, east, north = town.CITY.boundary().bounds
    areas = {
        Role.BEATS: shapely.box(west, south, town.CITY.lon, north),
        Role.EXCLUSIONS: shapely.box(west, south, east, town.CITY.lat),
    }
    areas[Role.STREETS] = shapely.LineString([(west, south), (east, north)])
    overlays = [Overlay("town", role, Areas((role.value,), np.array([polygon]))) for role, polygon in areas.items()]
    erase = Erase("town", int(feed.rows["key"][2]), town.SPLIT)
    site = ("Depot", town.CITY.lon, town.CITY.lat + 0.001)
    posts = ListSettings(name="posts", targets=[model.target], weights=[2], unit="zone", radius=400, sites=[site])
    records = release, halves[0], Tick("town", town.SPLIT + HOUR), Delivered("town", "msg_1", town.SPLIT + HOUR)
    records += (*overlays, ListSetup("town", (posts,)), halves[1], erase, Retire("town", "theft"))
    records += (Tick("town", town.SPLIT + 14 * HOUR, incomplete=True),)
    values = [encode(record) for record in records]
    folder.mkdir()
    model.save(folder / "sample.model")
    log = Log(**POLICY)
    log.models[model.id] = model
    for offset, value in enumerate(values):
        (folder / f"record-{offset}").write_bytes(value)
        log.append(value)
        if offset == 7:
            (folder / "checkpoint").write_bytes(log.shard.to_bytes())
    (folder / "output.json").write_text(json.dumps([log.forecasts[-1], log.calibration[-1]], indent=1) + "\n")
    (folder / "lists.json").write_text(json.dumps(log.lists[-1:], indent=1) + "\n")


if __name__ == "__main__":
    write(Path(__file__).with_name(sys.argv[1]))
