"""Mends the flaws of a training, or leaves them as its screen asks, and records a finding for each."""

from dataclasses import replace

import numpy as np

from nearcast.model.compiled.special_days import DayKind
from nearcast.model.data.arrays import Bools
from nearcast.model.data.events import ranks_in_event, usual_rows_per_event
from nearcast.model.data.thin_days import runs_of
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.fit.day_names import with_holidays
from nearcast.model.fit.flaws.default_times import default_times_among, describe_piles, find_piles
from nearcast.model.fit.flaws.kinds import DEFAULT_TIMES, MANY_ROWS, THIN_PERIOD
from nearcast.model.fit.flaws.many_rows import describe_many_rows
from nearcast.model.fit.flaws.thin_periods import describe_thin_periods, thin_hours
from nearcast.model.fit.training_set import Training

_LONGEST_HOLIDAY_HOURS = 4 * 24
_LEAST_HOLIDAY_SHARE = 0.12  # of the usual incidents
_MOSTLY_REPORTED = 0.5


def mended(training: Training, least_targets: int, least_days: int) -> Training:
    """Default times come first, because they decide which rows share an hour."""
    return _without_thin_periods(_without_surplus_rows(_with_default_times(training)), least_targets, least_days)


def _with_default_times(training: Training) -> Training:
    """The training under a calendar that takes any piles of times as dates."""
    history = training.history
    as_recorded = training.screen.as_recorded
    clocks = to_local(np.ascontiguousarray(history.time), training.calendar.timezone) % DAY
    # The rows of one event would pile up too.
    distinct = ranks_in_event(history.time, training.cells, history.rows["type_index"]) == 0
    target_clocks = clocks[distinct & (history.rows["type_index"] == 0)]
    piles = find_piles(target_clocks, clocks[distinct])
    if training.calendar.dates_only or not len(piles):
        return training
    found = default_times_among(piles, target_clocks)
    finding = describe_piles(piles, found, target_clocks, history.types[0], as_recorded)
    calendar = training.calendar if DEFAULT_TIMES in as_recorded else replace(training.calendar, default_times=found)
    return replace(training, calendar=calendar, findings=(*training.findings, finding))


def _without_surplus_rows(training: Training) -> Training:
    """The training with a limit on the rows of one event."""
    history = training.history
    as_recorded = training.screen.as_recorded
    type_indices = history.rows["type_index"]
    ranks = ranks_in_event(training.calendar.known_at(history.time), training.cells, type_indices)
    limit = max(usual_rows_per_event(ranks), usual_rows_per_event(ranks[type_indices == 0]))
    findings = *training.findings, *describe_many_rows(history, ranks, limit, training.calendar.timezone, as_recorded)
    if MANY_ROWS in as_recorded:
        return replace(training, findings=findings)
    counted = ranks < limit
    return replace(
        training,
        history=history[counted],
        cells=training.cells[counted],
        surplus=history[~counted],
        guards=replace(training.guards, rows_per_event=limit),
        findings=findings,
    )


def _quiet_holidays(training: Training, thin: Bools) -> Bools:
    """Marks the short thin runs that hold a holiday or one of the user's own days, and are more than a trickle."""
    calendar = training.calendar
    special = with_holidays(calendar, training.start, training.end).days_of(
        DayKind.HOLIDAY, DayKind.OWN, DayKind.STATED
    )
    is_special = np.isin(to_local(np.arange(training.start, training.end, HOUR), calendar.timezone) // DAY, special)
    counts = np.bincount((training.history.time - training.start) // HOUR, minlength=len(thin))
    spared = np.zeros(len(thin), bool)
    for first, end in runs_of(thin):
        is_more_than_a_trickle = counts[first:end].mean() >= _LEAST_HOLIDAY_SHARE * counts.mean()
        spared[first:end] = (
            end - first <= _LONGEST_HOLIDAY_HOURS and is_special[first:end].any() and is_more_than_a_trickle
        )
    return spared


def _without_thin_periods(training: Training, least_targets: int, least_days: int) -> Training:
    """The training with its thin days unrecorded, unless too little would be left to fit."""
    history = training.history
    start = training.start
    as_recorded = training.screen.as_recorded
    mends = THIN_PERIOD not in as_recorded
    training = replace(training, guards=replace(training.guards, fills_thin_days=mends))
    # Hours whose reports are mostly still to come are no outage.
    # Long delays are known only to the day, so the day before those hours is spared too.
    awaited = training.reported_shares < _MOSTLY_REPORTED
    awaited[:-24] |= awaited[24:]
    training = replace(training, recorded=training.recorded | awaited)
    thin = (thin_hours(history.time, start, training.end) & ~awaited) | ~training.recorded
    if (thin & training.recorded).any():
        thin &= ~(_quiet_holidays(training, thin) & training.recorded)
    targets_left = np.count_nonzero(~thin[(history.time[history.rows["type_index"] == 0] - start) // HOUR])
    if targets_left < least_targets or np.count_nonzero(~thin) < least_days * 24:
        thin = ~training.recorded
    if not thin.any():
        return training
    finding = describe_thin_periods(thin, history.time, start, training.calendar.timezone, as_recorded)
    recorded = ~thin if mends else np.ones(len(thin), bool)
    return replace(training, recorded=recorded, findings=(*training.findings, finding))
