"""Estimates the factor of each special day, shrunk towards those of the other days of its kind.

A day is compared with the ordinary days of the weeks around it. The logarithms of one kind's factors have a Student
prior, whose heavy tails let Christmas differ far more than the minor holidays do. The prior's centre and width are
integrated out on a grid. Any one day may have had a storm, so a single odd holiday is not believed in full.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import softmax

from nearcast.model.compiled.calendar import Calendar
from nearcast.model.compiled.special_days import DayKind, SpecialDays
from nearcast.model.data.arrays import Floats, Ints, tally
from nearcast.model.data.times import DAY, HOUR, from_local, to_local
from nearcast.model.fit.default.bins import HourlyCounts

_LOG_FACTORS = np.linspace(-3, 3, 601)
_CENTRES = np.linspace(-0.8, 0.8, 81)
_WIDTHS = np.array([0.01, 0.02, 0.04, 0.08, 0.16])
_DEGREES_OF_FREEDOM = 3
# The standard deviation of the centre's own prior. The days next to a holiday are expected to be nearly ordinary.
_CENTRE_SDS = {DayKind.HOLIDAY: 0.15, DayKind.BEFORE_A_HOLIDAY: 0.04, DayKind.AFTER_A_HOLIDAY: 0.04}
# A user names a day because it differs, and a carnival says nothing about a home game. So these share no prior.
_OWN_WIDTH = 0.25
_AROUND_DAYS = 21
# A day is used only if the records hold this share of it, and of this many ordinary days around it.
_LEAST_EXPOSURE = 0.8
_LEAST_DAYS_AROUND = 5
_ROUNDS = 3  # of estimating each kind given the others, for days that have several names
# A storm is no ordinary day, so a day's difference counts for at most this many standard deviations.
_MOST_DEVIATIONS = 3.0
_MEDIAN_DEVIATION = 0.6745  # of a normal distribution, in standard deviations
_LEAST_STORM_SHARE = 0.002
_TINY = 1e-300
_STORM_SD = 0.6  # of the logarithm of a storm's effect


@dataclass(frozen=True)
class DayNoise:
    """How a day's rate varies about that of the weeks around it.

    `variance` is relative to the square of the rate. It leaves out the `storm_share` of the days, which lie far off.
    """

    variance: float
    storm_share: float


@dataclass(frozen=True, eq=False)
class DailyCounts:
    """The target's count on each of the `days`, and the calendar's sum over the share of the day that was recorded."""

    days: Ints
    counts: Floats
    exposure: Floats

    @property
    def noise(self) -> DayNoise:
        """It is measured on days that are a week apart, because they share their weekday and their season."""
        rate = self.counts.sum() / self.exposure.sum()
        used = self.exposure > np.median(self.exposure) / 2
        relative = self.counts / np.where(used, self.exposure * rate, 1)
        differences = np.abs(relative[7:] - relative[:-7])[used[7:] & used[:-7]]
        if not len(differences):
            return DayNoise(0.0, _LEAST_STORM_SHARE)
        by_chance = float(np.mean(1 / (rate * self.exposure[used])))
        limit = _MOST_DEVIATIONS * max(np.median(differences) / _MEDIAN_DEVIATION, np.sqrt(2 * by_chance))
        variance = float(np.mean(np.minimum(differences, limit) ** 2)) / 2 - by_chance
        # One storm makes two large differences.
        return DayNoise(max(variance, 0.0), max(float(np.mean(differences > limit)) / 2, _LEAST_STORM_SHARE))


def daily_counts(hourly: HourlyCounts, calendar: Calendar, days_of_hours: Ints) -> DailyCounts:
    position = days_of_hours - days_of_hours[0]
    count = int(position[-1]) + 1
    exposure = tally(position, calendar.factors_at(hourly.starts) * hourly.exposure, count)
    return DailyCounts(days_of_hours[0] + np.arange(count), tally(position, hourly.counts, count), exposure)


def with_observations(special: SpecialDays, hourly: HourlyCounts, weekly: Calendar) -> SpecialDays:
    """Note what happened on each special day of the period. `weekly` is a calendar without special days."""
    days_of_hours = to_local(hourly.starts, weekly.timezone) // DAY
    daily = daily_counts(hourly, weekly, days_of_hours)
    held = tally(days_of_hours - daily.days[0], hourly.exposure, len(daily.days)) / 24
    is_ordinary = ~np.isin(daily.days, special.occurrences["day"]) & (held >= _LEAST_EXPOSURE)
    nearness = 1 - np.abs(np.arange(-_AROUND_DAYS, _AROUND_DAYS + 1)) / (_AROUND_DAYS + 1)

    def around(values: Floats) -> Floats:
        return np.asarray(convolve1d(values * is_ordinary, nearness, mode="constant"))

    usual = 24 * held * around(daily.counts) / np.maximum(around(daily.exposure), 1e-9)
    usable = (held >= _LEAST_EXPOSURE) & (around(np.ones(len(held))) >= _LEAST_DAYS_AROUND / 2) & (usual > 0)
    rows = special.occurrences.copy()
    at = np.clip(rows["day"] - daily.days[0], 0, len(usual) - 1)
    seen = (daily.days[at] == rows["day"]) & usable[at]
    rows["observed"][seen] = daily.counts[at[seen]]
    rows["usual"][seen] = usual[at[seen]]
    return replace(special, occurrences=rows)


def with_factors(special: SpecialDays, calendar: Calendar, noise: DayNoise) -> SpecialDays:
    """Estimate each name's factor. It multiplies `calendar`, in which a holiday may have another weekday's cycle."""
    rows = special.occurrences[special.occurrences["usual"] > 0]
    noons = from_local(rows["day"] * DAY + 12 * HOUR, calendar.timezone)
    expected = rows["usual"] * calendar.factors.reshape(7, 24).mean(1)[calendar.slots(noons) // 24]
    shares_days = len(np.unique(rows["day"])) < len(rows)
    for kind in [*_CENTRE_SDS, DayKind.OWN] * (_ROUNDS if shares_days else 1):
        of_kind = special.kinds[rows["name"]] == kind
        if not of_kind.any():
            continue
        own = rows[of_kind]
        by_other_names = special.factors_on(own["day"]) / special.factors[own["name"]]
        log_likelihoods = np.zeros((len(special.names), len(_LOG_FACTORS)))
        np.add.at(
            log_likelihoods, own["name"], _log_likelihoods(own["observed"], expected[of_kind] * by_other_names, noise)
        )
        # One of the user's names that was never seen stays at one, and a holiday gets the mean of its kind.
        estimated = (special.kinds == kind) & ((special.times_seen > 0) | (kind in _CENTRE_SDS))
        factors = special.factors.copy()
        factors[estimated] = _shrunk(log_likelihoods[estimated], _CENTRE_SDS.get(kind))
        special = replace(special, factors=factors)
    return special


def _log_likelihoods(observed: Floats, expected: Floats, noise: DayNoise) -> Floats:
    """For each day and each of `_LOG_FACTORS`, the log likelihood of the day's count, up to a constant."""
    poisson = observed[:, None] * _LOG_FACTORS - expected[:, None] * np.exp(_LOG_FACTORS)
    mixed = np.zeros(poisson.shape)
    for share, variance in ((1 - noise.storm_share, noise.variance), (noise.storm_share, _STORM_SD**2)):
        # A count that varies more than a Poisson count is worth only a part of one.
        quasi = poisson / (1 + variance * np.maximum(observed, 1))[:, None]
        mixed += share * softmax(quasi, axis=1)
    return np.log(mixed + _TINY)


def _shrunk(log_likelihoods: Floats, centre_sd: float | None) -> Floats:
    """The posterior estimate of each name's factor. Without `centre_sd`, each is shrunk towards one by itself."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True))
    centres, widths = np.meshgrid(*((_CENTRES, _WIDTHS) if centre_sd else ([0.0], [_OWN_WIDTH])))
    deviations = (_LOG_FACTORS - centres.reshape(-1, 1)) / widths.reshape(-1, 1)
    priors = (1 + deviations**2 / _DEGREES_OF_FREEDOM) ** (-(_DEGREES_OF_FREEDOM + 1) / 2)
    priors /= priors.sum(1, keepdims=True)
    evidence = priors @ likelihoods.T
    log_weights = np.log(evidence).sum(1) - (centres.ravel() / (centre_sd or 1)) ** 2 / 2
    weights = np.exp(log_weights - log_weights.max())
    # The mean is of the logarithm, because the tails would raise the plain mean of a name that was never seen.
    means = priors @ (likelihoods * _LOG_FACTORS).T / evidence
    return np.asarray(np.exp(weights @ means / weights.sum()))
