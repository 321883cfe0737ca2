"""A forecast for every cell, and the pieces from which its chronic part is worked out for the few that are listed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.engine.adjustment import Adjustment
from nearcast.model.engine.layers import Layers


@dataclass(frozen=True, eq=False)
class CellForecasts:
    """Some cells of one forecast, each with its expected incidents and the share of them owed to recent incidents."""

    cells: Ints
    expected: Floats
    recent_share: Floats


@dataclass(frozen=True, eq=False)
class Surface:
    """A forecast for every cell.

    `chronic` takes some cells, and gives what they would expect if every decaying layer were empty.
    """

    expected: Floats
    chronic: Callable[[Ints], Floats]

    def at(self, cells: Ints) -> CellForecasts:
        """The forecast in the given cells."""
        expected = self.expected[cells]
        recent_share = np.clip(1 - self.chronic(cells) / expected, 0, 1)
        return CellForecasts(cells, expected, recent_share)


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of a forecast that lies in one stretch of time. It is `size` times the layers combined under `scales`.

    Some cells are also multiplied as `adjustment` says.
    """

    size: float
    scales: Floats
    adjustment: Adjustment

    def sizes(self, cells: Ints) -> Floats:
        sizes = np.full(len(cells), self.size)
        for changed, multipliers in self.adjustment:
            if len(changed):
                at = np.minimum(np.searchsorted(changed, cells), len(changed) - 1)
                sizes *= np.where(changed[at] == cells, multipliers[at], 1)
        return sizes


def chronic_of(pieces: Sequence[Piece], layers: Layers, cells: Ints) -> Floats:
    """What some cells would expect of the pieces if every decaying layer were empty."""
    own = layers.only(cells)
    total = np.zeros(len(cells))
    for piece in pieces:
        total += piece.sizes(cells) * own.combine(piece.scales * ~layers.decaying)
    return total
