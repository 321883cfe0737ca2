"""Whether the forecasts put incidents at the right times, and in the right parts of the region."""

from dataclasses import asdict

import numpy as np
from scipy.special import betaincinv, chdtrc, gammaincinv

from nearcast.model.data.arrays import Floats, Ints, tally, uniform_from
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.evaluate.bands import bands_of
from nearcast.model.evaluate.diagnostics.plain import Section, listed, weekday_of
from nearcast.model.evaluate.diagnostics.run import Run
from nearcast.model.evaluate.residuals import rescaled_times, residuals

_MOST_POINTS = 1000  # on the curve of transformed times
_TIME_DECIMALS = 3
_BLOCKS_EACH_WAY = 5
_BLOCKS = _BLOCKS_EACH_WAY**2
_LEAST_EXPECTED = 5  # in a bin, for the χ² approximation to hold


def bands(ranks: Ints, count: int, total: float) -> dict[str, Floats]:
    """Pointwise 95% bounds on the transformed time of the incident of each rank.

    A transformed time is the number of incidents expected before an incident. Given the count, it is `total` times a
    beta variable (Zhuang & Mateu §5.2.1). With the count left free, it is a gamma variable.
    """
    quantiles = np.array([[0.025], [0.975]])
    return {
        "given_count": total * betaincinv(ranks, count + 1 - ranks, quantiles),
        "free": gammaincinv(ranks, quantiles),
    }


def pearson(observed: Floats, expected: Floats) -> Section:
    """The counts in some bins, with the p-value of Pearson's χ² test. That is None if pooling leaves a single bin.

    The expected counts are scaled to the observed total, so that only the pattern is tested.
    """
    scaled = expected * observed.sum() / expected.sum()
    seen, due = _pool_small_bins(observed, scaled)
    p_value = None
    if len(due) > 1:
        statistic = ((seen - due) ** 2 / due).sum()
        p_value = float(chdtrc(len(due) - 1, statistic))
    return {"observed": listed(observed), "expected": listed(expected), "p_value": p_value}


def _pool_small_bins(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Both counts, with the bins that expect too few made into one. If that is still small, it joins the next least."""
    small = expected < _LEAST_EXPECTED
    seen = np.append(observed[~small], observed[small].sum())
    due = np.append(expected[~small], expected[small].sum())
    if due[-1] < _LEAST_EXPECTED and len(due) > 1:
        least = np.argmin(due[:-1])
        seen[least] += seen[-1]
        due[least] += due[-1]
        return seen[:-1], due[:-1]
    return seen, due


def _blocks(positions: Ints) -> Ints:
    """The block of each cell. Bands of equal area from south to north are cut into equal parts from west to east."""
    _, columns = positions.T
    band = np.arange(len(positions)) * _BLOCKS_EACH_WAY // len(positions)
    rank = np.argsort(np.lexsort((columns, band)))
    return np.asarray(rank * _BLOCKS // len(positions))


def calibration(run: Run) -> Section:
    """The report's section of transformed times with their bands, and of tests by rank, hour, weekday and place."""
    totals = run.walk.totals
    count = len(run.times)
    model = run.model
    hours, offsets_s = np.divmod(run.times - run.period.start, HOUR)
    seeds = np.arange(count)
    tests = residuals(totals, hours, offsets_s, seeds)
    # With the same seeds, the times that are drawn are those that were tested.
    noise = uniform_from(seeds.astype(np.uint64))
    times = rescaled_times(totals, hours, offsets_s, noise, tests.resolution_s)
    ranks = np.unique(np.linspace(1, count, _MOST_POINTS).round().astype(np.int64))
    bounds = bands(ranks, count, float(totals.sum()))

    local = to_local(run.period.hour_starts, model.calendar.timezone)
    observed = run.walk.by_period()
    blocks = _blocks(model.grid.positions)
    observed_by_block = tally(blocks[run.cells], np.ones(count), _BLOCKS)
    expected_by_block = tally(blocks, run.frames.sum(0), _BLOCKS)

    def pattern_in_time(bin_of_hour: Ints, size: int) -> Section:
        return pearson(tally(bin_of_hour, observed, size), tally(bin_of_hour, totals, size))

    return {
        "tests": asdict(tests),
        "by_rank": list(map(asdict, bands_of(run.walk))),
        "ranks": ranks.tolist(),
        "transformed_times": times[ranks - 1].round(_TIME_DECIMALS).tolist(),
        "bands": {name: band.round(_TIME_DECIMALS).tolist() for name, band in bounds.items()},
        "by_hour": None if model.calendar.dates_only else pattern_in_time(local % DAY // HOUR, 24),
        "by_weekday": pattern_in_time(weekday_of(local), 7),
        "by_place": pearson(observed_by_block, expected_by_block),
    }
