"""Counts and neighbours from incidents and polygons."""

import numpy as np
import shapely

from nearcast.model.data.arrays import Floats, Ints, Rows

# Borders that were drawn separately seldom coincide, so a gap of about two metres is bridged. Neighbours must then
# share about ten metres of border.
_GAP_DEGREES = 2e-5
_LEAST_BORDER_DEGREES = 1e-4


def area_of(polygons: Rows, lon: Floats, lat: Floats) -> Ints:
    """The index of the first polygon that holds each place, or -1 where none does."""
    found = np.full(len(lon), len(polygons))
    polygon, place = shapely.STRtree(np.asarray(shapely.points(lon, lat))).query(polygons, "intersects")
    np.minimum.at(found, place, polygon)
    return np.where(found < len(polygons), found, -1)


def neighbours_of(polygons: Rows) -> Ints:
    """The pairs of polygons that share a stretch of border, the lower index first. A corner alone is not enough."""
    grown = shapely.buffer(polygons, _GAP_DEGREES, quad_segs=2)
    one, other = shapely.STRtree(polygons).query(grown, "intersects")
    in_order = one < other
    one = one[in_order]
    other = other[in_order]
    shared_degrees = shapely.length(shapely.intersection(grown[one], shapely.boundary(polygons[other])))
    return np.unique(np.column_stack([one, other])[shared_degrees > _LEAST_BORDER_DEGREES], axis=0).astype(np.int64)
