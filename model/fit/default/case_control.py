"""Samples the cell-hours against which incidents are compared, in place of the whole grid in every hour."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.calendar import part_of_day
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.fit.default.bins import Bins

_CONTROLS_EACH = 6
_FEWEST_CONTROLS = 70_000
_MOST_CONTROLS = 300_000
_STRATUM_HOURS = 30 * 24
# The shares of the controls that are drawn evenly, by a power of each cell's incidents, and by its targets.
_EVEN_SHARE = 0.3
_BUSY_SHARE = 0.4
_TARGET_SHARE = 0.3
_BUSY_POWER = 0.6


@dataclass(frozen=True, eq=False)
class CaseControlSample:
    """Target incidents and their controls, in order of time. A *control* is a cell drawn in an incident's hour.

    A *stratum* is one part of the day over one month. `weights` is zero for an incident, and the weights of a stratum's
    controls sum to the number of cells.
    """

    hours: Ints
    cells: Ints
    weights: Floats
    strata: Ints

    @property
    def cases(self) -> Ints:
        """The positions of the incidents."""
        return np.flatnonzero(self.weights == 0)


def draw_sample(bins: Bins, seed: int = 0) -> CaseControlSample:
    """Draw controls for each target incident. They share its hour, and favour the cells with most of the risk."""
    rng = np.random.default_rng(seed)
    cell_count = len(bins.grid)
    hours = bins.target_hours
    cells = bins.target_cells
    per_incident = max(1, round(np.clip(_CONTROLS_EACH * len(hours), _FEWEST_CONTROLS, _MOST_CONTROLS) / len(hours)))
    busy = bins.counts_by_cell**_BUSY_POWER
    targets = np.bincount(cells, minlength=cell_count)
    chance = _EVEN_SHARE / cell_count + _BUSY_SHARE * busy / busy.sum() + _TARGET_SHARE * targets / targets.sum()
    # Evenly spaced draws, shuffled, have the same mean as independent ones and less noise.
    spaced = (rng.permutation(per_incident * len(hours)) + rng.random()) / (per_incident * len(hours))
    controls = np.minimum(np.searchsorted(np.cumsum(chance), spaced), cell_count - 1).reshape(-1, per_incident)

    weights = np.column_stack([np.zeros(len(hours)), 1 / chance[controls]]).ravel()
    hours = np.repeat(hours, per_incident + 1)
    parts = part_of_day(bins.slots[hours])
    strata = np.unique(parts * len(bins.hourly) + hours // _STRATUM_HOURS, return_inverse=True)[1]
    weights *= cell_count / np.bincount(strata, weights)[strata]
    return CaseControlSample(hours, np.column_stack([cells, controls]).ravel(), weights, strata)
