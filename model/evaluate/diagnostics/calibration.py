"""Whether the forecasts put incidents at the right times, and in the right parts of the region."""

from dataclasses import asdict

import numpy as np
from scipy.special import betaincinv, chdtrc, gammaincinv

from nearcast.model.data.arrays import Floats, Ints, tally, uniform_from
from nearcast.model.data.times import DAY, HOUR, to_local
from nearcast.model.evaluate.diagnostics.plain import Section, listed
from nearcast.model.evaluate.diagnostics.run import Run
from nearcast.model.evaluate.residuals import rescaled_times, residuals

_MOST_POINTS = 1000
_BLOCKS_EACH_WAY = 5
_LEAST_EXPECTED = 5


def bands(ranks: Ints, count: int, total: float) -> dict[str, Floats]:
    """Pointwise 95% bounds on the transformed time of the incident of each rank.

    Given the count, it is `total` times a beta variable (Zhuang & Mateu §5.2.1). Without that it is gamma.
    """
    ends = np.array([[0.025], [0.975]])
    return {"given_count": total * betaincinv(ranks, count + 1 - ranks, ends), "free": gammaincinv(ranks, ends)}


def pearson(observed: Floats, expected: Floats) -> Section:
    """A test of the pattern alone: the expected counts are scaled to the observed total. Small bins are pooled."""
    scaled = expected * observed.sum() / expected.sum()
    small = scaled < _LEAST_EXPECTED
    seen, due = (np.append(counts[~small], counts[small].sum()) for counts in (observed, scaled))
    if due[-1] < _LEAST_EXPECTED and len(due) > 1:
        least = np.argmin(due[:-1])
        seen[least] = seen[least] + seen[-1]
        due[least] = due[least] + due[-1]
        seen = seen[:-1]
        due = due[:-1]
    p_value = float(chdtrc(len(due) - 1, ((seen - due) ** 2 / due).sum())) if len(due) > 1 else None
    return {"observed": listed(observed), "expected": listed(expected), "p_value": p_value}


def _blocks(positions: Ints) -> Ints:
    """Bands of equal area from south to north, each cut into equal parts from west to east."""
    band = np.arange(len(positions)) * _BLOCKS_EACH_WAY // len(positions)
    place = np.argsort(np.lexsort((positions[:, 1], band)))
    return np.asarray(place * _BLOCKS_EACH_WAY**2 // len(positions))


def calibration(run: Run) -> Section:
    totals = run.walk.totals
    count = len(run.times)
    model = run.model
    hours, offsets = np.divmod(run.times - run.period.start, HOUR)
    tests = residuals(totals, hours, offsets, np.arange(count))
    times = rescaled_times(totals, hours, offsets, uniform_from(np.arange(count, dtype=np.uint64)), tests.resolution_s)
    ranks = np.unique(np.linspace(1, count, _MOST_POINTS).round().astype(np.int64))
    local = to_local(run.period.hour_starts, model.calendar.timezone)
    observed = run.walk.by_period()
    blocks = _blocks(model.grid.positions)

    def by(bins: Ints, size: int) -> Section:
        return pearson(tally(bins, observed, size), tally(bins, totals, size))

    return {
        "tests": asdict(tests),
        "ranks": ranks.tolist(),
        "transformed_times": times[ranks - 1].round(3).tolist(),
        "bands": {name: band.round(3).tolist() for name, band in bands(ranks, count, float(totals.sum())).items()},
        "by_hour": None if model.calendar.dates_only else by(local % DAY // HOUR, 24),
        "by_weekday": by((local // DAY + 3) % 7, 7),
        "by_place": pearson(
            tally(blocks[run.cells], np.ones(count), _BLOCKS_EACH_WAY**2),
            tally(blocks, run.log.frames.sum(0), _BLOCKS_EACH_WAY**2),
        ),
    }
