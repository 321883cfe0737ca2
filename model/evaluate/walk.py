"""Walk a model forward period by period, and record how it fared at each incident."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints, top_cells
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.jit import kernel
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import HOUR
from nearcast.model.engine.engine import Engine
from nearcast.model.engine.overlap import Overlap
from nearcast.model.fit.report_delays import cut_at
from nearcast.model.products.ground import Ground
from nearcast.model.products.lists import ListRules, draw_up

BAND_ENDS = (10, 100, 1000)
"""The last rank of each band of the list."""
_PERIODS_AT_ONCE = 48


class Detail(IntEnum):
    """How much a walk records. Each level includes those before it, and takes longer.

    Simple maps are walked with `RANKS` or `TOTALS`, and a model that is judged with `BANDS`.
    """

    RANKS = 1
    TOTALS = 2
    BANDS = 3


class Forecasting(Protocol):
    """What a walk needs of a stand-in for the engine."""

    @property
    def types(self) -> tuple[str, ...]:
        """The types of incident that it uses."""

    def add(self, incidents: Incidents, /) -> None: ...

    def expected(self, start: int, hours: int = 1) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Walk:
    """How a series of forecasts, each for a period of `hours`, fared at the target incidents.

    `totals` has the incidents expected in each period. The other arrays have an entry for each incident: its period,
    its cell, and what was `expected` there. `above` counts the cells that were forecast higher than the incident's,
    and `tied` those that were forecast the same, its own included. Cells in exclusion areas take no rank. `on_list`
    is 1 where the list that `rules` gave held the incident's cell, and a fraction where a simple map had a tie.

    `top_totals` has the incidents expected in each period up to each of `BAND_ENDS`, where that was recorded.
    `reported` is the share of each period's incidents that the records can hold, and scales all that is expected.
    """

    rules: ListRules
    totals: Floats
    periods: Ints
    cells: Ints
    expected: Floats
    above: Ints
    tied: Ints
    on_list: Floats
    hours: int = 1
    top_totals: Floats | None = None
    reported: Floats | float = 1.0

    def allowing_for(self, reported: Floats) -> "Walk":
        """This walk, for records that hold only the given share of each period's incidents."""
        return replace(
            self,
            totals=self.totals * reported,
            expected=self.expected * reported[self.periods],
            top_totals=None if self.top_totals is None else self.top_totals * reported[:, None],
            reported=reported,
        )

    @property
    def cell_count(self) -> int:
        return len(self.rules.ground.grid)

    def cells_at(self, coverage: float) -> int:
        """How many of the top cells cover a share of the grid. It is at least one, and at most all that are allowed."""
        return min(max(1, int(coverage * self.cell_count)), self.rules.ground.allowed_count)

    def coverage_of(self, cells: int) -> float:
        """The share of the grid that so many cells cover. The half keeps rounding from losing one."""
        return min((min(cells, self.cell_count) + 0.5) / self.cell_count, 1.0)

    def hits(self, coverage: float) -> Floats:
        """The chance that each incident's cell was among the top cells at a coverage, with ties broken at random."""
        return np.clip((self.cells_at(coverage) - self.above) / self.tied, 0, 1)

    def by_period(self, values: Floats | None = None) -> Floats:
        """The sum in each period of `values`, which has one for each incident. Without it, the count of incidents."""
        return np.bincount(self.periods, values, len(self.totals)).astype(np.float64)

    def log_likelihoods(self) -> Floats:
        """The Poisson log score of each period."""
        return self.by_period(np.log(self.expected)) - self.totals


