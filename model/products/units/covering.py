"""Chooses discs that together cover the most weight: the maximal covering location problem of Church and ReVelle.

The solver is greedy, and then swaps one disc at a time for the best other, until no swap helps. Overlapping discs can
block each other, so each of those is then forced aside once, to see whether its neighbours can make good the loss.

It keeps each candidate's *gain*, which is the weight in its disc that no chosen disc covers. Placing or lifting a disc
changes only the gains near it, so no matrix of candidates and points is ever built.

Coordinates and weights are whole numbers. Every sum is then exact, and a tie always goes to the lower number.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nearcast.model.data.arrays import Floats, Ints, Rows
from nearcast.model.data.jit import kernel

STEP = 1024
"""The distance between neighbouring candidates in a row. It is a power of two, so dividing by it is exact."""
WHOLE_WEIGHT = 2.0**44
"""What the weights may sum to. One part in this is too small to matter, and far larger than rounding errors."""

_NONE = -1
_MOST_ROUNDS = 30
# A disc that is forced aside moves by over this share of the radius, and then so many of its neighbours may follow.
_SHAKE_SHARE = 0.5
_NEIGHBOURS = 3
# Most ground is too quiet for any disc, so the search for the best passes over this many candidates at a time.
_BATCH = 32


@dataclass(frozen=True, eq=False)
class Candidates:
    """Where discs may be centred. They lie in rows, which are in order of `y`, and are numbered row by row.

    A row has `width` candidates, `STEP` apart from its `x` on. Scattered candidates are rows of width one.
    """

    x: Floats
    y: Floats
    width: int

    def __len__(self) -> int:
        return len(self.y) * self.width

    def centres(self, numbers: Ints) -> Floats:
        rows, columns = np.divmod(numbers, self.width)
        return np.column_stack([self.x[rows] + STEP * columns, self.y[rows]])


@dataclass(frozen=True, eq=False)
class CoveringProblem:
    """The points to cover, in order of `y`, and the discs that could cover them. A disc holds its own edge."""

    x: Floats
    y: Floats
    candidates: Candidates
    radius: float

    @cached_property
    def _strips(self) -> tuple[Ints, Ints]:
        """For each row of candidates, the first point that its discs could reach, and the end of those points."""
        rows_y = self.candidates.y
        return np.searchsorted(self.y, rows_y - self.radius), np.searchsorted(self.y, rows_y + self.radius, "right")

    @cached_property
    def most_in_a_strip(self) -> int:
        firsts, ends = self._strips
        return int((ends - firsts).max())

    def strip_of(self, candidate: int) -> slice:
        """The points that are within the radius of a candidate from south to north."""
        firsts, ends = self._strips
        row = candidate // self.candidates.width
        return slice(firsts[row], ends[row])

    def points_in(self, candidate: int) -> Ints:
        """The points in one candidate's disc."""
        strip = self.strip_of(candidate)
        row, column = divmod(candidate, self.candidates.width)
        x, y = self.candidates.x[row] + STEP * column, self.candidates.y[row]
        return np.flatnonzero((self.x[strip] - x) ** 2 + (self.y[strip] - y) ** 2 <= self.radius**2) + int(strip.start)


def best_cover(
    problem: CoveringProblem, weights: Ints, groups: list[Ints], counts: Ints, is_greedy: bool = False
) -> tuple[Ints, Ints]:
    """Choose `counts[g]` discs from each group of candidates, and return them with the group of each.

    They come in greedy order: each adds the most to those before it. A disc that would add nothing is left out.
    Unless it `is_greedy`, discs are first moved until they cover the most together.
    """
    search = _Search(problem, weights)
    pools = list(map(search.pool_of, groups))
    chosen = search.fill(pools, counts)
    if is_greedy:
        candidates, group_of = np.array(chosen, np.int64).reshape(-1, 2).T
        return candidates, group_of
    search.improve(chosen, pools)
    if sum(search.shake(chosen, position, pools) for position in range(len(chosen))):
        search.improve(chosen, pools)
    for candidate, _ in chosen:
        search.lift(candidate)
    own = (np.array(sorted(c for c, group in chosen if group == g), np.int64) for g in range(len(groups)))
    candidates, group_of = np.array(search.fill(list(map(search.pool_of, own)), counts), np.int64).reshape(-1, 2).T
    return candidates, group_of


