"""The trend: the slow part of the region's level, to which every outlook returns.

It is a mixture of Kalman filters on the daily counts. Each filter takes the level for a random walk with its own
daily drift, and is weighted by how well it has foreseen the recent days. So the trend is steady while the level is,
and follows within about two weeks when the level moves.
"""

import math

import numpy as np

from nearcast.model.compiled.calendar import Calendar
from nearcast.model.compiled.parts import Trend
from nearcast.model.data.arrays import Floats, Ints, tally
from nearcast.model.data.jit import kernel
from nearcast.model.data.times import DAY, HOUR, to_local

_FIRST_VARIANCE = 0.04
_LEAST_TREND = 0.01
# A storm is no change of level. A day counts as at most this far from what was due: so many deviations, plus a count.
_MOST_DEVIATIONS = 3.0
_SPARE_COUNT = 2.0
_MEAN, _VARIANCE, _SCORE = range(3)


@kernel
def _filter(
    counts: Floats, usual: Floats, drifts: Floats, noise: float, fade: float, room: Floats, out: Floats
) -> None:
    """`room` has a row for each filter's mean, variance and score, in which they start."""
    for day in range(len(counts)):
        due = out[day] * usual[day]
        dispersion = 1 + noise * due
        leeway = _MOST_DEVIATIONS * math.sqrt(due * dispersion) + _SPARE_COUNT
        count = min(max(counts[day], due - leeway), due + leeway)
        best = -math.inf
        for k in range(len(drifts)):
            mean = room[_MEAN, k]
            variance = room[_VARIANCE, k] + (drifts[k] * mean) ** 2
            if usual[day] > 0:
                room[_SCORE, k] = fade * room[_SCORE, k] + (count * math.log(mean) - usual[day] * mean) / dispersion
                gain = variance / (variance + out[day] * dispersion / usual[day])
                room[_MEAN, k] = max(mean + gain * (count / usual[day] - mean), _LEAST_TREND)
                variance *= 1 - gain
            room[_VARIANCE, k] = variance
            best = max(best, room[_SCORE, k])
        total = 0.0
        weighted = 0.0
        for k in range(len(drifts)):
            weight = math.exp(room[_SCORE, k] - best)
            total += weight
            weighted += weight * room[_MEAN, k]
        out[day + 1] = weighted / total


def follow_trend(trend: Trend, counts: Floats, usual: Floats) -> Floats:
    """The trend before each day and after the last, as a multiple of the fit's mean level.

    `usual` is what each day would have had at that mean level. It is zero for a day that was not recorded.
    """
    room = np.repeat([[1.0], [_FIRST_VARIANCE], [0.0]], len(trend.drifts), axis=1)
    out = np.ones(len(counts) + 1)
    _filter(counts, usual, trend.drifts, trend.day_variance, math.exp(-1 / trend.memory_days), room, out)
    return out


def days_known(calendar: Calendar, hour_starts: Ints) -> Ints:
    """The day of UTC on which the incidents of each hour become known. The engine tallies them by that day."""
    times = hour_starts + HOUR // 2
    if calendar.dates_only:
        times = times - to_local(times, calendar.timezone) % DAY + DAY - 1
    return (times + calendar.report_delay_s) // DAY


def calendar_by_day(calendar: Calendar, since: int, first_day: int, count: int) -> Floats:
    """For `count` days, the sum of the calendar over the hours from `since` whose incidents become known then."""
    earliest = max((first_day - 2) * DAY - calendar.report_delay_s, since)
    hours = np.arange(earliest - (earliest - since) % HOUR, (first_day + count) * DAY, HOUR)
    days = days_known(calendar, hours) - first_day
    inside = (days >= 0) & (days < count)
    return tally(days[inside], calendar.factors_at(hours[inside]), count)
