"""From a file of incidents to a briefing: fit or open a model, list the places, and try the list on recent weeks."""

from contextlib import suppress
from dataclasses import replace

from nearcast.model.compiled.definition import Model
from nearcast.model.data.errors import TooLittleDataError
from nearcast.model.data.times import DAY, HOUR, floor_hour
from nearcast.model.evaluate.track_record import TRIAL_S, TrackRecord, track_record
from nearcast.service.reading.incident_file import IncidentFile
from nearcast.service.workflows.fit_choices import FitChoices
from nearcast.service.workflows.listing import Listing
from nearcast.service.workflows.user_log import UserLog

# A file that ends longer than this before the start says nothing about the time between, so the fit ends with the file.
_CURRENT_WITHIN_S = DAY
_LEAST_TRIAL_S = 7 * DAY


def fit_for(fit_choices: FitChoices, file: IncidentFile, start: int | None, user_log: UserLog) -> Model:
    """A model of what was known before `start`."""
    if start is None:
        return fit_choices.fit(file, user_log).model
    past = file.incidents.time[file.incidents.reported < start]
    if not len(past) or start - past.max() <= _CURRENT_WITHIN_S:
        return fit_choices.fit(file, user_log, end=start).model
    return fit_choices.fit(file.known_before(start), user_log).model


def trial_of(
    listing: Listing, fit_choices: FitChoices | None, file: IncidentFile, user_log: UserLog
) -> TrackRecord | None:
    """The record of the last weeks. With `fit_choices`, the model is fitted again without them, to be fair."""
    model = listing.model
    end = floor_hour(min(listing.start, listing.known_until), model.calendar.timezone)
    start = end - max(TRIAL_S, listing.hours * HOUR)
    if fit_choices is not None:
        with suppress(TooLittleDataError):
            model = (
                replace(fit_choices, grid=model.grid)
                .fit(file.known_before(start), UserLog(quiet=True), end=start)
                .model
            )
    elif end - model.end >= max(_LEAST_TRIAL_S, listing.hours * HOUR):
        start = max(start, model.end)
    # An empty engine forecasts nothing useful, so some history must come first.
    start = max(start, model.start + _LEAST_TRIAL_S)
    if end - start < listing.hours * HOUR:
        return None
    with user_log.progress() as progress:
        return track_record(model, listing.facts, start, end, listing.hours, len(listing.table), progress)
