"""Stencils: how one incident is shared among the cells around its own. Each is an odd square."""

import numpy as np
from scipy.special import ndtr

from nearcast.model.data.arrays import Floats

_REACH_SIGMAS = 3


def gaussian_stencil(bandwidth_m: float, cell_m: float) -> Floats:
    """A Gaussian integrated over each cell and scaled to sum to one. Zero bandwidth is the cell alone."""
    if bandwidth_m == 0:
        return np.ones((1, 1))
    radius = int(np.ceil(_REACH_SIGMAS * bandwidth_m / cell_m - 1e-9))
    line = np.diff(ndtr((np.arange(-radius, radius + 2) - 0.5) * cell_m / bandwidth_m))
    return np.asarray(np.outer(line, line) / line.sum() ** 2)


def street_stencil(reach_m: float, cell_m: float) -> Floats:
    """The other cells of the same row and column, fading with distance. It helps where streets follow the compass."""
    radius = int(np.ceil(2 * reach_m / cell_m))
    stencil = np.zeros((2 * radius + 1, 2 * radius + 1))
    stencil[radius] = stencil[:, radius] = np.exp(-np.abs(np.arange(-radius, radius + 1)) * cell_m / reach_m)
    stencil[radius, radius] = 0
    return np.asarray(stencil / stencil.sum())


def blend(stencils: tuple[Floats, ...], weights: Floats) -> Floats:
    """The weighted sum, no wider than the widest stencil in use. It is empty if none is."""
    used = [(stencil, weight) for stencil, weight in zip(stencils, weights, strict=True) if weight]
    width = max((len(stencil) for stencil, _ in used), default=0)
    total = np.zeros((width, width))
    for stencil, weight in used:
        margin = (width - len(stencil)) // 2
        total[margin : width - margin, margin : width - margin] += weight * stencil
    return total
