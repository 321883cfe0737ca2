"""The special days and the trend, worked out slowly from the whole list of incidents."""

import math
from collections import Counter
from datetime import date, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from scipy.special import softmax

from nearcast.model.engine.level_state import REMEMBERED_DAYS

DAY = 86400


def _day_and_moment(calendar, time):
    moment = datetime.fromtimestamp(time, ZoneInfo(calendar.timezone))
    return moment.toordinal() - date(1970, 1, 1).toordinal(), moment


def slot_at(calendar, time):
    day, moment = _day_and_moment(calendar, time)
    return 24 * (calendar.holiday_weekday if day in _holidays(calendar) else moment.weekday()) + moment.hour


@lru_cache(8)
def _holidays(calendar):
    return set(calendar.holidays.tolist())


@lru_cache(8)
def _factor_by_day(calendar):
    factors = {}
    for day, name, *_ in calendar.special_days.occurrences.tolist() if calendar.special_days else ():
        factors[day] = factors.get(day, 1) * calendar.special_days.factors[name]
    return factors


def day_factor(calendar, time):
    return _factor_by_day(calendar).get(_day_and_moment(calendar, time)[0], 1) if calendar.special_days else 1


@lru_cache(4096)
def _calendar_on(model, day):
    """The calendar's sum over the model's hours whose incidents become known on a day of UTC."""
    calendar = model.calendar
    assert not calendar.dates_only
    earliest = day * DAY - calendar.report_delay_s - 1800
    first = earliest + (model.start - earliest) % 3600
    hours = [hour for hour in range(first, first + DAY, 3600) if hour >= model.start]
    return sum(calendar.factors[slot_at(calendar, hour)] * day_factor(calendar, hour) for hour in hours)


def filtered(trend, counts, usual):
    """The mixture of textbook Kalman filters, one day at a time."""
    means = np.ones(len(trend.drifts))
    variances = np.full(len(means), 0.04)
    scores = np.zeros(len(means))
    level = 1
    for count, exposure in zip(counts, usual, strict=True):
        variances = variances + (trend.drifts * means) ** 2
        if exposure:
            due = level * exposure
            noise = due + trend.day_variance * due**2
            count = np.clip(count, *(due + sign * (3 * math.sqrt(noise) + 2) for sign in (-1, 1)))
            scores = (
                scores * math.exp(-1 / trend.memory_days) + (count * np.log(means) - exposure * means) * due / noise
            )
            gains = variances * exposure / (variances * exposure**2 + noise)
            means = np.maximum(means + gains * (count - exposure * means), 0.01)
            variances = variances * (1 - gains * exposure)
        level = softmax(scores) @ means
    return level


def share_due(model, day, start):
    """The share of a day's target incidents that should have been reported, at the offset from UTC that `start` has."""
    if (delays := model.delays) is None:
        return 1
    offset = _day_and_moment(model.calendar, start)[1].utcoffset().total_seconds()
    curves = delays.shares[model.types.index(model.target)].astype(float)
    if day <= start // DAY - 32:
        return np.interp((start - day * DAY) / 3600 - 12, delays.lags_hours, curves.mean(0))
    happened = range(day * DAY - model.calendar.report_delay_s, (day + 1) * DAY - model.calendar.report_delay_s, 3600)
    lags = [-1, *delays.lags_hours]
    return np.mean(
        [np.interp((start - hour) / 3600 - 1, lags, [0, *curves[int(hour + offset) // 3600 % 24]]) for hour in happened]
    )


def trend_at(model, target_times, missing, start):
    """`missing` has the days on which the feed was off or thin."""
    if model.level is None or model.level.trend is None:
        return 1
    days = range(start // DAY - REMEMBERED_DAYS + 1, start // DAY)
    counts = Counter((target_times // DAY).tolist())
    rate = model.level.usual_rates[model.types.index(model.target)]
    is_used = [not any(missing.get(near) for near in (day - 1, day, day + 1)) for day in days]
    usual = [rate * _calendar_on(model, day) if used else 0 for day, used in zip(days, is_used, strict=True)]
    usual = [mean * share_due(model, day, start) for day, mean in zip(days, usual, strict=True)]
    return filtered(model.level.trend, [counts[day] for day in days], usual)
