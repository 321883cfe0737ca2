"""Fits the region-wide level by EM: a Hawkes process in time alone, which follows season and trend."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from nearcast.model.compiled.calendar import SLOTS, Calendar, daily
from nearcast.model.compiled.parts import Level
from nearcast.model.data.arrays import Bools, Floats
from nearcast.model.fit.default.bins import TARGET, Bins
from nearcast.model.fit.default.calendar_fit import refit_factors
from nearcast.model.fit.default.features import LEAST_DECAYS_IN_PERIOD, fill_scale
from nearcast.model.fit.em import fit_rates, rate_intervals

TARGET_DECAYS_DAYS = (0.125, 1.0, 5.0, 15.0, 45.0)
OTHERS_DECAYS_DAYS = (0.125,)
# Counts kept apart by time of day follow a daily cycle that shifts with the season.
SAME_HOURS_DECAYS_DAYS = (15.0, 45.0)
_BANDS = tuple(daily(first, first + 3) for first in range(0, 24, 3))
# A year holds few changes of level. A prior count of incidents keeps some weight on each of the target's terms.
_PRIOR_COUNT = 4.0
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


def _hourly_values(bins: Bins, sums: list[_Sum], names: list[str]) -> tuple[Floats, Floats]:
    """What each named weight multiplies in each hour, and each sum's mean input in a recorded hour.

    The first name is that of the constant.
    """
    recorded = bins.hourly.recorded
    values = np.zeros((len(names), len(recorded)))
    values[0] = 1
    usual_inputs = np.zeros(len(sums))
    for number, term in enumerate(sums):
        for type_index in np.flatnonzero(term.sizes):
            sources = bins.sources[type_index]
            amounts = term.sizes[type_index] * term.slots[sources.slots]
            decayed = sources.decayed(term.decay_days, len(recorded), amounts) * fill_scale(recorded, term.decay_days)
            values[names.index(term.name)] += decayed * term.slots[bins.slots]
            usual_inputs[number] += amounts.sum() / recorded.sum()
    return values, usual_inputs


def fit_level(bins: Bins) -> LevelFit:
    """Fit the level to the hourly totals of the target."""
    counts = bins.hourly.counts
    calendar = bins.calendar
    slots = bins.slots
    sums = _sums(bins)
    names = list(dict.fromkeys(["constant", *(term.name for term in sums)]))
    values, usual_inputs = _hourly_values(bins, sums, names)
    prior_counts = np.array([1.0, *(0.0 if name.startswith("others") else _PRIOR_COUNT for name in names[1:])])

    has_incidents = counts > 0
    hour_factors = calendar.factors[slots] * bins.hourly.exposure
    first = fit_rates(values[:, has_incidents], counts[has_incidents], values @ hour_factors, prior_counts)
    # The short terms carry some of the daily cycle, so the calendar is estimated again given them.
    calendar = refit_factors(bins.hourly, calendar, first.parameters @ values)
    hour_factors = calendar.factors[slots] * bins.hourly.exposure
    result = fit_rates(values[:, has_incidents], counts[has_incidents], values @ hour_factors, prior_counts)
    expected = result.parameters @ values * hour_factors

    weights = result.parameters[[names.index(term.name) for term in sums]]
    usual_rates = bins.counts_by_type / bins.hourly.recorded.sum()
    level = Level(
        constant=float(result.parameters[0]),
        decays_days=np.array([term.decay_days for term in sums]),
        weights=weights[:, None] * np.array([term.sizes for term in sums]).reshape(-1, len(bins.types)),
        slots=np.array([term.slots for term in sums], bool).reshape(-1, SLOTS),
        usual_inputs=weights * usual_inputs,
        usual_rates=usual_rates,
        silent_days=ceil(_SILENCE_INCIDENTS / (24 * usual_rates.sum())),
    )
    parameters = {f"level:{name}": float(weight) for name, weight in zip(names, result.parameters, strict=True)}
    log_likelihood = float(counts[has_incidents] @ np.log(expected[has_incidents]) - expected.sum())
    ends = rate_intervals(values[:, has_incidents], counts[has_incidents], result.parameters, prior_counts)
    intervals = dict(zip(parameters, ends, strict=True))
    return LevelFit(level, calendar, parameters, intervals, log_likelihood, result.converged)
