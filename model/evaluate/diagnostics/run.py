"""One walk of a model through a period, with all that the diagnostics need from its forecasts."""

import math
from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.progress import Progress
from nearcast.model.data.times import DAY, rfc3339
from nearcast.model.evaluate.backtest import require_incidents
from nearcast.model.evaluate.period import Contest, Period, after_any_gap, period_end
from nearcast.model.evaluate.walk import Walk
from nearcast.model.products.lists import ListRules

MIN_INCIDENTS = 20
_FEWEST_FRAMES = 2
_MOST_FRAMES = 24
_INCIDENTS_IN_A_FRAME = 100
_LEAST_DAYS_FOR_WEEKS = 3  # frames that would last this long are rounded up to whole weeks, and others to days
_WARM_UP_S = 90 * DAY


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
    end = period_end(model, incidents, end)
    if start is None:
        start = _default_start(model, incidents, times, end)
    period = Period.of(model, incidents, start, end)
    if period.start < model.start:
        raise NearcastError(f"The model's incidents begin at {rfc3339(model.start)}. Start there or later.")
    if (count := len(period.targets())) < MIN_INCIDENTS:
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
    return after_any_gap(model, incidents, start, end)


@dataclass(frozen=True, eq=False)
class Run:
    """A model's walk through a period, with what is kept of its forecasts.

    `frames` has the sum of the forecasts in each frame, a stretch of `frame_hours`. `targets` are the scored incidents,
    with the `times` and `cells` at which they are scored.
    """

    model: Model
    period: Period
    walk: Walk
    frame_hours: int
    frames: Floats
    targets: Incidents
    times: Ints
    cells: Ints


def _frame_hours(hours: int, incidents: int) -> int:
    wanted_frames = int(np.clip(incidents // _INCIDENTS_IN_A_FRAME, _FEWEST_FRAMES, _MOST_FRAMES))
    unit_hours = 7 * 24 if hours >= wanted_frames * _LEAST_DAYS_FOR_WEEKS * 24 else 24
    return math.ceil(hours / (wanted_frames * unit_hours)) * unit_hours


def run_model(period: Period, rules: ListRules, progress: Progress) -> Run:
    model = period.model
    targets = period.targets()
    hours = len(period.hour_starts)
    frame_hours = _frame_hours(hours, len(targets))
    frames = np.zeros((math.ceil(hours / frame_hours), len(model.grid)))

    def keep(number: int, surface: Floats) -> None:
        frames[number * period.hours // frame_hours] += surface

    walk = Contest.of(period, rules).walk_models(progress, keep)
    require_incidents(walk)
    cells = model.grid.cell_of(targets.lon, targets.lat)
    return Run(model, period, walk, frame_hours, frames, targets, model.calendar.scored_at(targets), cells)
