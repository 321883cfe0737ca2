"""Walk a model forward hour by hour, and record how it fared at each incident."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.arrays import Floats, Ints
from nearcast.model.definition import Model
from nearcast.model.em import Progress, silent
from nearcast.model.engine import Engine
from nearcast.model.incidents import Incidents
from nearcast.model.times import HOUR


@dataclass(frozen=True, eq=False)
class Walk:
    """`totals` has an entry for each hour. The other arrays have one for each target incident.

    `above` and `tied` count the cells that were forecast higher than the incident's, and the same.
    """

    cell_count: int
    totals: Floats
    hours: Ints
    cells: Ints
    expected: Floats
    above: Ints
    tied: Ints

    def flagged(self, coverage: float) -> int:
        return max(1, int(coverage * self.cell_count))

    def hits(self, coverage: float) -> Floats:
        """The chance that each incident's cell was flagged, with ties broken at random."""
        return np.clip((self.flagged(coverage) - self.above) / self.tied, 0, 1)

    def by_hour(self, values: Floats | None = None) -> Floats:
        """Sum something known for each incident, or count the incidents."""
        return np.bincount(self.hours, values, len(self.totals)).astype(np.float64)

    def log_likelihoods(self) -> Floats:
        """The Poisson log score of each hour."""
        return self.by_hour(np.log(self.expected)) - self.totals


def walk_forward(
    model: Model,
    known: Incidents,
    later: Incidents,
    start: int,
    end: int,
    delay_s: int = 0,
    progress: Progress = silent,
) -> Walk:
    """Forecast each whole hour from `start` to `end`.

    The engine begins with `known`. Each of `later` reaches it `delay_s` after it happened, and those of
    the target type inside the period are scored.
    """
    engine = Engine(model)
    engine.add(known)
    later = later.by_time()
    starts = np.arange(start, end - HOUR + 1, HOUR)
    arrived = np.concatenate([[0], np.searchsorted(later.time + delay_s, starts)])

    targets = later.with_types([model.target])
    hours = (model.calendar.scored_at(targets) - start) // HOUR
    cells = model.grid.cell_of(targets.lon, targets.lat)
    scored = np.flatnonzero((hours >= 0) & (hours < len(starts)) & (cells >= 0))
    scored = scored[np.argsort(hours[scored], kind="stable")]
    hours, cells = hours[scored], cells[scored]
    first = np.searchsorted(hours, np.arange(len(starts) + 1))

    totals, expected = np.zeros(len(starts)), np.zeros(len(cells))
    above, tied = np.zeros((2, len(cells)), np.int64)
    for hour, time in enumerate(starts.tolist()):
        progress(f"{model.name}: hour {hour + 1:,} of {len(starts):,}")
        engine.add(later[arrived[hour] : arrived[hour + 1]])
        surface = engine.expected(time)
        totals[hour] = surface.sum()
        for i in range(first[hour], first[hour + 1]):
            expected[i] = surface[cells[i]]
            above[i], tied[i] = (np.count_nonzero(surface > expected[i]), np.count_nonzero(surface == expected[i]))
    return Walk(len(model.grid), totals, hours, cells, expected, above, tied)
