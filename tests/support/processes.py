"""Simulated catalogues whose true parameters are known."""

import numpy as np
import shapely
from scipy.ndimage import gaussian_filter

from nearcast.model.fit.papers.catalogue import Catalogue
from nearcast.model.fit.zones import Zones
from nearcast.model.simulate.cluster_process import descend, uniform_in


def catalogue(days, places, region, span, type_indices=None):
    type_indices = np.zeros(len(days), np.int64) if type_indices is None else type_indices
    return Catalogue(days, places, type_indices, region, span, np.arange(len(days), dtype=np.uint64))


def smooth_zones(rng, columns=22, rows=20, side=3.0, smoothness=2.0):
    """Square polygons with two independent Gaussian-process covariates of variance one."""
    x, y = (side * axis.ravel() for axis in np.meshgrid(np.arange(columns), np.arange(rows)))
    fields = np.column_stack([gaussian_filter(rng.standard_normal((rows, columns)), smoothness).ravel() for _ in "ab"])
    return Zones(shapely.box(x, y, x + side, y + side), ("a", "b"), (fields - fields.mean(0)) / fields.std(0))


def loglinear(rng, zones, beta, founders, offspring, span=730.0):
    """A catalogue with about this many founders, and the true intercept."""
    relative = np.exp(zones.values @ beta)
    bounds = shapely.bounds(zones.polygons)
    intercept = np.log(founders / (relative @ shapely.area(zones.polygons) * span))
    zone = np.repeat(np.arange(len(relative)), rng.poisson(founders * relative / relative.sum()))
    region = shapely.box(*shapely.total_bounds(zones.polygons))
    first = rng.uniform(0, span, len(zone)), rng.uniform(bounds[zone, :2], bounds[zone, 2:])
    return catalogue(*descend(rng, *first, offspring, region, span)[:2], region, span), intercept


def uniform(rng, region, founders, offspring, span=365.0):
    """A catalogue, and each incident's true parent."""
    first = rng.uniform(0, span, founders), uniform_in(rng, region, founders)
    days, places, parents = descend(rng, *first, offspring, region, span)
    return catalogue(days, places, region, span), parents
