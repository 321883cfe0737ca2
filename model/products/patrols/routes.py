"""Shares a shift's places among crews, and times their visits.

A crew drives round a loop of its places, once for each visit that a place gets. Where it joins the loop, which way it
goes and when each visit begins are drawn. All times are whole minutes from the start of the shift.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.jit import kernel

DETOUR = 1.3
"""A drive is taken to be so many times as long as the straight line."""
# A time is drawn in proportion to this power of the place's risk. An hour with twice the risk is eight times as likely.
_SHARPNESS = 3
_ORDERS_TRIED = 4
_REST_MINUTES = 30  # between the visits of a crew that has one place, so that they are not one long visit


@dataclass(frozen=True)
class Dose:
    """Each place gets `visits` of `visit_minutes` in a shift."""

    visits: int
    visit_minutes: int
    speed_kmh: float

    @property
    def minutes_at_a_place(self) -> int:
        return self.visits * self.visit_minutes


@dataclass(frozen=True, eq=False)
class Round:
    """One crew's shift: its `places` in the order of its visits, when each begins, and the minutes that it spends."""

    places: Ints
    starts: Ints
    minutes: int


@dataclass(frozen=True, eq=False)
class Tour:
    """Some places, which crews take in runs along one path through them all. A *loop* is one crew's run."""

    points_m: Floats
    dose: Dose

    @cached_property
    def _travel(self) -> Ints:
        metres_a_minute = self.dose.speed_kmh * 1000 / 60
        return np.asarray(np.ceil(DETOUR * cdist(self.points_m, self.points_m) / metres_a_minute), np.int64)

    @cached_property
    def _path(self) -> list[int]:
        """It begins at the most remote place and goes on to the nearest each time. Then its crossings are undone."""
        apart_m = cdist(self.points_m, self.points_m)
        left = np.ones(len(apart_m), bool)
        path = np.full(len(apart_m), apart_m.sum(1).argmax())
        for step in range(1, len(path)):
            left[path[step - 1]] = False
            path[step] = np.where(left, apart_m[path[step - 1]], np.inf).argmin()
        for first in [*range(1, len(path) - 2)] * 2:
            lasts, nexts = path[first:-1], path[first + 1 :]
            before = apart_m[path[first - 1], path[first]] + apart_m[lasts, nexts]
            savings = before - apart_m[path[first - 1], lasts] - apart_m[path[first], nexts]
            if savings.max() > 0:
                end = first + savings.argmax() + 1
                path[first:end] = path[first:end][::-1].copy()
        return list(path.tolist())

    def minutes_of(self, loop: list[int]) -> int:
        """The most that a loop takes, wherever a crew joins it. The last round does not return to its start."""
        legs = self._travel[loop, loop[1:] + loop[:1]].tolist()
        return int(len(loop) * self.dose.minutes_at_a_place + self.dose.visits * sum(legs) - min(legs))

    def loops_within(self, minutes: int) -> list[list[int]]:
        """Each loop is made as long as fits. One place alone is taken to fit."""
        loops = [self._path[:1]]
        for place in self._path[1:]:
            if self.minutes_of([*loops[-1], place]) <= minutes:
                loops[-1].append(place)
            else:
                loops.append([place])
        return loops

    def loops_for(self, crews: int, minutes: int) -> list[list[int]]:
        """A loop for each crew, as even as can be. They are within `minutes` if `loops_within` needs no more crews."""
        low = self.dose.minutes_at_a_place
        high = minutes if len(self.loops_within(minutes)) <= crews else len(self._path) * self.minutes_of(self._path)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if len(self.loops_within(middle)) <= crews else (middle + 1, high)
        loops = self.loops_within(high)
        while len(loops) < min(crews, len(self._path)):
            longest = max(range(len(loops)), key=lambda number: len(loops[number]))
            loop = loops[longest]
            loops[longest : longest + 1] = loop[: len(loop) // 2], loop[len(loop) // 2 :]
        return loops

    def timed(self, loop: list[int], hourly_risks: Floats, shift_minutes: int, rng: np.random.Generator) -> Round:
        """Draw a crew's round, with a chance that follows the risk at each place while it is there.

        `hourly_risks` has a row for each of the tour's places. The loop must fit into the shift.
        """
        dose = self.dose
        count = len(loop) * dose.visits
        joins, ways = np.divmod(rng.permutation(2 * len(loop))[:_ORDERS_TRIED], 2)
        positions = (joins[:, None] + (2 * ways[:, None] - 1) * np.arange(count)) % len(loop)
        orders = np.array(loop)[positions]
        gaps = dose.visit_minutes + self._travel[orders[:, :-1], orders[:, 1:]]
        minutes = gaps.sum(1) + dose.visit_minutes
        if len(loop) == 1:
            gaps += min(_REST_MINUTES, (shift_minutes - dose.minutes_at_a_place) // (2 * count))
        risks = hourly_risks[loop] + 1e-300
        hours = (np.arange(shift_minutes - dose.visit_minutes + 1) + dose.visit_minutes // 2) // 60
        weights = np.ascontiguousarray(((risks / risks.max(1, keepdims=True)) ** _SHARPNESS + 1e-9)[:, hours])
        sums = np.empty((len(orders), count, len(hours)))
        log_totals = np.zeros(len(orders))
        _sum_over_times(weights, positions, gaps, sums, log_totals)
        chosen = int(np.argmax(log_totals + rng.gumbel(size=len(orders))))
        starts = np.zeros(count, np.int64)
        latest = len(hours) - 1
        for visit, uniform in zip(range(count - 1, -1, -1), (1 - rng.random(count)).tolist(), strict=True):
            running = sums[chosen, visit]
            starts[visit] = running.searchsorted(uniform * running[latest])
            latest = starts[visit] - (gaps[chosen, visit - 1] if visit else 0)
        return Round(orders[chosen], starts, int(minutes[chosen]))


@kernel
def _sum_over_times(weights: Floats, places: Ints, gaps: Ints, sums: Floats, log_totals: Floats) -> None:
    """For each order and visit, the share of all the weight of the times so far in which it begins by each minute.

    The weight of some times is the product of their `weights`. Each visit begins at least a gap after the last.
    """
    minutes = weights.shape[1]
    for order in range(places.shape[0]):
        for visit in range(places.shape[1]):
            gap = gaps[order, visit - 1] if visit else 0
            total = 0.0
            for minute in range(minutes):
                if minute >= gap:
                    total += weights[places[order, visit], minute] * (
                        sums[order, visit - 1, minute - gap] if visit else 1.0
                    )
                sums[order, visit, minute] = total
            for minute in range(minutes):
                sums[order, visit, minute] /= total
            log_totals[order] += np.log(total)
