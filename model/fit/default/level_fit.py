"""Fits the region-wide level by EM: a Hawkes process in time alone, which follows season and trend."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from nearcast.model.compiled.calendar import Calendar, daily
from nearcast.model.compiled.definition import Level
from nearcast.model.data.arrays import Bools, Floats
from nearcast.model.fit.default.bins import Bins
from nearcast.model.fit.default.calendar_fit import refit_factors
from nearcast.model.fit.default.features import fill_scale
from nearcast.model.fit.em import fit_rates, rate_intervals

TARGET_DECAYS_DAYS = (0.125, 1.0, 5.0, 15.0, 45.0)
OTHERS_DECAYS_DAYS = (0.125,)
# Counts kept apart by time of day follow a daily cycle that shifts with the season.
SAME_HOURS_DECAYS_DAYS = (15.0, 45.0)
_BANDS = tuple(daily(first, first + 3) for first in range(0, 24, 3))
# A year holds few changes of level. These imagined incidents keep some weight on each of the target's terms.
_IMAGINED_EACH = 4.0
_SILENCE_INCIDENTS = 15


@dataclass(frozen=True, eq=False)
class LevelFit:
    """`log_likelihood` is that of the hourly totals."""

    level: Level
    calendar: Calendar
    parameters: dict[str, float]
    intervals: dict[str, list[float]]
    log_likelihood: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Sum:
    """One decayed count. It belongs to the weight `name`, and `sizes` is what each type adds to it."""

    name: str
    decay_days: float
    sizes: Floats
    slots: Bools


def _sums(bins: Bins) -> list[_Sum]:
    calendar = bins.calendar
    target = np.eye(1, len(bins.types))[0]

    def usable(decays: tuple[float, ...]) -> list[float]:
        return [days for days in decays if calendar.dates_only <= days <= bins.hourly.days / 3]

    sums = [_Sum(f"target/{days:g}d", days, target, daily()) for days in usable(TARGET_DECAYS_DAYS)]
    if len(target) > 1:
        sums += [_Sum(f"others/{days:g}d", days, 1 - target, daily()) for days in usable(OTHERS_DECAYS_DAYS)]
    for days in [] if calendar.dates_only else usable(SAME_HOURS_DECAYS_DAYS):
        shares = [calendar.factors[band].sum() / calendar.factors.sum() for band in _BANDS]
        sums += [_Sum(f"same_hours/{days:g}d", days, target / s, band) for s, band in zip(shares, _BANDS, strict=True)]
    return sums


def fit_level(bins: Bins) -> LevelFit:
    sources = bins.sources
    hours = len(bins.hourly.recorded)
    counts = bins.hourly.counts
    calendar = bins.calendar
    sums = _sums(bins)
    slots = bins.slots
    names = list(dict.fromkeys(["constant", *(s.name for s in sums)]))
    values = np.zeros((len(names), hours))
    usual_inputs = np.zeros(len(sums))
    values[0] = 1
    for number, s in enumerate(sums):
        for kind in np.flatnonzero(s.sizes):
            amounts = s.sizes[kind] * s.slots[sources[kind].slots]
            decayed = sources[kind].decayed(s.decay_days, hours, amounts) * fill_scale(
                bins.hourly.recorded, s.decay_days
            )
            values[names.index(s.name)] += decayed * s.slots[slots]
            usual_inputs[number] += amounts.sum() / bins.hourly.recorded.sum()
    imagined = np.array([1.0, *(_IMAGINED_EACH * (not name.startswith("others")) for name in names[1:])])

    struck = counts > 0
    hourly = calendar.factors[slots] * bins.hourly.recorded
    first = fit_rates(values[:, struck], counts[struck], values @ hourly, imagined)
    # The short terms carry some of the daily cycle, so the calendar is estimated again given them.
    calendar = refit_factors(bins.hourly, calendar, first.parameters @ values)
    hourly = calendar.factors[slots] * bins.hourly.recorded
    result = fit_rates(values[:, struck], counts[struck], values @ hourly, imagined)
    expected = result.parameters @ values * hourly

    weights = result.parameters[[names.index(s.name) for s in sums]]
    usual_rates = bins.counts_by_type / bins.hourly.recorded.sum()
    level = Level(
        constant=float(result.parameters[0]),
        decays_days=np.array([s.decay_days for s in sums]),
        weights=weights[:, None] * np.array([s.sizes for s in sums]),
        slots=np.array([s.slots for s in sums]),
        usual_inputs=weights * usual_inputs,
        usual_rates=usual_rates,
        silent_days=ceil(_SILENCE_INCIDENTS / (24 * usual_rates.sum())),
    )
    parameters = {f"level:{name}": float(weight) for name, weight in zip(names, result.parameters, strict=True)}
    log_likelihood = float(counts[struck] @ np.log(expected[struck]) - expected.sum())
    ends = rate_intervals(values[:, struck], counts[struck], result.parameters, imagined)
    intervals = dict(zip(parameters, ends, strict=True))
    return LevelFit(level, calendar, parameters, intervals, log_likelihood, result.converged)
