"""A sequential test of whether the region's level has changed.

The forecasts follow the level, so their residuals soon hide a change. This test compares the incidents with the weeks
before them instead. It is Page's CUSUM, with the earlier level estimated anew for each day on which a change may
have begun.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from nearcast.model.data.arrays import Floats
from nearcast.model.data.thin_days import thin_days

DAYS_USED = 168
THRESHOLD_NATS = 5.5
"""By simulation, a steady level passes this less than once a year. benchmarks/alarms.py measures that."""
# The shifts that are looked for. A fall is easier to see than a rise, so it must show this many nats more.
_SHIFTS = np.array([0.75, 1.25])
_HANDICAPS_NATS = np.array([1.5, 0.0])
_LONGEST_DAYS = DAYS_USED // 2
# The earlier level is that of up to so many days before the change.
_REFERENCE_DAYS = 126
_FEWEST_DAYS = 14
# Clusters last longer than a day.
_POOLED_DAYS = 3


@dataclass(frozen=True)
class Shift:
    """The likeliest change: it began `days` ago, and the level since is `ratio` times that before.

    `evidence` is a log likelihood ratio in nats, which allows for incidents that come in clusters.
    """

    days: int
    ratio: float
    evidence: float

    @property
    def changed(self) -> bool:
        return self.evidence >= THRESHOLD_NATS


def _dispersion(counts: Floats, exposure: Floats) -> float:
    """How many times a Poisson count's variance some days in a row have. Days a week apart share weekday and season."""
    counts, exposure = (np.convolve(values, np.ones(_POOLED_DAYS), "valid") for values in (counts, exposure))
    rates = counts / exposure
    variances = (counts[7:] + counts[:-7]) / (exposure[7:] * exposure[:-7])
    return max(float(np.sum((rates[7:] - rates[:-7]) ** 2) / max(variances.sum(), 1e-9)), 1.0)


def level_shift(counts: Floats, exposure: Floats) -> Shift | None:
    """The test on some days' counts, oldest first. `exposure` has each day's share in the calendar.

    An outage that is over is left out. None means that there are too few days or incidents.
    """
    thin = thin_days(counts, exposure * np.median(counts / exposure)) if len(counts) else np.zeros(0, bool)
    still_thin = np.logical_and.accumulate(thin[::-1])[::-1]
    counts = counts[~thin | still_thin]
    exposure = exposure[~thin | still_thin]
    if len(counts) <= _FEWEST_DAYS or not counts.any():
        return None
    # Entry n of each sums the last n days.
    observed, exposed = (np.concatenate([[0], np.cumsum(values[::-1])]) for values in (counts, exposure))
    days = np.arange(1, min(_LONGEST_DAYS, len(counts) - _FEWEST_DAYS) + 1)
    until = np.minimum(days + _REFERENCE_DAYS, len(counts))
    recent = observed[days]
    both = observed[until]
    share = exposed[days] / exposed[until]
    shifts = _SHIFTS[:, None]
    leads = (xlogy(recent, shifts) - both * np.log(shifts * share + 1 - share)) / _dispersion(counts, exposure)
    evidence = (leads - _HANDICAPS_NATS[:, None]).max(0)
    # Of the days that pass the threshold, the one that fits its own ratio best is the start.
    ratios = (recent + 0.5) / share * (1 - share) / (both - recent + 0.5)
    fits = xlogy(recent, ratios) - both * np.log(ratios * share + 1 - share)
    best = int(np.argmax(np.where(evidence >= min(THRESHOLD_NATS, evidence.max()), fits, -np.inf)))
    return Shift(int(days[best]), float(ratios[best]), float(evidence.max()))
