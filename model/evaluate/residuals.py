"""Time-rescaled residuals (Reinhart & Greenhouse §3.4) of a run of hourly forecasts.

Each incident's time is replaced by the number of incidents expected before it. If the forecasts are right,
the result is a Poisson process of rate one.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import bdtrc, gammaincinv, kolmogorov, ndtr, ndtri, pdtr, pdtrc

from nearcast.model.data.arrays import Floats, Ints, uniform_from
from nearcast.model.data.times import HOUR

LEVEL = 0.05
"""The significance level: how often a correct model raises the alarm."""

MIN_INCIDENTS = 20
"""Below this the large-sample tests do not hold, and only the count is tested."""

_RESOLUTIONS_S = (1, 60, 300, 900, 1800, HOUR)
_HEAPING_LEVEL = 0.01
"""The significance level at which times count as rounded to one of those steps."""

_TINY = 1e-300  # keeps a divisor above zero


@dataclass(frozen=True)
class Residuals:
    """Bands and intervals are at 95%. `p_value` joins the tests, so that `alarm` errs 5% of the time."""

    observed: int
    expected: float
    ratio: float
    ratio_low: float
    ratio_high: float
    resolution_s: int
    deviation: float
    deviation_band: float | None
    ks_statistic: float | None
    ks_p_value: float | None
    lag1_correlation: float | None
    lag1_p_value: float | None
    p_value: float
    alarm: bool


def resolution_of(offsets: Ints) -> int:
    """The step, in seconds, to which the times seem to be rounded. `offsets` are seconds into the hour.

    It is the coarsest step whose multiples hold more of the times than chance allows, given how many lie on multiples
    of the next finer step.
    """
    resolution = 1
    on_finer = len(offsets)
    for finer, step in pairwise(_RESOLUTIONS_S):
        on_step = np.count_nonzero(offsets % step == 0)
        if on_step and bdtrc(on_step - 1, on_finer, finer / step) < _HEAPING_LEVEL:
            resolution = step
        on_finer = int(on_step)
    return resolution


def rescaled_times(expected: Floats, hours: Ints, offsets: Ints, noise: Floats, resolution_s: int) -> Floats:
    """The number of incidents expected before each incident, in rising order.

    `expected` has a total for each hour. Each time is rounded down to `resolution_s`, and then spread over that step
    by its `noise`, a number from 0 to 1.
    """
    share_of_hour = (offsets // resolution_s + noise) * resolution_s / HOUR
    expected_before_hour = np.cumsum(expected) - expected
    return np.sort(expected_before_hour[hours] + share_of_hour * expected[hours])


def residuals(expected: Floats, hours: Ints, offsets: Ints, seeds: Ints) -> Residuals:
    """Test hourly totals against incidents, each given by its hour and its seconds into that hour.

    `seeds`, distinct for each incident, make the spreading of rounded times repeatable.
    """
    count = len(hours)
    total = float(expected.sum())
    resolution = resolution_of(offsets)
    noise = uniform_from(seeds.astype(np.uint64))
    times = rescaled_times(expected, hours, offsets, noise, resolution)
    deviation = _largest_deviation(times, total)

    band = ks = ks_p = lag1 = lag1_p = None
    if total >= MIN_INCIDENTS:
        # The running deviation is close to Brownian motion, whose largest excursion the reflection principle gives.
        band = float(ndtri(1 - LEVEL / 4) * np.sqrt(total))
        p_values = [min(1.0, 4 * float(ndtr(-abs(deviation) / np.sqrt(total))))]
    else:
        p_values = [_poisson_p_value(count, total)]
    if count >= MIN_INCIDENTS:
        # Under a correct model the gaps are exponential, so these are uniform and independent.
        uniforms = -np.expm1(-np.diff(times, prepend=0))
        ks, ks_p = _ks_test(uniforms)
        lag1, lag1_p = _lag1_test(uniforms)
        p_values += [ks_p, lag1_p]
    p_value = 1 - (1 - min(p_values)) ** len(p_values)  # Šidák's rule for the least of several p-values
    return Residuals(
        observed=count,
        expected=total,
        ratio=count / total,
        ratio_low=float(gammaincinv(count, LEVEL / 2)) / total if count else 0.0,
        ratio_high=float(gammaincinv(count + 1, 1 - LEVEL / 2)) / total,
        resolution_s=resolution,
        deviation=deviation,
        deviation_band=band,
        ks_statistic=ks,
        ks_p_value=ks_p,
        lag1_correlation=lag1,
        lag1_p_value=lag1_p,
        p_value=p_value,
        alarm=p_value < LEVEL,
    )


def _largest_deviation(times: Floats, total: float) -> float:
    """The running count less its expectation, where that is furthest from zero. `times` are rescaled."""
    count = len(times)
    # The extremes can only lie just after an incident, just before one, or at the end.
    after = np.arange(1, count + 1) - times
    extremes = np.concatenate([after, after - 1, [count - total]])
    return float(extremes[np.argmax(np.abs(extremes))])


def _poisson_p_value(count: int, total: float) -> float:
    """The two-sided p-value of `count` incidents, where `total` were expected."""
    at_most = pdtr(count, total)
    at_least = pdtrc(count - 1, total) if count else 1
    return min(1.0, 2 * float(min(at_most, at_least)))


def _ks_test(uniforms: Floats) -> tuple[float, float]:
    """The Kolmogorov–Smirnov statistic and its p-value, with Stephens's correction for small samples."""
    count = len(uniforms)
    above = np.arange(1, count + 1) / count - np.sort(uniforms)
    statistic = float(max(above.max(), 1 / count - above.min()))
    return statistic, float(kolmogorov(statistic * (count**0.5 + 0.12 + 0.11 / count**0.5)))


def _lag1_test(uniforms: Floats) -> tuple[float, float]:
    """The correlation of each value with the next, and its two-sided p-value by a normal approximation."""
    count = len(uniforms)
    centred = uniforms - uniforms.mean()
    correlation = float((centred[1:] * centred[:-1]).sum() / max((centred**2).sum(), _TINY))
    z_score = (correlation + 1 / count) * count * np.sqrt(count - 1) / (count - 2)
    return correlation, 2 * float(ndtr(-abs(z_score)))
