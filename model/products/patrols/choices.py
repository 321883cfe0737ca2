"""What a user asks of a plan. It is checked at once, before any fit."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.model.data.times import HOUR, MAX_HORIZON_HOURS, from_local, local_at
from nearcast.model.products.choices import ListChoices, check_range
from nearcast.model.products.patrols.routes import Dose

WEEK_HOURS = 168
MAX_SEED = 10**11 - 1  # a spreadsheet rounds a longer number
MAX_PLACES = 1000
_MOST_HOURS = 24
_HOURS_FOR_EACH_VISIT = 4
_MOST_DEFAULT_VISITS = 3
_DEFAULT_CAP = 2 / 3  # of a week's shifts


@dataclass(frozen=True)
class PatrolChoices:
    """The fields are the keywords of `nearcast.plan`, with `hours` and `every` as whole hours."""

    hours: int
    shifts: int
    every: int | None
    crews: int | None
    minutes: int | None
    visits: int | None
    visit_minutes: int
    speed: float
    rotation: float
    weekly_cap: int | None
    trial: bool
    seed: int

    def __post_init__(self) -> None:
        whole = "a whole number"
        check_range("hours", self.hours, Integral, 1, _MOST_HOURS, "the length of one shift")
        check_range("every", self.every, Integral, self.hours, WEEK_HOURS, "the hours from one start to the next")
        most_shifts = (MAX_HORIZON_HOURS - self.hours) // (self.every or self.hours) + 1
        check_range("shifts", self.shifts, Integral, 1, most_shifts, f"{whole} that fits into 31 days")
        check_range("crews", self.crews, Integral, 1, MAX_PLACES, whole)
        check_range("minutes", self.minutes, Integral, 1, 60 * self.hours, "what one crew may spend of its shift")
        check_range("visits", self.visits, Integral, 1, 12, f"{whole} for each place and shift")
        check_range("visit_minutes", self.visit_minutes, Integral, 1, 60 * self.hours, whole)
        check_range("speed", self.speed, Real, 1, 150, "in km/h")
        check_range("rotation", self.rotation, Real, 1, 10, "how many times as many places to draw from")
        check_range("weekly_cap", self.weekly_cap, Integral, self.dose.visits, 10_000, f"{whole} of visits")
        check_range("seed", self.seed, Integral, 0, MAX_SEED, whole)
        if not isinstance(self.trial, bool | np.bool_):
            raise NearcastError(Parameter("trial"), f" is True or False, and not {self.trial!r}.")
        if (needed := self.dose.minutes_at_a_place) > self.budget:
            raise NearcastError(
                f"One place alone takes {needed:,} minutes, and a crew has {self.budget:,}. Give more ",
                Parameter("minutes" if needed <= 60 * self.hours else "hours"),
                ", or lower ",
                Parameter("visits"),
                " or ",
                Parameter("visit_minutes"),
                ".",
            )

    @property
    def dose(self) -> Dose:
        usual = min(max(self.hours // _HOURS_FOR_EACH_VISIT, 1), _MOST_DEFAULT_VISITS)
        return Dose(int(self.visits or usual), int(self.visit_minutes), float(self.speed))

    @property
    def budget(self) -> int:
        """By default it is half of the shift, which leaves room to vary the times and to answer calls."""
        return int(self.minutes or min(max(30 * self.hours, self.dose.minutes_at_a_place), 60 * self.hours))

    @property
    def shifts_a_week(self) -> float:
        """A lone shift is taken to come once a day."""
        return WEEK_HOURS / (self.every or (24 if self.shifts == 1 else self.hours))

    @property
    def default_cap(self) -> int:
        return self.dose.visits * math.ceil(_DEFAULT_CAP * WEEK_HOURS / (self.every or self.hours))

    def periods(self, start: int, timezone: str) -> list[tuple[int, int]]:
        """Each shift's start and end. Starts keep their local times, so shifts that abut may gain or lose an hour."""
        every = self.every or self.hours
        if self.shifts == 1 or every == 1:
            starts = start + every * HOUR * np.arange(self.shifts + 1)
        else:
            starts = from_local(local_at(start, timezone) + every * HOUR * np.arange(self.shifts + 1), timezone)
            starts[0] = start
        ends = starts[1:] if every == self.hours else np.minimum(starts[:-1] + self.hours * HOUR, starts[1:])
        return list(zip(starts[:-1].tolist(), ends.tolist(), strict=True))

    def check_list(self, choices: ListChoices) -> None:
        name, count = ("top", choices.top) if choices.per_beat is None else ("per_beat", choices.per_beat)
        most = MAX_PLACES // (1 if choices.per_beat is None else len(choices.beats))
        if count is None or not 1 + self.trial <= count <= most:
            why = " A trial needs two for each pair." * self.trial
            raise NearcastError(Parameter(name), f" must be from {1 + self.trial} to {most:,} for this plan.{why}")
