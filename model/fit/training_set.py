"""What a method is fitted on: the incidents that `prepare` has screened, with their grid and period."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nearcast.model.compiled.calendar import Calendar
from nearcast.model.compiled.delays import Delays
from nearcast.model.compiled.guards import Finding, Guards
from nearcast.model.compiled.old_counts import OldCounts
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.grid import Grid
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.screen import Screen
from nearcast.model.data.times import HOUR
from nearcast.model.fit.report_delays import cut_at


@dataclass(frozen=True, eq=False)
class Training:
    """The screened incidents from `start` to `end`, sorted by time. Their first type is the target.

    `cells` has each incident's cell. `recorded` is false for each hour from `start` in which the feed was off.
    `calendar` is still flat, but knows the zone, the report delay, and which times stand for dates alone.
    `surplus` are the rows past the limit of `guards` for one event. The model carries them, and is not fitted on them.
    `old_counts` and `delays` are as in a model. `dump_points` may collect the incidents whose place is unknown.
    """

    history: Incidents
    grid: Grid
    calendar: Calendar
    start: int
    end: int
    cells: Ints
    recorded: Bools
    screen: Screen = field(default_factory=Screen)
    guards: Guards = field(default_factory=Guards)
    surplus: Incidents = field(default_factory=lambda: Incidents.joined([]))
    findings: tuple[Finding, ...] = ()
    old_counts: OldCounts | None = None
    delays: Delays | None = None
    dump_points: Floats = field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def reported_shares(self) -> Floats:
        """For each hour, the share of its target incidents whose reports had come when the records were cut."""
        starts = np.arange(self.start, self.end, HOUR)
        if self.delays is None:
            return np.ones(len(starts))
        return self.delays.reported_by(0, starts, self.calendar.slots(starts) % 24, cut_at(self.history, self.end))

    def with_types(self, types: Sequence[str]) -> "Training":
        """Only the incidents of these types, of which the target must be the first."""
        type_indices = list(map(self.history.types.index, types))
        return replace(
            self,
            history=self.history.with_types(types),
            cells=self.cells[self.history.type_indices_in(types) >= 0],
            old_counts=self.old_counts and self.old_counts.with_types(types),
            delays=self.delays and replace(self.delays, shares=self.delays.shares[type_indices]),
        )
