"""Special days: public holidays, the days next to them, and days that a user has named, such as a carnival."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np

from nearcast.model.data.arrays import Floats, Ints, Rows


class DayKind(IntEnum):
    """The names of one kind are estimated together, so that one that is rarely seen borrows from the others."""

    HOLIDAY = 0
    BEFORE_A_HOLIDAY = 1
    AFTER_A_HOLIDAY = 2
    OWN = 3
    STATED = 4
    """One of the user's own days, whose factor the user gave."""


OCCURRENCE = np.dtype([("day", "<i8"), ("name", "<i8"), ("observed", "<f8"), ("usual", "<f8")])
"""One name on one local day, which is counted from 1970.

For a day that a fit has seen, `observed` is its count of the target, and `usual` is the mean of an ordinary day in the
weeks around it. Otherwise both are zero. A refit takes these over, so it remembers days whose incidents it has folded.
"""


@dataclass(frozen=True, eq=False)
class SpecialDays:
    """Each of the `names` has a kind, and a factor that multiplies every hour of its `occurrences`.

    `country` is the ISO 3166 code whose public holidays are among them, such as "US" or "US-PA", or is empty.
    A day with several names gets the product of their factors.
    """

    country: str = ""
    names: list[str] = field(default_factory=list)
    kinds: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    factors: Floats = field(default_factory=lambda: np.zeros(0))
    occurrences: Rows = field(default_factory=lambda: np.zeros(0, OCCURRENCE))

    @cached_property
    def _by_day(self) -> tuple[Ints, Floats]:
        """The special days in order, and the factor of each."""
        days, position = np.unique(self.occurrences["day"], return_inverse=True)
        factors = np.ones(len(days))
        np.multiply.at(factors, position, self.factors[self.occurrences["name"]])
        return days, factors

    def factors_on(self, days: Ints) -> Floats:
        """The factor of each local day, which is one for an ordinary day."""
        special, factors = self._by_day
        if not len(special):
            return np.ones(len(days))
        at = np.searchsorted(special[:-1], days)
        return np.where(special[at] == days, factors[at], 1.0)

    def days_of(self, *kinds: DayKind) -> Ints:
        """The days that have a name of one of these kinds, in order."""
        return np.unique(self.occurrences["day"][np.isin(self.kinds[self.occurrences["name"]], kinds)])

    @cached_property
    def times_seen(self) -> Ints:
        """For each name, how many of its days a fit has seen."""
        return np.bincount(self.occurrences["name"][self.occurrences["usual"] > 0], minlength=len(self.names))

    def unseen_own_names(self) -> list[str]:
        """The user's own names whose factor is neither stated nor learned."""
        return [self.names[name] for name in np.flatnonzero((self.kinds == DayKind.OWN) & (self.times_seen == 0))]

    def names_on(self, day: int) -> list[str]:
        return [self.names[name] for name in self.occurrences["name"][self.occurrences["day"] == day].tolist()]
