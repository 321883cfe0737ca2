"""Compiles a published model to the engine: a background by cell, and a trigger as decaying layers."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls
from scipy.sparse import coo_array
from scipy.special import ndtr

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.parts import FitSummary, Layer
from nearcast.model.compiled.soundness import MAX_STENCIL
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.grid import Grid
from nearcast.model.fit.compiling import compile_model
from nearcast.model.fit.papers.catalogue import Catalogue
from nearcast.model.fit.training_set import Training

_DECAYS = 8
# Bins of lag that end at these multiples of the reach hold no offspring, which keeps the exponentials' tails short.
_EMPTY_BIN_REACHES = (1.5, 2, 3, 5, 50)
_NEGLIGIBLE_LAYER_SHARE = 1e-6
_REACH_SIGMAS = 4
_PROBES_A_SIDE = 4  # of a cell, to find how much of it lies in the region
_MAX_RASTER_PIXELS = 2e7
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
    """The model that serves a published fit. Its calendar scales the background, and not the layers.

    `daily` is the background of each whole cell, in incidents a day. A cell on the outline gets the part that lies
    inside.
    """
    grid = training.grid
    centres = grid.metres(*grid.centres())
    steps_m = (np.arange(_PROBES_A_SIDE) - (_PROBES_A_SIDE - 1) / 2) / _PROBES_A_SIDE * grid.cell_m
    probes = (centres + np.array([east, north]) for east in steps_m for north in steps_m)
    covered = np.mean([shapely.contains_xy(catalogue.region, *places.T) for places in probes], 0)
    background = np.maximum(daily * covered, _LEAST_SHARE * daily.mean()) / 24
    return compile_model(
        name, training, summary, background, stencils=stencils, layers=layers, calendar_on_layers=False
    )


def gaussian_offspring(bandwidth_m: float, cell_m: float, delta_m: float = 0.0) -> Floats:
    """The share of a source's offspring in each cell around it, averaged over its place in its own cell."""
    radius = min(int(np.ceil(_REACH_SIGMAS * bandwidth_m / cell_m + 0.5)), MAX_STENCIL // 2)
    sigma = bandwidth_m / cell_m
    z = np.arange(-radius - 1, radius + 2) / sigma
    # Integrating over both the source's cell and the offspring's gives a second difference of this.
    twice_integrated = sigma * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
    line = np.maximum(np.diff(twice_integrated, 2), 0)
    stencil = np.outer(line, line)
    # No offspring falls within `delta_m`, so that disc's mass is taken from the cells that it can overlap.
    near = np.abs(np.arange(-radius, radius + 1)) <= delta_m / cell_m + 0.5
    within = np.ix_(near, near)
    disc_mass = -np.expm1(-(delta_m**2) / (2 * bandwidth_m**2))
    stencil[within] *= max(1 - disc_mass / stencil[within].sum(), 0)
    return np.asarray(stencil)


def kernel_map(grid: Grid, places: Floats, weights: Floats, bandwidth_m: float) -> Floats:
    """The mass of weighted Gaussians in each cell."""
    # Each cell is cut into `fine` by `fine` pixels, of at most half a bandwidth where memory allows.
    finest = max(1, (_MAX_RASTER_PIXELS / grid.mask.size) ** 0.5)
    fine = int(np.clip(np.ceil(2 * grid.cell_m / bandwidth_m), 1, finest))
    rows, columns = grid.mask.shape
    bounds = [(0, rows * grid.cell_m), (0, columns * grid.cell_m)]
    east, north = places.T
    raster = np.histogram2d(north, east, (rows * fine, columns * fine), bounds, weights=weights)[0]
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
        if width > MAX_STENCIL:
            raise NearcastError(
                f"The trigger reaches {radius:,} cells, and the limit is {MAX_STENCIL // 2}. Set a smaller reach_m, or "
                "give a larger cell size."
            )
        point_weights = 1 / np.bincount(self.bin_of_point)[self.bin_of_point]
        stencils = np.zeros((width * width, self.masses.shape[1]))
        for corner in np.ndindex(2, 2):
            column, row = (whole + corner).astype(np.int64).T
            shares = point_weights * np.where(corner, part, 1 - part).prod(1)
            cells = row * width + column
            bins_to_cells = coo_array((shares, (cells, self.bin_of_point)), (width**2, len(self.masses)))
            stencils += bins_to_cells @ self.masses
        return np.ascontiguousarray(stencils.T).reshape(-1, width, width)


def as_exponentials(trigger: Trigger, cell_m: float) -> tuple[tuple[Floats, ...], tuple[Layer, ...], float]:
    """Stencils and decaying layers whose sum follows the trigger in each cell, and the error of that.

    Each cell keeps its mass. The error is the share of the offspring that the layers put at another lag.
    """
    exact = trigger.by_cell(cell_m)
    reach_days = float(trigger.edges_days[-1])
    if exact.sum() < 1e-9:
        return (), (), 0.0
    edges = np.concatenate([trigger.edges_days, reach_days * np.array(_EMPTY_BIN_REACHES)])
    wanted = np.pad(exact.reshape(len(exact), -1), ((0, len(_EMPTY_BIN_REACHES)), (0, 0)))
    decays_days = np.geomspace(reach_days / 500, reach_days / 1.5, _DECAYS)
    shapes = -np.diff(np.exp(-edges[:, None] / decays_days), axis=0)
    # Least squares weighted as for counts, so that the long flat tail matters as much as the early peak.
    scale = 1 / np.sqrt(wanted.sum(1) + 0.2 * exact.sum() * np.diff(edges) / reach_days)
    design = shapes * scale[:, None]
    total = exact.sum()
    sizes = np.zeros((wanted.shape[1], _DECAYS))
    for cell in np.flatnonzero(wanted.any(0)):
        sizes[cell] = nnls(design, wanted[:, cell] * scale / total)[0]
    sizes *= (wanted.sum(0) / np.maximum(sizes.sum(1), 1e-300))[:, None]
    error = float(np.abs(shapes @ sizes.T - wanted).sum() / 2 / exact.sum())
    used = np.flatnonzero(sizes.sum(0) > _NEGLIGIBLE_LAYER_SHARE * exact.sum())
    layers = tuple(
        Layer(np.eye(len(used))[None, number], float(decays_days[decay])) for number, decay in enumerate(used)
    )
    stencils = tuple(np.ascontiguousarray(sizes[:, decay]).reshape(exact.shape[1:]) for decay in used)
    return stencils, layers, error
