"""Which incidents a model may learn from."""

from dataclasses import dataclass, field

import numpy as np

from nearcast.model.arrays import Bools
from nearcast.model.incidents import Incidents


@dataclass(frozen=True)
class Screen:
    """What patrols discover depends on where forecasts sent them, so by default it does not count.

    The fit, the state, the scores and every refit of a model go through its one screen.
    """

    counts_discovered: bool = False
    excluded_types: list[str] = field(default_factory=list)

    def passes(self, incidents: Incidents) -> Bools:
        kept = np.ones(len(incidents), bool) if self.counts_discovered else ~incidents.rows["discovered"]
        return kept & (incidents.kinds_in(self.excluded_types) < 0) if self.excluded_types else kept

    def __call__(self, incidents: Incidents) -> Incidents:
        kept = self.passes(incidents)
        return incidents if kept.all() else incidents[kept]
