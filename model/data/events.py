"""Many rows of one type, in one cell and one hour, are about one event. Only the first few of them count."""

import math

import numpy as np

from nearcast.model.data.arrays import Bools, Ints
from nearcast.model.data.times import HOUR

# The limit is set so that it would cut this share of the events, if each further row were as likely as a second.
_SHARE_CUT = 1e-3
_MOST_ROWS_PER_EVENT = 1000


def ranks_in_event(times: Ints, cells: Ints, type_indices: Ints) -> Ints:
    """For each row, how many rows of its event come before it."""
    hours, seconds = np.divmod(times, HOUR)
    # A cell or a type index may be -1.
    events = (
        (hours * (cells.max(initial=0) + 2) + cells + 1) * (int(type_indices.max(initial=0)) + 2) + type_indices + 1
    )
    order = np.lexsort((seconds.astype(np.int16), events))
    begins_event = np.diff(events[order], prepend=-1) != 0
    positions = np.arange(len(order))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = positions - np.maximum.accumulate(positions * begins_event)
    return ranks


def counted_rows(times: Ints, cells: Ints, type_indices: Ints, rows_per_event: int) -> Bools:
    """Which rows count. A limit of zero lets all of them."""
    return ranks_in_event(times, cells, type_indices) < rows_per_event if rows_per_event else np.ones(len(times), bool)


def usual_rows_per_event(ranks: Ints) -> int:
    """The most rows that an ordinary event has, judged by how often there is a second.

    So large cells and coarse times get a higher limit, and a few huge events do not raise it.
    """
    seconds = np.count_nonzero(ranks == 1) / np.count_nonzero(ranks == 0)
    if seconds >= 1:
        return _MOST_ROWS_PER_EVENT
    return min(math.ceil(math.log(_SHARE_CUT) / math.log(max(seconds, _SHARE_CUT))), _MOST_ROWS_PER_EVENT)
