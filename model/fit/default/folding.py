"""Folds the older incidents of a training into counts.

Old years say where incidents can happen, and recent ones how they follow each other. So only the recent ones are
fitted on, and kept one by one.
"""

from dataclasses import replace

import numpy as np

from nearcast.model.compiled.calendar import part_of_day
from nearcast.model.compiled.old_counts import OldCounts
from nearcast.model.data.arrays import Ints
from nearcast.model.data.times import DAY, HOUR
from nearcast.model.fit.training_set import Training

# Single incidents are kept for the first of these times, or up to the second while they are too few to fit on.
LEAST_KEPT_S = 365 * DAY
MOST_KEPT_S = 5 * 365 * DAY
ENOUGH_INCIDENTS = 100_000
ENOUGH_TARGETS = 2_000
DISCOUNT_S = 4 * 365 * DAY
"""An old incident counts 1/e as much for each such time by which it precedes the single ones."""
# Each folding rounds the counts, so it waits until it has this long to fold.
_LEAST_FOLDED_S = 30 * DAY
_FEWEST_TARGETS_KEPT = 500


def folded(training: Training) -> Training:
    """The training with a later start, and with the incidents before that among its old counts."""
    history = training.history
    start = _first_kept(training)
    if start - training.start < _LEAST_FOLDED_S:
        return training
    is_old = history.time < start
    times = history.time[is_old]
    parts = part_of_day(training.calendar.slots(training.calendar.ended_by(times)))
    columns = [history.rows["type_index"][is_old].astype(np.int64), training.cells[is_old], parts]
    amounts = np.exp((times - start) / DISCOUNT_S)
    if (earlier := training.old_counts) is not None:
        *earlier_columns, earlier_amounts = earlier.columns()
        columns = [np.concatenate(pair) for pair in zip(earlier_columns, columns, strict=True)]
        amounts = np.concatenate([earlier_amounts * np.exp((training.start - start) / DISCOUNT_S), amounts])
    type_indices, cells, parts = columns
    first = training.start if earlier is None else earlier.start
    return replace(
        training,
        history=history[~is_old],
        cells=training.cells[~is_old],
        surplus=training.surplus.between(start, training.end),
        start=start,
        recorded=training.recorded[(start - training.start) // HOUR :],
        old_counts=OldCounts.of(history.types, len(training.grid), type_indices, cells, parts, amounts, first),
    )


def _first_kept(training: Training) -> int:
    """Times are counted in recorded hours, so that an outage does not shorten what is fitted on."""
    history = training.history
    hours = (history.time - training.start) // HOUR
    target_hours = hours[(history.rows["type_index"] == 0) & training.recorded[hours]]
    recorded = np.flatnonzero(training.recorded)

    def latest(some: Ints, count: int) -> int:
        return int(some[-count]) if len(some) >= count else 0

    enough = min(latest(hours, ENOUGH_INCIDENTS), latest(target_hours, ENOUGH_TARGETS))
    earliest = min(latest(recorded, MOST_KEPT_S // HOUR), latest(target_hours, _FEWEST_TARGETS_KEPT))
    return training.start + HOUR * max(min(latest(recorded, LEAST_KEPT_S // HOUR), enough), earliest)
