"""A region's facts, read from the log for a refit."""

from dataclasses import dataclass

import numpy as np

from nearcast.model.compiled.definition import Model
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from nearcast.model.engine.overlap import Overlap
from nearcast.streams.broker.log_store import LogStore
from nearcast.streams.state.event_clock import EventClock
from nearcast.streams.store.region_log import Logged, logged_regions

# A period is a gap if it has under this share of the usual incidents, and falls short of even that by so many.
_GAP_SHARE = 0.25
_GAP_SHORTFALL = 10
_LEAST_GAP_S = 2 * DAY


@dataclass(frozen=True)
class Gap:
    """A period for which the log holds next to nothing. It has `expired` if retention took its records."""

    start: int
    end: int
    expired: bool


@dataclass(frozen=True, eq=False)
class History:
    """What a refit learns from.

    `facts` are the live model's incidents as the log extends and corrects them. The feed has `reached` that time.
    """

    facts: Incidents
    reached: int
    gaps: list[Gap]


def read_history(log_store: LogStore, region: str, live: Model) -> History:
    partition = log_store.partition_of(region)
    logged = logged_regions(log_store, partition, region).get(region, Logged())
    clock = EventClock(live.end - 1)
    clock.see_all(logged.reports)
    facts = Overlap(live).merged(_as_first_reported(logged.standing, logged.reports))
    # What was written before the fit ended cannot tell of the time after it.
    oldest = next(log_store.read(log_store.connection.log, partition), None)
    cut_short = oldest is not None and oldest.offset > 0 and oldest.timestamp // 1000 > live.end
    gaps = [
        Gap(start, end, expired=cut_short and start < live.end + DAY)
        for start, end in thin_periods(facts, live, clock.now)
    ]
    return History(facts, clock.now, gaps)


def _as_first_reported(standing: Incidents, reports: Incidents) -> Incidents:
    """The standing reports, each with the earliest time of report of its id. A correction is not a late report."""
    timed = reports.rows[reports.rows["reported"] > 0]
    if not len(timed):
        return standing
    timed = timed[np.lexsort((timed["reported"], timed["key"]))]
    first = timed[np.minimum(np.searchsorted(timed["key"], standing.rows["key"]), len(timed) - 1)]
    rows = standing.rows.copy()
    rows["reported"] = np.where(first["key"] == rows["key"], first["reported"], 0)
    return Incidents(rows, standing.types)


def thin_periods(facts: Incidents, live: Model, until: int) -> list[tuple[int, int]]:
    """The periods since the fit with next to no incident. A few late reports inside one do not hide it."""
    used = live.screen(facts).with_types(live.types).between(live.end, until)
    times = np.sort(used.time[live.grid.cell_of(used.lon, used.lat) >= 0])
    edges = np.concatenate([[live.end], times, [max(until, live.end)]]).tolist()
    least_per_s = _GAP_SHARE * len(live.history) / (live.end - live.start)
    # This is a one-sided CUSUM: the shortfall grows with time, and each incident pays one off.
    periods = []
    start = end = live.end
    shortfall = worst = 0.0
    for place in range(1, len(edges)):
        shortfall += least_per_s * (edges[place] - edges[place - 1]) - 1
        if shortfall > worst:
            worst = shortfall
            end = edges[place]
        if shortfall <= max(worst - _GAP_SHORTFALL, 0) or place == len(edges) - 1:
            if worst >= _GAP_SHORTFALL and end - start >= _LEAST_GAP_S:
                periods.append((start, end))
            start = edges[place]
            shortfall = worst = 0.0
    return periods
