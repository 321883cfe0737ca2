"""Forecasts of more than an hour, which count the offspring of incidents that have not happened yet.

A copy of the state is stepped forward, and each step's expected incidents are deposited into it as if they had
happened. That is the expectation of a linear model and of the level. For a product of factors it is the mean-field
approximation. Other types are taken to go on at their rates and places during the fit, and the permanent maps to stay
as they are.

The level is followed hour by hour in level_outlook.py. The cells' shares change slowly, so later steps may take them
once for some hours.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nearcast.model.compiled.calendar import SLOTS, part_of_day
from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints, Singles
from nearcast.model.engine import kernels
from nearcast.model.engine.adjustment import adjust
from nearcast.model.engine.kernels import TIME
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.outlook.expected_reports import ExpectedReports
from nearcast.model.engine.outlook.initial_state import InitialState
from nearcast.model.engine.outlook.offspring_maps import OffspringMaps
from nearcast.model.engine.surfaces import Piece, Surface, chronic_of

# Spreading a surface costs far more than reading one, so it is redone only once this share of it has moved.
_RESPREAD_SHARE = 0.01
# A step is at most this share of the time before it, since what the latest incidents bring fades fastest at first.
_STEP_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Step:
    """Some hours from `first` on. `shape` is the product of the factors in their middle, and `piece` describes it.

    `sizes` has what multiplies the shape in each hour.
    """

    first: int
    shape: Floats
    piece: Piece
    sizes: Floats

    @property
    def end(self) -> int:
        return self.first + len(self.sizes)


class Projection:
    """One look ahead from an engine's layers, which it does not change. It moves only forward.

    With a level, `reports` must already expect every hour's total.
    """

    def __init__(
        self, model: Model, layers: Layers, maps: OffspringMaps, initial: InitialState, reports: ExpectedReports
    ) -> None:
        self._model = model
        self._layers = layers.copy()
        self._maps = maps
        self._initial = initial
        self._decaying = np.flatnonzero(layers.decaying)
        self._takes = np.array([model.layers[number].takes for number in self._decaying], bool).reshape(-1, SLOTS)
        self._reports = reports.copy()
        self._receivers = reports.receivers(layers.decays_s[self._decaying], self._takes)
        self._slots = reports.slots[reports.earlier :]
        self._current: Step | None = None
        self._deposited = 0  # hours whose expected reports are in the layers
        self._spreads: dict[int, tuple[Floats, Singles]] = {}
        self._last_shares: dict[int, Floats] = {}
        self._offspring = np.zeros(maps.from_others.shape, np.float32)
        self._moved = np.zeros(len(model.grid), np.float32)

    def copy(self) -> "Projection":
        """A copy that goes on from here by itself."""
        twin = copy(self)
        twin._layers = self._layers.copy()
        twin._reports = self._reports.copy()
        twin._receivers = self._reports.receivers(self._layers.decays_s[self._decaying], self._takes)
        twin._spreads = self._spreads.copy()
        twin._last_shares = self._last_shares.copy()
        twin._moved = self._moved.copy()
        return twin

    def has_passed(self, hour: int) -> bool:
        return self._current is not None and self._current.first > hour

    def step_at(self, hour: int) -> Step:
        """Move on to the step that holds an hour."""
        while self._current is None or self._current.end <= hour:
            first = 0 if self._current is None else self._current.end
            self._current = self._step(first, self._end_of_step(first))
        return self._current

    def steps(self, first: int, end: int) -> Iterator[tuple[Step, Floats]]:
        """The steps that hold the hours from `first` up to `end`, each with its sizes for just those hours."""
        while first < end:
            step = self.step_at(first)
            yield step, step.sizes[first - step.first : end - step.first]
            first = step.end

    def surfaces(self, lead: int, horizons: list[int]) -> Iterator[Surface]:
        """The forecast from the hour `lead` for each of the horizons, which are in rising order."""
        total = np.zeros(len(self._model.grid))
        settled = np.zeros(len(total))  # the chronic part of the hours in which the permanent maps still change
        pieces: list[Piece] = []
        done = 0
        for step, sizes in self.steps(lead, lead + horizons[-1]):
            is_changing = (self._initial.waiting[:, TIME] >= self._initial.time(step.first)).any()
            chronic = chronic_of([step.piece], self._layers, np.arange(len(total))) if is_changing else 0.0
            for hours in (hours for hours in horizons if done < hours <= done + len(sizes)):
                size = sizes[: hours - done].sum()
                own = [*pieces, replace(step.piece, size=size * (not is_changing))]
                yield Surface(total + size * step.shape, partial(self._chronic, settled + size * chronic, own))
            if is_changing:
                settled += sizes.sum() * chronic
            else:
                pieces.append(replace(step.piece, size=sizes.sum()))
            total += sizes.sum() * step.shape
            done += len(sizes)

    def _chronic(self, settled: Floats, pieces: list[Piece], cells: Ints) -> Floats:
        return np.asarray(settled[cells] + chronic_of(pieces, self._layers, cells))

    def _part(self, hour: int) -> int:
        return int(part_of_day(self._slots[hour]))

    def _end_of_step(self, first: int) -> int:
        """A step stays within one part of the day, in which the same layers are read."""
        longest = min(self._model.outlook_step_hours, max(int(_STEP_SHARE * first), 1))
        parts = part_of_day(self._slots[first : first + longest])
        return first + int(np.logical_and.accumulate(parts == parts[0]).sum())

    def _step(self, first: int, end: int) -> Step:
        layers = self._layers
        reports = self._reports
        has_level = self._model.level is not None
        factors = (reports.targets if has_level else reports.factors)[reports.earlier + first : reports.earlier + end]
        middle = round(np.average(np.arange(first, end), weights=factors))
        if middle > first and (earlier := self._last_shares.get(self._part(first))) is not None:
            # The step's own shares are not known yet. The last of the same part of the day are nearest to them.
            self._deposit_until(first)
            self._spread(earlier, first)
        self._deposit_until(middle)
        scales = layers.hourly(int(self._slots[middle])) * layers.faded(self._initial.time(middle))
        shape = layers.combine(scales)
        adjustment, _ = adjust(shape, self._model, self._initial.changes)
        whole = shape.sum()
        if not has_level:
            reports.expect(first, factors * whole)
        self._spread(shape / whole, middle)
        return Step(first, shape, Piece(1.0, scales, adjustment), factors / whole if has_level else factors)

    def _deposit_until(self, end: int) -> None:
        """Put into the layers the real and the expected reports of the hours before `end`."""
        if end == self._deposited:
            return
        layers = self._layers
        decaying = self._decaying
        layers.deposit(self._initial.due(self._deposited, end))
        layers.rebase(self._initial.time(end))
        targets, others = np.sum(
            [
                self._reports.arriving(hour, self._receivers) / layers.faded(self._initial.time(hour + 1))[decaying]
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
