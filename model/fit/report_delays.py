"""Learns how reports are delayed, from a file that lacks those which had not come when it was cut.

The estimate is Lynden-Bell's, for data that are truncated on the right. It is built from *reverse hazards*: of the
reports with at most some lag, the share that have just that lag. Cutting the file does not bias those.
"""

import numpy as np

from nearcast.model.compiled.calendar import Calendar
from nearcast.model.compiled.delays import Delays
from nearcast.model.data.arrays import Bools, Floats, Ints, mixed, tally, uniform_from
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR

LAGS_HOURS = np.concatenate([np.arange(49), 24 * np.arange(3, 15), 24 * np.array([21, 30, 45, 60, 90, 180])])
_FEWEST_REPORTS = 50
# The latest reports of a file may be mistyped, so it is taken to be cut at the one with this many after it.
_DOUBTED_REPORTS = 10
# An hour of the day borrows from the whole day, and a type from all types, as much as this many reports would say.
_HOUR_PRIOR = 2.0
_TYPE_PRIOR = 20.0
_TYPE_RATIO_PRIOR = 2.0
# The feed has changed its ways if the share that comes within one of these lags changes so many times, beyond doubt.
_WATCHED_LAGS_HOURS = (2, 24, 96)
_CHANGE_RATIO = 1.5
_CHANGE_Z = 7.0


def cut_at(incidents: Incidents, earliest: int) -> int:
    """The time up to which the reports are all there. It is at least `earliest`."""
    arrivals = incidents.arrivals
    if len(arrivals) <= _DOUBTED_REPORTS:
        return earliest
    return max(earliest, int(np.partition(arrivals, -_DOUBTED_REPORTS)[-_DOUBTED_REPORTS]))


