"""Stencils: how one incident is shared among the cells around its own. Each is a square of odd width."""

import numpy as np
from scipy.special import ndtr

from nearcast.model.data.arrays import Floats

_REACH_SIGMAS = 3  # where a Gaussian is cut off
_STREET_REACHES = 2  # where a street stencil is cut off, in multiples of its `reach_m`
_ROUNDING_CELLS = 1e-9  # keeps rounding from widening a radius that is a whole number of cells


def gaussian_stencil(bandwidth_m: float, cell_m: float) -> Floats:
    """A Gaussian integrated over each cell and scaled to sum to one. Zero bandwidth is the cell alone."""
    if bandwidth_m == 0:
        return np.ones((1, 1))
    radius = int(np.ceil(_REACH_SIGMAS * bandwidth_m / cell_m - _ROUNDING_CELLS))
    edges_in_sigmas = (np.arange(-radius, radius + 2) - 0.5) * cell_m / bandwidth_m
    line = np.diff(ndtr(edges_in_sigmas))
    return np.asarray(np.outer(line, line) / line.sum() ** 2)


def street_stencil(reach_m: float, cell_m: float) -> Floats:
    """A stencil over the other cells of the same row and column, which fades with distance and sums to one.

    It helps where streets follow the compass.
    """
    radius = int(np.ceil(_STREET_REACHES * reach_m / cell_m))
    stencil = np.zeros((2 * radius + 1, 2 * radius + 1))
    line = np.exp(-np.abs(np.arange(-radius, radius + 1)) * cell_m / reach_m)
    stencil[radius] = line
    stencil[:, radius] = line
    stencil[radius, radius] = 0
    return np.asarray(stencil / stencil.sum())


def blend(stencils: tuple[Floats, ...], weights: Floats) -> Floats:
    """The weighted sum of some stencils about one centre.

    It is as wide as the widest stencil whose weight is not zero, and empty if there is none.
    """
    used = [(stencil, weight) for stencil, weight in zip(stencils, weights, strict=True) if weight]
    width = max((len(stencil) for stencil, _ in used), default=0)
    total = np.zeros((width, width))
    for stencil, weight in used:
        margin = (width - len(stencil)) // 2
        total[margin : width - margin, margin : width - margin] += weight * stencil
    return total
