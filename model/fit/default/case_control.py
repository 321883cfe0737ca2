"""Samples the cell-hours against which incidents are compared, in place of the whole grid in every hour."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.calendar import part_of_day
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.fit.default.bins import Bins

_CONTROLS_EACH = 6
_FEWEST = 70_000
_MOST = 300_000
_STRATUM_HOURS = 30 * 24


@dataclass(frozen=True, eq=False)
class Sample:
    """Incidents and controls in order of time. `weights` is zero for an incident.

    A stratum is a month's part of the day, and its controls' weights sum to the number of cells.
    """

    hours: Ints
    cells: Ints
    weights: Floats
    strata: Ints

    @property
    def cases(self) -> Ints:
        return np.flatnonzero(self.weights == 0)


def draw_sample(bins: Bins, seed: int = 0) -> Sample:
    """Controls share their hours with the incidents, and favour the cells that will get most of the risk."""
    rng = np.random.default_rng(seed)
    size = len(bins.grid)
    hours = bins.target_hours
    cells = bins.target_cells
    each = max(1, round(np.clip(_CONTROLS_EACH * len(hours), _FEWEST, _MOST) / len(hours)))
    busy = bins.counts_by_cell**0.6
    struck = np.bincount(cells, minlength=size)
    chance = 0.3 / size + 0.4 * busy / busy.sum() + 0.3 * struck / struck.sum()
    # Evenly spaced draws, shuffled, have the same mean as independent ones and less noise.
    spaced = (rng.permutation(each * len(hours)) + rng.random()) / (each * len(hours))
    controls = np.minimum(np.searchsorted(np.cumsum(chance), spaced), size - 1).reshape(-1, each)

    weights = np.column_stack([np.zeros(len(hours)), 1 / chance[controls]]).ravel()
    hours = np.repeat(hours, each + 1)
    parts = part_of_day(bins.slots[hours])
    strata = np.unique(parts * len(bins.hourly) + hours // _STRATUM_HOURS, return_inverse=True)[1]
    weights *= size / np.bincount(strata, weights)[strata]
    return Sample(hours, np.column_stack([cells, controls]).ravel(), weights, strata)
