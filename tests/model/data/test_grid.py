import numpy as np
import pytest
import shapely
from pyproj import Geod
from scipy.interpolate import make_interp_spline

from nearcast.model import NearcastError
from nearcast.model.data.grid import grid_around, grid_over


@pytest.mark.parametrize(("lon", "lat"), [(-87.6, 41.8), (0.0, 0.0), (151.2, -33.9), (18.9, 69.6)])
def test_cells_are_square_on_the_ground_and_hold_their_own_centres(lon, lat):
    grid = grid_over(shapely.Point(lon, lat).buffer(0.03), 100)
    west, south, east, north = grid.boxes(np.arange(len(grid))).T
    for far_lon, far_lat in ((east, south), (west, north)):
        np.testing.assert_allclose(Geod(ellps="WGS84").inv(west, south, far_lon, far_lat)[2], 100, rtol=0.003)
    assert grid.cell_of(*grid.centres()).tolist() == list(range(len(grid)))


@pytest.mark.parametrize("seed", range(5))
def test_the_grid_is_exactly_the_cells_that_touch_the_boundary(seed):
    rng = np.random.default_rng(seed)
    sliver = shapely.LineString(rng.uniform(0, 0.02, (4, 2))).buffer(2e-5)
    islets = shapely.MultiPoint(rng.uniform(0, 0.02, (6, 2))).buffer(1e-4)
    ring = shapely.Point(0.01, 0.01).buffer(0.006).difference(shapely.Point(0.01, 0.01).buffer(0.003))
    boundary = shapely.union_all([sliver, islets, ring])
    grid = grid_over(boundary, 75)
    lon = grid.lon_edges[None, :]
    lat = grid.lat_edges[:, None]
    boxes = shapely.box(lon[:, :-1], lat[:-1], lon[:, 1:], lat[1:])
    assert (grid.mask == shapely.intersects(boundary, boxes)).all()
    assert (grid.cell_of(*shapely.get_coordinates(boundary).T) >= 0).all()


def test_places_outside_have_no_cell():
    grid = grid_over(shapely.Point(10, 50).buffer(0.01), 75)
    assert grid.cell_of([10.0095, 11, np.nan, np.inf, 10], [50.0095, 50, 50, 50, np.nan]).tolist() == [-1] * 5


def test_a_region_may_span_the_antimeridian():
    halves = shapely.MultiPolygon([shapely.box(179.99, -16.8, 180, -16.79), shapely.box(-180, -16.8, -179.99, -16.79)])
    grid = grid_over(halves, 100)
    assert len(grid) < 400
    assert (grid.cell_of([179.995, -179.995], [-16.795] * 2) >= 0).all()
    assert np.abs(grid.centres()[0]).max() <= 180


def test_the_extent_of_the_data_leaves_out_far_placeholders():
    lon, lat = np.random.default_rng(0).normal([[-87.6], [41.8]], 0.01, (2, 500))
    grid = grid_around(np.append(lon, [0] * 10), np.append(lat, [0] * 10), 100)
    assert (grid.cell_of(lon, lat) >= 0).all()
    assert len(grid) < 10_000


@pytest.mark.parametrize(
    ("boundary", "cell_m", "message"),
    [
        (shapely.box(0, 0, 10, 10), 75, "Use a cell size of"),
        (shapely.box(4e5, 4e6, 5e5, 5e6), 75, "not in degrees"),
        (shapely.box(0, 0, 0.1, 0.1), 0, "from 10 to"),
        (shapely.box(0, 0, 0.1, 0.1), float("nan"), "from 10 to"),
    ],
)
def test_impossible_grids_are_refused(boundary, cell_m, message):
    with pytest.raises(NearcastError, match=message):
        grid_over(boundary, cell_m)


def test_metres_and_degrees_follow_a_linear_spline_beyond_the_raster_too():
    grid = grid_over(shapely.box(-77.1, 38.8, -76.9, 39.0), 75)
    rng = np.random.default_rng(0)
    lon = np.append(rng.uniform(-77.3, -76.7, 500), grid.lon_edges[:9])
    lat = np.append(rng.uniform(38.6, 39.2, 500), grid.lat_edges[-9:])
    north = make_interp_spline(grid.lat_edges, np.arange(len(grid.lat_edges)), k=1)(lat) * 75
    places = grid.metres(lon, lat)
    np.testing.assert_allclose(places[:, 1], north, rtol=1e-13)
    np.testing.assert_allclose(grid.degrees(places), (lon, lat), rtol=1e-12)
