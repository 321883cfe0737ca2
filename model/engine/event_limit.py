"""Keeps count of the rows of each event, so that only its first few are deposited."""

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.arrays import Bools, Ints
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.kernels import CELL, SIGN, TIME, TYPE_INDEX


class EventLimit:
    """Remembers the rows that have fallen due, as sorted keys for each day. A row costs the size of its day at most.

    A key packs the hour, cell, type and second, in that order. So the rows of one event lie together, oldest first.
    """

    def __init__(self, model: Model) -> None:
        self._limit = model.guards.rows_per_event
        self._cells = len(model.grid)
        self._type_indices = len(model.types)
        self._keys_in_a_day = DAY * self._cells * self._type_indices
        self._by_day: dict[int, Ints] = {}

    def let_through(self, rows: Ints, remember: bool = True) -> Ints:
        """The rows to deposit in place of these, which have the columns up to `SIGN`.

        Taking back a row that counted lets the next of its event count, and a late row may displace a later one.
        """
        if not len(rows):
            return rows
        days = _days_of(rows)
        held = np.concatenate([self._by_day.get(day, rows[:0, TIME]) for day in days])
        new = self._keys(rows)
        # Only the events from the first new row's to the last's can change.
        first, end = np.searchsorted(held, [new.min() // HOUR * HOUR, (new.max() // HOUR + 1) * HOUR])
        before = held[first:end]
        if not len(before) and (rows[:, SIGN] > 0).all():
            # Rows usually only begin new events.
            new.sort()
            if remember:
                self._store(days, np.concatenate([held[:first], new, held[end:]]))
            return self._as_rows(new[self._counts(new)], 1)
        keys, net = _summed((before, 1), (new, rows[:, SIGN]))
        after = np.repeat(keys, np.maximum(net, 0))
        # A row that is taken back after it was forgotten did count.
        forgotten = keys, np.minimum(net, 0)
        if remember:
            self._store(days, np.concatenate([held[:first], after, held[end:]]))
        keys, net = _summed((after[self._counts(after)], 1), (before[self._counts(before)], -1), forgotten)
        return np.repeat(self._as_rows(keys, np.sign(net)), np.abs(net), axis=0)

    def forget_before(self, time: int) -> None:
        """Forget the earlier days' rows, but for those of events that are over the limit."""
        for day in [day for day in self._by_day if day < time // DAY]:
            keys = self._by_day.pop(day)
            self._store([day], keys[np.isin(keys // HOUR, keys[~self._counts(keys)] // HOUR)])

    def snapshot(self) -> Ints:
        """The remembered rows, with the columns before `SIGN`."""
        keys = np.concatenate([np.zeros(0, np.int64), *map(self._by_day.get, sorted(self._by_day))])
        return np.ascontiguousarray(self._as_rows(keys, 1)[:, :SIGN])

    def restore(self, rows: Ints) -> None:
        self._by_day = {}
        self._store(_days_of(rows), np.sort(self._keys(rows)))

    def _store(self, days: list[int], keys: Ints) -> None:
        ends = keys.searchsorted([(day + 1) * self._keys_in_a_day for day in days]).tolist()
        for day, first, end in zip(days, [0, *ends], ends, strict=False):
            if first < end:
                self._by_day[day] = keys[first:end].copy()
            else:
                self._by_day.pop(day, None)

    def _counts(self, keys: Ints) -> Bools:
        """Whether each of some sorted keys is among the first of its event."""
        events = keys // HOUR
        counts = np.ones(len(keys), bool)
        counts[self._limit :] = events[self._limit :] != events[: -self._limit]
        return counts

    def _keys(self, rows: Ints) -> Ints:
        hours, seconds = np.divmod(rows[:, TIME], HOUR)
        return np.asarray(
            ((hours * self._cells + rows[:, CELL]) * self._type_indices + rows[:, TYPE_INDEX]) * HOUR + seconds
        )

    def _as_rows(self, keys: Ints, signs: Ints | int) -> Ints:
        rows = np.empty((len(keys), SIGN + 1), np.int64)
        rest, seconds = np.divmod(keys, HOUR)
        rest, rows[:, TYPE_INDEX] = np.divmod(rest, self._type_indices)
        hours, rows[:, CELL] = np.divmod(rest, self._cells)
        rows[:, TIME] = hours * HOUR + seconds
        rows[:, SIGN] = signs
        return rows


def _days_of(rows: Ints) -> list[int]:
    """The days on which the rows fall, in order."""
    days = rows[:, TIME] // DAY
    return [int(days[0])] if len(days) and (days == days[0]).all() else np.unique(days).tolist()


def _summed(*parts: tuple[Ints, Ints | int]) -> tuple[Ints, Ints]:
    """The distinct keys of the parts in order, and the sum of each one's signs."""
    keys = np.concatenate([keys for keys, _ in parts])
    signs = np.concatenate([np.full(len(keys), signs) for keys, signs in parts])
    # A stable sort merges parts that are already in order at little cost.
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[firsts], np.add.reduceat(signs[order], firsts)
