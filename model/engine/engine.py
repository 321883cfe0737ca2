"""The recursive state behind the library, the backtest and the stream."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nearcast.model.compiled.archive import restore_into, stored_time
from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR, LATEST, MAX_HORIZON_HOURS, local_at, rfc3339
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.level_state import LevelState

if TYPE_CHECKING:
    from nearcast.model.engine.horizon import Outlook


@dataclass(frozen=True, eq=False)
class Hotspots:
    """Some cells of one forecast."""

    cells: Ints
    expected: Floats
    recent_share: Floats


@dataclass(frozen=True, eq=False)
class Surface:
    """A forecast for every cell. `chronic` gives what some would have with every decaying layer empty."""

    expected: Floats
    chronic: Callable[[Ints], Floats]

    def at(self, cells: Ints) -> Hotspots:
        return Hotspots(cells, self.expected[cells], np.clip(1 - self.chronic(cells) / self.expected[cells], 0, 1))


class Engine:
    """Layers that incidents are deposited into, and from which forecasts are read.

    An incident waits until a forecast is asked for that starts after it. So no forecast sees its own hour,
    and the numbers do not depend on how incidents were batched. A new engine has seen no incident.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layers = Layers(model)
        self._level = None if model.level is None else LevelState(model.level, model.start)
        self._outlook: Outlook | None = None
        self._latest = -1
        self._waiting = np.zeros((0, 4), np.int64)  # time known, cell, kind and sign, in that order
        self._unsorted: list[Ints] = []

    def add(self, incidents: Incidents, sign: int = 1) -> None:
        """Count incidents, in any order, or with sign -1 take them back. Unused ones are ignored."""
        incidents = self.model.screen(incidents)
        cells = self.model.grid.cell_of(incidents.lon, incidents.lat)
        kinds = incidents.kinds_in(self.model.types)
        times = self.model.calendar.known_at(incidents.time)
        rows = np.column_stack([times, cells, kinds, np.full(len(cells), sign)])[(cells >= 0) & (kinds >= 0)]
        if len(rows):
            self._unsorted.append(rows)

    def advance(self, time: int) -> None:
        """Deposit every incident that is known before `time`."""
        due = self._waiting_before(time)
        if len(due):
            self._waiting = self._waiting[len(due) :]
            self.layers.deposit(due)
            if self._level is not None:
                self._level.deposit(due)
            self._latest = max(self._latest, int(due[-1, 0]))

    def drop_cancelled(self) -> None:
        """Forget the waiting incidents that were taken back, so that no snapshot shows where they were."""
        self._sort()
        places, place_of = np.unique(self._waiting[:, :3], axis=0, return_inverse=True)
        net = np.bincount(place_of, self._waiting[:, 3], len(places)).astype(np.int64)
        self._waiting = np.repeat(np.column_stack([places, np.sign(net)]), np.abs(net), axis=0)

    def expected(self, start: int, hours: int = 1) -> Floats:
        """Expected target incidents in each cell in the `hours` from `start`."""
        if hours != 1:
            return next(self._ahead(start, [hours]))[0]
        return self._next_hour(start)[0]

    def surface(self, start: int) -> Surface:
        """The next hour. Read it before the engine moves on."""
        expected, pieces = self._next_hour(start)
        layers = self.layers
        return Surface(
            expected,
            lambda cells: np.sum([size * layers.combine(s * ~layers.decaying, cells) for size, s in pieces], 0),
        )

    def outlooks(self, start: int, horizons: list[int]) -> Iterator[Surface]:
        """Several horizons, which come in hours and in rising order."""
        for expected, chronic in self._ahead(start, horizons):
            yield Surface(expected, chronic.__getitem__)

    def snapshot(self) -> dict[str, Any]:
        self._sort()
        level = self._level and self._level.snapshot()
        return {"layers": self.layers.snapshot(), "level": level, "latest": self._latest, "waiting": self._waiting}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.layers.restore(snapshot["layers"])
        if self._level is not None:
            self._level.restore(snapshot["level"])
        self._latest = stored_time(snapshot["latest"])
        self._unsorted = []
        self._waiting = np.zeros((len(snapshot["waiting"]), 4), np.int64)
        restore_into(self._waiting, snapshot["waiting"])
        beyond = (2 * LATEST, len(self.model.grid), len(self.model.types), 2)
        if ((self._waiting < (0, 0, 0, -1)) | (self._waiting >= beyond)).any():
            raise ValueError("a waiting incident is out of range")

    def _sort(self) -> None:
        if self._unsorted:
            rows = np.concatenate([self._waiting, *self._unsorted])
            by_place = (rows[:, 1] * len(self.model.types) + rows[:, 2]) * 2 + (rows[:, 3] < 0)
            self._waiting = rows[np.lexsort((by_place, rows[:, 0]))]
            self._unsorted = []

    def _waiting_before(self, time: int) -> Ints:
        """With each row's calendar slot as a fifth column."""
        self._sort()
        if not len(self._waiting) or self._waiting[0, 0] >= time:
            return np.zeros((0, 5), np.int64)
        rows = self._waiting[: np.searchsorted(self._waiting[:, 0], time)]
        calendar = self.model.calendar
        return np.column_stack([rows, calendar.slots(rows[:, 0] - calendar.report_delay_s)])

    def _begin(self, start: int) -> None:
        if start <= self._latest:
            raise NearcastError(
                f"Cannot forecast from {rfc3339(start)}: the state already holds an incident from "
                f"{rfc3339(self._latest)}. Ask for hours in order, from the end of the fit onward."
            )
        self.advance(start)

    def _next_hour(self, start: int) -> tuple[Floats, list[tuple[float, Floats]]]:
        """The surface, and for each local hour that it overlaps, the size and layer scales behind it."""
        self._begin(start)
        calendar = self.model.calendar
        level = self._level
        begin = start
        pending = np.zeros(0) if level is None else level.pending(start)
        surface = None
        pieces = []
        while begin < start + HOUR:
            local = local_at(begin, calendar.timezone)
            seconds = min(HOUR - local % HOUR, start + HOUR - begin)
            slot = calendar.slot_of_local(local)
            scales = self.layers.hourly(slot, seconds) * self.layers.faded(begin)
            shape = self.layers.combine(scales)
            size = calendar.factors[slot] * seconds / HOUR
            if level is not None:
                size *= level.rate(pending, slot, seconds) / shape.sum()
                pending = pending * np.exp(-seconds / level.decays_s)
            shape *= size
            surface = shape if surface is None else surface + shape
            pieces.append((size, scales))
            begin += seconds
        assert surface is not None
        return surface, pieces

    def _ahead(self, start: int, horizons: list[int]) -> Iterator[tuple[Floats, Floats]]:
        from nearcast.model.engine.horizon import Outlook

        if not all(isinstance(h, int | np.integer) and 1 <= h <= MAX_HORIZON_HOURS for h in horizons):
            raise NearcastError(f"A horizon is a whole number of hours from 1 to {MAX_HORIZON_HOURS}, not {horizons}.")
        self._begin(start)
        self._outlook = self._outlook or Outlook(self.model, self.layers, self._level)
        held_back = self._waiting_before(start + self.model.calendar.report_delay_s)
        total, chronic = np.zeros((2, len(self.model.grid)))
        for hours, (expected, unprompted) in enumerate(self._outlook.hours(start, horizons[-1], held_back), 1):
            total += expected
            chronic += unprompted
            if hours in horizons:
                yield total.copy(), chronic.copy()
