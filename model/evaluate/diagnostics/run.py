"""One walk of a model through a period, with all that the diagnostics need from its hourly forecasts."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.areas import Flagging
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress, silent
from nearcast.model.data.times import DAY, HOUR, rfc3339
from nearcast.model.evaluate.direct import DirectSum
from nearcast.model.evaluate.walk import Walk, walk_forward

MIN_INCIDENTS = 20
_MOST_FRAMES = 24
_INCIDENTS_IN_A_FRAME = 100
_WARM_UP_S = 90 * DAY
_GAP_S = 7 * DAY


@dataclass(frozen=True, eq=False)
class Period:
    start: int
    end: int
    incidents: Incidents

    @property
    def hour_starts(self) -> Ints:
        return np.arange(self.start, self.end, HOUR)

    def facts(self, model: Model) -> Incidents:
        """The model's own incidents for as long as they lead up to the period, and the given ones after."""
        cut = min(model.end, self.start)
        return Incidents.joined([model.history.between(0, cut), self.incidents.between(cut, self.end)])

    def targets(self, model: Model) -> Incidents:
        """In order of the time at which they are scored."""
        found = self.incidents.with_types([model.target])
        times = model.calendar.scored_at(found)
        kept = np.flatnonzero(
            (found.time >= self.start) & (times < self.end) & (model.grid.cell_of(found.lon, found.lat) >= 0)
        )
        return found[kept[np.argsort(times[kept], kind="stable")]]

    def walk(self, model: Model, progress: Progress, direct: DirectSum | None = None, log: "Log | None" = None) -> Walk:
        facts = self.facts(model)
        watch = log.watch if log else None
        known = facts[facts.time < self.start]
        later = facts[facts.time >= self.start]
        return walk_forward(model, known, later, self.start, self.end, 0, 1, progress, direct, watch)


def choose_period(model: Model, incidents: Incidents, start: int | None, end: int | None) -> Period:
    """By default the time after the fit. Where too little follows the fit, the fit's own time."""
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
        unseen = np.count_nonzero((times >= model.end) & (times < end)) >= MIN_INCIDENTS
        # A model that learns its maps as it goes needs some incidents behind it.
        warm_up = 0 if model.level is None else min(_WARM_UP_S, (min(model.end, end) - model.start) // 3)
        start = model.end if unseen else model.start + max(warm_up, 0)
        first = int(incidents.time[incidents.time >= start].min(initial=end))
        start = start if first - start < _GAP_S else first
    start -= (start - model.end) % HOUR
    if start < model.start:
        raise NearcastError(f"The model's incidents begin at {rfc3339(model.start)}. Start there or later.")
    period = Period(start, end - (end - start) % HOUR, incidents)
    if (count := len(period.targets(model))) < MIN_INCIDENTS:
        raise TooLittleDataError(
            f"Only {count} incidents of type {model.target!r} lie between {rfc3339(start)} and {rfc3339(end)}, and a "
            f"report needs {MIN_INCIDENTS}. Those given run from {rfc3339(times.min())} to {rfc3339(times.max())}. "
            "Widen the period."
        )
    return period


class Log:
    """`frames` sums the forecasts of each stretch of `frame_hours`, and `flags` has each hour's top cells."""

    def __init__(self, cells: int, hours: int, incidents: int, flagging: Flagging, top_n: int) -> None:
        wanted = int(np.clip(incidents // _INCIDENTS_IN_A_FRAME, 2, _MOST_FRAMES))
        unit = 7 * 24 if hours >= wanted * 3 * 24 else 24
        self.frame_hours = -(-hours // (wanted * unit)) * unit
        self.frames: Floats = np.zeros((-(-hours // self.frame_hours), cells))
        self.flags: list[Ints] = []
        self._flagging = flagging
        self._top_n = top_n

    def watch(self, hour: int, surface: Floats) -> None:
        self.frames[hour // self.frame_hours] += surface
        self.flags.append(self._flagging.top(surface, self._top_n).copy())


@dataclass(frozen=True, eq=False)
class Run:
    """`targets` are the scored incidents, with the `times` and `cells` at which they are scored."""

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
    at = model.calendar.scored_at(targets), model.grid.cell_of(targets.lon, targets.lat)
    return Run(model, period, period.walk(model, progress, log=log), log, targets, *at)
