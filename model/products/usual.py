"""What each cell is expected to have in an ordinary recent week, which a forecast can be compared with.

It is the mean of the model's own forecasts over four recent weeks, for each part of the day. So a place that is always
busy is at about 1× usual, and a place is above that only if something has changed there, or in the whole region.
"""

from dataclasses import dataclass

import numpy as np
from xxhash import xxh3_128_digest

from nearcast.model.compiled.calendar import Calendar, part_of_day
from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.old_counts import PARTS
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.engine import Engine

_WEEK_S = 7 * DAY
_FIRST_MONDAY = 4 * DAY
_WEEKS = 4
# This has no factor in common with the 24 hours of a day, so the samples fall in every hour of the day in turn.
_SAMPLE_EVERY_HOURS = 11


@dataclass(frozen=True, eq=False)
class Usual:
    """`rates` has a row for each part of the day, in incidents for each cell and hour before the calendar's factor."""

    calendar: Calendar
    rates: Floats

    def expected(self, start: int, hours: int) -> Floats:
        """The usual incidents in each cell in the `hours` from `start`, were none of those days special."""
        ordinary = self.calendar.without_special_days()
        slots = ordinary.slots(start + HOUR // 2 + HOUR * np.arange(hours))
        by_part = np.bincount(part_of_day(slots), ordinary.factors[slots], PARTS)
        return np.asarray(np.einsum("p,pc->c", by_part, self.rates))


def sampled_hours(model: Model, start: int) -> Ints:
    """The hours whose forecasts make the usual for a forecast from `start`. They stay the same for a week at a time.

    They end on a Monday at least a week before `start`, so that a run of incidents does not count as usual at once.
    A model with little history uses the later half of what it has.
    """
    monday = start - _WEEK_S - (start - _FIRST_MONDAY) % _WEEK_S
    end = max(monday, min(model.end, model.start + (_WEEKS + 1) * _WEEK_S))
    begin = max(end - _WEEKS * _WEEK_S, (model.start + end) // 2)
    last = end - (end - model.end) % HOUR - HOUR
    return np.arange(last, min(begin, last - 1), -_SAMPLE_EVERY_HOURS * HOUR)[::-1]


def usual_of(engine: Engine, start: int) -> Usual:
    """The usual for forecasts from `start`, by an engine that has been given its incidents but has not forecast yet.

    The engine can go on to forecast from `start` afterwards.
    """
    calendar = engine.model.calendar
    hours = sampled_hours(engine.model, start)
    slots = calendar.slots(hours + HOUR // 2)
    parts = part_of_day(slots)
    sums = np.zeros((PARTS, len(engine.model.grid)))
    for hour, part in zip(hours.tolist(), parts.tolist(), strict=True):
        sums[part] += engine.expected(hour)
    factors = np.bincount(parts, calendar.factors_at(hours + HOUR // 2), PARTS)
    # A part of the day that no sample fell in takes the mean of them all.
    sums[factors == 0] = sums.sum(0)
    return Usual(calendar, sums / np.where(factors > 0, factors, factors.sum())[:, None])


class KeptUsuals:
    """Works out a model's usual, and keeps it for as long as the sampled hours and their incidents stay the same.

    That changes no result. Several threads may use it at once.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._kept: dict[object, Usual] = {}

    def of(self, facts: Incidents, start: int) -> Usual:
        hours = sampled_hours(self._model, start)
        facts = facts[facts.time < hours[-1]].trimmed()
        key = hours.tobytes(), xxh3_128_digest(facts.rows.tobytes()), facts.types
        if (usual := self._kept.get(key)) is None:
            engine = Engine(self._model)
            engine.add(facts)
            usual = usual_of(engine, start)
            # The page may show an hour of the week before, so the one before the newest is kept too.
            self._kept = dict([*self._kept.items(), (key, usual)][-2:])
        return usual
