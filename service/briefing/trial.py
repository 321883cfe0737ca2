"""Tries a list's rules on the last weeks of the records, to say what such a list is worth."""

from contextlib import suppress
from dataclasses import replace

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import TooLittleDataError
from nearcast.model.data.times import DAY, HOUR, floor_hour
from nearcast.model.evaluate.track_record import TRIAL_S, TrackRecord, track_record
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.shift_list import ShiftList
from nearcast.service.workflows.user_log import UserLog

_LEAST_TRIAL_S = 7 * DAY


def trial_of(listed: ShiftList, source: Model | FitChoices, user_log: UserLog) -> TrackRecord | None:
    """The record of the last weeks, or None if there are too few.

    A model that was fitted for this list and saw those weeks is fitted again without them, so that the trial is fair.
    """
    model = listed.model
    end = floor_hour(min(listed.start, listed.known_until), model.calendar.timezone)
    start = end - max(TRIAL_S, listed.hours * HOUR)
    if isinstance(source, FitChoices) and listed.file is not None:
        if model.start < start < model.end:
            earlier = replace(source, grid=model.grid, end=start, decluster=None)
            with suppress(TooLittleDataError):
                model = earlier.fit(listed.file.known_before(start), UserLog(quiet=True))
    elif end - model.end >= max(_LEAST_TRIAL_S, listed.hours * HOUR):
        start = max(start, model.end)
    # An empty engine forecasts nothing useful, so some history must come first.
    start = max(start, model.start + _LEAST_TRIAL_S)
    if end - start < listed.hours * HOUR:
        return None
    with user_log.progress() as progress:
        return track_record(model, listed.facts, start, end, listed.hours, listed.rules, progress)
