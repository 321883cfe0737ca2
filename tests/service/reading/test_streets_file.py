import geopandas
import numpy as np
import pytest
import shapely

from nearcast.service.reading.shapes.streets_file import read_streets, streets_near
from tests.service.reading.wording import refused
from tests.support import town

STREETS = town.CITY.streets()


def layer(**fields):
    return geopandas.GeoDataFrame(fields, geometry=STREETS.shapes, crs="EPSG:4326")


@pytest.mark.parametrize(("name", "crs"), [("s.geojson", 4326), ("s.shp", 3435), ("s.gpkg", 3857)])
def test_every_format_gives_the_same_named_lines(tmp_path, name, crs):
    layer(SURFACE="asphalt", FULLNAME=STREETS.names).to_crs(crs).to_file(tmp_path / name)
    found = read_streets(tmp_path / name)
    assert found.names == tuple(sorted(STREETS.names))
    assert shapely.hausdorff_distance(found.shapes, STREETS.shapes[np.argsort(STREETS.names)]).max() < 1e-5


def test_it_asks_which_property_is_the_name(tmp_path):
    layer(a="asphalt", b=STREETS.names).to_file(path := tmp_path / "s.geojson")
    with refused("--street-field one of: a, b"):
        read_streets(path)
    assert len(read_streets(path, "b")) == len(STREETS)


def test_polygons_and_another_towns_streets_are_refused(tmp_path):
    with refused("holds no line"):
        read_streets(town.write_beats(tmp_path / "beats.geojson"))
    far = town.write_areas(tmp_path / "far.geojson", {"Far Rd": shapely.LineString([(1, 1), (1.01, 1)])})
    with refused(r"No street of .* lies in the region"):
        streets_near(read_streets(far), town.grid(), far)
