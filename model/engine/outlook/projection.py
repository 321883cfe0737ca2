"""Forecasts of more than an hour, which count the offspring of incidents that have not happened yet.

A copy of the state is stepped forward, and each step's expected incidents are deposited into it as if they had
happened. That is the expectation of a linear model and of the level. For a product of factors it is the mean-field
approximation. Other types are taken to go on at their rates and places during the fit, and the permanent maps to stay
as they are.

The level is followed hour by hour. The cells' shares change slowly, so later steps may take them once for some hours.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nearcast.model.compiled.calendar import SLOTS, part_of_day
from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints, Singles
from nearcast.model.data.times import HOUR
from nearcast.model.engine import kernels
from nearcast.model.engine.adjustment import adjust
from nearcast.model.engine.kernels import TIME
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.level_state import LevelState
from nearcast.model.engine.outlook.expected_reports import ExpectedReports
from nearcast.model.engine.outlook.offspring_maps import OffspringMaps
from nearcast.model.engine.surfaces import Piece, Surface, chronic_of
from nearcast.model.engine.turnover import Changes

# Spreading a surface costs far more than reading one, so it is redone only once this share of it has moved.
_RESPREAD_SHARE = 0.01
# A step is at most this share of the time before it, since what the latest incidents bring fades fastest at first.
_STEP_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class InitialState:
    """What an outlook starts from, besides the layers.

    `pending` is the level's offspring to come, and `changes` are the cells that may have closed or opened.
    `waiting` are rows that happened before `start`, but which a report delay holds back until after it.
    """

    start: int
    pending: Floats
    waiting: Ints
    changes: Changes | None


class Projection:
    """One look ahead from an engine's layers and level, which it does not change."""

    def __init__(
        self,
        model: Model,
        layers: Layers,
        level: LevelState | None,
        maps: OffspringMaps,
        initial: InitialState,
        hours: int,
    ) -> None:
        self._model = model
        self._layers = layers.copy()
        self._level = level
        self._maps = maps
        self._initial = initial
        self._pending = initial.pending
        self._decaying = np.flatnonzero(layers.decaying)
        self._takes = np.array([model.layers[number].takes for number in self._decaying], bool).reshape(-1, SLOTS)
        # The last step is taken whole, so that no forecast depends on which horizons were asked for.
        count = hours + model.outlook_step_hours
        self._slots = model.calendar.slots(initial.start + HOUR // 2 + HOUR * np.arange(count))
        self._reports = ExpectedReports(model, initial.start, count)
        self._deposited = 0  # hours whose expected reports are in the layers
        self._spreads: dict[int, tuple[Floats, Singles]] = {}
        self._last_shares: dict[int, Floats] = {}
        self._offspring = np.zeros(maps.from_others.shape, np.float32)
        self._moved = np.zeros(len(model.grid), np.float32)

    def surfaces(self, horizons: list[int]) -> Iterator[Surface]:
        """The forecast up to each of the horizons, which are in rising order."""
        total = np.zeros(len(self._model.grid))
        settled = np.zeros(len(total))  # the chronic part of the hours in which the permanent maps still change
        pieces: list[Piece] = []
        first = 0
        while first < horizons[-1]:
            end = self._end_of_step(first)
            shape, piece, sizes = self._step(first, end)
            is_changing = (self._initial.waiting[:, TIME] >= self._time(first)).any()
            chronic = chronic_of([piece], self._layers, np.arange(len(total))) if is_changing else 0.0
            for hours in (hours for hours in horizons if first < hours <= end):
                size = sizes[: hours - first].sum()
                own = [*pieces, replace(piece, size=size * (not is_changing))]
                yield Surface(total + size * shape, partial(self._chronic, settled + size * chronic, own))
            if is_changing:
                settled += sizes.sum() * chronic
            else:
                pieces.append(replace(piece, size=sizes.sum()))
            shape *= sizes.sum()
            total += shape
            first = end

    def _chronic(self, settled: Floats, pieces: list[Piece], cells: Ints) -> Floats:
        return np.asarray(settled[cells] + chronic_of(pieces, self._layers, cells))

    def _time(self, hour: int) -> int:
        return self._initial.start + hour * HOUR

    def _part(self, hour: int) -> int:
        return int(part_of_day(self._slots[hour]))

    def _end_of_step(self, first: int) -> int:
        """A step stays within one part of the day, in which the same layers are read."""
        longest = min(self._model.outlook_step_hours, max(int(_STEP_SHARE * first), 1))
        parts = part_of_day(self._slots[first : first + longest])
        return first + int(np.logical_and.accumulate(parts == parts[0]).sum())

    def _step(self, first: int, end: int) -> tuple[Floats, Piece, Floats]:
        """The product of the factors in the middle of a step, its piece, and what multiplies it in each hour."""
        layers = self._layers
        factors = self._model.calendar.factors[self._slots[first:end]]
        if self._level is not None:
            factors = np.array([self._follow_level(self._level, hour) for hour in range(first, end)])
        middle = round(np.average(np.arange(first, end), weights=factors))
        if middle > first and (earlier := self._last_shares.get(self._part(first))) is not None:
            # The step's own shares are not known yet. The last of the same part of the day are nearest to them.
            self._deposit_until(first)
            self._spread(earlier, first)
        self._deposit_until(middle)
        scales = layers.hourly(int(self._slots[middle])) * layers.faded(self._time(middle))
        shape = layers.combine(scales)
        adjustment, _ = adjust(shape, self._model, self._initial.changes)
        piece = Piece(1.0, scales, adjustment)
        whole = shape.sum()
        if self._level is None:
            self._reports.expect(first, factors[0] * whole)
        self._spread(shape / whole, middle)
        return shape, piece, factors if self._level is None else factors / whole

    def _follow_level(self, state: LevelState, hour: int) -> float:
        """The incidents that are expected in an hour. The offspring to come are moved on to its end."""
        level = state.level
        slot = int(self._slots[hour])
        expected = float(self._model.calendar.factors[slot] * state.rate(self._pending, slot))
        self._reports.expect(hour, expected)
        targets, others = self._reports.arriving(hour, state.decays_s, level.slots)
        type_index = self._model.types.index(self._model.target)
        from_others = np.delete(level.weights * level.usual_rates, type_index, axis=1).sum(1)
        real = state.offspring(self._due(hour, hour + 1), self._time(hour + 1))
        self._pending = self._pending * np.exp(-HOUR / state.decays_s) + real
        self._pending += targets * level.weights[:, type_index] + others * from_others
        return expected

    def _due(self, first: int, end: int) -> Ints:
        waiting = self._initial.waiting
        return np.asarray(waiting[(waiting[:, TIME] >= self._time(first)) & (waiting[:, TIME] < self._time(end))])

    def _deposit_until(self, end: int) -> None:
        """Put into the layers the real and the expected reports of the hours before `end`."""
        if end == self._deposited:
            return
        layers = self._layers
        decaying = self._decaying
        layers.deposit(self._due(self._deposited, end))
        layers.rebase(self._time(end))
        targets, others = np.sum(
            [
                self._reports.arriving(hour, layers.decays_s[decaying], self._takes)
                / layers.faded(self._time(hour + 1))[decaying]
                for hour in range(self._deposited, end)
            ],
            axis=0,
        )
        sizes = np.column_stack([targets, others, targets * self._maps.in_own_cell])
        for row, number in enumerate(decaying):
            kernels.add_maps(
                layers.state[number], sizes[row], self._offspring[row], self._maps.from_others[row], self._moved
            )
        self._deposited = end

    def _spread(self, shares: Floats, hour: int) -> None:
        """Find what one target incident adds to each layer.

        Coarse steps keep that for each part of the day, and make up in each cell for how its share has moved.
        """
        is_coarse = self._model.outlook_step_hours > 1
        part = self._part(hour) if is_coarse else 0
        if part not in self._spreads or np.abs(shares - self._spreads[part][0]).sum() / 2 > _RESPREAD_SHARE:
            self._spreads[part] = shares, self._maps.from_target(shares)
        spread_from, self._offspring = self._spreads[part]
        if is_coarse:
            np.subtract(shares, spread_from, out=self._moved)
            self._last_shares[part] = shares
