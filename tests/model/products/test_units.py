"""Each kind of unit, against its own published shapes."""

from dataclasses import replace

import h3
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod

from nearcast import NearcastError
from nearcast.model.data.areas import Areas
from nearcast.model.data.grid import grid_over
from nearcast.model.data.incidents import Incidents
from nearcast.model.products.choices import ListChoices, UnitChoice, shortfall
from nearcast.model.products.lists import draw_up
from nearcast.model.products.units.kinds import Unit
from tests.support import town

CITY = town.CITY
PARK = shapely.Point(CITY.lon + 0.001, CITY.lat).buffer(0.0025)
EXCLUSIONS = Areas(("park",), np.array([PARK]))
UNITS = {
    "zones": UnitChoice(Unit.ZONE, 200),
    "blocks": UnitChoice(Unit.STREET),
    "stretches": UnitChoice(Unit.STREET, length_m=320),
    "hexagons": UnitChoice(Unit.H3),
    "beats": UnitChoice(Unit.BEAT),
}


def incidents_at(lon, lat):
    return Incidents.of(np.zeros(len(lon)), lon, lat, ["any"] * len(lon))


def scattered(rng, city, count):
    return city.lon + rng.uniform(-0.008, 0.008, count), city.lat + rng.uniform(-0.006, 0.006, count)


def voronoi_beats(rng, city, count):
    """They tile the town's outline exactly, so the cells on its rim reach beyond them."""
    outline = city.boundary()
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(np.transpose(scattered(rng, city, count)))))
    return Areas(tuple(map(str, range(count))), shapely.intersection(cells, outline))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    unit=st.sampled_from(["blocks", "stretches", "hexagons", "beats"]),
    cell_m=st.sampled_from([60, 75, 110]),
    place=st.sampled_from([(CITY.lon, CITY.lat), (179.999, -17.0), (10.7, 59.9)]),
    past=st.sampled_from([0, 1, 400]),
)
def test_units_that_tile_the_region_sum_to_the_surfaces_total(seed, unit, cell_m, place, past):
    rng = np.random.default_rng(seed)
    city = replace(CITY, lon=place[0], lat=place[1], radius_m=600)
    grid = grid_over(city.boundary(), cell_m)
    beats = voronoi_beats(rng, replace(city, radius_m=600), 7) if unit == "beats" else Areas()
    streets = replace(city, radius_m=1000).streets()
    rules = ListChoices(None, beats=beats, streets=streets, places=UNITS[unit]).on(
        grid, incidents_at(*scattered(rng, city, past))
    )
    surface = rng.gamma(0.3, size=len(grid)) + 1e-9
    places = draw_up(surface, rules)
    assert places.total(surface) == pytest.approx(surface.sum(), rel=1e-12)
    by_cell = np.bincount(places.shares.cells, places.shares.shares, len(grid))
    np.testing.assert_allclose(by_cell, 1, rtol=1e-12)
    assert shapely.is_valid(shapes := rules.units.shapes(places.numbers)).all()
    assert np.ptp(shapely.get_coordinates(shapes)[:, 0] % 360) < 1
    assert (np.diff(shapely.bounds(shapes)[:, ::2]) < 1).all(), "no shape circles the globe"


@pytest.mark.parametrize("per_beat", [None, 2])
@pytest.mark.parametrize("unit", UNITS)
def test_a_place_holds_and_expects_what_lies_in_its_shape(unit, per_beat):
    """The surface is that of the past incidents, each repeated so often that the share by area hardly counts."""
    rng = np.random.default_rng(1)
    grid = town.grid()
    lon, lat = scattered(rng, CITY, 900)
    repeats = 300 * rng.integers(1, 9, len(lon))
    surface = np.bincount(grid.cell_of(lon, lat), repeats, len(grid)) + 1e-9
    beats = voronoi_beats(rng, CITY, 4)
    streets = CITY.streets()
    choices = ListChoices(6, per_beat, beats, EXCLUSIONS, streets, UNITS[unit])
    rules = choices.on(grid, incidents_at(np.repeat(lon, repeats), np.repeat(lat, repeats)))
    places = draw_up(surface, rules)
    shapes = rules.units.shapes(places.numbers)
    assert not shapely.intersects(PARK, shapes).any()
    points = shapely.points(*rules.units.points(places.numbers))
    assert shapely.dwithin(shapes, points, 1e-6).all()
    if per_beat:
        assert places.section_counts.tolist() == [1 if unit == "beats" else 2] * 4
        assert shapely.intersects(beats.shapes[places.section_of], points).all()

    points_m = shapely.points(grid.metres(lon, lat))
    apart_m = shapely.distance(grid.all_in_metres(shapes)[:, None], points_m)
    if rules.units.kind is Unit.STREET:
        apart_m -= shapely.distance(shapely.union_all(grid.all_in_metres(streets.shapes)), points_m)
    is_inside = (apart_m < 0.02) & ~shapely.intersects_xy(PARK, lon, lat)
    holders = np.where(is_inside.any(0), is_inside.argmax(0), -1)
    found = rules.units.holders(places.numbers, rules.units.locate(lon, lat))
    assert (holders >= 0).sum() > 15
    assert (found != holders).sum() <= 2, "but for a point on an edge"
    in_each = np.bincount(found[found >= 0], repeats[found >= 0], len(places))
    np.testing.assert_allclose(places.shares.of(surface), in_each, rtol=0.01)