_Pool = tuple[Ints, Ints]
"""A group's candidates, and for each `_BATCH` of them the highest gain that any can have."""


class _Search:
    """Some discs that have been placed, and the gain of every candidate beside them."""

    def __init__(self, problem: CoveringProblem, weights: Ints) -> None:
        self._problem = problem
        self._points = problem.x, problem.y, weights
        self._discs_over = np.zeros(len(weights), np.int16)
        self._gains = np.zeros(len(problem.candidates), np.int64)
        room = problem.most_in_a_strip + 1
        self._changed = np.empty(room), np.empty(room), np.empty(room, np.int64)
        self._room = (
            np.empty(room, np.uint32),
            np.empty(room, np.uint32),
            np.zeros(problem.candidates.width + 1, np.int64),
        )
        self._covered = 0
        self._add_to_gains(self._points, 1, problem.radius)

    def pool_of(self, candidates: Ints) -> _Pool:
        """Call this while no disc is placed, when every gain is at its highest."""
        batches = np.arange(0, len(candidates), _BATCH)
        return candidates, np.maximum.reduceat(self._gains[candidates], batches)

    def place(self, candidate: int) -> None:
        self._move(candidate, 1)

    def lift(self, candidate: int) -> None:
        self._move(candidate, -1)

    def fill(self, pools: list[_Pool], counts: Ints) -> list[tuple[int, int]]:
        """Place the best disc again and again, while its group has room. Return each with its group."""
        room = counts.copy()
        # Gains only fall meanwhile, so a group's last best gain is a bound on its present one.
        bounds = np.where(room > 0, np.iinfo(np.int64).max, 0)
        chosen = []
        while bounds[group := int(bounds.argmax())] > 0:
            candidate, bounds[group] = _best_of(self._gains, *pools[group], 0)
            if candidate != _NONE and group == bounds.argmax():
                self.place(candidate)
                chosen.append((candidate, group))
                room[group] -= 1
                bounds[group] *= room[group] > 0
        return chosen

    def improve(self, chosen: list[tuple[int, int]], pools: list[_Pool]) -> None:
        """Swap each chosen disc in turn for the best of its group, until a whole round has changed nothing."""
        unchanged = 0
        for turn in range(_MOST_ROUNDS * len(chosen)):
            unchanged = 1 if self._swap(chosen, turn % len(chosen), pools) else unchanged + 1
            if unchanged == len(chosen):
                break

    def shake(self, chosen: list[tuple[int, int]], position: int, pools: list[_Pool]) -> bool:
        """Force a disc aside if it overlaps another, and let its neighbours follow. It is undone unless it gains."""
        problem = self._problem
        centres = problem.candidates.centres(np.array([candidate for candidate, _ in chosen]))
        apart = np.hypot(*(centres - centres[position]).T)
        apart[position] = np.inf
        if apart.min() > 2 * problem.radius:
            return False
        before = chosen.copy()
        covered = self._covered
        # For the moment, the candidates near the disc's own are given a gain below zero.
        barrier = centres[position, :1].copy(), centres[position, 1:].copy(), np.array([2 * int(WHOLE_WEIGHT)])
        barred_radius = float(round(_SHAKE_SHARE * problem.radius))
        self._add_to_gains(barrier, -1, barred_radius)
        has_moved = self._swap(chosen, position, pools)
        self._add_to_gains(barrier, 1, barred_radius)
        for neighbour in [*np.argsort(apart, kind="stable")[:_NEIGHBOURS].tolist(), position] * has_moved:
            self._swap(chosen, neighbour, pools)
        if self._covered > covered:
            return True
        for (now, _), (earlier, _) in zip(chosen, before, strict=True):
            if now != earlier:
                self.lift(now)
                self.place(earlier)
        chosen[:] = before
        return False

    def _swap(self, chosen: list[tuple[int, int]], position: int, pools: list[_Pool]) -> bool:
        """Replace one chosen disc by the best of its group, if that is better. Say whether it was."""
        candidate, group = chosen[position]
        self.lift(candidate)
        better, _ = _best_of(self._gains, *pools[group], max(self._gains[candidate], 0))
        if better != _NONE:
            chosen[position] = better, group
        self.place(chosen[position][0])
        return better != _NONE

    def _move(self, candidate: int, sign: int) -> None:
        problem = self._problem
        row, column = divmod(candidate, problem.candidates.width)
        disc = problem.candidates.x[row] + STEP * column, problem.candidates.y[row], problem.radius
        strip = problem.strip_of(candidate)
        count = _count_disc(*self._points, strip.start, strip.stop, *disc, sign, self._discs_over, *self._changed)
        x, y, weights = self._changed
        self._add_to_gains((x[:count], y[:count], weights[:count]), -sign, problem.radius)
        self._covered += sign * int(weights[:count].sum())

    def _add_to_gains(self, points: tuple[Floats, Floats, Ints], sign: int, radius: float) -> None:
        rows = self._problem.candidates
        _spread(*points, sign, rows.x, rows.y, radius, *self._room, self._gains)


