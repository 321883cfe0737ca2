"""Tries a list's rules on the last weeks of the records, to say what such a list is worth."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import TooLittleDataError
from nearcast.model.data.times import DAY, HOUR, floor_hour
from nearcast.model.evaluate.track_record import TRIAL_S, TrackRecord, track_record
from nearcast.model.products.targets import Targets
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.shift_list import ShiftList
from nearcast.service.workflows.user_log import UserLog

_LEAST_TRIAL_S = 7 * DAY


def trial_of(listed: ShiftList, sources: Sequence[Model | FitChoices], user_log: UserLog) -> TrackRecord | None:
    """The record of the last weeks, or None if there are too few.

    Models that were fitted for this list and saw those weeks are fitted again without them, so that the trial is fair.
    """
    targets = listed.targets
    rules = listed.rules
    end = floor_hour(min(listed.start, listed.known_until), targets.timezone)
    start = end - max(TRIAL_S, listed.hours * HOUR)
    fits = [source for source in sources if isinstance(source, FitChoices)]
    if fits and listed.file is not None:
        if _history_start(targets) < start < targets.end:
            known = listed.file.known_before(start)
            with suppress(TooLittleDataError):
                earlier = [replace(fit, grid=targets.grid, end=start, decluster=None) for fit in fits]
                models = Targets.of([fit.fit(known, UserLog(quiet=True)) for fit in earlier]).models
                targets = replace(targets, models=models)
                # Units follow the points of past incidents, so they must not have seen those weeks either.
                rules = listed.choices.on(targets.grid, targets.past, rules.ground)
    elif end - targets.end >= max(_LEAST_TRIAL_S, listed.hours * HOUR):
        start = max(start, targets.end)
    # An empty engine forecasts nothing useful, so some history must come first.
    start = max(start, _history_start(targets) + _LEAST_TRIAL_S)
    if end - start < listed.hours * HOUR:
        return None
    with user_log.progress() as progress:
        return track_record(targets, listed.facts, start, end, listed.hours, rules, progress)


def _history_start(targets: Targets) -> int:
    return max(model.start for model in targets.models)
