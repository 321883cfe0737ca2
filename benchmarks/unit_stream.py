"""Checks on Washington that a worker's lists of every unit equal the library's, through a kill."""

import numpy as np
import polars as pl

import nearcast
from benchmarks.cities import DATA, WASHINGTON
from benchmarks.one_list import BEATS, write_exclusions
from nearcast.model.data.times import HOUR, rfc3339
from tests.support import units
from tests.support.stack import Stack, own_kafka

HOURS = 24
WEIGHTS = {WASHINGTON.target: 1, "robbery": 10}


def main(stack: Stack) -> None:
    folder = stack.folder
    # The stream hears of each incident when it happens, so the library must not be told of later reports either.
    incidents = nearcast.read_incidents(WASHINGTON.events, timezone=WASHINGTON.timezone, quiet=True)
    incidents = incidents.select("id", "time", "lon", "lat", "type")
    incidents.write_csv(events := folder / "events.csv")
    models = {}
    for target in WEIGHTS:
        models[target] = nearcast.fit(
            incidents, target, boundary=WASHINGTON.boundary, end=WASHINGTON.dates[1], quiet=True
        )
        stack.store.publish(models[target], "dc")
    write_exclusions(models[WASHINGTON.target], folder / "exclusions.geojson")
    areas = {"beats": BEATS, "exclusions": folder / "exclusions.geojson", "streets": DATA / "dc.streets.geojson.gz"}
    stack.run("publish-areas", "--region", "dc", *units.as_flags(areas))
    pl.DataFrame({"type": list(WEIGHTS), "weight": list(WEIGHTS.values())}).write_csv(weights := folder / "weights.csv")
    sites = incidents.select(name="id", lon="lon", lat="lat").sample(200, seed=0)
    sites.write_csv(folder / "sites.csv")
    lists = {
        "cells": {"weights": weights},
        "zones": {"unit": "zone", "radius": 160, "per_beat": 3},
        "posts": {"unit": "zone", "radius": 1500, "sites": folder / "sites.csv", "top": 12},
        "blocks": {"unit": "street", "top": 200},
        "stretches": {"unit": "street", "length": 400, "per_beat": 2, "weights": weights},
        "hexagons": {"unit": "h3", "resolution": 9},
        "beats": {"unit": "beat", "top": 57},
    }
    targets_of = {name: list(WEIGHTS) if "weights" in own else [WASHINGTON.target] for name, own in lists.items()}
    for name, choices in lists.items():
        flags = [word for key, value in choices.items() for word in (f"--{key.replace('_', '-')}", value)]
        flags += [word for target in targets_of[name] for word in ("--target", target)]
        stack.run("publish-list", name, "--region", "dc", "--hours", 8, *flags)

    topic = stack.topics.topic_of("lists")
    start = WASHINGTON.times[1]
    replay = ("replay", events, "--region", "dc", "--timezone", WASHINGTON.timezone, "--start", rfc3339(start))
    worker = stack.serve("--clock", "event")
    stack.run(*replay, "--end", rfc3339(start + (HOURS + 3) * HOUR))
    stack.hourly(topic, HOURS // 2 * len(lists))
    worker.kill()
    stack.serve("--clock", "event")
    stack.hourly(topic, (HOURS + 1) * len(lists))
    published = stack.hourly(topic, HOURS * len(lists))
    print(
        f"{len(stack.messages(topic)) - len(published)} lists were published again after the kill, with the same bytes"
    )
    for name, choices in lists.items():
        own = [listing for listing in published if listing["name"] == name][:HOURS]
        assert [listing["start"] for listing in own] == [rfc3339(start + HOUR * hour) for hour in range(HOURS)]
        for listing in (own[0], own[HOURS // 2], own[-1]):
            units.assert_equals_the_library(listing, incidents, choices, areas, list(map(models.get, targets_of[name])))
        places = np.mean([len(listing["places"]) for listing in own])
        print(f"{name}: {places:.0f} places equal the library's, with their figures within 1e-9", flush=True)


if __name__ == "__main__":
    with own_kafka(partitions=1) as running:
        main(running)
