"""Estimates the calendar: smooth where the data are thin, and sharp where they are not."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from nearcast.model.compiled.calendar import SLOTS, Calendar
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import DAY, HOUR, to_local, zone_home
from nearcast.model.fit.default.bins import HourlyCounts

_HOLIDAY_EVIDENCE_NATS = 3.0
_HOLIDAY_YEARS_AHEAD = 30
_TYPICAL_LOG_VARIANCE = -5.0
_LOG_VARIANCE_SD = 5.0


def fit_calendar(hourly: HourlyCounts, flat: Calendar) -> Calendar:
    """The calendar that fits the counts, with the zone and the other particulars of `flat`.

    Public holidays are treated as whichever weekday they resemble, if the data show that they differ.
    """
    calendar = refit_factors(hourly, flat, np.ones(len(hourly)))
    starts = hourly.starts
    counts = hourly.counts
    holidays = _public_holidays(calendar.timezone, int(starts[0]), int(starts[-1]) + HOUR)
    on = np.isin(to_local(starts, calendar.timezone) // DAY, holidays) & hourly.recorded
    slots = calendar.slots(starts[on])
    rate = counts.sum() / hourly.recorded.sum()

    def score(slots: Ints) -> float:
        expected = rate * calendar.factors[slots]
        return float(counts[on] @ np.log(expected) - expected.sum())

    gains = [score(24 * weekday + slots % 24) - score(slots) for weekday in range(7)]
    if max(gains) < _HOLIDAY_EVIDENCE_NATS:
        return calendar
    calendar = replace(calendar, holidays=holidays, holiday_weekday=int(np.argmax(gains)))
    return refit_factors(hourly, calendar, np.ones(len(hourly)))


def refit_factors(hourly: HourlyCounts, calendar: Calendar, level: Floats) -> Calendar:
    """The factors that best explain the target counts, given each hour's rate apart from the calendar."""
    slots = calendar.slots(hourly.starts)
    by_hour = hourly.counts, level * hourly.recorded
    counts, exposure = (np.bincount(slots, amounts, SLOTS).astype(np.float64) for amounts in by_hour)
    if calendar.dates_only:
        by_day = counts.reshape(7, 24).sum(1), exposure.reshape(7, 24).sum(1)
        factors = np.repeat(smooth_rates(*by_day, np.eye(7)[None]), 24)
    else:
        factors = smooth_rates(counts, exposure, _patterns())
    return replace(calendar, factors=factors / factors.mean())


@cache
def _patterns() -> Floats:
    """Covariances between slots, one for each way in which a week may vary."""
    slot = np.arange(SLOTS)
    apart = np.abs(slot[:, None] - slot)

    def near(period: int, hours: float) -> Floats:
        return np.asarray(np.exp((np.cos(2 * np.pi * apart / period) - 1) * (period / (2 * np.pi * hours)) ** 2))

    weekend = (slot + 6) % SLOTS >= 5 * 24  # Friday 18:00 to Sunday 18:00
    heaped_hours = apart % 24 == 0
    own_weekend = near(24, 2.5) * (weekend[:, None] == weekend)
    return np.array([near(24, 3), heaped_hours, own_weekend, near(SLOTS, 3), near(SLOTS, 12), np.eye(SLOTS)])


def smooth_rates(counts: Floats, exposure: Floats, patterns: Floats) -> Floats:
    """Relative Poisson rates whose logarithms have a Gaussian-process prior.

    The prior is a sum of `patterns`, each with the variance that maximises the approximate evidence.
    """
    flat = np.maximum(exposure * counts.sum() / exposure.sum(), 1e-6)

    def working(log_rates: Floats) -> tuple[Floats, Floats]:
        expected = flat * np.exp(log_rates)
        return log_rates + (counts - expected) / expected, np.diag(1 / expected)

    def prior(log_variances: Floats) -> Floats:
        return np.asarray(1 + (np.exp(log_variances)[:, None, None] * patterns).sum(0))

    def mode(log_variances: Floats, log_rates: Floats) -> Floats:
        covariance = prior(log_variances)
        for _ in range(30):
            response, noise = working(log_rates)
            step = covariance @ cho_solve(cho_factor(covariance + noise), response) - log_rates
            log_rates = log_rates + step / max(1.0, float(np.abs(step).max()))
            if np.abs(step).max() < 1e-6:
                break
        return log_rates

    def cost(log_variances: Floats, response: Floats, noise: Floats) -> tuple[float, Floats]:
        root = cho_factor(prior(log_variances) + noise)
        inverse = cho_solve(root, np.eye(len(counts)))
        solved = inverse @ response
        odd = (log_variances - _TYPICAL_LOG_VARIANCE) / _LOG_VARIANCE_SD
        slopes = np.einsum("kij,ij->k", patterns, inverse - np.outer(solved, solved)) * np.exp(log_variances)
        value = (response @ solved + odd @ odd) / 2 + np.log(np.diag(root[0])).sum()
        return float(value), slopes / 2 + odd / _LOG_VARIANCE_SD

    log_variances = np.full(len(patterns), -4.0)
    log_rates = mode(log_variances, np.zeros(len(counts)))
    bounds = [(-15.0, 3.0)] * len(patterns)
    found = minimize(cost, log_variances, working(log_rates), "L-BFGS-B", jac=True, bounds=bounds, tol=1e-4)
    return np.exp(mode(found.x, log_rates))


def _public_holidays(timezone: str, start: int, end: int) -> Ints:
    """The national holidays of the zone's country, as days since 1970. There are none for UTC."""
    import holidays

    country = (zone_home(timezone) or (None,))[0]
    years = range(1969 + start // (365 * DAY), 1971 + end // (365 * DAY) + _HOLIDAY_YEARS_AHEAD)
    try:
        days = sorted(holidays.country_holidays(country, years=years)) if country else []
    except NotImplementedError:
        days = []
    return np.array([(day - date(1970, 1, 1)).days for day in days], np.int64)
