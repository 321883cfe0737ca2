"""Fits the region-wide level by EM: a Hawkes process in time alone, on a trend that follows lasting changes."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from nearcast.model.compiled.calendar import SLOTS, Calendar, daily
from nearcast.model.compiled.parts import Level, Trend
from nearcast.model.data.arrays import Bools, Floats, tally
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.level_state import REMEMBERED_DAYS
from nearcast.model.engine.trend import days_known, follow_trend
from nearcast.model.fit.default.bins import TARGET, Bins
from nearcast.model.fit.default.calendar_fit import refit_factors
from nearcast.model.fit.default.day_factors import daily_counts
from nearcast.model.fit.default.features import LEAST_DECAYS_IN_PERIOD, fill_scale
from nearcast.model.fit.em import fit_rates, rate_intervals

TARGET_DECAYS_DAYS = (0.125, 1.0, 5.0, 15.0)
OTHERS_DECAYS_DAYS = (0.125,)
# Counts kept apart by time of day follow a daily cycle that shifts with the season.
SAME_HOURS_DECAYS_DAYS = (15.0, 45.0)
_BANDS = tuple(daily(first, first + 3) for first in range(0, 24, 3))
# A year holds few changes of level. A prior count of incidents keeps some weight on each of the target's terms.
_PRIOR_COUNT = 2.0
TREND_DRIFTS = (0.003, 0.01, 0.03)
TREND_MEMORY_DAYS = 60.0
# A silence in which this many incidents were due means that the feed is off.
_SILENCE_INCIDENTS = 15


@dataclass(frozen=True, eq=False)
class LevelFit:
    """The fitted level, and the calendar estimated again with it. `log_likelihood` is that of the hourly totals."""

    level: Level
    calendar: Calendar
    parameters: dict[str, float]
    intervals: dict[str, list[float]]
    log_likelihood: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Sum:
    """One decayed count of incidents.

    It belongs to the weight `name`, and `sizes` is what each type adds to it. It takes incidents, and is read, only in
    its calendar `slots`.
    """

    name: str
    decay_days: float
    sizes: Floats
    slots: Bools


def _sums(bins: Bins) -> list[_Sum]:
    """The decayed counts that the period is long enough, and the times fine and prompt enough, to estimate."""
    calendar = bins.calendar
    target = np.eye(1, len(bins.types))[0]
    shortest_days = 1 if calendar.dates_only else 0
    longest_days = bins.hourly.days / LEAST_DECAYS_IN_PERIOD

    def usable(decays: tuple[float, ...], type_index: int = TARGET) -> list[float]:
        in_time = filter(bins.sources[type_index].come_in_time_for, decays)
        return [days for days in in_time if shortest_days <= days <= longest_days]

    sums = [_Sum(f"target/{days:g}d", days, target, daily()) for days in usable(TARGET_DECAYS_DAYS)]
    if len(target) > 1:
        commonest_other = 1
        decays = usable(OTHERS_DECAYS_DAYS, commonest_other)
        sums += [_Sum(f"others/{days:g}d", days, 1 - target, daily()) for days in decays]
    if not calendar.dates_only:
        for days in usable(SAME_HOURS_DECAYS_DAYS):
            for band in _BANDS:
                share = calendar.factors[band].sum() / calendar.factors.sum()
                sums.append(_Sum(f"same_hours/{days:g}d", days, target / share, band))
    return sums


def _trend(bins: Bins, usual_rate: float) -> tuple[Trend, Floats]:
    """The trend's settings, and its value in each hour. Each day's is from the reports that had come before it."""
    hourly = bins.hourly
    days = days_known(bins.calendar, hourly.starts)
    trend = Trend(np.array(TREND_DRIFTS), TREND_MEMORY_DAYS, daily_counts(hourly, bins.calendar, days).noise.variance)
    first = int(hourly.starts[0]) // DAY
    count = int(days[-1]) + 1 - first
    usual = usual_rate * tally(days - first, bins.calendar.factors_at(hourly.starts) * hourly.recorded, count)

    sources = bins.sources[TARGET]
    known = np.minimum((sources.times + bins.calendar.report_delay_s) // DAY - first, count - 1)
    lags = np.maximum((hourly.starts[sources.hours] + HOUR // 2) // DAY - first - known, 0)
    # `seen[day, age]` is the count of a day as it stood when that day was so old.
    width = int(lags.max(initial=0)) + 1
    seen = np.bincount(known * width + lags, minlength=count * width).reshape(count, width).cumsum(1).astype(np.float64)
    if width == 1:
        by_day = follow_trend(trend, seen[:, 0], usual)
    else:
        shares = seen.sum(0) / seen[:, -1].sum()
        by_day = np.ones(count)
        for day in range(1, count):
            before = np.arange(max(day + 1 - REMEMBERED_DAYS, 0), day)
            ages = np.minimum(day - 1 - before, width - 1)
            by_day[day] = follow_trend(trend, seen[before, ages], usual[before] * shares[ages])[-1]
    return trend, by_day[hourly.starts // DAY - first]


def _hourly_values(bins: Bins, sums: list[_Sum], names: list[str]) -> tuple[Floats, Floats]:
    """What each named weight multiplies in each hour, and each sum's mean input in a recorded hour.

    The first name is that of the constant, whose row is left for the trend.
    """
    recorded = bins.hourly.recorded
    values = np.zeros((len(names), len(recorded)))
    usual_inputs = np.zeros(len(sums))
    target_sizes = 1 / bins.calendar.day_factors(bins.sources[TARGET].times)
    for number, term in enumerate(sums):
        for type_index in np.flatnonzero(term.sizes):
            sources = bins.sources[type_index]
            amounts = term.sizes[type_index] * term.slots[sources.slots] * (target_sizes if type_index == TARGET else 1)
            decayed = sources.decayed(term.decay_days, len(recorded), amounts) * fill_scale(recorded, term.decay_days)
            values[names.index(term.name)] += decayed * term.slots[bins.slots]
            usual_inputs[number] += amounts.sum() / recorded.sum()
    return values, usual_inputs


def fit_level(bins: Bins) -> LevelFit:
    """Fit the level to the hourly totals of the target."""
    counts = bins.hourly.counts
    calendar = bins.calendar
    sums = _sums(bins)
    names = list(dict.fromkeys(["constant", *(term.name for term in sums)]))
    values, usual_inputs = _hourly_values(bins, sums, names)
    usual_rates = bins.counts_by_type / bins.hourly.recorded.sum()
    trend, values[0] = _trend(bins, usual_rates[TARGET])
    prior_counts = np.array([0.0 if name.startswith("others") else _PRIOR_COUNT for name in names])

    has_incidents = counts > 0
    hour_factors = calendar.factors_at(bins.hourly.starts) * bins.hourly.exposure
    first = fit_rates(values[:, has_incidents], counts[has_incidents], values @ hour_factors, prior_counts)
    # The short terms carry some of the daily cycle, so the calendar is estimated again given them.
    calendar = refit_factors(bins.hourly, calendar, first.parameters @ values)
    hour_factors = calendar.factors_at(bins.hourly.starts) * bins.hourly.exposure
    result = fit_rates(values[:, has_incidents], counts[has_incidents], values @ hour_factors, prior_counts)
    # The prior's incidents never happened, so they must not raise the level.
    result = replace(result, parameters=result.parameters * counts.sum() / (result.parameters @ values @ hour_factors))
    expected = result.parameters @ values * hour_factors

    weights = result.parameters[[names.index(term.name) for term in sums]]
    level = Level(
        constant=float(result.parameters[0]),
        decays_days=np.array([term.decay_days for term in sums]),
        weights=weights[:, None] * np.array([term.sizes for term in sums]).reshape(-1, len(bins.types)),
        slots=np.array([term.slots for term in sums], bool).reshape(-1, SLOTS),
        usual_inputs=weights * usual_inputs,
        usual_rates=usual_rates,
        silent_days=ceil(_SILENCE_INCIDENTS / (24 * usual_rates.sum())),
        trend=trend,
    )
    parameters = {f"level:{name}": float(weight) for name, weight in zip(names, result.parameters, strict=True)}
    log_likelihood = float(counts[has_incidents] @ np.log(expected[has_incidents]) - expected.sum())
    ends = rate_intervals(values[:, has_incidents], counts[has_incidents], result.parameters, prior_counts)
    intervals = dict(zip(parameters, ends, strict=True))
    return LevelFit(level, calendar, parameters, intervals, log_likelihood, result.converged)
