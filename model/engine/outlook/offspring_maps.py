"""What expected incidents add to a model's decaying layers.

To *spread* a surface is to convolve it with each such layer's stencil.
"""

import numpy as np
from scipy import fft

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.stencils import blend
from nearcast.model.data.arrays import Floats, Ints, Rows, Singles
from nearcast.model.data.filters import padded_shape, spectrum_of
from nearcast.model.data.times import HOUR


class OffspringMaps:
    """Each map has a row for each of the `decaying` layers, and a column for each cell.

    `from_others` is what the types other than the target add in a usual hour.
    `in_own_cell` is what a target incident adds to each layer in its own cell.
    """

    def __init__(self, model: Model, decaying: Ints) -> None:
        self._model = model
        self._shape = padded_shape(model.grid.mask.shape, max(map(len, model.stencils)))
        self._spectra = [spectrum_of(stencil.astype(np.float32), self._shape) for stencil in model.stencils]
        weights = [model.layers[number].weights for number in decaying]
        self._weights = np.array(weights).reshape(len(decaying), len(model.types), len(model.stencils))
        self._target = model.types.index(model.target)
        centres = [stencil[len(stencil) // 2, len(stencil) // 2] for stencil in model.stencils]
        self.in_own_cell = self._weights[:, self._target] @ centres
        self._last_blended: dict[int, list[Rows]] = {}
        self.from_others = self._spread_other_types()

    def from_target(self, shares: Floats) -> Singles:
        """What one target incident adds, if it falls in the cells by these shares."""
        return self._spread(shares, self._target)

    def _spectra_by_layer(self, type_index: int) -> list[Rows]:
        """They are large, so only those of the last type are kept."""
        spectra = self._last_blended.get(type_index)
        if spectra is None:
            blends = (blend(self._model.stencils, weights) for weights in self._weights[:, type_index])
            spectra = [spectrum_of(stencil.astype(np.float32), self._shape) for stencil in blends]
            self._last_blended = {type_index: spectra}
        return spectra

    def _spread_other_types(self) -> Floats:
        model = self._model
        total = np.zeros((len(self._weights), len(model.grid)))
        cells = model.grid.cell_of(model.history.lon, model.history.lat)
        type_indices = model.history.rows["type_index"]
        for type_index in set(range(len(model.types))) - {self._target}:
            counts = np.bincount(cells[(type_indices == type_index) & (cells >= 0)], minlength=len(model.grid))
            if model.level is None:
                per_hour = counts.sum() * HOUR / (model.end - model.start)
            else:
                per_hour = model.level.usual_rates[type_index]
            total += self._spread(counts * per_hour / max(counts.sum(), 1), type_index)
        return total

    def _spread(self, surface: Floats, type_index: int) -> Singles:
        """Spread incidents of one type. The layers share a few stencils, so each is convolved once.

        With hourly steps each layer is convolved by itself, so that a first release's model repeats its last digits.
        """
        weights = self._weights[:, type_index]
        mask = self._model.grid.mask
        raster = np.zeros(mask.shape, np.float32)
        raster[mask] = surface
        source: Rows = fft.rfft2(raster, self._shape)

        def convolved(spectrum: Rows) -> Singles:
            return np.asarray(fft.irfft2(source * spectrum, self._shape)[: mask.shape[0], : mask.shape[1]][mask])

        stencils = self._model.stencils
        if self._model.outlook_step_hours == 1:
            by_layer = list(map(convolved, self._spectra_by_layer(type_index)))
            return np.array(by_layer, np.float32).reshape(len(weights), len(surface))
        used = np.flatnonzero(weights.any(0))
        by_stencil = np.empty((len(used), len(surface)), np.float32)
        for row, number in zip(by_stencil, used, strict=True):
            row[:] = (
                surface * stencils[number].item() if stencils[number].size == 1 else convolved(self._spectra[number])
            )
        return np.asarray(np.einsum("ls,sc->lc", weights[:, used].astype(np.float32), by_stencil))
