"""Intervals from resampling whole days, which allows for incidents that come in clusters."""

from functools import lru_cache

import numpy as np

from nearcast.model.data.arrays import Floats
from nearcast.model.evaluate.scores import Estimate

_RESAMPLES = 2000
_MIN_DAYS_FOR_INTERVAL = 5
_INTERVAL_QUANTILES = (0.025, 0.975)


@lru_cache(1)
def _times_drawn(days: int) -> Floats:
    """For each resample, how often it holds each day."""
    draws = np.random.default_rng(0).integers(days, size=(_RESAMPLES, days))
    draws += days * np.arange(_RESAMPLES)[:, None]
    return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape).astype(np.float64)


def ratio_estimate(top: Floats, bottom: Floats, hours: int = 1) -> Estimate:
    """The ratio of two series' sums, with a 95% interval from resampling whole days.

    Each series has an entry every `hours`. There is no interval if `bottom` is zero on all but a few days.
    """
    day_starts = np.arange(0, len(top), max(24 // hours, 1))
    daily_top = np.add.reduceat(top, day_starts)
    daily_bottom = np.add.reduceat(bottom, day_starts)
    estimate = float(daily_top.sum() / daily_bottom.sum())
    if np.count_nonzero(daily_bottom) < _MIN_DAYS_FOR_INTERVAL:
        return Estimate(estimate, None, None)
    times_drawn = _times_drawn(len(day_starts))
    tops = np.einsum("rd,d->r", times_drawn, daily_top)
    bottoms = np.einsum("rd,d->r", times_drawn, daily_bottom)
    low, high = np.quantile(tops[bottoms > 0] / bottoms[bottoms > 0], _INTERVAL_QUANTILES)
    return Estimate(estimate, float(low), float(high))
