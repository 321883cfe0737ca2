"""Tells where the records end. The hours from there to a forecast's start are a gap: unknown, and not quiet."""

from bisect import bisect_left
from functools import partial

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR, MAX_HORIZON_HOURS

# A silence in which so many reports of all types were due is no chance. Records that claim to cover it do not.
_BEYOND_CHANCE = 7.0
# A silence that is this short, and in which so few reports were due, is an ordinary wait for the next incident.
ORDINARY_WAIT_S = 3 * HOUR
_ORDINARY_WAIT_REPORTS = 3.0
# Fewer incidents than this after a long silence may only have mistyped dates.
_WITNESSES = 3


def records_end(model: Model, incidents: Incidents, start: int) -> int:
    """The time up to which the model's own incidents and these show what happened. It is `start` if there is no gap.

    Records end with their last incident. The last report, or the end of the fit, shows that they went on longer,
    unless the silence until then is too long for chance.
    """
    known = incidents[incidents.reported < start]
    times = [int(some.time.max()) for some in (model.history, known) if len(some)]
    last = _next_hour(model, int(model.calendar.ended_by(np.array(times)).max()))
    if last >= start:
        return start
    due_by = partial(_reports_due, model, last)
    later = incidents.time[incidents.time >= start]
    if len(later) >= _WITNESSES or (len(later) and due_by(int(later.min())) < _BEYOND_CHANCE):
        return start
    end = max(model.end, _next_hour(model, int(known.reported.max(initial=last - 1))))
    if due_by(end) >= _BEYOND_CHANCE:
        hours = range(last, end + HOUR, HOUR)
        end = hours[bisect_left(hours, 1.0, key=due_by) - 1]
    if end >= start - ORDINARY_WAIT_S and due_by(start) - due_by(end) < _ORDINARY_WAIT_REPORTS:
        return start
    return min(end, start)


def _next_hour(model: Model, time: int) -> int:
    """The end of the model's hour that holds a time."""
    return time + HOUR - (time - model.end) % HOUR


def _reports_due(model: Model, since: int, until: int) -> float:
    """How many incidents of all types would usually have happened and been reported between two times."""
    hours = np.arange(since, min(until, since + MAX_HORIZON_HOURS * HOUR), HOUR)
    hourly_rate = len(model.history) * HOUR / (model.end - model.start)
    return hourly_rate * float(model.calendar.factors_at(hours) @ model.reported_by(hours, until))
