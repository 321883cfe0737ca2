"""Observed against expected incidents by band of rank, which shows whether the published numbers are true."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv

from nearcast.model.data.arrays import Floats, rounded
from nearcast.model.evaluate.resampling import ratio_estimate
from nearcast.model.evaluate.scores import Band, Estimate
from nearcast.model.evaluate.walk import BAND_ENDS, Walk


def poisson_band(first_rank: int, last_rank: int | None, observed: float, expected: float) -> Band:
    """A band with the exact Poisson interval of its ratio."""
    least = float(gammaincinv(observed, 0.025)) if observed > 0 else 0.0
    most = float(gammaincinv(observed + 1, 0.975))
    ratio = Estimate(*(rounded(count / expected) for count in (observed, least, most)))
    return Band(first_rank, last_rank, float(observed), rounded(expected), ratio)


def band_of(first_rank: int, last_rank: int | None, observed: Floats, expected: Floats, hours: int) -> Band:
    """A band from its counts in each period. Where incidents come in clusters, resampling days widens the interval."""
    band = poisson_band(first_rank, last_rank, observed.sum(), expected.sum())
    estimates = band.observed_over_expected, ratio_estimate(observed, expected, hours)
    low = min(each.low for each in estimates if each.low is not None)
    high = max(each.high for each in estimates if each.high is not None)
    return replace(band, observed_over_expected=replace(band.observed_over_expected, low=low, high=high))


def bands_of(walk: Walk) -> list[Band]:
    """The bands of a walk, of which the last has all the remaining cells. Tied cells share their incidents."""
    if walk.top_totals is None:
        return []
    ends = [end for end in BAND_ENDS if end < walk.rules.ground.allowed_count]
    observed = [*(walk.by_period(walk.hits(walk.coverage_of(end))) for end in ends), walk.by_period()]
    expected = [*walk.top_totals.T[: len(ends)], walk.totals]
    ranks = zip([1, *(end + 1 for end in ends)], [*ends, None], strict=True)
    counts = zip(np.diff(observed, axis=0, prepend=0), np.diff(expected, axis=0, prepend=0), strict=True)
    return [band_of(*own, *series, walk.hours) for own, series in zip(ranks, counts, strict=True)]
