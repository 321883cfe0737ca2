"""Smoothing in time and in space. scipy.signal has both, but takes longer to import than a fit takes to run."""

import numpy as np
from scipy import fft

from nearcast.model.data.arrays import Floats, Rows, Singles
from nearcast.model.data.jit import kernel


def sums_before(values: Floats, fade: float) -> Floats:
    """At each position, the sum of the earlier values. Each step back from the last multiplies by `fade`."""
    sums = np.zeros(len(values))
    _accumulate(np.ascontiguousarray(values, np.float64), float(fade), sums)
    return sums


@kernel
def _accumulate(values: Floats, fade: float, sums: Floats) -> None:
    for position in range(1, len(values)):
        sums[position] = values[position - 1] + fade * sums[position - 1]


def padded_shape(shape: tuple[int, ...], width: int) -> tuple[int, ...]:
    """A shape on which a raster can be convolved with a stencil of this width quickly, and without wrapping round."""
    return tuple(fft.next_fast_len(size + width, real=True) for size in shape)


def spectrum_of(stencil: Floats | Singles, shape: tuple[int, ...]) -> Rows:
    """The Fourier transform of a stencil. Its centre is put at the origin, so that convolving shifts nothing."""
    padded = np.zeros(shape, stencil.dtype)
    padded[: len(stencil), : len(stencil)] = stencil
    radius = len(stencil) // 2
    return np.asarray(fft.rfft2(np.roll(padded, (-radius, -radius), axis=(0, 1))))


def share_within(mask: Rows, stencil: Floats) -> Floats:
    """For each true cell of a mask, how much of the stencil around it lies on true cells."""
    shape = padded_shape(mask.shape, len(stencil))
    spread = fft.irfft2(fft.rfft2(mask.astype(np.float64), shape) * spectrum_of(stencil[::-1, ::-1], shape), shape)
    return np.asarray(spread[: mask.shape[0], : mask.shape[1]][mask])
