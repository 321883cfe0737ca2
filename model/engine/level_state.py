"""The region-wide state: decayed counts of incidents, and the days on which the feed was off."""

from typing import Any

import numpy as np

from nearcast.model.compiled.archive import restore_into, stored_time
from nearcast.model.compiled.definition import Level
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import DAY, HOUR

REMEMBERED_DAYS = 256
"""Silences further back than this are not filled in. The slowest decay has long forgotten them."""


class LevelState:
    def __init__(self, level: Level, start: int) -> None:
        self.level = level
        self.decays_s = level.decays_days * DAY
        self._time = start
        self._sums = np.zeros(len(level.decays_days))
        self._tallies = np.zeros(REMEMBERED_DAYS, np.int64)  # incidents on each day, ending with that of `_time`

    def offspring(self, rows: Ints, time: int) -> Floats:
        """For each sum, what rows of time, cell, kind, sign and slot have still to bring at `time`."""
        fades = np.exp((rows[:, 0] - time) / self.decays_s[:, None])
        return np.asarray(
            (self.level.weights[:, rows[:, 2]] * rows[:, 3] * self.level.slots[:, rows[:, 4]] * fades).sum(1)
        )

    def deposit(self, rows: Ints) -> None:
        times = rows[:, 0]
        signs = rows[:, 3]
        now = max(self._time, int(times.max()))
        self._sums = self._sums * np.exp((self._time - now) / self.decays_s) + self.offspring(rows, now)
        self._tallies = self._tallies_until(now)
        self._time = now
        ago = now // DAY - times // DAY
        np.add.at(self._tallies, -1 - ago[ago < REMEMBERED_DAYS], signs[ago < REMEMBERED_DAYS])

    def pending(self, time: int) -> Floats:
        """For each sum, the offspring still to come at `time`."""
        sums = np.maximum(self._sums, 0) * np.exp(min(self._time - time, 0) / self.decays_s)
        quiet = np.concatenate([[False], self._tallies_until(time) <= 0, [False]])
        edges = np.flatnonzero(quiet[1:] != quiet[:-1]).reshape(-1, 2)
        spells = np.minimum((edges + time // DAY + 1 - REMEMBERED_DAYS) * DAY, time)
        spells = spells[spells[:, 1] - spells[:, 0] >= self.level.silent_days * DAY]
        fades = np.exp((spells[:, :, None] - time) / self.decays_s)
        usual = self.level.usual_inputs * self.decays_s / HOUR
        return np.asarray(sums + usual * (fades[:, 1] - fades[:, 0]).sum(0))

    def rate(self, pending: Floats, slot: int, seconds: int = HOUR) -> float:
        """The mean hourly rate over the next `seconds`, before the calendar."""
        due = pending * self.level.slots[:, slot] * -np.expm1(-seconds / self.decays_s)
        return self.level.constant + float(due.sum()) * HOUR / seconds

    def snapshot(self) -> dict[str, Any]:
        return {"time": self._time, "sums": self._sums, "tallies": self._tallies}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._time = stored_time(snapshot["time"])
        restore_into(self._sums, snapshot["sums"])
        restore_into(self._tallies, snapshot["tallies"])

    def _tallies_until(self, time: int) -> Ints:
        passed = min(max(time // DAY - self._time // DAY, 0), REMEMBERED_DAYS)
        return np.concatenate([self._tallies[passed:], np.zeros(passed, np.int64)])
