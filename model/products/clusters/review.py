"""The rest of a weekly brief: each beat against what was expected, and the hotspots that have opened or closed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.dispersion import typical_dispersion
from nearcast.model.data.arrays import Bools, Floats, Ints, tally
from nearcast.model.data.events import counted_rows
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY
from nearcast.model.products.demand.forecasting import BeatParts
from nearcast.model.products.ground import Ground
from nearcast.model.scanning.daily import DailyScans

PERIODS_DAYS = (28, 7)
FALSE_MARKS = 0.05
"""The chance that a brief marks any beat by chance alone."""
# A beat's true share differs from the baseline's by about 20%, even where nothing has changed.
_SHARE_VARIANCE = 0.04
_BELIEVED = 0.5  # the chance from which a hotspot is said to have opened or closed
_EARLIER_DAYS = 182


@dataclass(frozen=True, eq=False)
class BeatReview:
    """The arrays have a row for each of `PERIODS_DAYS`, and a column for each of the `names`.

    `expected` is each beat's share in the forecast from before the period, of the region's own count in it.
    """

    names: tuple[str, ...]
    observed: Floats
    expected: Floats
    is_marked: Bools


@dataclass(frozen=True)
class ChangedHotspot:
    """A cell with `recent` target incidents in the last four weeks, against `earlier` in four weeks before those."""

    cell: int
    has_opened: bool
    recent: int
    earlier: float


@dataclass(frozen=True, eq=False)
class Review:
    """`hotspots` is None for a model that does not look for them."""

    beats: BeatReview | None
    hotspots: list[ChangedHotspot] | None


def review(scans: DailyScans, at: int, ground: Ground) -> Review:
    """`scans` must not have scanned yet."""
    model = scans.model
    baselines = []
    states = []
    for days in (*PERIODS_DAYS, 0):
        baselines.append(scans.baseline(at - days * DAY))
        changes = scans.engine.changes(at - days * DAY)
        states.append({} if changes is None else changes.believed(_BELIEVED))
    known = scans.targets[scans.targets.reported < at]
    beats = _review_beats(model, known, at, ground, baselines[:-1]) if ground.beat_names else None
    if model.guards.turnover is None:
        return Review(beats, None)
    cells = model.grid.cell_of(known.lon, known.lat)
    first = at - PERIODS_DAYS[0] * DAY
    since = max(first - _EARLIER_DAYS * DAY, model.start)
    hotspots = []
    for cell, has_opened in states[-1].items():
        if states[0].get(cell) != has_opened:
            times = known.time[cells == cell]
            earlier = np.count_nonzero((times >= since) & (times < first)) * (at - first) / max(first - since, DAY)
            hotspots.append(ChangedHotspot(cell, has_opened, int(np.count_nonzero(times >= first)), earlier))
    return Review(beats, hotspots)


def _review_beats(model: Model, known: Incidents, at: int, ground: Ground, baselines: list[Floats]) -> BeatReview:
    """An incident is of the beat that holds its point. Beats meet at streets, which is where incidents are put.

    So a cell's share is divided among the beats as its own earlier incidents were, with one more for its centre.
    Every row is shown, but many rows for one event count towards a mark only up to the model's limit.
    """
    grid = model.grid
    parts = BeatParts.of(ground)
    cells = grid.cell_of(known.lon, known.lat)
    beat_of = parts.of_cells[cells]
    for number, inside in enumerate(ground.in_each_beat(grid.metres(known.lon, known.lat))):
        beat_of[inside] = number
    count = len(parts.names)
    is_counted = counted_rows(known.time, cells, np.zeros_like(cells), model.guards.rows_per_event)
    observed, counted, beat_shares = np.zeros((3, len(PERIODS_DAYS), count))
    for row, (days, shares) in enumerate(zip(PERIODS_DAYS, baselines, strict=True)):
        is_recent = known.time >= at - days * DAY
        observed[row] = np.bincount(beat_of[is_recent], minlength=count)
        counted[row] = np.bincount(beat_of[is_recent & is_counted], minlength=count)
        each = shares / (1 + np.bincount(cells[~is_recent], minlength=len(grid)))
        by_beat = tally(parts.of_cells, each, count) + tally(beat_of[~is_recent], each[cells[~is_recent]], count)
        beat_shares[row] = by_beat / by_beat.sum()
    expected = beat_shares * counted.sum(1, keepdims=True)
    clumping = (model.dispersion or typical_dispersion()).clumping_of(24.0 * np.array(PERIODS_DAYS))
    p_values = _p_values(counted, expected, clumping[:, None] * expected + _SHARE_VARIANCE * expected**2)
    return BeatReview(parts.names, observed, beat_shares * observed.sum(1, keepdims=True), holm(p_values, FALSE_MARKS))


def _p_values(observed: Floats, expected: Floats, excess: Floats) -> Floats:
    """Two-sided, for negative binomial counts whose variance is their mean plus `excess`."""
    expected, excess = np.maximum(expected, 1e-9), np.maximum(excess, 1e-20)
    size = expected**2 / excess
    at_most = betainc(size, observed + 1, expected / (expected + excess))
    at_least = np.where(observed > 0, betainc(np.maximum(observed, 1), size, excess / (expected + excess)), 1)
    return np.asarray(np.minimum(2 * np.minimum(at_most, at_least), 1))


def holm(p_values: Floats, level: float) -> Bools:
    """Which tests reject by Holm's method, so that the chance of any false rejection is at most `level`."""
    order: Ints = np.argsort(p_values, axis=None, kind="stable")
    rejects = np.zeros(p_values.size, bool)
    rejects[order] = np.logical_and.accumulate(p_values.ravel()[order] <= level / np.arange(p_values.size, 0, -1))
    return rejects.reshape(p_values.shape)
