"""The recursive state behind the library, the backtest and the stream."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from nearcast.model.compiled.archive import restore_into, stored_time
from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.errors import NearcastError
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR, LATEST, MAX_HORIZON_HOURS, local_at, rfc3339
from nearcast.model.engine.adjustment import adjust
from nearcast.model.engine.event_limit import EventLimit
from nearcast.model.engine.kernels import CELL, COLUMNS, SIGN, SLOT, TIME, TYPE_INDEX
from nearcast.model.engine.layers import Layers
from nearcast.model.engine.level_state import LevelState
from nearcast.model.engine.surfaces import Piece, Surface, chronic_of
from nearcast.model.engine.turnover import Changes, TurnoverState

if TYPE_CHECKING:
    from nearcast.model.engine.outlook.future import Future, OutlookTables

# A waiting row has the columns before `SLOT`. Its slot is worked out when it falls due.
_WAITING_COLUMNS = SLOT
# A row whose report is still to come has the time of that report after those.
_ARRIVAL = _WAITING_COLUMNS
# Added incidents become rows when a forecast needs them, or at one of these limits.
_MOST_BATCHES_ADDED = 16
_WORTH_LOCATING = 5000
# Of a longer gap, whole weeks are left out. By then an outlook has long forgotten the single incidents.
_LONGEST_GAP_HOURS = MAX_HORIZON_HOURS
_WEEK_HOURS = 7 * 24


class Engine:
    """The running state of one model: incidents are deposited into its layers, and forecasts are read from them.

    An incident waits until a forecast is asked for that starts after its report. So no forecast sees its own hour,
    and the numbers do not depend on how incidents were batched. A new engine has seen no incident.

    Every forecast takes `known_until`, the time at which the records end. The hours from then to its start are a *gap*,
    and are taken to have had their expected incidents. Without it, an hour that brought no incident had none.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layers = Layers(model)
        self._level = None if model.level is None else LevelState(model, model.level)
        self._events = EventLimit(model) if model.guards.rows_per_event else None
        self._turnover = None if model.guards.turnover is None else TurnoverState(model, model.guards.turnover)
        self._tables: OutlookTables | None = None
        self._gap: tuple[object, Future] | None = None  # the last future that had a gap, and what it depends on
        self._latest_time = -1  # the latest time of a row that was deposited
        self._latest = -1  # the latest time or report of a row that was deposited
        self._added: list[Incidents] = []  # batches of one sign that have yet to become rows
        self._added_sign = 1
        self._waiting = np.zeros((0, _WAITING_COLUMNS), np.int64)  # in order of time
        self._unsorted: list[Ints] = []  # batches of rows that have yet to join `_waiting`
        self._unreported = np.zeros((0, _ARRIVAL + 1), np.int64)

    def add(self, incidents: Incidents, sign: int = 1) -> None:
        """Count incidents, in any order, or with sign -1 take them back.

        Those that the model screens out, that lie outside its grid, or whose type it does not use are ignored.
        The caller must not change the table afterwards.
        """
        if not len(incidents):
            return
        if sign != self._added_sign or len(self._added) >= _MOST_BATCHES_ADDED:
            self._locate()
        self._added_sign = sign
        self._added.append(incidents)
        if len(incidents) >= _WORTH_LOCATING:
            self._locate()

    def _locate(self) -> None:
        """Turn the incidents that were added into rows. Many small batches cost little more this way than one."""
        if not self._added:
            return
        incidents = self.model.screen(Incidents.joined(self._added))
        self._added = []
        cells = self.model.grid.cell_of(incidents.lon, incidents.lat)
        type_indices = incidents.type_indices_in(self.model.types)
        times = self.model.calendar.known_at(incidents.time)
        arrivals = self.model.arrivals(incidents)
        rows = np.column_stack([times, cells, type_indices, np.full(len(cells), self._added_sign)])
        used = (cells >= 0) & (type_indices >= 0)
        if (late := used & (arrivals > times)).any():
            self._unreported = np.concatenate([self._unreported, np.column_stack([rows[late], arrivals[late]])])
            used &= ~late
        if used.any():
            self._unsorted.append(rows[used])

    def advance(self, time: int, known_until: int | None = None) -> int:
        """Deposit every incident that is known before `time`, and return the hour in which any gap begins.

        That is a whole number of hours before `time`. Incidents that a report delay holds until then go on waiting.
        """
        self._locate()
        if (reported := self._unreported[:, _ARRIVAL] < time).any():
            self._latest = max(self._latest, int(self._unreported[reported, _ARRIVAL].max()))
            self._unsorted.append(self._unreported[reported, :_ARRIVAL])
            self._unreported = self._unreported[~reported]
        if known_until is not None:
            time -= max(time - max(known_until, self._latest_time + 1), 0) // HOUR * HOUR
        due = self._waiting_before(time)
        if not len(due):
            return time
        self._gap = None
        self._latest_time = max(self._latest_time, int(due[-1, TIME]))
        self._waiting = self._waiting[len(due) :]
        self._latest = max(self._latest, int(due[-1, TIME]))
        if len(rows := self._as_deposits(due, remember=True)):
            for state in (self.layers, self._level, self._turnover):
                if state is not None:
                    state.deposit(rows)
        return time

    def forget_before(self, time: int) -> None:
        """Save memory, on the promise that no new incident will come from before `time`."""
        if self._events is not None:
            self._events.forget_before(time)

    def drop_cancelled(self) -> None:
        """Forget the waiting incidents that were taken back, so that no snapshot shows where they were."""
        self._sort()
        self._waiting = _without_cancelled(self._waiting)
        self._unreported = _without_cancelled(self._unreported)

    def can_forecast_from(self, start: int) -> bool:
        """Whether the state holds no report from `start` or later."""
        return start > self._latest

    def expected(self, start: int, hours: int = 1, known_until: int | None = None) -> Floats:
        """The expected number of target incidents in each cell in the `hours` from `start`."""
        surface = self.surface(start, known_until) if hours == 1 else next(self.outlooks(start, [hours], known_until))
        return surface.expected

    def surface(self, start: int, known_until: int | None = None) -> Surface:
        """The forecast for the hour from `start`.

        Its `chronic` looks at the live layers, so read it before the engine moves on.
        """
        if self._begin(start, known_until) < start:
            return next(self.outlooks(start, [1], known_until))
        expected, pieces = self._next_hour(start)
        return Surface(expected, partial(chronic_of, pieces, self.layers))

    def outlooks(self, start: int, horizons: list[int], known_until: int | None = None) -> Iterator[Surface]:
        """A forecast from `start` for each of the `horizons`, which must be in hours and in rising order.

        The work is done as they are taken. Another thread may take them while incidents are added, but the engine
        must not move on before the first has been taken.
        """
        if not all(isinstance(hours, int | np.integer) and 1 <= hours <= MAX_HORIZON_HOURS for hours in horizons):
            raise NearcastError(f"A horizon is a whole number of hours from 1 to {MAX_HORIZON_HOURS}, not {horizons}.")
        future, lead = self.future(start, max(horizons, default=1), known_until)
        return future.surfaces(lead, horizons)

    def shares_of_a_day(self, time: int) -> Floats:
        """Each cell's share of the incidents of a whole day, with the layers as they are at `time`."""
        self._begin(time, None)
        layers = self.layers
        scales = np.mean([layers.hourly(slot) for slot in range(3, 24, 6)], axis=0) * layers.faded(time)
        shares = layers.combine(scales)
        _, total = adjust(shares, self.model, self.changes(time))
        return np.asarray(shares / total)

    def changes(self, time: int) -> Changes | None:
        """The cells that may have closed or opened by `time`, up to which the engine must have advanced."""
        return None if self._turnover is None else self._turnover.changes(time)

    def future(self, start: int, hours: int, known_until: int | None = None) -> tuple["Future", int]:
        """What is expected until `hours` after `start`, and how many of its hours are a gap before `start`."""
        from nearcast.model.engine.outlook.future import Future, OutlookTables
        from nearcast.model.engine.outlook.initial_state import InitialState

        origin = self._begin(start, known_until)
        lead = (start - origin) // HOUR
        if lead > _LONGEST_GAP_HOURS:
            lead = _LONGEST_GAP_HOURS - (_LONGEST_GAP_HOURS - lead) % _WEEK_HOURS
        held_back = self._as_deposits(self._waiting_before(start + self.model.calendar.report_delay_s), remember=False)
        key = origin, start - lead * HOUR, held_back.tobytes()
        if lead and self._gap is not None and self._gap[0] == key:
            return self._gap[1], lead
        pending, trend = (np.zeros(0), 1.0) if self._level is None else self._level.at(origin)
        initial = InitialState(origin, start - lead * HOUR, pending, trend, held_back, self.changes(origin))
        self._tables = self._tables or OutlookTables(self.model, self.layers, self._level)
        future = Future(self._tables, initial, _LONGEST_GAP_HOURS + MAX_HORIZON_HOURS if lead else hours)
        self._gap = (key, future) if lead else None
        return future, lead

    def snapshot(self) -> dict[str, Any]:
        """The state as a tree for `restore`. Its arrays are the engine's own, not copies."""
        self._sort()
        return {
            "layers": self.layers.snapshot(),
            "level": self._level and self._level.snapshot(),
            "latest": self._latest,
            "latest_time": self._latest_time,
            "waiting": self._waiting,
            "unreported": self._unreported,
            "events": self._events and self._events.snapshot(),
            "turnover": self._turnover and self._turnover.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take on the state in a snapshot, checking that it fits this model."""
        self.layers.restore(snapshot["layers"])
        if self._level is not None:
            self._level.restore(snapshot["level"])
        self._latest = stored_time(snapshot["latest"])
        self._latest_time = stored_time(snapshot["latest_time"])
        self._gap = None
        self._added = []
        self._unsorted = []
        self._waiting = self._checked_rows(snapshot["waiting"], _WAITING_COLUMNS)
        self._unreported = self._checked_rows(snapshot["unreported"], _ARRIVAL + 1)
        if self._events is not None:
            self._events.restore(self._checked_rows(snapshot["events"], SIGN))
        if self._turnover is not None:
            self._turnover.restore(snapshot["turnover"])

    def _checked_rows(self, stored: Any, columns: int) -> Ints:
        """Stored rows with so many of the first columns. The kernels check no bounds, so they are checked here."""
        rows = np.zeros((len(stored), columns), np.int64)
        restore_into(rows, stored)
        ranges = {
            TIME: (0, 2 * LATEST),
            CELL: (0, len(self.model.grid)),
            TYPE_INDEX: (0, len(self.model.types)),
            SIGN: (-1, 2),
            _ARRIVAL: (0, 2 * LATEST),
        }
        for column, values in enumerate(rows.T):
            least, beyond = ranges[column]
            if ((values < least) | (values >= beyond)).any():
                raise ValueError("a stored incident is out of range")
        return rows

    def _sort(self) -> None:
        """Merge new rows into the waiting ones, by time, then cell, then type index, and with additions first."""
        self._locate()
        if self._unsorted:
            rows = np.concatenate([self._waiting, *self._unsorted])
            cell_and_type = rows[:, CELL] * len(self.model.types) + rows[:, TYPE_INDEX]
            tie_break = cell_and_type * 2 + (rows[:, SIGN] < 0)
            self._waiting = rows[np.lexsort((tie_break, rows[:, TIME]))]
            self._unsorted = []

    def _waiting_before(self, time: int) -> Ints:
        """The waiting rows that are known before `time`. They stay waiting."""
        self._sort()
        if not len(self._waiting) or self._waiting[0, TIME] >= time:
            return self._waiting[:0]
        return self._waiting[: np.searchsorted(self._waiting[:, TIME], time)]

    def _as_deposits(self, rows: Ints, remember: bool) -> Ints:
        """Waiting rows as the limit on events lets them through, with their `SLOT` column added."""
        if self._events is not None:
            rows = self._events.let_through(rows, remember)
        if not len(rows):
            return np.zeros((0, COLUMNS), np.int64)
        calendar = self.model.calendar
        slots = calendar.slots(rows[:, TIME] - calendar.report_delay_s)
        return np.column_stack([rows, slots])

    def _begin(self, start: int, known_until: int | None) -> int:
        """`advance` to `start`, unless the state already holds a report from then or later."""
        if not self.can_forecast_from(start):
            raise NearcastError(
                f"Cannot forecast from {rfc3339(start)}: the state already holds a report from "
                f"{rfc3339(self._latest)}. Ask for hours in order, from the end of the fit onward."
            )
        return self.advance(start, known_until)

    def _next_hour(self, start: int) -> tuple[Floats, list[Piece]]:
        """The expected incidents in each cell in the hour from `start`, and the pieces that they are the sum of.

        There is a piece for each local hour that the hour overlaps.
        """
        calendar = self.model.calendar
        level = self._level
        begin = start
        pending, trend = (np.zeros(0), 1.0) if level is None else level.at(start)
        changes = self.changes(start)
        surface = None
        pieces = []
        while begin < start + HOUR:
            local = local_at(begin, calendar.timezone)
            seconds = min(HOUR - local % HOUR, start + HOUR - begin)
            slot = calendar.slot_of_local(local)
            scales = self.layers.hourly(slot, seconds) * self.layers.faded(begin)
            shape = self.layers.combine(scales)
            adjustment, total = adjust(shape, self.model, changes)
            size = calendar.factor_of_local(local) * seconds / HOUR
            if level is not None:
                size *= level.rate(pending, trend, slot, seconds) / total
                pending = pending * np.exp(-seconds / level.decays_s)
            shape *= size
            surface = shape if surface is None else surface + shape
            pieces.append(Piece(size, scales, adjustment))
            begin += seconds
        assert surface is not None
        return surface, pieces


def _without_cancelled(rows: Ints) -> Ints:
    """The rows in order, less each pair that is the same but for its sign."""
    distinct, distinct_of = np.unique(np.delete(rows, SIGN, axis=1), axis=0, return_inverse=True)
    net = np.bincount(distinct_of, rows[:, SIGN], len(distinct)).astype(np.int64)
    return np.repeat(np.insert(distinct, SIGN, np.sign(net), axis=1), np.abs(net), axis=0)
