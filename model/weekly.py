"""The calendar: how the rate rises and falls over the hours of the local week."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from nearcast.model.arrays import Floats, Ints, uniform_from
from nearcast.model.incidents import Incidents
from nearcast.model.times import DAY, HOUR, to_local

SLOTS = 7 * 24
_FIRST_MONDAY = 4 * DAY
_DATES_ONLY_SHARE = 0.9


def slot_of(local: Ints) -> Ints:
    """The hour of the week, from Monday 00:00."""
    return (local - _FIRST_MONDAY) // HOUR % SLOTS


def has_dates_only(times: Ints, timezone: str) -> bool:
    """Whether the source gives no time of day, and stamps its incidents at midnight."""
    return bool(np.mean(to_local(times, timezone) % DAY == 0) >= _DATES_ONLY_SHARE)


@dataclass(frozen=True, eq=False)
class Calendar:
    """One factor for each hour of the week in `timezone`."""

    timezone: str
    factors: Floats
    dates_only: bool = False

    def known_at(self, times: Ints) -> Ints:
        """When incidents begin to inform forecasts. One with a date alone waits for its day to end."""
        if not self.dates_only:
            return times
        return np.where(to_local(times, self.timezone) % DAY == 0, times + DAY - 1, times)

    def scored_at(self, incidents: Incidents) -> Ints:
        """When incidents are taken to have happened. One with a date alone is spread over its day."""
        waits = self.known_at(incidents.time) - incidents.time
        return np.asarray(incidents.time + waits * uniform_from(incidents.rows["key"]), np.int64)


def calendar_prior(counts: Floats, hours: Floats, dates_only: bool) -> tuple[Floats, float]:
    """The mean and shape of a gamma prior for the factors, from incidents and hours in each slot.

    The mean is a daily curve times a weekday effect. The shape is chosen by marginal likelihood, so
    a large city earns its Friday night and a small town is not given 168 noisy numbers.
    """
    seen, flat = counts.reshape(7, 24), (hours * counts.sum() / hours.sum()).reshape(7, 24)
    weekday = _shrunk(seen.sum(1), flat.sum(1), np.ones(7))
    if dates_only:
        return np.repeat(weekday, 24), 1e9
    by_hour, flat_by_hour = seen.sum(0), flat.sum(0)
    smooth = (_around(by_hour) + 2) / (_around(flat_by_hour) + 2)
    mean = np.outer(weekday, _shrunk(by_hour, flat_by_hour, smooth)).ravel()
    return mean, _best_shape(counts, flat.ravel() * mean)


def _around(by_hour: Floats) -> Floats:
    """The weighted sum of each hour's neighbours, without the hour itself."""
    return np.asarray(sum(w * (np.roll(by_hour, d) + np.roll(by_hour, -d)) for d, w in ((1, 1), (2, 0.5))))


def _shrunk(seen: Floats, flat: Floats, prior: Floats) -> Floats:
    shape = _best_shape(seen, flat * prior)
    return prior * (seen + shape) / (flat * prior + shape)


def _best_shape(seen: Floats, expected: Floats) -> float:
    """Empirical Bayes for gamma-Poisson counts."""
    shape = np.geomspace(1, 1e4, 41)[:, None]
    evidence = gammaln(seen + shape) - gammaln(shape) + shape * np.log(shape)
    evidence -= (seen + shape) * np.log(expected + shape)
    return float(shape[np.argmax(evidence.sum(1)), 0])
