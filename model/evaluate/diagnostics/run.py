"""One walk of a model through a period, with all that the diagnostics need from its hourly forecasts."""

import math
from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Flagging
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.model.evaluate.walk import (
    Detail,
    Forecasting,
    Walk,
    reported_after_the_fit,
    reported_shares,
    walk_forward,
)

MIN_INCIDENTS = 20
_FEWEST_FRAMES = 2
_MOST_FRAMES = 24
_INCIDENTS_IN_A_FRAME = 100
_LEAST_DAYS_FOR_WEEKS = 3  # frames that would last this long are rounded up to whole weeks, and others to days
_WARM_UP_S = 90 * DAY
_GAP_S = 7 * DAY  # how far a period may run past the last incident, or by default begin before the first


@dataclass(frozen=True, eq=False)
class Period:
    """The whole hours that a report covers, and all the incidents that were given for it.

    `reported` is the share of each hour's target incidents whose reports had come when the records were cut.
    """

    start: int
    end: int
    incidents: Incidents
    reported: Floats

    @property
    def hour_starts(self) -> Ints:
        return np.arange(self.start, self.end, HOUR)

    def facts(self, model: Model) -> Incidents:
        """The incidents that inform the forecasts.

        They are the model's own until its fit ends or the period starts, whichever is first, and the given ones
        after.
        """
        cut = min(model.end, self.start)
        late = reported_after_the_fit(model, self.incidents).between(0, cut)
        return Incidents.joined([model.history.between(0, cut), late, self.incidents.between(cut, self.end)])

    def targets(self, model: Model) -> Incidents:
        """The target incidents in the period and the grid, in order of the time at which they are scored."""
        found = self.incidents.with_types([model.target])
        times = model.calendar.scored_at(found)
        in_grid = model.grid.cell_of(found.lon, found.lat) >= 0
        kept = np.flatnonzero((found.time >= self.start) & (times < self.end) & in_grid)
        return found[kept[np.argsort(times[kept], kind="stable")]]

    def walk(
        self,
        model: Model,
        progress: Progress,
        detail: Detail,
        direct: Forecasting | None = None,
        log: "Log | None" = None,
    ) -> Walk:
        """Forecast each hour of the period, from what had been reported by then. `log` is shown each forecast."""
        facts = self.facts(model)
        watch = log.watch if log else None
        known = facts[facts.time < self.start]
        later = facts[facts.time >= self.start]
        walk = walk_forward(model, known, later, self.start, self.end, 0, 1, progress, direct, watch, detail)
        return walk.allowing_for(self.reported)


def choose_period(model: Model, incidents: Incidents, start: int | None, end: int | None) -> Period:
    """The period of a report, in whole hours. It is refused if it has too few target incidents.

    By default it is the time after the fit. Where too little follows the fit, it is the fit's own time.
    """
    incidents = model.screen(incidents)
    targets = incidents.with_types([model.target])
    times = targets.time[model.grid.cell_of(targets.lon, targets.lat) >= 0]
    if not len(times):
        raise TooLittleDataError(
            f"No incident of type {model.target!r} lies in the model's region. Give incidents from the same place."
        )
    last = int(model.calendar.ended_by(incidents.time).max()) + HOUR
    end = last if end is None else min(end, last + _GAP_S)
    if start is None:
        start = _default_start(model, incidents, times, end)
    start -= (start - model.end) % HOUR
    if start < model.start:
        raise NearcastError(f"The model's incidents begin at {rfc3339(model.start)}. Start there or later.")
    hours = max((end - start) // HOUR, 0)
    period = Period(start, start + hours * HOUR, incidents, reported_shares(model, incidents, start, hours))
    if (count := len(period.targets(model))) < MIN_INCIDENTS:
        raise TooLittleDataError(
            f"Only {count} incidents of type {model.target!r} lie between {rfc3339(start)} and {rfc3339(end)}, and a "
            f"report needs {MIN_INCIDENTS}. Those given run from {rfc3339(times.min())} to {rfc3339(times.max())}. "
            "Widen the period."
        )
    return period


def _default_start(model: Model, incidents: Incidents, target_times: Ints, end: int) -> int:
    """The end of the fit if enough target incidents follow it, or else a time early in the fit.

    If a long gap without incidents comes next, the start moves to the end of that gap.
    """
    after_fit = np.count_nonzero((target_times >= model.end) & (target_times < end))
    if after_fit >= MIN_INCIDENTS:
        start = model.end
    else:
        # A model that learns its maps as it goes needs some incidents behind it. It gets at most a third of the time.
        fitted_s = min(model.end, end) - model.start
        warm_up_s = 0 if model.level is None else min(_WARM_UP_S, fitted_s // 3)
        start = model.start + max(warm_up_s, 0)
    first = int(incidents.time[incidents.time >= start].min(initial=end))
    return start if first - start < _GAP_S else first


class Log:
    """What is kept of the hourly forecasts during a walk.

    `frames` has the sum of the forecasts in each frame, a stretch of `frame_hours`. `flags` has each hour's top
    cells.
    """

    def __init__(self, cells: int, hours: int, incidents: int, flagging: Flagging, top_n: int) -> None:
        wanted_frames = int(np.clip(incidents // _INCIDENTS_IN_A_FRAME, _FEWEST_FRAMES, _MOST_FRAMES))
        unit_hours = 7 * 24 if hours >= wanted_frames * _LEAST_DAYS_FOR_WEEKS * 24 else 24
        self.frame_hours = math.ceil(hours / (wanted_frames * unit_hours)) * unit_hours
        self.frames: Floats = np.zeros((math.ceil(hours / self.frame_hours), cells))
        self.flags: list[Ints] = []
        self._flagging = flagging
        self._top_n = top_n

    def watch(self, hour: int, surface: Floats) -> None:
        """Record the forecast of one hour, counted from the start of the period."""
        self.frames[hour // self.frame_hours] += surface
        self.flags.append(self._flagging.top(surface, self._top_n).copy())


@dataclass(frozen=True, eq=False)
class Run:
    """A model's walk through a period, with its log.

    `targets` are the scored incidents, with the `times` and `cells` at which they are scored.
    """

    model: Model
    period: Period
    walk: Walk
    log: Log
    targets: Incidents
    times: Ints
    cells: Ints


def run_model(model: Model, period: Period, flagging: Flagging, top_n: int, progress: Progress = silent) -> Run:
    targets = period.targets(model)
    log = Log(len(model.grid), len(period.hour_starts), len(targets), flagging, top_n)
    times = model.calendar.scored_at(targets)
    cells = model.grid.cell_of(targets.lon, targets.lat)
    walk = period.walk(model, progress, Detail.BANDS, log=log)
    return Run(model, period, walk, log, targets, times, cells)
