"""Plans one shift after another from one *pool*, which is a list several times as long as a shift's."""

import math
from dataclasses import dataclass, field

import numpy as np
import shapely

from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter
from nearcast.model.data.times import HOUR
from nearcast.model.products.lists import ListRules, PlaceList, draw_up
from nearcast.model.products.patrols.choices import WEEK_HOURS, PatrolChoices
from nearcast.model.products.patrols.rotation import draw_arms, drawn_order, paired, take, too_close
from nearcast.model.products.patrols.routes import Round, Tour

# So many more lists are held in reserve, for places that are too close for a trial, and for those at their cap.
_SPARE_FOR_A_TRIAL = 3
_SPARE_FOR_A_CAP = 1
_MOST_LISTS = 25
_ROOM_FOR_A_TRIAL = 1.5  # the pool grows until it has so many times a shift's places that are far enough apart
_PLACES, _ARMS, _TIMES = range(3)


@dataclass(frozen=True, eq=False)
class EarlierVisits:
    """Each of the `shapes`, in degrees, got `counts` visits in the shift from `starts` to `ends`."""

    shapes: Rows = field(default_factory=lambda: np.zeros(0, object))
    starts: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    ends: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    counts: Ints = field(default_factory=lambda: np.zeros(0, np.int64))


@dataclass(frozen=True, eq=False)
class ShiftPlan:
    """Places are known by their positions in the pool. `pairs` has the place to visit first, and is empty in no trial.

    `listed` has the same `places` as a list. `rounds` is by the name of the crew.
    """

    start: int
    end: int
    places: Ints
    listed: PlaceList
    pairs: Ints
    rounds: dict[str, Round]

    @property
    def visited(self) -> Ints:
        return np.sort(self.pairs[:, 0]) if len(self.pairs) else self.places