def test_without_past_incidents_a_zone_gets_its_area_and_is_a_disc_on_the_ground():
    grid = town.grid()
    for radius_m in (75, 160, 400):
        rules = ListChoices(1, places=UnitChoice(Unit.ZONE, radius_m)).on(grid)
        places = draw_up(np.ones(len(grid)), rules)
        assert places.total(np.ones(len(grid))) == pytest.approx(np.pi * (radius_m / 75) ** 2, rel=0.05)
        assert places.size == pytest.approx(np.pi * (radius_m / 1000) ** 2, rel=0.05)
        edge_lon, edge_lat = shapely.get_coordinates(rules.units.shapes(places.numbers)).T
        lon, lat = (np.full(len(edge_lon), own[0]) for own in rules.units.points(places.numbers))
        np.testing.assert_allclose(Geod(ellps="WGS84").inv(lon, lat, edge_lon, edge_lat)[2], radius_m, rtol=1e-3)


def test_hexagons_are_those_of_the_h3_library():
    grid = town.grid()
    rules = ListChoices(3, places=UnitChoice(Unit.H3, resolution=8)).on(grid)
    numbers = draw_up(np.ones(len(grid)), rules).numbers
    lon, lat = rules.units.points(numbers)
    assert rules.units.columns(numbers)["h3"].tolist() == [
        h3.latlng_to_cell(y, x, 8) for x, y in zip(lon, lat, strict=True)
    ]


def sites(**points):
    return Areas(
        tuple(points), shapely.points([(CITY.lon + east, CITY.lat + north) for east, north in points.values()])
    )


def test_posts_are_sites_and_those_that_cannot_serve_are_named():
    grid = town.grid()
    given = sites(west=(-0.006, 0), twin=(-0.006, 0), edge=(0.0135, 0), park=(0.001, 0), far=(1, 1))
    rules = ListChoices(20, exclusions=EXCLUSIONS, places=UnitChoice(Unit.ZONE, 500, given)).on(grid)
    places = draw_up(np.ones(len(grid)), rules)
    assert [rules.units.sites.names[number] for number in places.numbers] == ["west", "edge"]
    assert rules.units.warnings == [
        "These sites are out of reach of the region, and are left out: far.",
        "These sites lie in an exclusion area, and are left out: park.",
    ]
    assert "2 posts with a reach of 500 m, and not 3, because no other would cover any more" in shortfall(places)[0]


FAR_STREETS = replace(CITY, radius_m=200, lon=CITY.lon - 0.009).streets()
PARALLEL = Areas(CITY.streets().names[:19], CITY.streets().shapes[:19])
NESTED = Areas(("all", "park"), np.array([CITY.boundary(), PARK]))


@pytest.mark.parametrize(
    ("places", "choices", "words"),
    [
        ({"unit": Unit.ZONE, "radius_m": 50}, {}, "under the 75 m of a cell.*radius= 75 metres or more"),
        ({"unit": Unit.ZONE, "radius_m": 15_000}, {}, "over 150 cells.*cell_size= of 100 or more"),
        ({"unit": Unit.ZONE, "radius_m": 1e9}, {}, "from 10 to 20,000"),
        ({"unit": Unit.ZONE, "radius_m": float("nan")}, {}, "and not nan"),
        ({"unit": Unit.ZONE, "radius_m": "160"}, {}, "a distance in metres, and not '160'"),
        ({"unit": Unit.ZONE}, {"top": 1001}, "limit for the unit zone is 1,000"),
        ({"unit": Unit.ZONE}, {"per_beat": 501, "beats": NESTED}, "1,002 places.*lower per_beat="),
        ({"unit": Unit.ZONE}, {"top": None}, "no list of them all"),
        ({"unit": Unit.ZONE, "sites": sites(a=(0, 0))}, {}, "How far does each"),
        ({"unit": Unit.ZONE, "radius_m": 99, "sites": sites(a=(1, 1))}, {}, "within reach.*longitude comes before"),
        ({"radius_m": 160}, {}, 'radius= goes with unit="zone"'),
        ({"unit": Unit.ZONE, "length_m": 400}, {}, 'length= goes with unit="street"'),
        ({"unit": Unit.STREET}, {}, "named centre lines with streets="),
        ({"unit": Unit.STREET, "length_m": 5001}, {}, "from 50 to 5,000"),
        ({"unit": Unit.STREET}, {"streets": PARALLEL}, "mostly unconnected: 100%.*centre lines that touch"),
        ({"unit": Unit.STREET}, {"streets": FAR_STREETS}, "over 200 m from every street. Give streets="),
        ({"unit": Unit.H3, "resolution": 11}, {}, "smaller than a cell.*resolution=10 or lower"),
        ({"unit": Unit.H3, "resolution": 9.5}, {}, "a whole number"),
        ({"unit": Unit.H3, "resolution": 3}, {"exclusions": EXCLUSIONS}, "reach into all the hexagons"),
        ({"unit": Unit.BEAT}, {}, "Give the beats' polygons"),
        ({"unit": Unit.BEAT}, {"beats": NESTED}, "The beats overlap"),
    ],
)
def test_what_cannot_be_listed_is_refused_with_its_remedy(places, choices, words):
    with pytest.raises(NearcastError, match=words):
        ListChoices(**{"top": 5} | choices, places=UnitChoice(**places)).on(town.grid(), town.model().history)


@pytest.mark.parametrize("unit", UNITS)
def test_a_period_without_incidents_is_scored(unit):
    beats = voronoi_beats(np.random.default_rng(0), CITY, 4)
    rules = ListChoices(2, None, beats, EXCLUSIONS, CITY.streets(), UNITS[unit]).on(town.grid())
    nowhere = rules.units.locate(np.zeros(0), np.zeros(0))
    assert draw_up(np.ones(len(town.grid())), rules).catches(nowhere).tolist() == []
