"""What the counts of a paired trial show, and how many it needs.

A fair coin decides which place of each pair is visited. So if visits do nothing, each pair's difference is as likely
to be positive as negative, whatever the incidents and the earlier shifts were. All that follows rests on that alone.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from nearcast.model.data.arrays import Ints

FALSE_FINDINGS = 0.05
POWER = 0.8
FALLS = (0.1, 0.2, 0.3)
_Z = float(ndtri(1 - FALSE_FINDINGS / 2))
# The bar for repeated looks is lowest at about eight times this many incidents.
_MIXING_INCIDENTS = 80.0


@dataclass(frozen=True)
class Comparison:
    """The incidents at visited places and at their controls. `variance` is that of the difference over all draws.

    `ratio` is the first over the second, and `low` to `high` is its 95% interval for one look at the data.
    """

    visited: int
    control: int
    variance: float

    @property
    def ratio(self) -> float:
        return self.visited / self.control if self.control else math.inf if self.visited else math.nan

    @property
    def low(self) -> float:
        return ratios_within(self, _Z)[0]

    @property
    def high(self) -> float:
        return ratios_within(self, _Z)[1]


def compared(counts: Ints) -> Comparison:
    """`counts` has a row for each pair, with its visited place first. The variance is never under a Poisson count's."""
    visited, control = counts.sum(0).tolist()
    return Comparison(visited, control, float(max((np.diff(counts) ** 2).sum(), visited + control)))


def ratios_within(comparison: Comparison, deviations: float) -> tuple[float, float]:
    """The ratios r for which visited - r * control is within so many times the root of r * variance."""
    visited, control = comparison.visited, comparison.control
    if not visited + control:
        return 0.0, math.inf
    spread = deviations**2 * comparison.variance
    larger = 2 * visited * control + spread + math.sqrt(spread * (spread + 4 * visited * control))
    return 2 * visited**2 / larger, larger / (2 * control**2) if control else math.inf


def bar_for_any_look(variance: float) -> float:
    """The standard deviations that a difference passes by chance in at most 5% of trials, however often one looks.

    It is the normal mixture bound of Robbins (1970), which holds for symmetric steps (de la Peña, Klass & Lai, 2004).
    """
    variance = max(variance, 1e-9)
    widened = variance + _MIXING_INCIDENTS
    return math.sqrt(widened / variance * math.log(widened / _MIXING_INCIDENTS / FALSE_FINDINGS**2))


def sure_ratios(comparison: Comparison) -> tuple[float, float]:
    """An interval that allows for any number of looks."""
    return ratios_within(comparison, bar_for_any_look(comparison.variance))


def power_of(control: float, fall: float, dispersion: float, looks_once: bool = False) -> float:
    """The chance to detect a fall once the controls expect so many incidents.

    `dispersion` is the variance of a place's count in a shift over its mean.
    """
    variance = dispersion * (2 - fall) * control
    return float(ndtr(fall * control / math.sqrt(variance) - (_Z if looks_once else bar_for_any_look(variance))))


def incidents_needed(fall: float, dispersion: float, looks_once: bool = False) -> float:
    """The incidents at controls that give a chance of `POWER` to detect a fall."""
    return float(
        brentq(lambda control: power_of(control, fall, dispersion, looks_once) - POWER, 1e-3, 1e9, maxiter=500)
    )


def dispersion_of(places: Ints, shifts: Ints, shift_count: int) -> float:
    """That of past incidents, given each one's place and the number of its shift."""
    by_shift = np.unique(places * shift_count + shifts, return_counts=True)[1]
    by_place = np.unique(places, return_counts=True)[1]
    return max(float((by_shift**2).sum() - (by_place**2).sum() / shift_count) / max(len(places), 1), 1.0)
