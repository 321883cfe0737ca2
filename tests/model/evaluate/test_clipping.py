import numpy as np
import shapely

from nearcast.model.evaluate.diagnostics.clipping import shares_of_squares


def test_the_shares_are_those_that_shapely_cuts():
    rng = np.random.default_rng(0)
    # Half of the corners lie on the squares' own lines, where edges run along their sides.
    points = rng.uniform(0, 300, (40, 6, 2))
    points[::2] = points[::2].round(-2) + np.array([[0, 0], [50, 0], [0, 50], [0, 0], [0, 0], [0, 0]])
    polygons = shapely.convex_hull(shapely.multipoints(points))
    polygons = polygons[shapely.area(polygons) > 0]
    which = rng.integers(len(polygons), size=3000)
    corners = 50.0 * rng.integers(-1, 7, (len(which), 2))
    wanted = shapely.area(shapely.intersection(polygons[which], shapely.box(*corners.T, *(corners + 50).T))) / 50**2
    assert {0, 1} < set(wanted)
    np.testing.assert_allclose(shares_of_squares(polygons, which, corners, 50), wanted, atol=1e-12)
