"""Compiles a published model to the engine: a background by cell, and a trigger as decaying layers."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls
from scipy.sparse import coo_array
from scipy.special import ndtr

from nearcast.model.compiled.definition import FitSummary, Layer, Model
from nearcast.model.compiled.soundness import MAX_STENCIL
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.grid import Grid
from nearcast.model.fit.compiling import compile_model
from nearcast.model.fit.papers.catalogue import Catalogue
from nearcast.model.fit.training import Training

_DECAYS = 8
_LEAST_SHARE = 1e-3  # of the mean background, which even the emptiest cell gets


def compiled(
    name: str,
    training: Training,
    catalogue: Catalogue,
    daily: Floats,
    stencils: tuple[Floats, ...],
    layers: tuple[Layer, ...],
    summary: FitSummary,
) -> Model:
    """`daily` is the background of each whole cell. A cell on the outline gets the part that lies inside."""
    grid = training.grid
    centres = grid.metres(*grid.centres())
    steps = (np.arange(4) - 1.5) / 4 * grid.cell_m
    covered = np.mean(
        [shapely.contains_xy(catalogue.region, *(centres + np.array([x, y])).T) for x in steps for y in steps], 0
    )
    background = np.maximum(daily * covered, _LEAST_SHARE * daily.mean()) / 24
    return compile_model(
        name, training, summary, background, stencils=stencils, layers=layers, calendar_on_layers=False
    )


def gaussian_offspring(bandwidth_m: float, cell_m: float, delta_m: float = 0.0) -> Floats:
    """The share of a source's offspring in each cell around it, averaged over its place in its own cell."""
    radius = min(int(np.ceil(4 * bandwidth_m / cell_m + 0.5)), MAX_STENCIL // 2)
    sigma = bandwidth_m / cell_m
    z = np.arange(-radius - 1, radius + 2) / sigma
    line = np.maximum(np.diff(sigma * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)), 2), 0)
    stencil = np.outer(line, line)
    # The disc that is left out takes its mass from the cells that it can reach.
    near = np.abs(np.arange(-radius, radius + 1)) <= delta_m / cell_m + 0.5
    within = np.ix_(near, near)
    stencil[within] *= max(1 + np.expm1(-(delta_m**2) / (2 * bandwidth_m**2)) / stencil[within].sum(), 0)
    return np.asarray(stencil)


def kernel_map(grid: Grid, places: Floats, weights: Floats, bandwidth_m: float) -> Floats:
    """The mass of weighted Gaussians in each cell."""
    fine = int(np.clip(np.ceil(2 * grid.cell_m / bandwidth_m), 1, max(1, (2e7 / grid.mask.size) ** 0.5)))
    rows, columns = grid.mask.shape
    bounds = [(0, rows * grid.cell_m), (0, columns * grid.cell_m)]
    raster = np.histogram2d(places[:, 1], places[:, 0], (rows * fine, columns * fine), bounds, weights=weights)[0]
    smooth = gaussian_filter(raster, bandwidth_m * fine / grid.cell_m, mode="constant")
    return np.asarray(smooth.reshape(rows, fine, columns, fine).sum((1, 3))[grid.mask])


@dataclass(frozen=True, eq=False)
class Trigger:
    """A nonparametric trigger: the expected offspring in each bin of space (rows) and of lag (columns).

    Each bin of space is stood for by equally weighted `points`, in metres from the parent.
    """

    masses: Floats
    edges_days: Floats
    points: Floats
    bin_of_point: Ints

    def by_cell(self, cell_m: float) -> Floats:
        """A stencil for each bin of lag. Sharing a point among four cells averages over the parent's place."""
        radius = int(np.abs(self.points).max() // cell_m) + 1
        whole, part = np.divmod(self.points / cell_m + radius, 1)
        width = 2 * radius + 1
        each = 1 / np.bincount(self.bin_of_point)[self.bin_of_point]
        stencils = np.zeros((width * width, self.masses.shape[1]))
        for corner in np.ndindex(2, 2):
            column, row = (whole + corner).astype(np.int64).T
            shares = each * np.where(corner, part, 1 - part).prod(1)
            stencils += (
                coo_array((shares, (row * width + column, self.bin_of_point)), (width**2, len(self.masses)))
                @ self.masses
            )
        return np.ascontiguousarray(stencils.T).reshape(-1, width, width)


def as_exponentials(trigger: Trigger, cell_m: float) -> tuple[tuple[Floats, ...], tuple[Layer, ...], float]:
    """Stencils and layers whose sum follows the trigger in each cell, and keeps its mass there.

    The error is the share of the offspring that this puts at another lag.
    """
    exact = trigger.by_cell(cell_m)
    reach = float(trigger.edges_days[-1])
    if exact.sum() < 1e-9:
        return (), (), 0.0
    edges = np.concatenate([trigger.edges_days, reach * np.array([1.5, 2, 3, 5, 50])])
    wanted = np.pad(exact.reshape(len(exact), -1), ((0, 5), (0, 0)))
    decays = np.geomspace(reach / 500, reach / 1.5, _DECAYS)
    shapes = -np.diff(np.exp(-edges[:, None] / decays), axis=0)
    # Least squares weighted as for counts, so that the long flat tail matters as much as the early peak.
    scale = 1 / np.sqrt(wanted.sum(1) + 0.2 * exact.sum() * np.diff(edges) / reach)
    sizes = np.array([nnls(shapes * scale[:, None], cell * scale / exact.sum())[0] for cell in wanted.T])
    sizes *= (wanted.sum(0) / np.maximum(sizes.sum(1), 1e-300))[:, None]
    error = float(np.abs(shapes @ sizes.T - wanted).sum() / 2 / exact.sum())
    used = np.flatnonzero(sizes.sum(0) > 1e-6 * exact.sum())
    layers = tuple(Layer(np.eye(len(used))[None, n], float(decays[decay])) for n, decay in enumerate(used))
    return tuple(np.ascontiguousarray(sizes[:, decay]).reshape(exact.shape[1:]) for decay in used), layers, error
