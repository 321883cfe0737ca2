"""What a model's old counts put into its permanent layers."""

import numpy as np
from scipy import fft

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.old_counts import PARTS
from nearcast.model.data.arrays import Floats, tally
from nearcast.model.data.filters import padded_shape, spectrum_of

# The transforms leave noise in empty cells, far below this share of the largest value.
_NOISE = 1e-13


def old_layers(model: Model) -> tuple[Floats, Floats]:
    """Each layer's value in every cell before the first single incident, and the mass that the values stand for."""
    values = np.zeros((len(model.layers), len(model.grid)))
    masses = np.zeros(len(model.layers))
    if model.old_counts is None:
        return values, masses
    mask = model.grid.mask
    shape = padded_shape(mask.shape, max(map(len, model.stencils)))
    spectra = [spectrum_of(stencil, shape) for stencil in model.stencils]
    type_indices, cells, parts, amounts = model.old_counts.columns()
    raster = np.zeros(mask.shape)
    for number, layer in enumerate(model.layers):
        if layer.decay_days is not None or not layer.weights.any():
            continue
        taken = amounts * layer.takes[np.arange(PARTS) * (24 // PARTS)][parts]
        total = np.zeros_like(spectra[0])
        for spectrum, weights in zip(spectra, layer.weights.T, strict=True):
            if weights.any():
                raster[mask] = tally(cells, taken * weights[type_indices], len(model.grid))
                masses[number] += raster.sum()
                total += spectrum * fft.rfft2(raster, shape)
        spread = fft.irfft2(total, shape)[: mask.shape[0], : mask.shape[1]][mask]
        values[number] = spread * (spread > _NOISE * spread.max())
    return values, masses
