"""Fits the region-wide level by EM: a Hawkes process in time alone, which follows season and trend."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from nearcast.model.calendar_fit import refit_factors
from nearcast.model.definition import Level
from nearcast.model.em import fit_rates
from nearcast.model.features import fill_scale
from nearcast.model.training import Training
from nearcast.model.weekly import Calendar

TARGET_DECAYS_DAYS = (0.125, 1.0, 5.0, 15.0, 45.0)
OTHERS_DECAYS_DAYS = (0.125,)
# A year holds few changes of level. These imagined incidents keep some weight on each of the target's terms.
_IMAGINED_EACH = 4.0
_SILENCE_INCIDENTS = 15


@dataclass(frozen=True, eq=False)
class LevelFit:
    """`log_likelihood` is that of the hourly totals."""

    level: Level
    calendar: Calendar
    parameters: dict[str, float]
    log_likelihood: float
    converged: bool


def fit_level(training: Training) -> LevelFit:
    sources, hours, counts = training.sources(), len(training.recorded), training.target_counts
    shortest = 1 if training.calendar.dates_only else 0
    decays = [days for days in TARGET_DECAYS_DAYS if shortest <= days <= training.days / 3]
    terms = [(days, range(1)) for days in decays]
    terms += [(days, range(1, len(sources))) for days in decays if days in OTHERS_DECAYS_DAYS and len(sources) > 1]
    values = np.ones((1 + len(terms), hours))
    for row, (days, kinds) in zip(values[1:], terms, strict=True):
        row[:] = sum(sources[kind].decayed(days, hours) for kind in kinds) * fill_scale(training.recorded, days)
    imagined = np.where(np.arange(len(values)) <= len(decays), _IMAGINED_EACH, 0.0)

    # The short terms carry some of the daily cycle, so the calendar is estimated again given them.
    calendar, struck, result = training.calendar, counts > 0, None
    for again in (False, True):
        if again and result is not None:
            calendar = refit_factors(training, calendar, result.parameters @ values)
        hourly = calendar.factors[calendar.slots(training.hour_starts)] * training.recorded
        result = fit_rates(values[:, struck], counts[struck], values @ hourly, imagined)
    assert result is not None
    expected = result.parameters @ values * hourly

    weights, parameters = np.zeros((len(decays), len(sources))), {"level/constant": float(result.parameters[0])}
    for (days, kinds), weight in zip(terms, result.parameters[1:], strict=True):
        weights[decays.index(days), kinds] = weight
        parameters[f"level/{'others' if kinds[0] else 'target'}/{days:g}d"] = float(weight)
    usual = np.bincount(training.history.rows["kind"]) / training.recorded.sum()
    silent_days = ceil(_SILENCE_INCIDENTS / (24 * usual.sum()))
    level = Level(float(result.parameters[0]), np.array(decays), weights, usual, silent_days)
    log_likelihood = float(counts[struck] @ np.log(expected[struck]) - expected.sum())
    return LevelFit(level, calendar, parameters, log_likelihood, result.converged)
