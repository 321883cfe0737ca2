"""What an outlook starts from, besides the layers."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.times import HOUR
from nearcast.model.engine.kernels import TIME
from nearcast.model.engine.turnover import Changes


@dataclass(frozen=True, eq=False)
class InitialState:
    """The state at `start`.

    `pending` is the level's offspring to come, and `trend` multiplies its constant. `changes` are the cells that may
    have closed or opened. `waiting` are rows that are known, but which a report delay holds back until after `start`.

    The outlook's hours take their calendar from `calendar_start` on. That is later than `start` only where a gap is
    too long to step through, and whole weeks of it are left out.
    """

    start: int
    calendar_start: int
    pending: Floats
    trend: float
    waiting: Ints
    changes: Changes | None

    def time(self, hour: int) -> int:
        """When an hour of the outlook begins."""
        return self.start + hour * HOUR

    def due(self, first: int, end: int) -> Ints:
        """The waiting rows that fall due from one hour of the outlook up to another."""
        times = self.waiting[:, TIME]
        return np.asarray(self.waiting[(times >= self.time(first)) & (times < self.time(end))])
