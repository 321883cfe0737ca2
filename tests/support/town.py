"""A small made-up town that most tests share, and the library's forecasts as the reference for the stream."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import shapely
from shapely.geometry import mapping

from nearcast.model import Forecaster
from nearcast.model.data.arrays import top_cells
from nearcast.model.data.grid import grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import rfc3339
from nearcast.model.fit.default.method import fit_default
from nearcast.model.fit.training import prepare
from nearcast.model.simulate.synthetic import City
from tests.support.direct import direct_sum
from tests.support.sharing import built_once

CITY = City(radius_m=1000, addresses=120)


def local(text, timezone=CITY.timezone):
    return int(datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(timezone)).timestamp())


# The clocks go forward on 13 March and back on 6 November.
START = local("2015-10-01")
SPLIT = local("2016-03-10")
END = local("2016-11-20")


@built_once
def incidents():
    return CITY.simulate(START, END, seed=7)


@built_once
def grid(cell_m=75):
    return grid_over(CITY.boundary(), cell_m)


def fit(history, target="burglary", start=START, end=SPLIT, cell_m=75, using=fit_default, **options):
    return using(prepare(history, grid(cell_m), CITY.timezone, target, start, end), **options)


@built_once
def model(target="burglary", start=START, end=SPLIT, cell_m=75):
    return fit(incidents(), target, start, end, cell_m)


def feed(hours, start=SPLIT):
    """Just the incidents that make the event clock publish `hours` forecasts, or a few more."""
    later = incidents()[incidents().time >= start]
    return later[: np.searchsorted(later.time, start + (hours - 1) * 3600) + 1]


def hours_in(incidents, start=SPLIT):
    return (int(incidents.time.max()) - start) // 3600 + 1


def hotspots(engine, start, count):
    surface = engine.surface(start)
    return surface.at(top_cells(surface.expected, count))


def changed(incidents, **columns):
    rows = incidents.rows.copy()
    for name, values in columns.items():
        rows[name] = values
    return Incidents(rows, incidents.types)


def type_names(incidents):
    return np.array(incidents.types)[incidents.rows["type_index"]]


def observe(forecaster, incidents):
    times, reported = (seconds.astype("datetime64[s]") for seconds in (incidents.time, incidents.reported))
    forecaster.observe(times, incidents.lon, incidents.lat, type_names(incidents), reported)


def messages(incidents, region="town"):
    """In nearcast's own form, as dicts."""
    columns = incidents.rows["key"], incidents.time, incidents.lon, incidents.lat, type_names(incidents)
    return [
        {"id": str(key), "region": region, "time": rfc3339(time), "lon": lon, "lat": lat, "type": type_name}
        for key, time, lon, lat, type_name in zip(*columns, strict=True)
    ]


def model_due_at(top, **options):
    """Hours count from the end of the fit, so one of this model's hours begins at that second."""
    return replace(model(**options), end=SPLIT + (top - SPLIT) % 3600)


def burglaries_just_now(*keys):
    """They happened a minute ago by the wall clock, in the centre of the town."""
    count = len(keys)
    times = [int(datetime.now(UTC).timestamp()) - 60] * count
    return Incidents.of(times, [CITY.lon] * count, [CITY.lat] * count, ["burglary"] * count, key=keys)


def csv_of(incidents):
    columns = incidents.rows["key"], incidents.time, incidents.lon, incidents.lat, type_names(incidents)
    rows = [
        f"{key},{rfc3339(time)},{lon},{lat},{type_name}\n"
        for key, time, lon, lat, type_name in zip(*columns, strict=True)
    ]
    return "id,time,lon,lat,type\n" + "".join(rows)


def write_csv(path, incidents):
    path.write_text(csv_of(incidents))
    return path


@built_once
def csv_until(end):
    return csv_of(incidents().between(START, end))


def write_areas(path, polygons, **columns):
    features = [
        {
            "type": "Feature",
            "geometry": mapping(polygon),
            "properties": {"name": name, **dict(zip(columns, row, strict=True))},
        }
        for (name, polygon), *row in zip(polygons.items(), *columns.values(), strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def assert_match_library(forecasts, model, facts):
    """Each forecast is what a `Forecaster` gives once it has the facts that its model lacks."""
    assert forecasts
    forecaster = Forecaster(model)
    observe(forecaster, facts[~np.isin(facts.time + 1j * facts.lon, model.history.time + 1j * model.history.lon)])
    for forecast in forecasts:
        surface = forecaster.expected(np.datetime64(forecast["start"].removesuffix("Z")))
        cells, expected = (np.array([cell[name] for cell in forecast["cells"]]) for name in ("cell", "expected"))
        assert forecast["model"] == model.id
        assert forecast["expected_total"] == pytest.approx(surface.sum(), rel=1e-9)
        np.testing.assert_allclose(expected, surface[cells], rtol=1e-9)
        np.testing.assert_allclose(expected, -np.sort(-surface)[: len(cells)], rtol=1e-9)


def assert_every_hour(records, count, start=SPLIT):
    assert [record["start"] for record in records] == [rfc3339(start + 3600 * hour) for hour in range(count)]


def assert_match_facts(forecasts, model, facts):
    """Each forecast is the direct sum over exactly these facts."""
    assert forecasts
    for forecast in forecasts:
        surface = direct_sum(model, facts, local(forecast["start"].removesuffix("Z"), "UTC"))
        assert forecast["expected_total"] == pytest.approx(surface.sum(), rel=1e-9)
        for cell in forecast["cells"]:
            assert cell["expected"] == pytest.approx(surface[cell["cell"]], rel=1e-9)


def write_streets(path, *first_names):
    """The town's streets. Those nearest its centre take the given names."""
    streets = CITY.streets()
    order = np.argsort(shapely.distance(streets.shapes, shapely.Point(CITY.lon, CITY.lat)), kind="stable")
    names = [*first_names, *(streets.names[number] for number in order[len(first_names) :])]
    return write_areas(path, dict(zip(names, streets.shapes[order], strict=True)))


def write_beats(path, west="West"):
    lon = CITY.lon
    lat = CITY.lat
    halves = {
        west: shapely.box(lon - 0.02, lat - 0.02, lon, lat + 0.02),
        "East": shapely.box(lon, lat - 0.02, lon + 0.02, lat + 0.02),
    }
    return write_areas(path, halves)
