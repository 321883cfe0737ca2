"""Scores demand forecasts from one origin after another, beside the average of the same hours in the last weeks."""

from collections.abc import Sequence

import numpy as np

from nearcast.model.data.arrays import Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, HOUR, from_local, to_local
from nearcast.model.engine.rolling import rolling_totals
from nearcast.model.evaluate.period import Period
from nearcast.model.evaluate.scores import DemandScores
from nearcast.model.evaluate.walk import reported_shares
from nearcast.model.products.demand.counts import DEFAULT_INTERVAL, HourlyDemand, counts_of
from nearcast.model.products.demand.periods import A_DAY, AN_HOUR, TimeSpan, period_edges, sums_between

STEPS = (AN_HOUR, TimeSpan(8), A_DAY)
_AHEAD = TimeSpan(7 * 24, in_days=True)
_WEEKS_AVERAGED = 8
_MOST_ORIGINS = 60
_LEAST_REPORTED = 0.9  # a period with less of its reports in is not scored


def score_demand(periods: Sequence[Period]) -> list[DemandScores]:
    """The scores of each of the `STEPS`, for the sum of the targets of some periods that cover the same hours.

    Each origin is a local midnight, and is scored up to a week ahead. Rows past a model's limit for one event do not
    count, because the model forecasts events.
    """
    first = periods[0]
    timezone = first.model.calendar.timezone
    origins = _origins(first, every_day=all(period.model.level is not None for period in periods))
    ends = np.array([min(_AHEAD.after(origin, timezone), first.end) for origin in origins.tolist()], np.int64)
    hours = -((origins - ends) // HOUR)
    facts = [_facts(period) for period in periods]
    forecasts = [rolling_totals(period.model, own, origins, hours) for period, own in zip(periods, facts, strict=True)]
    times, arrivals = np.concatenate([_targets(*each) for each in zip(periods, facts, strict=True)], axis=1)
    shares = [reported_shares(each.model, each.incidents, each.start, len(each.hour_starts)) for each in periods]
    lacking = 1 - np.min(shares, axis=0)
    since = max(period.model.start for period in periods)

    rows: dict[TimeSpan, list[Floats]] = {step: [] for step in STEPS}
    for origin, end, *totals in zip(origins.tolist(), ends.tolist(), *forecasts, strict=True):
        demands = [
            HourlyDemand(each.model, origin, origin, own[:, None]) for each, own in zip(periods, totals, strict=True)
        ]
        average = weekly_average(times[(arrivals < origin)], since, origin, len(totals[0]), timezone)
        for step in STEPS:
            edges = period_edges(origin, _AHEAD.after(origin, timezone), step, timezone, keeps_times=True)
            if len(edges := edges[edges <= end]) < 2:
                continue
            counts = counts_of(demands, edges)
            observed = np.histogram(times, edges - 0.5)[0]
            is_inside = (counts.low[:, 0] <= observed) & (observed <= counts.high[:, 0])
            is_in = sums_between(lacking, first.start, edges) <= (1 - _LEAST_REPORTED) * np.diff(edges) / HOUR
            errors = np.abs([counts.expected[:, 0] - observed, sums_between(average, origin, edges) - observed])
            rows[step].append(np.vstack([observed, errors, is_inside])[:, is_in])
    scored = {step: np.concatenate([np.zeros((4, 0)), *parts], axis=1) for step, parts in rows.items()}
    scores = []
    for step, (observed, error, error_of_average, inside) in scored.items():
        if len(observed):
            scores.append(
                DemandScores(
                    step=str(step),
                    periods=len(observed),
                    mean_count=float(observed.mean()),
                    error=float(error.mean()),
                    error_of_average=float(error_of_average.mean()),
                    share_inside=float(inside.mean()),
                    interval=DEFAULT_INTERVAL,
                )
            )
    return scores


def weekly_average(times: Ints, since: int, origin: int, hours: int, timezone: str) -> Floats:
    """For each hour from `origin`, the mean count of the same local hour in the last eight weeks, or since `since`."""
    weeks = int(np.clip((origin - since) // (7 * DAY), 1, _WEEKS_AVERAGED))
    (local_origin,) = to_local(np.array([origin]), timezone)
    recent = times[(times >= origin - (7 * weeks + 1) * DAY) & (times < origin)]
    offsets = (to_local(recent, timezone) - local_origin) // HOUR
    by_hour = np.bincount(offsets[offsets >= -168 * weeks] % 168, minlength=168) / weeks
    return np.asarray(by_hour[(to_local(origin + HOUR * np.arange(hours), timezone) - local_origin) // HOUR % 168])


def _origins(period: Period, every_day: bool) -> Ints:
    """A model without a level needs its maps for every hour, so its weeks do not overlap."""
    timezone = period.model.calendar.timezone
    first, last = to_local(np.array([period.start + DAY - 1, period.end - DAY]), timezone) // DAY
    every = max(-((first - last - 1) // _MOST_ORIGINS), 1) if every_day else 7
    # Origins that are a whole number of weeks apart would all fall on one weekday.
    every += every_day and every % 7 == 0
    return from_local(np.arange(first, last + 1, every) * DAY, timezone)


def _facts(period: Period) -> Incidents:
    """The incidents that inform the forecasts, each with the time at which it may first be used."""
    facts = period.facts(period.model)
    facts.rows["reported"] = np.maximum(facts.arrivals, facts.time + period.delay_s)
    return facts


def _targets(period: Period, facts: Incidents) -> Ints:
    """A row with the time at which each target incident is scored, and a row with the time of its report."""
    model = period.model
    targets = model.counted(facts.with_types([model.target])).with_types([model.target])
    return np.array([model.calendar.scored_at(targets), targets.reported])
