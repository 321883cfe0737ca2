"""The region-wide state: decayed counts of incidents, and the days on which the feed was off."""

from typing import Any

import numpy as np

from nearcast.model.compiled.archive import restore_into, stored_time
from nearcast.model.compiled.definition import Level
from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.engine.kernels import KIND, SIGN, SLOT, TIME

REMEMBERED_DAYS = 256
"""Silences further back than this are not filled in. The slowest decay has long forgotten them."""


class LevelState:
    """The decayed sums of a model's `Level`, and a tally of the incidents on each recent day.

    The tallies show the *silences*: runs of at least `silent_days` days without an incident, when the feed must have
    been off.
    """

    def __init__(self, level: Level, start: int) -> None:
        self.level = level
        self.decays_s = level.decays_days * DAY
        self._time = start
        self._sums = np.zeros(len(level.decays_days))
        self._tallies = np.zeros(REMEMBERED_DAYS, np.int64)  # incidents on each day, ending with that of `_time`

    def offspring(self, rows: Ints, time: int) -> Floats:
        """For each sum, the offspring that the incidents in `rows` have still to bring at `time`."""
        fades = np.exp((rows[:, TIME] - time) / self.decays_s[:, None])
        weights = self.level.weights[:, rows[:, KIND]]
        taken = self.level.slots[:, rows[:, SLOT]]
        return np.asarray((weights * rows[:, SIGN] * taken * fades).sum(1))

    def deposit(self, rows: Ints) -> None:
        """Add incidents to the sums and the tallies. The rows have the columns that `kernels` names."""
        times = rows[:, TIME]
        signs = rows[:, SIGN]
        now = max(self._time, int(times.max()))
        self._sums = self._sums * np.exp((self._time - now) / self.decays_s) + self.offspring(rows, now)
        self._tallies = self._tallies_until(now)
        self._time = now
        days_ago = now // DAY - times // DAY
        remembered = days_ago < REMEMBERED_DAYS
        np.add.at(self._tallies, -1 - days_ago[remembered], signs[remembered])

    def pending(self, time: int) -> Floats:
        """For each sum, the offspring still to come at `time`. Silences count as if they had had the usual inputs."""
        sums = np.maximum(self._sums, 0) * np.exp(min(self._time - time, 0) / self.decays_s)
        fades = np.exp((self._silences(time)[:, :, None] - time) / self.decays_s)
        from_start, from_end = fades.swapaxes(0, 1)
        usual_sums = self.level.usual_inputs * self.decays_s / HOUR
        return np.asarray(sums + usual_sums * (from_end - from_start).sum(0))

    def rate(self, pending: Floats, slot: int, seconds: int = HOUR) -> float:
        """The region's mean hourly rate over the next `seconds`, before the calendar multiplies it."""
        due = pending * self.level.slots[:, slot] * -np.expm1(-seconds / self.decays_s)
        return self.level.constant + float(due.sum()) * HOUR / seconds

    def snapshot(self) -> dict[str, Any]:
        return {"time": self._time, "sums": self._sums, "tallies": self._tallies}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._time = stored_time(snapshot["time"])
        restore_into(self._sums, snapshot["sums"])
        restore_into(self._tallies, snapshot["tallies"])

    def _silences(self, time: int) -> Ints:
        """The start and the end of each remembered silence up to `time`, as rows of seconds."""
        quiet = np.concatenate([[False], self._tallies_until(time) <= 0, [False]])
        edges = np.flatnonzero(quiet[1:] != quiet[:-1]).reshape(-1, 2)
        first_day = time // DAY + 1 - REMEMBERED_DAYS
        spells = np.minimum((first_day + edges) * DAY, time)
        starts, ends = spells.T
        return np.asarray(spells[ends - starts >= self.level.silent_days * DAY])

    def _tallies_until(self, time: int) -> Ints:
        """The tallies, moved on so that they end with the day of `time`. They never move back."""
        days_passed = min(max(time // DAY - self._time // DAY, 0), REMEMBERED_DAYS)
        return np.concatenate([self._tallies[days_passed:], np.zeros(days_passed, np.int64)])