def learn_delays(history: Incidents, calendar: Calendar, start: int, end: int) -> Delays | None:
    """The delays of the incidents from `start` to `end`, or None if too few are known or none is late.

    Only the feed's present ways count. Where no time of report is given, an incident is reported when its window ends.
    """
    given = history.rows["reported"] > 0
    if not given[-_FEWEST_REPORTS:].any():
        if not history.rows["half_window_s"].any():
            return None
        given[:] = True
    known = history[given]
    happened = calendar.scored_at(known)
    hours = (happened - start) // HOUR
    lags = np.maximum((known.arrivals - start) // HOUR - hours, 0)
    longest = (cut_at(known, end) - start) // HOUR - 1 - hours
    first_day = _first_day_of_present_ways(hours // 24, lags, longest)
    used = (hours >= 24 * first_day) & (lags <= np.minimum(longest, LAGS_HOURS[-1]))
    if used.sum() < _FEWEST_REPORTS or not lags[used].any():
        return None
    groups = known.rows["type_index"][used] * 24 + calendar.slots(happened[used]) % 24
    hazards = _reverse_hazards(*_counts(groups, lags[used], longest[used], len(history.types)))
    shares = _shares_within(hazards)
    return Delays(LAGS_HOURS, shares.round(4).astype(np.float32), start + first_day * DAY)


def arrivals_under(delays: Delays | None, history: Incidents, calendar: Calendar, start: int) -> Ints:
    """When service would hear of each incident. One whose delay is unknown or out of date is drawn one by its key."""
    arrivals = history.arrivals
    if delays is None:
        return arrivals
    rows = history.rows
    has_reports = rows["reported"][rows["time"] >= delays.since].any()
    drawn = np.flatnonzero((history.time < delays.since) | (has_reports & (rows["reported"] == 0)))
    happened = calendar.scored_at(history[drawn])
    uniform = uniform_from(mixed(rows["key"][drawn]))
    lags = delays.drawn_lags(rows["type_index"][drawn], calendar.slots(happened) % 24, uniform)
    arrivals[drawn] = np.maximum(happened, start + ((happened - start) // HOUR + lags) * HOUR)
    return arrivals


def _counts(groups: Ints, lags: Ints, longest: Ints, type_count: int) -> tuple[Floats, Floats]:
    """By type, hour and bin of lag: the reports in that bin, and those in it or an earlier one.

    A report counts only in the bins that had wholly passed when the file was cut.
    """
    width = len(LAGS_HOURS) + 1
    own = np.searchsorted(LAGS_HOURS, lags)
    beyond = np.searchsorted(LAGS_HOURS, longest, side="right")
    counted = (own < beyond).astype(np.float64)

    def by_bin(bins: Ints) -> Floats:
        return tally(groups * width + bins, counted, type_count * 24 * width).reshape(type_count, 24, width)[..., :-1]

    return by_bin(own), np.cumsum(by_bin(own) - by_bin(beyond), -1)


def _shares_within(hazards: Floats) -> Floats:
    """The share within a lag is the chance of not having any of the longer ones. The last axis is the lag."""
    longer = np.concatenate([np.ones_like(hazards[..., :1]), 1 - hazards[..., :0:-1]], -1)
    return np.asarray(np.cumprod(longer, -1)[..., ::-1])


def _reverse_hazards(events: Floats, at_risk: Floats) -> Floats:
    """Each type's own reverse hazards where it has many reports, and those of all types where it has few."""
    overall = events.sum((0, 1)) / np.maximum(at_risk.sum((0, 1)), 1)
    by_hour = (events.sum(0) + _HOUR_PRIOR * overall) / (at_risk.sum(0) + _HOUR_PRIOR)
    ratios = (events.sum(1) + _TYPE_RATIO_PRIOR) / ((at_risk * by_hour).sum(1) + _TYPE_RATIO_PRIOR)
    prior = 1 - (1 - by_hour) ** ratios[:, None, :]
    return np.asarray((events + _TYPE_PRIOR * prior) / (at_risk + _TYPE_PRIOR))


def _first_day_of_present_ways(days: Ints, lags: Ints, longest: Ints) -> int:
    """The day after the last great change in the delays, as when a fit on a file is followed by a nightly feed.

    The last days of any file hold only their prompt reports. So each report is compared with what unchanged delays
    would give, among the reports that could have come by the time that the file was cut.
    """
    first = 0
    while True:
        since = (days >= first) & (lags <= np.minimum(longest, LAGS_HOURS[-1]))
        events, at_risk = _counts(np.zeros(since.sum(), np.int64), lags[since], longest[since], 1)
        shares = _shares_within(events[0, 0] / (at_risk[0, 0] + 1))
        could_have_come = np.interp(longest, LAGS_HOURS, shares)
        changes = [
            _day_of_change(days[seen], lags[seen] <= lag, np.interp(lag, LAGS_HOURS, shares) / could_have_come[seen])
            for lag in _WATCHED_LAGS_HOURS
            if (seen := since & (longest >= lag)).sum() >= 2 * _FEWEST_REPORTS
        ]
        if max(changes, default=0) <= first:
            return first
        first = max(changes)


def _day_of_change(days: Ints, prompt: Bools, chances: Floats) -> int:
    """The day from which reports are plainly more or less often prompt than their `chances`, or 0 if there is none."""
    # Each has a row for the days up to each one, and a row for those after it.
    counts, prompts, due = (
        np.array([running := np.cumsum(np.bincount(days, values)), running[-1] - running])
        for values in (None, prompt, chances)
    )
    due = np.maximum(due, 1e-9)
    ratios = prompts / due
    variance = np.mean((prompt - chances) ** 2) * (counts / due**2).sum(0)
    z_scores = np.abs(ratios[1] - ratios[0]) / np.sqrt(variance + 1e-12) * (counts.min(0) >= _FEWEST_REPORTS)
    best = int(np.argmax(z_scores))
    low, high = sorted(ratios[:, best])
    return best + 1 if z_scores[best] > _CHANGE_Z and high > _CHANGE_RATIO * low else 0
