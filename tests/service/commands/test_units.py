"""Lists of every unit and of several targets, as the commands write and score them."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pyogrio
import pytest
import rasterio
import shapely
import typer.main
from polars.testing import assert_frame_equal
from pyproj import Transformer

import nearcast as library
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.service.cli import app_with
from tests.support import town, units
from tests.support.browser import HOSTILE, PHONE, assert_unharmed, overflows

START = rfc3339(town.SPLIT + 2 * DAY)
END = town.SPLIT + 6 * DAY
SHIFT = f"--start {START} --hours 8"
AREAS = shlex.join(units.as_flags(units.AREAS))
WEIGHTS = {"burglary": 5, "theft": 1}


@pytest.fixture(autouse=True)
def files(nearcast):
    units.write_files(HOSTILE, "=1+1 St")
    for target in WEIGHTS:
        town.model(target).save(target)


def forecast(choices, start=START, hours=8, **more):
    models = list(map(town.model, units.targets_of(choices)))
    return library.forecast(models, "events.csv", start=start, hours=hours, quiet=True, **choices, **more)


@pytest.mark.parametrize("name", units.CHOICES)
def test_every_file_holds_the_librarys_places_with_their_shapes(nearcast, tabs, monkeypatch, name):
    monkeypatch.setattr("nearcast.service.briefing.trial.trial_of", lambda *_: None)
    choices = units.CHOICES[name]
    table = forecast(choices, **units.AREAS)
    assert table.columns[8:10] == ["beat", "usual"]
    assert table["place"].null_count() == 0
    assert table["cell"].to_list() == town.grid().cell_of(table["lon"], table["lat"]).tolist()
    using = " ".join(f"--using {target}" for target in units.targets_of(choices))
    command = f"forecast events.csv {using} {SHIFT} {AREAS} {shlex.join(units.as_flags(choices))}"
    for out in ("list.geojson", "list.gpkg"):
        nearcast(f"{command} --out {out}")
        about, _, shapes, columns = pyogrio.raw.read(out)
        shapes = shapely.from_wkb(shapes)
        found = dict(zip(about["fields"], columns, strict=True))
        assert about["crs"] == "EPSG:4326"
        for column in table.drop("geometry", strict=False):
            assert found[column.name].tolist() == (
                pytest.approx(column.to_list()) if column.dtype.is_float() else column.to_list()
            )
        assert shapely.is_valid(shapes).all()
        assert not shapely.intersects(units.PARK, shapes).any()
        assert shapely.dwithin(shapes, shapely.points(table["lon", "lat"].to_numpy()), 1e-6).all()
        if name != "cells":
            assert (shapely.hausdorff_distance(shapes, shapely.from_wkt(table["geometry"].to_list())) < 1e-7).all()
    nearcast(f"{command} --out briefing.html")
    page = tabs.open(Path("briefing.html").resolve().as_uri(), viewport=PHONE)
    assert sorted(page.locator("td.place").all_text_contents()) == sorted(table["place"])
    assert page.locator("svg .ground, svg .stretch").count() == (0 if name == "cells" else len(table))
    assert "× usual" in page.content()
    assert "will fade" not in page.content()
    assert_unharmed(page)
    assert not overflows(page)


def test_the_geotiff_holds_each_cells_forecast_at_its_own_place(nearcast):
    nearcast(f"forecast events.csv --using burglary --using theft --weights weights.csv {SHIFT} --out surface.tif")
    table = forecast({"top": None, "weights": WEIGHTS})
    with rasterio.open("surface.tif") as raster:
        assert raster.descriptions == ("expected", "usual", "score", "expected_burglary", "expected_theft")
        assert raster.tags()["start"] == START
        bands = raster.read(masked=True)
        assert bands[0].count() == len(table)
        west, south, east, north = town.grid().boxes(table["cell"].to_numpy()).T
        for lon, lat in ((west + 1e-6, south + 1e-6), (east - 1e-6, north - 1e-6)):
            x, y = Transformer.from_crs(4326, raster.crs, always_xy=True).transform(lon, lat)
            rows, columns = rasterio.transform.rowcol(raster.transform, x, y)
            np.testing.assert_allclose(bands[:, rows, columns].T, table[raster.descriptions].to_numpy(), rtol=1e-6)


def test_several_targets_are_added_cell_by_cell_and_ranked_by_weight(nearcast):
    both = forecast({"top": None, "weights": WEIGHTS})
    assert both["score"].is_sorted(descending=True)
    assert not both["expected"].is_sorted(descending=True)
    alone = [
        library.forecast(target, "events.csv", start=START, hours=8, top=None, quiet=True).sort("cell")
        for target in WEIGHTS
    ]
    both = both.sort("cell")
    np.testing.assert_allclose(both["expected_theft"], alone[1]["expected"])
    np.testing.assert_allclose(both["score"], 5 * alone[0]["expected"] + alone[1]["expected"])
    for name in ("expected", "usual"):
        np.testing.assert_allclose(both[name], alone[0][name] + alone[1][name])

    fit = f"forecast events.csv --timezone {town.CITY.timezone} --cell-size 300 --fit-start 2016-02-01 {SHIFT} --top 3"
    said = nearcast(f"{fit} --target Theft --target burglary --weights weights.csv")
    assert "Burglary and theft: the top 3 cells, by weight" in said
    nearcast(f"{fit} --target theft --target burglary --weights weights.csv --out one.csv")
    nearcast(f"{fit} --weights weights.csv --out other.csv")
    assert_frame_equal(pl.read_csv("one.csv"), pl.read_csv("other.csv"))


def test_posts_say_how_the_share_in_reach_grows_and_that_reach_is_a_straight_line(nearcast):
    table = forecast(units.CHOICES["posts"])
    total = forecast({"top": None})["expected"].sum()
    np.testing.assert_allclose(table["covered_share"], table["expected"].cum_sum() / total)
    said = nearcast(
        f"forecast events.csv --using burglary {SHIFT} {shlex.join(units.as_flags(units.CHOICES['posts']))}"
    )
    assert all(f"{share:.1%}" in said for share in table["covered_share"])
    assert "500 m from its centre in a straight line" in said


@pytest.mark.parametrize("name", ["zones", "stretches", "hexagons"])
def test_a_backtest_gives_the_share_of_incidents_in_the_shapes_that_forecast_gives(nearcast, name):
    choices = units.CHOICES[name]
    weight_of = choices.get("weights", {"burglary": 1})
    grid = town.grid()
    streets_m = shapely.union_all(grid.all_in_metres(town.CITY.streets().shapes))
    caught = everything = expected = 0
    for start in range(town.SPLIT, END, DAY):
        table = forecast(choices, rfc3339(start), 24, **units.AREAS)
        happened = town.incidents().between(start, start + DAY).with_types(list(weight_of))
        points_m = shapely.points(grid.metres(happened.lon, happened.lat))
        apart_m = shapely.distance(
            shapely.union_all(grid.all_in_metres(shapely.from_wkt(table["geometry"].to_list()))), points_m
        )
        is_caught = apart_m <= (shapely.distance(streets_m, points_m) + 0.5 if name == "stretches" else 0.1)
        weights = np.array(list(weight_of.values()))[happened.rows["type_index"]]
        caught += weights @ (is_caught & ~shapely.intersects_xy(units.PARK, happened.lon, happened.lat))
        everything += weights.sum()
        expected += table["expected"].sum()

    flags = (
        f"burglary events.csv --end {rfc3339(END + HOUR)} --horizon 24h {AREAS} {shlex.join(units.as_flags(choices))}"
    )
    scores = json.loads(nearcast(f"backtest {flags} --json" + " --also theft" * ("weights" in choices)))
    assert scores["scores"][0]["in_the_list"]["hit_rate"]["estimate"] == pytest.approx(caught / everything, abs=0.01)
    assert scores["the_list"]["expected"] == pytest.approx(expected, rel=1e-9)
    assert "by the same method" in scores["verdict"][1]
    if name == "zones":
        nearcast(f"report {flags} --out report")
        report = json.loads(Path("report/report.json").read_text())
        assert report["comparison"]["verdict"] == scores["verdict"]
        assert report["comparison"]["the_list"] == scores["the_list"]
        assert "zones of 160 m radius" in Path("report/index.html").read_text()


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        ("", "--unit zone --radius 500 --sites bad", "name,lon,lat"),
        ("name,lon,lat\n", "--unit zone --radius 500 --sites bad", "no rows below its header"),
        ('{"type": "FeatureCollection", "features": []}', "--unit zone --radius 500 --sites bad", "name,lon,lat"),
        ("name,lon,lat\nA,-87.2,42.6\nB,,42.6\n", "--unit zone --radius 500 --sites bad", "line 3 has no single point"),
        ("name,lon,lat\nA,42.6,-87.2\n", "--unit zone --radius 500 --sites bad", "longitude comes before latitude"),
        ("name,x,y\nA,480000,4716000\n", "--unit zone --radius 500 --sites bad", "is not in degrees"),
        ("type,weight\nburglary,1\nthefts,2\n", "--weights bad", "weight for 'thefts'.*Did you mean 'theft'"),
        ("type,weight\ntheft,2\n", "--weights bad", "'burglary' has no weight"),
        ("type,weight\nburglary,-1\n", "--weights bad", "Line 2 .* a number from 0 up"),
        ("type,weight\nburglary,1\nBurglary,2\n", "--weights bad", "a second weight"),
        ("type,weight\nburglary,0\n", "--weights bad", "weight of zero"),
        ("", "--using burglary", "given twice"),
        ("", "--radius 300", "--radius goes with --unit zone"),
    ],
)
def test_bad_input_is_refused_with_its_cause(nearcast, content, flags, words):
    Path("bad").write_text(content)
    assert re.search(words, nearcast(f"forecast events.csv --using burglary {SHIFT} {flags}", status=1))


def test_sites_are_read_from_a_layer_or_a_frame_too():
    choices = units.CHOICES["posts"]
    sites = pl.read_csv("sites.csv")
    points = shapely.points(sites["lon", "lat"].to_numpy())
    town.write_areas(Path("sites.geojson"), dict(zip(sites["name"], points, strict=True)))
    x, y = Transformer.from_crs(4326, 32616, always_xy=True).transform(sites["lon"], sites["lat"])
    layer = {"geometry_type": "Point", "crs": "EPSG:32616"}
    pyogrio.raw.write(
        "sites.gpkg", shapely.to_wkb(shapely.points(x, y)), [sites["name"].to_numpy()], ["STATION"], **layer
    )
    for given in ("sites.geojson", "sites.gpkg", sites.rename({"lon": "Longitude", "lat": "Latitude"})):
        assert_frame_equal(
            forecast(choices | {"sites": given}).drop("geometry"), forecast(choices).drop("geometry"), rel_tol=1e-3
        )


def test_models_on_different_grids_are_refused_and_spare_weights_are_told_of(nearcast):
    town.model("theft", cell_m=300).save("coarse")
    assert "same --boundary, --cell-size" in nearcast("forecast events.csv --using burglary --using coarse", status=1)
    nearcast(f"forecast events.csv --using burglary --weights weights.csv {SHIFT}")
    assert "play no part: theft" in nearcast.said


def test_every_flag_that_takes_one_value_refuses_a_second(nearcast):
    def commands_of(words, command):
        yield words, command
        for name, inner in getattr(command, "commands", {}).items():
            yield from commands_of(f"{words} {name}", inner)

    tried = 0
    for words, command in commands_of("", typer.main.get_command(app_with())):
        single = [p for p in command.params if p.param_type_name == "option" and not (p.is_flag or p.multiple)]
        for flag in (parameter.opts for parameter in single[:1] + single[-1:]):
            assert "takes one value" in nearcast(f"{words} {flag[0]} 1 {flag[-1]}=2", status=2), words
            tried += 1
    assert tried > 40
    assert "once for each target" in nearcast("fit events.csv --target a --target b", status=2)
    assert "takes one value" in nearcast("report burglary events.csv --top 1 --top-n 2", status=2)
