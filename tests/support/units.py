"""One list of each unit for the town, as the library is asked for it, and a check of a published list against that."""

from pathlib import Path

import numpy as np
import shapely

import nearcast
from tests.support import town

CHOICES = {
    "cells": {"top": 5, "weights": {"burglary": 5, "theft": 1}},
    "zones": {"unit": "zone", "radius": 160, "per_beat": 3},
    "posts": {"unit": "zone", "radius": 500, "sites": "sites.csv", "top": 3},
    "blocks": {"unit": "street", "top": 8},
    "stretches": {"unit": "street", "length": 300, "per_beat": 2, "weights": {"burglary": 5, "theft": 1}},
    "hexagons": {"unit": "h3", "resolution": 9, "top": 4},
    "beats": {"unit": "beat"},
}
AREAS = {"beats": "beats.geojson", "exclusions": "park.geojson", "streets": "streets.geojson"}
PARK = shapely.Point(town.CITY.lon - 0.002, town.CITY.lat).buffer(0.001)


def write_files(west="West", *street_names):
    """The town's areas, sites and weights, in the current folder."""
    town.write_beats(Path("beats.geojson"), west)
    town.write_streets(Path("streets.geojson"), *street_names)
    town.write_areas(Path("park.geojson"), {"park": PARK})
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.007, 0.007, (12, 2)) + np.array([town.CITY.lon, town.CITY.lat])
    rows = (f"Station {number},{lon:.6f},{lat:.6f}\n" for number, (lon, lat) in enumerate(points))
    Path("sites.csv").write_text("name,lon,lat\n" + "".join(rows))
    Path("weights.csv").write_text("type,weight\nburglary,5\ntheft,1\n")


def targets_of(choices):
    return list(choices.get("weights", ["burglary"]))


def as_flags(choices):
    files = choices | ({"weights": "weights.csv"} if "weights" in choices else {})
    return [word for name, value in files.items() for word in (f"--{name.replace('_', '-')}", str(value))]


def assert_equals_the_library(listing, incidents, choices, areas=AREAS, models=None):
    models = models or list(map(town.model, targets_of(choices)))
    table = nearcast.forecast(
        models, incidents, start=listing["start"], hours=listing["hours"], quiet=True, **areas, **choices
    )
    assert listing["problem"] is None
    assert len(listing["places"]) == len(table) > 0
    for name in table.columns:
        target = name.removeprefix("expected_")
        found = [place[name] if target == name else place["expected_by_target"][target] for place in listing["places"]]
        if table[name].dtype.is_float():
            np.testing.assert_allclose(
                found, table[name], rtol=1e-9, atol=1e-4 * (name == "recent_share"), err_msg=name
            )
        else:
            assert found == table[name].to_list(), name
