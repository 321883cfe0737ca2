import numpy as np
import pytest
import shapely

from nearcast.model.data.areas import Areas
from nearcast.model.data.places import Places
from nearcast.model.naming.gazetteer import Gazetteer
from tests.support import town

GRID = town.grid()
CENTRE = int(GRID.cell_of(np.array([town.CITY.lon]), np.array([town.CITY.lat]))[0])


def cell(east, north):
    """So many cells from the one at the centre of the town."""
    row, column = GRID.positions[CENTRE]
    return int(GRID.index[row + north, column + east])


def line(*cells):
    return shapely.LineString(np.column_stack(GRID.centres(np.array([cell(*at) for at in cells]))))


STREETS = {
    "State Hwy 7": line((-6, 0), (6, 0)),
    "High St": line((-6, 0), (6, 0)),
    "Oak Ave": line((0, -6), (0, 6)),
    "Mill Lane": line((4, 0), (4, 3)),
}


@pytest.mark.parametrize(
    ("at", "name"),
    [
        ((0, 0), {"High St & Oak Ave", "Oak Ave & High St"}),
        ((4, 0), {"High St & Mill Lane", "Mill Lane & High St"}),
        ((1, 0), {"High St, east of Oak Ave"}),
        ((3, 0), {"High St, west of Mill Lane"}),
        ((0, -3), {"Oak Ave, south of High St"}),
        ((-5, 2), {"Off High St, west of Oak Ave"}),
        ((-8, -8), {None}),
    ],
)
def test_streets_that_are_not_split_name_a_cell(at, name):
    streets = Areas(tuple(STREETS), np.array(list(STREETS.values())))
    assert Gazetteer(GRID, Places(), streets).names(np.array([cell(*at)]))[0] in name


def test_addresses_name_their_cell_and_its_neighbours_where_no_street_does():
    places = Places(np.array([cell(1, 0), cell(-8, -8)]), ["100 block of High St", "Farm Rd"])
    cells = np.array([cell(1, 0), cell(2, 0), cell(5, 0), cell(-8, -8), -1])
    assert Gazetteer(GRID, places).names(cells) == [
        *("100 block of High St", "Near 100 block of High St", None, "Farm Rd", None)
    ]
    streets = Areas(("High St",), np.array([STREETS["High St"]]))
    assert Gazetteer(GRID, places, streets).names(cells) == ["High St"] * 3 + ["Farm Rd", None]
