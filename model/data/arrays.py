"""Names for the kinds of array, and small functions on arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
Rows = NDArray[Any]


def tally(bins: Ints, amounts: Floats, size: int) -> Floats:
    """The sum of `amounts` in each of `size` bins."""
    return np.asarray(np.bincount(bins, amounts, size), np.float64)


def mixed(keys: Keys) -> Keys:
    """SplitMix64. Ids are made with it, so it must never change."""
    z = keys + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> np.uint64(31)))


def uniform_from(keys: Keys) -> Floats:
    """A number in [0, 1) for each key: random to look at, but the same on every run."""
    return np.asarray((mixed(keys) >> np.uint64(11)) / 2.0**53)


def top_cells(surface: Floats, count: int) -> Ints:
    """The highest cells in order, ties going to the lower number, without sorting the rest."""
    # Deal the cells into groups. At least `count` cells reach the count-th highest of the groups' peaks.
    size = len(surface) // (16 * count)
    if size < 2:
        return np.argsort(-surface, kind="stable")[:count]
    peaks = surface[: size * 16 * count].reshape(size, -1).max(axis=0)
    kept = np.flatnonzero(surface >= np.partition(peaks, -count)[-count])
    return kept[np.argsort(-surface[kept], kind="stable")[:count]]
