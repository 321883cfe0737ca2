"""Counts the target's incidents by hour. One that is known only within a window is shared among the window's hours."""

import numpy as np
from scipy.ndimage import convolve1d

from nearcast.model.data.arrays import Floats, Ints, tally
from nearcast.model.data.times import HOUR
from nearcast.model.fit.training_set import Training

# More rounds would sharpen the noise along with the cycle.
_ROUNDS = 8
# Each hour of the day and each weekday has this prior count of incidents.
_PRIOR_COUNT = 2.0
_SMOOTHING = np.array([1, 4, 6, 4, 1]) / 16  # over neighbouring hours of the day


def counts_by_hour(training: Training, exposure: Floats) -> Floats:
    """The incidents of each recorded hour. A window's hours share by a daily and a weekly cycle, which EM finds."""
    count = len(exposure)
    targets = training.history[training.history.rows["type_index"] == 0]
    seconds = training.calendar.scored_at(targets) - training.start
    hours = np.clip(seconds // HOUR, 0, count - 1)
    halves = targets.rows["half_window_s"].astype(np.int64)
    recorded = training.recorded[hours]
    wide = recorded & (halves >= HOUR)
    exact = np.bincount(hours[recorded & ~wide], minlength=count).astype(np.float64)
    if not wide.any():
        return exact
    # An incident cannot follow its own report.
    ends = np.minimum(seconds + halves, targets.arrivals - training.start)
    firsts = np.clip((seconds - halves + HOUR // 2) // HOUR, 0, hours)[wide]
    lasts = np.clip((ends + HOUR // 2) // HOUR, hours + 1, count)[wide]
    slots = training.calendar.slots(np.arange(training.start, training.end, HOUR))
    cycle = np.ones(count)
    for _ in range(_ROUNDS):
        counts = exact + _shared(firsts, lasts, cycle * exposure)
        by_hour = convolve1d(_rates(slots % 24, counts, exposure), _SMOOTHING, mode="wrap")
        cycle = by_hour[slots % 24] * _rates(slots // 24, counts, exposure)[slots // 24]
    return counts


def _shared(firsts: Ints, lasts: Ints, weights: Floats) -> Floats:
    """What each hour gets, if every window from a first hour up to a last is shared in proportion to `weights`."""
    running = np.append(0, np.cumsum(weights))
    sizes = 1 / (running[lasts] - running[firsts])
    steps = tally(firsts, sizes, len(running)) - tally(lasts, sizes, len(running))
    return np.asarray(np.maximum(np.cumsum(steps)[:-1], 0) * weights)


def _rates(groups: Ints, counts: Floats, exposure: Floats) -> Floats:
    """The relative rate of each group of hours."""
    expected = np.bincount(groups, exposure) * counts.sum() / exposure.sum()
    return np.asarray((np.bincount(groups, counts) + _PRIOR_COUNT) / (expected + _PRIOR_COUNT))
