"""All that a model expects after the last hour that it knows about: the region's totals, and the cells' shares."""

import threading
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints, tally
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.level_state import LevelState
from nearcast.model.engine.outlook.expected_reports import ExpectedReports, ReportLags
from nearcast.model.engine.outlook.initial_state import InitialState
from nearcast.model.engine.outlook.level_outlook import follow_level
from nearcast.model.engine.outlook.offspring_maps import OffspringMaps
from nearcast.model.engine.outlook.projection import Projection
from nearcast.model.engine.surfaces import Surface


class OutlookTables:
    """What every outlook of one engine needs. Each table is made when it is first used."""

    def __init__(self, model: Model, layers: Layers, level: LevelState | None) -> None:
        self.model = model
        self.layers = layers
        self.level = level

    @cached_property
    def maps(self) -> OffspringMaps:
        return OffspringMaps(self.model, np.flatnonzero(self.layers.decaying))

    @cached_property
    def lags(self) -> ReportLags:
        return ReportLags(self.model)


class Future:
    """The `hours` after an initial state. A forecast begins `lead` hours into them, and those hours are the *gap*.

    It keeps the projection through the gap, so the next hour's forecast costs only one more step. That changes no
    result. Several threads may use it, but the engine must not move on before a projection has been made.
    """

    def __init__(self, tables: OutlookTables, initial: InitialState, hours: int) -> None:
        self._tables = tables
        self._initial = initial
        # The last step is taken whole, so that no forecast depends on which horizons were asked for.
        self._count = hours + tables.model.outlook_step_hours
        self._through_the_gap: Projection | None = None
        self._lock = threading.Lock()

    def surfaces(self, lead: int, horizons: list[int]) -> Iterator[Surface]:
        """The forecast up to each of the horizons, which are in rising order. The work is done as they are taken."""
        yield from self._projection(lead).surfaces(lead, horizons)

    def totals(self, lead: int, hours: int) -> Floats:
        """The region's expected incidents in each hour. A model with a level needs no map for them."""
        if self._tables.level is None:
            return self.by_group(lead, hours, np.zeros(len(self._tables.model.grid), np.int64), 1)[:, 0]
        return self._reports.targets[self._reports.earlier + lead :][:hours].copy()

    def by_group(self, lead: int, hours: int, groups: Ints, count: int) -> Floats:
        """The expected incidents in each hour and each of `count` groups of cells. `groups` has each cell's."""
        steps = self._projection(lead).steps(lead, lead + hours)
        return np.concatenate([np.outer(sizes, tally(groups, step.shape, count)) for step, sizes in steps])

    @cached_property
    def _reports(self) -> ExpectedReports:
        """With a level, the reports of every hour are known before any map is."""
        tables = self._tables
        initial = self._initial
        reports = ExpectedReports(tables.model, tables.lags, initial.calendar_start, self._count, initial.trend)
        if tables.level is not None:
            reports.expect(0, follow_level(tables.level, initial, reports))
        return reports

    def _projection(self, lead: int) -> Projection:
        """A projection of the caller's own, which has been stepped through the gap."""
        tables = self._tables
        with self._lock:
            kept = self._through_the_gap
            if kept is None or kept.has_passed(lead):
                kept = Projection(tables.model, tables.layers, tables.maps, self._initial, self._reports)
            if not lead:
                return kept
            kept.step_at(lead)
            self._through_the_gap = kept
            return kept.copy()
