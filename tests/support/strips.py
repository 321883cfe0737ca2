"""A grid of one row, on which areas can be given by the cells that they cover."""

import numpy as np
import shapely

from nearcast.model.data.areas import Areas
from nearcast.model.data.grid import Grid


def strip(cells):
    return Grid(100.0, np.arange(cells + 1) / 1000, np.array([0, 0.001]), np.ones((1, cells), bool))


def spans(grid, *ranges):
    """An area for each pair of a first cell and the cell after the last. Each is named by its number."""
    boxes = [shapely.box(grid.lon_edges[first], 0, grid.lon_edges[end], 0.001) for first, end in ranges]
    return Areas(tuple(map(str, range(len(boxes)))), np.array(boxes, object))
