"""How many incidents the coming hours and days will have, with ranges."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nearcast.model.data.arrays import Floats, rounded
from nearcast.model.data.times import DAY, from_local, local_at, rfc3339
from nearcast.model.products.demand.counts import DEFAULT_INTERVAL, PeriodCounts, counts_of, warnings_about
from nearcast.model.products.demand.periods import A_DAY, AN_HOUR, period_edges
from nearcast.streams.limits import MAX_BEAT_DAYS
from nearcast.streams.messages import BeatDemand, Demand, PeriodDemand
from nearcast.streams.state.products.product import Hour


def make_demand(hour: Hour) -> Iterator[Demand]:
    """Return the demand for the rest of today and the policy's whole days. The work is done when it is taken."""
    target = hour.target
    timezone = target.model.calendar.timezone
    today, seconds_gone = divmod(local_at(hour.start, timezone), DAY)
    days = hour.policy.demand_days + (seconds_gone > 0)
    end = int(from_local(np.array([(today + days) * DAY]), timezone)[0])
    warnings = warnings_about([target.model])
    beats = target.beat_parts
    if beats is not None and len(beats.names) * days > MAX_BEAT_DAYS:
        warnings.append(f"{len(beats.names):,} beats for {days} days do not fit one message. Lower demand_days.")
        beats = None
    header: dict[str, Any] = hour.header() | {"end": rfc3339(end)}
    work = target.demand_later(end, hour.known_until, beats)

    def messages() -> Iterator[Demand]:
        by_hour = work()
        region = [by_hour.of_the_region()]
        hour_edges, day_edges = (period_edges(hour.start, end, step, timezone) for step in (AN_HOUR, A_DAY))
        yield Demand(
            **header,
            stale=hour.stale,
            known_until=rfc3339(hour.known_until),
            interval=DEFAULT_INTERVAL,
            warnings=warnings,
            hours=_periods(counts_of(region, hour_edges)),
            days=_periods(counts_of(region, day_edges)),
            beats=[] if beats is None else _beats(beats.names, counts_of([by_hour], day_edges)),
        )

    return messages()


def _listed(values: Floats) -> list[float]:
    return list(map(rounded, values.tolist()))


def _periods(counts: PeriodCounts) -> list[PeriodDemand]:
    edges = list(map(rfc3339, counts.edges.tolist()))
    columns = (_listed(values[:, 0]) for values in (counts.expected, counts.low, counts.high))
    return [
        PeriodDemand(start=start, end=end, expected=expected, low=low, high=high)
        for start, end, expected, low, high in zip(edges[:-1], edges[1:], *columns, strict=True)
    ]


def _beats(names: tuple[str, ...], counts: PeriodCounts) -> list[BeatDemand]:
    return [
        BeatDemand(beat=name, expected=_listed(expected), low=_listed(low), high=_listed(high))
        for name, expected, low, high in zip(names, counts.expected.T, counts.low.T, counts.high.T, strict=True)
    ]
