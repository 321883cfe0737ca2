"""How far off a model's counts were in its own past. The ranges of a demand forecast come from this."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints

INTERVALS = np.array([50.0, 80.0, 90.0, 98.0])
STEPS_HOURS = np.array([1, 3, 8, 24, 72, 168, 672])
AHEAD_EDGES_HOURS = np.array([0, 6, 24, 72, 168, 336, 672])

# These give a model that has learned no dispersion about that of a typical city's incidents.
_TYPICAL_DAY_VARIANCE = 0.012
_TYPICAL_LEVEL_VARIANCE = 0.003
_TYPICAL_DRIFT_VARIANCE_A_DAY = 0.0002
_TYPICAL_CLUMPING_OF_A_DAY = 0.1


@dataclass(frozen=True, eq=False)
class Dispersion:
    """A count with the expected value m has the variance m + v m², and `variances` holds v.

    Its axes are `intervals` in percent, the `steps_hours` that a count covers, and the `ahead_hours` from the end of
    the records to the count's start. Each interval has a v of its own, because errors have heavier tails than any one
    negative binomial distribution. A small part of the region varies by `clumping` times m besides, for each step.
    """

    intervals: Floats
    steps_hours: Ints
    ahead_hours: Floats
    variances: Floats
    clumping: Floats

    def variance(self, interval: float, steps_hours: Floats, ahead_hours: Floats) -> Floats:
        """v for each of some counts. It is interpolated in the logarithms of the hours."""
        by_step_and_ahead = np.tensordot(_weights(np.array([interval]), self.intervals)[0], self.variances, 1)
        by_ahead = _weights(np.log(steps_hours), np.log(self.steps_hours)) @ by_step_and_ahead
        held = (by_ahead * _weights(np.log1p(ahead_hours), np.log1p(self.ahead_hours))).sum(1)
        # Beyond the table, which only a long gap reaches, the level goes on drifting.
        days_beyond = np.maximum(ahead_hours - AHEAD_EDGES_HOURS[-1], 0) / 24
        return np.asarray(held + _TYPICAL_DRIFT_VARIANCE_A_DAY * np.minimum(days_beyond, 365))

    def clumping_of(self, steps_hours: Floats) -> Floats:
        return np.asarray(np.interp(np.log(steps_hours), np.log(self.steps_hours), self.clumping))


def _weights(values: Floats, knots: Floats) -> Floats:
    """For each value, the weight of each knot in a linear interpolation."""
    return np.column_stack([np.interp(values, knots, row) for row in np.eye(len(knots))])


def typical_dispersion() -> Dispersion:
    """The dispersion of a model that has learned none, and the prior of one that does."""
    ahead_hours = (AHEAD_EDGES_HOURS[:-1] + AHEAD_EDGES_HOURS[1:] - 1) / 2
    days = STEPS_HOURS[:, None] / 24
    drift = _TYPICAL_DRIFT_VARIANCE_A_DAY * (ahead_hours / 24 + days / 3)
    variances = _TYPICAL_DAY_VARIANCE / np.maximum(days, np.sqrt(days)) + _TYPICAL_LEVEL_VARIANCE + drift
    clumping = _TYPICAL_CLUMPING_OF_A_DAY * (STEPS_HOURS / 24) ** 0.4
    return Dispersion(INTERVALS, STEPS_HOURS, ahead_hours, np.array([variances] * len(INTERVALS)), clumping)