@kernel
def _best_of(gains: Ints, candidates: Ints, bounds: Ints, to_beat: int) -> tuple[int, int]:
    """The first of the candidates with the highest gain, and that gain. It is `_NONE` if none is above `to_beat`."""
    best = _NONE
    most = to_beat
    for batch in range(len(bounds)):
        if bounds[batch] > most:
            for candidate in candidates[batch * _BATCH : (batch + 1) * _BATCH]:
                if gains[candidate] > most:
                    most = gains[candidate]
                    best = candidate
    return best, most


@kernel
def _count_disc(
    xs: Floats,
    ys: Floats,
    weights: Ints,
    first: int,
    end: int,
    x: float,
    y: float,
    radius: float,
    sign: int,
    discs_over: Rows,
    changed_xs: Floats,
    changed_ys: Floats,
    changed_weights: Ints,
) -> int:
    """Add `sign` to the number of discs over each point in a disc.

    It copies out the points that become covered or uncovered, and returns how many there are.
    """
    count = 0
    for point in range(np.uint64(first), np.uint64(end)):
        if (xs[point] - x) ** 2 + (ys[point] - y) ** 2 <= radius * radius:
            was_covered = discs_over[point] > 0
            discs_over[point] += sign
            if was_covered != (discs_over[point] > 0):
                changed_xs[count] = xs[point]
                changed_ys[count] = ys[point]
                changed_weights[count] = weights[point]
                count += 1
    return count


@kernel
def _spread(
    xs: Floats,
    ys: Floats,
    weights: Ints,
    sign: int,
    rows_x: Floats,
    rows_y: Floats,
    radius: float,
    firsts: Rows,
    ends: Rows,
    steps: Ints,
    gains: Ints,
) -> None:
    """Add each point's weight, times `sign`, to the gain of every candidate that reaches it.

    In one row, those candidates are a run. So the weight is added to `steps` where the run starts, and taken off where
    it ends, and a running sum gives the gains. `firsts` and `ends` are room for the runs.
    """
    width = len(steps) - 1
    south = 0
    north = 0
    for row in range(len(rows_y)):
        while south < len(ys) and ys[south] < rows_y[row] - radius:
            south += 1
        while north < len(ys) and ys[north] <= rows_y[row] + radius:
            north += 1
        if south == north:
            continue
        _find_runs(xs[south:north], ys[south:north], rows_x[row], rows_y[row], radius, width, firsts, ends)
        own = weights[south:north]
        west = np.uint32(width)
        east = np.uint32(0)
        for point in range(len(own)):
            steps[firsts[point]] += own[point]
            steps[ends[point]] -= own[point]
            west = min(west, firsts[point])
            east = max(east, ends[point])
        total = 0
        for column in range(west, east):
            total += steps[column]
            steps[column] = 0
            gains[row * width + column] += sign * total
        steps[east] = 0


@kernel
def _find_runs(xs: Floats, ys: Floats, x: float, y: float, radius: float, width: int, firsts: Rows, ends: Rows) -> None:
    """For each point, the run of candidates that reach it, in the row that begins at `x`, `y`.

    This loop is apart from the one that uses the runs, so that it is vectorised.
    """
    for point in range(len(xs)):
        half = math.sqrt(radius * radius - (ys[point] - y) ** 2)
        firsts[point] = np.int32(min(max(np.ceil((xs[point] - x - half) / STEP), 0.0), width))
        ends[point] = np.int32(min(max(np.floor((xs[point] - x + half) / STEP) + 1, 0.0), width))
