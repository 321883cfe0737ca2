"""Estimates the calendar: smooth where the data are thin, and sharp where they are not."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from nearcast.model.compiled.calendar import SLOTS, Calendar
from nearcast.model.compiled.special_days import DayKind, SpecialDays
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.fit.day_names import with_holidays
from nearcast.model.fit.default.bins import HourlyCounts
from nearcast.model.fit.default.day_factors import daily_counts, with_factors, with_observations

_HOLIDAY_EVIDENCE_NATS = 3.0
# The log of each pattern's variance has a normal prior with this mean and deviation.
_TYPICAL_LOG_VARIANCE = -5.0
_LOG_VARIANCE_SD = 5.0
_FIRST_LOG_VARIANCE = -4.0
_LOG_VARIANCE_BOUNDS = (-15.0, 3.0)
_MAX_NEWTON_STEPS = 30


def observed_special_days(hourly: HourlyCounts, flat: Calendar) -> SpecialDays:
    """The special days that `flat` asks for, or else the zone's holidays, with what happened on those of the period."""
    special = with_holidays(flat, int(hourly.starts[0]), int(hourly.starts[-1]) + HOUR)
    weekly = flat.without_special_days()
    weekdays = weekly.slots(hourly.starts) // 24
    rates = (np.bincount(weekdays, hourly.counts, 7) + 1) / (np.bincount(weekdays, hourly.exposure, 7) + 1)
    return with_observations(special, hourly, replace(weekly, factors=np.repeat(rates / rates.mean(), 24)))


def fit_calendar(hourly: HourlyCounts, flat: Calendar, special: SpecialDays | None = None) -> Calendar:
    """The calendar that fits the counts, with the zone and the other particulars of `flat`.

    Public holidays take the cycle of whichever weekday they resemble, if the data show that they differ. Each special
    day then gets a factor of its own. `special` has what was seen on such days, if more is known than `hourly` holds.
    """
    special = special or observed_special_days(hourly, flat)
    calendar = refit_factors(hourly, flat.without_special_days(), np.ones(len(hourly)))
    days = to_local(hourly.starts, calendar.timezone) // DAY
    noise = daily_counts(hourly, calendar, days).noise
    holidays = special.days_of(DayKind.HOLIDAY)
    on_holiday = np.isin(days, holidays) & hourly.recorded
    slots = calendar.slots(hourly.starts[on_holiday])
    rate = hourly.counts.sum() / hourly.exposure.sum()

    def log_likelihood(slots: Ints) -> float:
        expected = rate * calendar.factors[slots] * hourly.exposure[on_holiday]
        return float(hourly.counts[on_holiday] @ np.log(expected) - expected.sum())

    gains = [log_likelihood(24 * weekday + slots % 24) - log_likelihood(slots) for weekday in range(7)]
    if max(gains) >= _HOLIDAY_EVIDENCE_NATS:
        calendar = replace(calendar, holidays=holidays, holiday_weekday=int(np.argmax(gains)))
    calendar = replace(calendar, special_days=with_factors(special, calendar, noise))
    return refit_factors(hourly, calendar, np.ones(len(hourly)))


def refit_factors(hourly: HourlyCounts, calendar: Calendar, level: Floats) -> Calendar:
    """The factors that best explain the target counts, given each hour's rate apart from the calendar."""
    slots = calendar.slots(hourly.starts)
    counts = np.bincount(slots, hourly.counts, SLOTS).astype(np.float64)
    exposure = np.bincount(slots, level * hourly.exposure * calendar.day_factors(hourly.starts), SLOTS).astype(
        np.float64
    )
    if calendar.dates_only:
        counts_by_day = counts.reshape(7, 24).sum(1)
        exposure_by_day = exposure.reshape(7, 24).sum(1)
        factors = np.repeat(smooth_rates(counts_by_day, exposure_by_day, np.eye(7)[None]), 24)
    else:
        factors = smooth_rates(counts, exposure, _patterns())
    return replace(calendar, factors=factors / factors.mean())


@cache
def _patterns() -> Floats:
    """Covariances between slots, one for each way in which a week may vary."""
    slot = np.arange(SLOTS)
    apart = np.abs(slot[:, None] - slot)

    def near(period: int, hours: float) -> Floats:
        """A covariance that repeats every `period` hours, and fades over about `hours`."""
        return np.asarray(np.exp((np.cos(2 * np.pi * apart / period) - 1) * (period / (2 * np.pi * hours)) ** 2))

    weekend = (slot + 6) % SLOTS >= 5 * 24  # Friday 18:00 to Sunday 18:00
    same_hour_of_day = apart % 24 == 0  # for times that are heaped on round hours
    own_weekend = near(24, 2.5) * (weekend[:, None] == weekend)
    return np.array([near(24, 3), same_hour_of_day, own_weekend, near(SLOTS, 3), near(SLOTS, 12), np.eye(SLOTS)])


def smooth_rates(counts: Floats, exposure: Floats, patterns: Floats) -> Floats:
    """Relative Poisson rates whose logarithms have a Gaussian-process prior.

    The prior is a sum of `patterns`, each with the variance that maximises the approximate evidence.
    """
    flat = np.maximum(exposure * counts.sum() / exposure.sum(), 1e-6)

    def working(log_rates: Floats) -> tuple[Floats, Floats]:
        """The Gaussian approximation to the Poisson likelihood here: its response, and the covariance of its noise."""
        expected = flat * np.exp(log_rates)
        return log_rates + (counts - expected) / expected, np.diag(1 / expected)

    def prior(log_variances: Floats) -> Floats:
        """The prior covariance of the log rates."""
        return np.asarray(1 + (np.exp(log_variances)[:, None, None] * patterns).sum(0))

    def mode(log_variances: Floats, log_rates: Floats) -> Floats:
        """The likeliest log rates under this prior, by damped Newton steps from `log_rates`."""
        covariance = prior(log_variances)
        for _ in range(_MAX_NEWTON_STEPS):
            response, noise = working(log_rates)
            step = covariance @ cho_solve(cho_factor(covariance + noise), response) - log_rates
            log_rates = log_rates + step / max(1.0, float(np.abs(step).max()))
            if np.abs(step).max() < 1e-6:
                break
        return log_rates

    def cost(log_variances: Floats, response: Floats, noise: Floats) -> tuple[float, Floats]:
        """Minus the log of the approximate evidence and of the variances' prior, and its gradient."""
        root = cho_factor(prior(log_variances) + noise)
        inverse = cho_solve(root, np.eye(len(counts)))
        solved = inverse @ response
        z_scores = (log_variances - _TYPICAL_LOG_VARIANCE) / _LOG_VARIANCE_SD
        slopes = np.einsum("kij,ij->k", patterns, inverse - np.outer(solved, solved)) * np.exp(log_variances)
        value = (response @ solved + z_scores @ z_scores) / 2 + np.log(np.diag(root[0])).sum()
        return float(value), slopes / 2 + z_scores / _LOG_VARIANCE_SD

    log_variances = np.full(len(patterns), _FIRST_LOG_VARIANCE)
    log_rates = mode(log_variances, np.zeros(len(counts)))
    bounds = [_LOG_VARIANCE_BOUNDS] * len(patterns)
    found = minimize(cost, log_variances, working(log_rates), "L-BFGS-B", jac=True, bounds=bounds, tol=1e-4)
    return np.exp(mode(found.x, log_rates))
