"""How much of each square cell lies in each of some convex polygons."""

import numpy as np
import shapely

from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.jit import kernel


def shares_of_squares(polygons: Rows, which: Ints, corners: Floats, side: float) -> Floats:
    """For each square, given by its south-west corner, the share of it in the polygon with its number in `which`."""
    points, owners = shapely.get_coordinates(shapely.orient_polygons(polygons), return_index=True)
    starts = np.searchsorted(owners, np.arange(len(polygons) + 1))
    shares = np.empty(len(which))
    _integrate(points / side, starts, which, corners / side, shares)
    return shares


@kernel
def _integrate(points: Floats, starts: Ints, which: Ints, corners: Floats, shares: Floats) -> None:
    """By Green's theorem, the area in a unit square is a sum over the polygon's edges, which run anticlockwise.

    Each edge gives the area under it, with its height held between the square's bottom and top.
    """
    for square in range(len(which)):
        area = 0.0
        for point in range(starts[which[square]], starts[which[square] + 1] - 1):
            x_from = points[point, 0] - corners[square, 0]
            x_to = points[point + 1, 0] - corners[square, 0]
            left = min(max(x_from, 0.0), 1.0)
            right = min(max(x_to, 0.0), 1.0)
            if left != right:
                slope = (points[point + 1, 1] - points[point, 1]) / (x_to - x_from)
                y_from = points[point, 1] - corners[square, 1]
                area -= (right - left) * _mean_height(
                    y_from + slope * (left - x_from), y_from + slope * (right - x_from)
                )
        shares[square] = min(max(area, 0.0), 1.0)


@kernel
def _mean_height(first: float, last: float) -> float:
    """The mean along a straight line from one height to another, of the height held between 0 and 1."""
    low = min(first, last)
    high = max(first, last)
    held_low = min(max(low, 0.0), 1.0)
    held_high = min(max(high, 0.0), 1.0)
    if held_low == held_high:
        return held_low
    return ((held_high - held_low) * (held_high + held_low) / 2 + max(high - 1, 0.0)) / (high - low)
