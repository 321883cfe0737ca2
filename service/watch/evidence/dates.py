"""Tells dates that are mistyped into the future from the true end of the records."""

import numpy as np

from nearcast.model.data.arrays import Ints
from nearcast.model.data.times import DAY

# So many dates at most are taken for mistakes. More than that after a gap are records that have started again.
_MOST_MISTYPED = 3
_LEAST_GAP_S = 2 * DAY
# Records at a steady rate leave a gap this many times their usual one about once in three million.
_USUAL_GAPS = 15
_LATEST_COMPARED = 200


def latest_possible(now: int) -> int:
    """A worker refuses an incident that is a day ahead of its clock, so no later time is ever passed on."""
    return now + DAY - 1


def true_end(times: Ints, now: int) -> int:
    """The latest of some times, less the impossible ones, and less a few that lie far beyond all others."""
    times = times[times <= latest_possible(now)]
    if len(times) > _LATEST_COMPARED:
        times = np.partition(times, -_LATEST_COMPARED)[-_LATEST_COMPARED:]
    times = np.sort(times)
    bulk = len(times) - _MOST_MISTYPED
    if bulk > _MOST_MISTYPED:
        usual_gap_s = (times[bulk - 1] - times[bulk // 2]) / (bulk - 1 - bulk // 2)
        leaps = np.flatnonzero(np.diff(times[bulk - 1 :]) > max(_LEAST_GAP_S, _USUAL_GAPS * usual_gap_s))
        if len(leaps):
            return int(times[bulk - 1 + leaps[0]])
    return int(times.max(initial=0))