class Planner:
    """`score` is the surface that ranks the places, summed over all the shifts."""

    def __init__(self, rules: ListRules, choices: PatrolChoices, score: Floats, earlier: EarlierVisits) -> None:
        self.rules = rules
        self.choices = choices
        self._earlier = earlier
        self._cap = choices.weekly_cap or choices.default_cap
        shifts_within_cap = self._cap // choices.dose.visits
        shifts = min(choices.shifts + len(np.unique(earlier.starts)), WEEK_HOURS / (choices.every or choices.hours) + 1)
        for_the_cap = math.ceil(shifts / shifts_within_cap) + _SPARE_FOR_A_CAP * (shifts > shifts_within_cap)
        for_the_cap *= choices.weekly_cap is not None or choices.rotation > 1
        lists = min(max(choices.rotation, for_the_cap), _MOST_LISTS) + _SPARE_FOR_A_TRIAL * choices.trial
        self._fill_pool(score, lists)
        while choices.trial and lists < _MOST_LISTS and self._is_too_crowded():
            lists *= 2
            self._fill_pool(score, lists)
        self.points_m = rules.ground.grid.metres(*rules.units.points(self.pool.numbers))

    def _fill_pool(self, score: Floats, lists: float) -> None:
        rules = self.rules
        longer = math.ceil(lists * (rules.per_beat or rules.top))
        pool_rules = ListRules(rules.ground, longer, rules.per_beat and longer, rules.units)
        self.pool = draw_up(score, pool_rules, is_a_pool=lists > 1)
        self.shapes = rules.units.shapes(self.pool.numbers)
        self._neighbours = too_close(rules.ground.grid.all_in_metres(self.shapes)) if self.choices.trial else None

    def _is_too_crowded(self) -> bool:
        """Whether too few of the pool's places are far enough apart. The best often lie side by side."""
        wanted = math.ceil(_ROOM_FOR_A_TRIAL * self.rules.length)
        return len(take(np.arange(len(self.pool)), wanted, np.zeros(len(self.pool), bool), self._neighbours)) < wanted

    def listed(self, places: Ints) -> PlaceList:
        return PlaceList(self.rules, self.pool.numbers[places], self.pool.section_of[places])

    def plan(self, periods: list[tuple[int, int]], hourly_risks: list[Floats]) -> list[ShiftPlan]:
        """Each of the `hourly_risks` has a row for each place of the pool, and a column for each hour of a shift."""
        shifts = self._drawn(periods, [risks.sum(1) for risks in hourly_risks])
        crews = [self._crews_of(shift) for shift in shifts]
        self._refuse_misfits(shifts, crews)
        for shift, risks, own in zip(shifts, hourly_risks, crews, strict=True):
            rng = self._rng(shift.start, _TIMES)
            for name, (places, tour, loop) in own.items():
                timed = tour.timed(loop, risks[places], (shift.end - shift.start) // 60, rng)
                shift.rounds[name] = Round(places[timed.places], timed.starts, timed.minutes)
        return shifts

    def _rng(self, start: int, purpose: int) -> np.random.Generator:
        """One seed may serve many calls, and each shift is still drawn afresh."""
        return np.random.default_rng([self.choices.seed, start, purpose])

    def _drawn(self, periods: list[tuple[int, int]], risks: list[Floats]) -> list[ShiftPlan]:
        choices = self.choices
        places, starts, ends, counts = self._earlier_in_the_pool()
        # A unit that lies in two overlapping beats is in the pool twice, and has one cap.
        units, unit_of = np.unique(self.pool.numbers, return_inverse=True)
        sections = self.pool.sections
        shifts = []
        for (start, end), risk in zip(periods, risks, strict=True):
            is_near = (ends > start - WEEK_HOURS * HOUR) & (starts < end + WEEK_HOURS * HOUR)
            so_far = np.bincount(unit_of[places[is_near]], counts[is_near], len(self.pool))[unit_of]
            is_capped = so_far + choices.dose.visits > self._cap
            is_barred = np.zeros(len(self.pool), bool)
            rng = self._rng(start, _PLACES)
            taken = []
            for own, count in zip(sections, self.rules.section_lengths.tolist(), strict=True):
                # The default cap gives way where there are no other places to go to.
                if choices.weekly_cap is not None or (choices.rotation > 1 and (~is_capped[own]).sum() >= count):
                    is_barred[own] |= is_capped[own]
                order = own[drawn_order(risk[own], count, math.ceil(choices.rotation * count), rng)]
                taken.append(take(order, count, is_barred, self._neighbours))
                if len(units) < len(unit_of):
                    is_barred |= np.isin(unit_of, unit_of[taken[-1]])
            pairs = np.zeros((0, 2), np.int64)
            if choices.trial:
                pairs = draw_arms(np.concatenate([paired(own, risk) for own in taken]), self._rng(start, _ARMS))
            own = np.sort(pairs.ravel() if choices.trial else np.concatenate(taken))
            shift = ShiftPlan(start, end, own, self.listed(own), pairs, {})
            if not len(shift.places):
                raise self._nothing_left(choices.weekly_cap is not None and bool(is_capped.any()))
            shifts.append(shift)
            places = np.append(places, shift.visited)
            starts, ends, counts = (
                np.append(column, np.full(len(shift.visited), value))
                for column, value in ((starts, start), (ends, end), (counts, choices.dose.visits))
            )
        return shifts

    def _nothing_left(self, is_capped: bool) -> NearcastError:
        if is_capped:
            return NearcastError(
                "A shift has no place left under the cap. Give a higher ", Parameter("weekly_cap"), "."
            )
        return NearcastError(
            "No two of the places are far enough apart for a trial. Give smaller units, or a higher ",
            Parameter("rotation"),
            " so that there are more to draw from.",
        )

    def _earlier_in_the_pool(self) -> tuple[Ints, Ints, Ints, Ints]:
        """An earlier visit counts for each place whose point it covered."""
        earlier = self._earlier
        shapes_m = self.rules.ground.grid.all_in_metres(earlier.shapes)
        rows, places = shapely.STRtree(np.asarray(shapely.points(self.points_m))).query(shapes_m, "dwithin", 1)
        return places, earlier.starts[rows], earlier.ends[rows], earlier.counts[rows]

    def _budget_of(self, shift: ShiftPlan) -> int:
        return min(self.choices.budget, (shift.end - shift.start) // 60)

    def _crews_of(self, shift: ShiftPlan) -> dict[str, tuple[Ints, Tour, list[int]]]:
        """For each crew: some places, their tour, and its own loop. By default, each beat with a list has its crews."""
        choices = self.choices
        visited = shift.visited
        groups = {"": visited}
        if choices.crews is None and self.rules.per_beat is not None:
            beats = self.pool.section_of[visited]
            groups = {self.rules.ground.beat_names[beat]: visited[beats == beat] for beat in np.unique(beats).tolist()}
        crews = {}
        for beat, places in groups.items():
            tour = Tour(self.points_m[places], choices.dose)
            loops = tour.loops_within(self._budget_of(shift))
            if (count := choices.crews or len(loops)) > 1 or len(loops) > 1:
                loops = tour.loops_for(count, self._budget_of(shift))
            for number, loop in enumerate(loops, 1):
                name = f"{beat} ({number})" if beat and number > 1 else beat or str(number)
                crews[name] = places, tour, loop
        return crews

    def _refuse_misfits(self, shifts: list[ShiftPlan], crews: list[dict[str, tuple[Ints, Tour, list[int]]]]) -> None:
        choices = self.choices
        size = Parameter("top" if self.rules.per_beat is None else "per_beat")
        if choices.crews is not None and (fewest := min(len(shift.visited) for shift in shifts)) < choices.crews:
            raise NearcastError(
                f"A shift has only {fewest:,} place{'s' * (fewest > 1)} to visit, for {choices.crews:,} crews. Give ",
                Parameter("crews", fewest),
                ", or raise ",
                size,
                f" until there are {choices.crews * (1 + choices.trial):,} places",
                " with the controls." if choices.trial else ".",
            )
        needs = [max(tour.minutes_of(loop) for _, tour, loop in own.values()) for own in crews]
        budgets = list(map(self._budget_of, shifts))
        if all(need <= budget for need, budget in zip(needs, budgets, strict=True)):
            return
        if choices.dose.minutes_at_a_place > min(budgets):
            raise NearcastError("The clocks shorten a shift too much for its visits. Lower ", Parameter("visits"), ".")
        tours = [next(iter(own.values()))[1] for own in crews]
        enough = max(len(tour.loops_within(budget)) for tour, budget in zip(tours, budgets, strict=True))
        fitting = int((self.rules.per_beat or self.rules.length) * min(np.divide(budgets, needs)))
        fits_the_shift = max(needs) <= min(shift.end - shift.start for shift in shifts) // 60
        raise NearcastError(
            f"With its driving, the busiest crew needs {max(needs):,} minutes, and has {min(budgets):,}. Give ",
            Parameter("crews", enough),
            *((", or ", Parameter("minutes", max(needs))) if fits_the_shift else ()),
            *((", or lower ", size, f" to about {fitting:,}") if fitting > choices.trial else ()),
            ".",
        )
