"""Learns the dispersion of a model's counts, by forecasting its own period again from many origins.

The method is conformal. For each past count, it finds the least variance with which a range would have held it. The
90% range then gets the variance that would have been enough nine times in ten.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from nearcast.model.compiled.definition import Model
from nearcast.model.compiled.dispersion import AHEAD_EDGES_HOURS, Dispersion, typical_dispersion
from nearcast.model.data.arrays import Bools, Floats, Ints
from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import HOUR
from nearcast.model.engine.rolling import rolling_totals
from nearcast.model.fit.default.bins import Bins

_LONGEST_HOURS = int(AHEAD_EDGES_HOURS[-1])
_RECENT_HOURS = 365 * 24
_WARM_UP_HOURS = 14 * 24
# This has no factor in common with 168, so the origins fall on every hour of the week in turn.
_ORIGIN_EVERY_HOURS = 59
# Neighbouring origins say nearly the same about the far future, so only one in so many looks past a week.
_LONG_EVERY = 3
_SHORT_HOURS = 168
_LEAST_EXPOSURE = 0.7  # an hour with less of its reports in is not scored
_PRIOR_COUNTS = 4.0  # the typical dispersion is worth this many independent counts
_TILES = 64  # about as many as a city has beats
_MOST_VARIANCE = 10.0  # beyond this a range would be little more than zero, with a very long tail
_ANSCOMBE = 3 / 8


def fit_dispersion(model: Model, history: Incidents, bins: Bins) -> Dispersion:
    """`history` is the model's own, with the times at which service would have heard of each incident."""
    hourly = bins.hourly
    first = max(len(hourly) - _RECENT_HOURS, min(_WARM_UP_HOURS, len(hourly) // 4))
    origins = np.arange(first, len(hourly), _ORIGIN_EVERY_HOURS)
    lengths = np.where(np.arange(len(origins)) % _LONG_EVERY, _SHORT_HOURS, _LONGEST_HOURS)
    lengths = np.minimum(lengths, len(hourly) - origins)
    counts = np.bincount(bins.target_hours, minlength=len(hourly))
    is_scored = hourly.exposure >= _LEAST_EXPOSURE
    # Each origin has a row, with running sums of what was expected, what happened, and the hours that are scored.
    running = np.zeros((3, len(origins), _LONGEST_HOURS + 1))
    forecasts = rolling_totals(model, history, model.start + HOUR * origins, lengths)
    for row, (origin, totals) in enumerate(zip(origins.tolist(), forecasts, strict=True)):
        hours = slice(origin, origin + len(totals))
        if hourly.recorded[origin]:
            running[:, row, 1 : len(totals) + 1] = totals * hourly.exposure[hours], counts[hours], is_scored[hours]
    running = running.cumsum(2)

    prior = typical_dispersion()
    variances = prior.variances.copy()
    at_midnight = bins.slots[np.minimum(origins[:, None] + np.arange(_LONGEST_HOURS), len(hourly) - 1)] % 24 == 0
    scored_hours = int(is_scored[first:].sum())
    for number, step in enumerate(prior.steps_hours.tolist()):
        # A day is one local day, whose weather is its own. Any other 24 hours would average two days' errors.
        may_start = (
            at_midnight if step >= 24 else np.broadcast_to(np.arange(_LONGEST_HOURS) % step == 0, at_midnight.shape)
        )
        own_prior = prior.variances[:, number]
        variances[:, number] = _by_distance(running, may_start, step, scored_hours, prior.intervals, own_prior)
    clumping = [_clumping(bins, first, step, own) for step, own in zip(prior.steps_hours, prior.clumping, strict=True)]
    return replace(prior, variances=variances, clumping=np.array(clumping))


def _by_distance(
    running: Floats, may_start: Bools, step: int, scored_hours: int, intervals: Floats, prior: Floats
) -> Floats:
    """For one length of step, the variance for each interval and distance ahead.

    `may_start` has, for each origin and each hour after it, whether a count may begin there.
    """
    variances = prior.copy()
    for number, (near, far) in enumerate(pairwise(AHEAD_EDGES_HOURS.tolist())):
        rows, offsets = np.nonzero(may_start[:, near : max(min(far, _LONGEST_HOURS - step + 1), near)])
        expected, observed, hours = running[:, rows, near + offsets + step] - running[:, rows, near + offsets]
        used = (hours == step) & (expected > 0)
        if not used.any():
            if number:
                variances[:, number] += variances[:, number - 1] - prior[:, number - 1]
            continue
        # Errors that lie closer together than their step, or than half their distance, are much the same error.
        independent = min(len(np.unique(rows[used])) * max((far - near) / step, 1), scored_hours / max(step, near / 2))
        learned = _enough_variance(expected[used], observed[used], intervals, independent)
        variances[:, number] += (learned - prior[:, number]) * independent / (independent + _PRIOR_COUNTS)
    # A count is never surer for being further ahead. Of the two curves that never fall, this is the mean.
    from_below = np.minimum.accumulate(variances[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.clip((np.maximum.accumulate(variances, axis=1) + from_below) / 2, 0, _MOST_VARIANCE))


def _enough_variance(expected: Floats, observed: Floats, intervals: Floats, independent: float) -> Floats:
    """For each interval, the v with which a variance of m + v m² would have held that share of the counts.

    On Anscombe's scale of square roots, such a count is nearly normal with the variance 1 + v m.
    """
    errors = 2 * (np.sqrt(observed + _ANSCOMBE) - np.sqrt(expected + _ANSCOMBE / 3))
    needed = ((errors / ndtri(0.5 + intervals[:, None] / 200)) ** 2 - 1) / expected
    # A new count must be held, and not only these. So the share is a little higher where they are few.
    shares = np.minimum(intervals / 100 * (1 + 1 / independent), 1)
    return np.array([max(np.quantile(own, share), 0) for own, share in zip(needed, shares, strict=True)])


def _clumping(bins: Bins, first: int, step: int, prior: float) -> float:
    """How much more than a Poisson count's variance a small part of the region has, given the region's count."""
    periods: Ints = (bins.target_hours - first) // step
    period_count = (len(bins.hourly) - first) // step
    used = (periods >= 0) & (periods < period_count)
    if period_count < 2 or not used.any():
        return prior
    rows, columns = (bins.grid.positions[bins.target_cells[used]] // np.sqrt(len(bins.grid) / _TILES)).astype(int).T
    _, tiles = np.unique(rows * (columns.max() + 1) + columns, return_inverse=True)
    tile_count = int(tiles.max()) + 1
    counts = np.bincount(periods[used] * tile_count + tiles, minlength=period_count * tile_count)
    counts = counts.reshape(period_count, tile_count)
    shares = counts.sum(0) / counts.sum()
    by_chance = counts.sum() * (1 - shares @ shares) * (1 - 1 / period_count)
    excess = ((counts - np.outer(counts.sum(1), shares)) ** 2).sum() - by_chance
    return float(max(excess, 0) / max(by_chance, 1))