def walk_forward(
    model: Model,
    known: Incidents,
    later: Incidents,
    start: int,
    end: int,
    delay_s: int = 0,
    hours: int = 1,
    progress: Progress = silent,
    direct: Forecasting | None = None,
    watch: Callable[[int, Floats], None] | None = None,
    detail: Detail = Detail.BANDS,
    rules: ListRules | None = None,
) -> Walk:
    """Forecast each whole period of `hours` from `start` to `end`.

    The engine begins with those of `known` that were reported before `start`. Each other incident reaches it when it
    is reported, and no sooner than `delay_s` after it happened. Those of the target type inside a period are scored.
    `direct` forecasts in place of the model's engine, and `watch` is shown each period's number and forecast.
    `rules` say which list is drawn up from each forecast. The default is the region's top cells.
    """
    rules = rules or ListRules(Ground(model.grid))
    ground = rules.ground
    engine = direct or Engine(model)
    types = model.types if direct is None else direct.types
    known = model.screen(known).with_types(types)
    is_in = known.arrivals < start
    engine.add(known[is_in])
    later = model.screen(later).by_time()
    coming = Incidents.joined([known[~is_in], later.with_types(types)])
    arrivals = np.maximum(coming.arrivals, coming.time + delay_s)
    coming.rows["reported"] = arrivals
    coming = coming[np.argsort(arrivals, kind="stable")]
    starts = np.arange(start, end - hours * HOUR + 1, hours * HOUR)
    # By the start of each period, so many of `coming` have been reported.
    arrived = np.searchsorted(np.sort(arrivals), starts)
    if direct is None:
        # An engine holds each incident back until its report, and many cost it little more than a few.
        last_of_stretch = np.arange(len(starts)) // _PERIODS_AT_ONCE * _PERIODS_AT_ONCE + _PERIODS_AT_ONCE - 1
        arrived = arrived[np.minimum(last_of_stretch, len(starts) - 1)]
    added = 0

    periods, cells = _scored_targets(model, later, start, hours, len(starts))
    first_of_period = np.searchsorted(periods, np.arange(len(starts) + 1))

    totals = np.zeros(len(starts))
    top_totals = np.zeros((len(starts), len(BAND_ENDS))) if detail is Detail.BANDS else None
    last_ranks = np.minimum(BAND_ENDS, len(model.grid)) - 1
    expected = np.zeros(len(cells))
    above = np.zeros(len(cells), np.int64)
    tied = np.zeros(len(cells), np.int64)
    on_list = np.zeros(len(cells))
    for period, time in enumerate(starts.tolist()):
        progress(f"{'baseline' if direct else model.name}: forecast {period + 1:,} of {len(starts):,}")
        if detail is Detail.RANKS and first_of_period[period] == first_of_period[period + 1]:
            continue
        if added < arrived[period]:
            engine.add(coming[added : arrived[period]])
            added = arrived[period]
        surface = engine.expected(time, hours)
        if detail >= Detail.TOTALS:
            totals[period] = surface.sum()
        ranked = surface * ground.is_allowed if ground.has_exclusions else surface
        if top_totals is not None:
            top_totals[period] = np.cumsum(ranked[top_cells(ranked, BAND_ENDS[-1])])[last_ranks]
        if watch is not None:
            watch(period, surface)
        if own := range(first_of_period[period], first_of_period[period + 1]):
            places = draw_up(surface, rules)
        for i in own:
            expected[i] = surface[cells[i]]
            above[i], tied[i] = _standing(ranked, ranked[cells[i]])
            # Only a model's list is ever given to people, so only its ties are broken as theirs are.
            on_list[i] = places.holds(cells[i]) if detail is Detail.BANDS else places.share_of(cells[i], surface)
    return Walk(rules, totals, periods, cells, expected, above, tied, on_list, hours, top_totals)


@kernel
def _standing(surface: Floats, value: float) -> tuple[int, int]:
    """How many cells are above a value, and how many equal it."""
    above = 0
    tied = 0
    for cell in range(len(surface)):
        above += surface[cell] > value
        tied += surface[cell] == value
    return above, tied


def reported_after_the_fit(model: Model, incidents: Incidents) -> Incidents:
    """The incidents of the fit's period that it lacks because they were reported only later."""
    late = incidents[(incidents.time < model.end) & (incidents.rows["reported"] >= model.end)]
    return late[Overlap(model).is_news(late)] if len(late) else late


def reported_shares(model: Model, incidents: Incidents, start: int, periods: int, hours: int = 1) -> Floats:
    """For each period from `start`, the share of its target incidents that had been reported when `incidents` were cut.

    It is one where the incidents have no times of report.
    """
    if not incidents.rows["reported"].any():
        return np.ones(periods)
    end = start + periods * hours * HOUR
    by_hour = model.reported_by(np.arange(start, end, HOUR), cut_at(incidents, end))
    return np.asarray(by_hour.reshape(periods, hours).mean(1))


def _scored_targets(model: Model, incidents: Incidents, start: int, hours: int, period_count: int) -> tuple[Ints, Ints]:
    """The period and the cell of each target incident that has both, in order of period."""
    targets = incidents.with_types([model.target])
    periods = (model.calendar.scored_at(targets) - start) // (hours * HOUR)
    cells = model.grid.cell_of(targets.lon, targets.lat)
    scored = np.flatnonzero((periods >= 0) & (periods < period_count) & (cells >= 0))
    scored = scored[np.argsort(periods[scored], kind="stable")]
    return periods[scored], cells[scored]
